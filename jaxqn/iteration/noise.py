"""The noise in f: the change that says nothing about which of two points is lower."""

import jax.numpy as jnp
from jax import Array

from jaxqn.iteration.progress import Progress, Reading
from jaxqn.line_search.runner import Search


def rounding(value: Array, eps: float) -> Array:
    """The noise that any computed f is taken to have."""
    return 16 * eps * abs(value)


def credible(value: Array, progress: Progress) -> Array:
    """The most noise that is assumed without measuring it. More means that x is too coarse for f."""
    # A fit may fall to zero, where its own size says nothing. An f below zero is not on that way.
    share = jnp.where(value < 0, jnp.finfo(value.dtype).eps ** 0.5, jnp.ones_like(value))
    return 1e-3 * jnp.maximum(abs(value), share * progress.decrease)


def is_too_coarse(value: Array, sensitivity: Array, progress: Progress, eps: float) -> Array:
    """Whether rounding x moves f so much that a steep descent would pass for noise.

    A fit that has vanished is all rounding by right. Any f above zero may be one; below zero its gradient must show it.
    """
    return (value < 0) & (eps * sensitivity > -1e-4 * value) & (sensitivity > 1e4 * eps * progress.decrease)


def noise_level(value: Array, sensitivity: Array, progress: Progress, stated: Array | None, eps: float) -> Array:
    """`sensitivity` is Σ|gᵢxᵢ|, so ε/2 times it is what rounding x does to f."""
    known = progress.noise if stated is None else jnp.maximum(progress.noise, stated)
    # Where f is nothing but rounding, its own arithmetic adds as much again.
    from_x = jnp.where(abs(value) < 4 * eps * sensitivity, eps * sensitivity, 0.5 * eps * sensitivity)
    return jnp.maximum(rounding(value, eps) + jnp.minimum(from_x, credible(value, progress)), known)


def measure(progress: Progress, search: Search, trial: Reading, eps: float) -> Array:
    """Returns the measured noise after a trial. It rises if f lies above what the slopes at both ends allow.

    A hump between the ends does that too. So the step must be at the level of rounding, or else the
    model's whole step must be short, and either the excess is tiny beside the decrease so far or
    the slope has not changed. That finds the error of an adaptive solver inside f.
    """
    line, step, size = search.line, search.step, abs(search.line.value)
    # An f that has not changed in its last bit is too coarse to show the fall, so the mean slope counts.
    slope = jnp.where(trial.value == line.value, 0.5 * (line.slope + trial.slope), jnp.maximum(line.slope, trial.slope))
    excess = trial.value - line.value - step * slope
    cancels = (step * search.reach <= eps**0.5) & (excess <= eps**0.5 * size + 100 * eps * progress.decrease)
    no_hump = (excess <= 1e-3 * progress.decrease) | (abs(trial.slope - line.slope) <= -0.1 * line.slope)
    inexact = (jnp.maximum(step, 1) * search.reach <= 1e-2) & (excess <= 1e-2 * size) & no_hump
    matters = excess > jnp.maximum(line.noise, -0.5 * step * line.slope)
    return jnp.where(matters & (cancels | inexact), 4 * excess, progress.noise)


def remembered(progress: Progress, search: Search, trial: Reading) -> Array:
    """Returns the measured noise after a step. It may differ elsewhere, or have been a hump after all.

    It fades as f falls by more than it, and faster as f follows its slopes. Forgetting it on the spot would
    make it look like headway.
    """
    line = search.line
    change, expected = trial.value - line.value, 0.5 * search.step * (line.slope + trial.slope)
    faded = jnp.where(abs(change) <= line.noise, progress.noise, 0.5 * progress.noise)
    return jnp.where(abs(change - expected) < -0.1 * expected, 0.25 * progress.noise, faded)
