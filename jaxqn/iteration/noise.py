"""The noise that a line search allows for: the change in f that says nothing about which of two points is lower.

It only steers the descent. The check measures the noise anew.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn.iteration.progress import Progress
from jaxqn.line_search.runner import Search


def rounding(value: Array, eps: float) -> Array:
    """The noise that any computed f is taken to have."""
    return 16 * eps * abs(value)


def beyond_rounding(sensitivity: Array, progress: Progress, stated: Array | None, eps: float) -> Array:
    """The noise that was measured or stated, and that of rounding x. `sensitivity` is Σ|gᵢxᵢ|."""
    return eps * sensitivity + (progress.noise if stated is None else jnp.maximum(progress.noise, stated))


def measured(progress: Progress, search: Search, value: Array, slope: Array, eps: float) -> Array:
    """Returns the measured noise after a trial. It rises if f lies above what the slopes at both ends allow.

    A hump between the ends does that too. So the step must be at the level of rounding, or else the
    model's whole step must be short, and either the excess is tiny beside the decrease so far or
    the slope has not changed. That finds the error of an adaptive solver inside f.
    """
    line, step, size = search.line, search.step, abs(search.line.value)
    # An f that has not changed in its last bit is too coarse to show the fall, so the mean slope counts.
    allowed = jnp.where(value == line.value, 0.5 * (line.slope + slope), jnp.maximum(line.slope, slope))
    excess = value - line.value - step * allowed
    cancels = (step * search.reach <= eps**0.5) & (excess <= eps**0.5 * size + 100 * eps * progress.decrease)
    no_hump = (excess <= 1e-3 * progress.decrease) | (abs(slope - line.slope) <= -0.1 * line.slope)
    inexact = (jnp.maximum(step, 1) * search.reach <= 1e-2) & (excess <= 1e-2 * size) & no_hump
    matters = excess > jnp.maximum(line.noise, -0.5 * step * line.slope)
    return jnp.where(matters & (cancels | inexact), 4 * excess, progress.noise)


def faded(noise: Array, search: Search, value: Array, slope: Array) -> Array:
    """Returns the measured noise after a step. It may differ elsewhere, or have been a hump after all.

    It fades as f falls by more than it, and faster as f follows its slopes. Forgetting it on the spot would
    make it look like headway.
    """
    line = search.line
    change, expected = value - line.value, 0.5 * search.step * (line.slope + slope)
    kept = jnp.where(abs(change) <= line.noise, noise, 0.5 * noise)
    return jnp.where(abs(change - expected) < -0.1 * expected, 0.25 * noise, kept)
