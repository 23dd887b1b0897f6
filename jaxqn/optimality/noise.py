"""The noise floor: the change in f that says nothing about which of two points is lower."""

import jax.numpy as jnp
from jax import Array

from jaxqn.line_search.runner import Search
from jaxqn.optimality.progress import Progress

_ROUNDING_OF_F = 16  # in ε: a computed f is a sum of terms that are larger than itself
# A step that changes x by at most this share is too short for f to have a hump in it.
SHORT_STEP = 1e-2
# A slope counts as unchanged, or as gone, within this share of itself.
SLOPE_TOLERANCE = 0.1
_MARGIN = 4  # on one sample of the noise
_LOUDEST = 1e-2  # of f. More is a kink or a wrong gradient.
_NO_HUMP = 1e-3  # of the decrease so far
_CANCELLED = 100  # in ε of the decrease so far: the rounding of the terms that have cancelled in f


def noise_floor(value: Array, sensitivity: Array | float, eps: float, noise: Array | float = 0.0) -> Array:
    """The rounding of f and of x, and the `noise` that was measured or stated. `sensitivity` is Σ|gᵢxᵢ|."""
    return eps * (_ROUNDING_OF_F * abs(value) + sensitivity) + noise


def vanishing(progress: Progress, share: float) -> Array:
    """Ends the endless decrease of an f that goes to zero. The cap keeps a far start from excusing anything."""
    return share * jnp.minimum(progress.decrease, 1)


def measured(progress: Progress, search: Search, value: Array, slope: Array, eps: float) -> Array:
    """Returns the noise after a trial of a line search. It rises if f lies above what the slopes at both ends allow.

    A hump between the ends does that too. So the step must be at the level of rounding, or else the
    model's whole step must be short, and either the excess is tiny beside the decrease so far or
    the slope has not changed. That finds the error of an adaptive solver inside f.
    """
    line, step, size = search.line, search.step, abs(search.line.value)
    # An f that has not changed in its last bit is too coarse to show the reduction, so the mean slope counts.
    allowed = jnp.where(value == line.value, 0.5 * (line.slope + slope), jnp.maximum(line.slope, slope))
    excess = value - line.value - step * allowed
    cancels = (step * search.relative_step <= eps**0.5) & (
        excess <= eps**0.5 * size + _CANCELLED * eps * progress.decrease
    )
    no_hump = (excess <= _NO_HUMP * progress.decrease) | (abs(slope - line.slope) <= -SLOPE_TOLERANCE * line.slope)
    inexact = (jnp.maximum(step, 1) * search.relative_step <= SHORT_STEP) & (excess <= _LOUDEST * size) & no_hump
    matters = excess > jnp.maximum(line.noise, -0.5 * step * line.slope)
    return jnp.where(matters & (cancels | inexact), _MARGIN * excess, progress.noise)


def faded(noise: Array, search: Search, value: Array, slope: Array) -> Array:
    """Returns the noise after a step. It may differ elsewhere, or have been a hump after all.

    It fades as f falls by more than it, and faster as f follows its slopes. Forgetting it on the spot would
    make it look like headway.
    """
    line = search.line
    change, expected = value - line.value, 0.5 * search.step * (line.slope + slope)
    kept = jnp.where(abs(change) <= line.noise, noise, 0.5 * noise)
    return jnp.where(abs(change - expected) < -SLOPE_TOLERANCE * expected, 0.25 * noise, kept)
