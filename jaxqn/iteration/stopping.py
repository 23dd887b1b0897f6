"""When the model has nothing more to offer. No test here depends on the units of x or the scale of f.

None of the default tests is a success by itself: `probe` must confirm it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.iteration import noise
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.progress import Progress, Reading
from jaxqn.iteration.status import Status
from jaxqn.line_search.base import Trial, rise
from jaxqn.line_search.runner import Search

# A fit is finished when this many steps lower f by less than this share of it.
_WINDOW, _FINISHED = 100, 5e-8


class Signs(NamedTuple):
    """What an accepted step says about going on."""

    converged: Array  # the steps have become negligible, or f no longer changes
    idle: Array  # steps are accepted but lead nowhere


def record_step(
    progress: Progress, search: Search, trial: Reading, eps: float, sees_minimum: Array | bool
) -> tuple[Progress, Signs]:
    """Returns the progress after an accepted step, and what the step says."""
    line, step, size = search.line, search.step, abs(trial.value)
    fall = -rise(line, line.value, line.slope, step, Trial(step, trial.value, trial.slope, search.trials))
    # A short step proves nothing if the model asked for a long one, so the longer of the two counts.
    longer = jnp.maximum(step, 1)
    reach, predicted_fall = longer * search.reach, -longer * line.slope
    short, level = reach <= eps**0.5, abs(trial.value - line.value) <= line.noise

    # Where x goes to zero no step is short beside it, so the fall is set beside the decrease so far.
    shrunk = longer * search.length <= eps**0.5 * jnp.minimum(progress.longest_step, 1)
    at_resolution = (reach <= 16 * eps) | (
        shrunk & (predicted_fall <= vanishing(progress, line.value, search.sensitivity, eps))
    )
    tiny = eps**1.5 * progress.decrease
    noisy = (line.noise > 100 * noise.rounding(size, eps)) & (line.noise <= 0.1 * size) & (predicted_fall <= line.noise)
    negligible = (
        (level & (predicted_fall <= jnp.where(short, eps**0.5 * size, tiny))) | (short & (size <= tiny)) | noisy
    )
    headway = ~(level | negligible)
    idle = (
        (short | noisy | is_rounding(search) | is_cut_back(search) | _is_stretched(search))
        & ~headway
        & (trial.grad_norm >= 0.9 * progress.least_grad)
    )

    steps, window = progress.steps + 1, progress.window_decrease + fall
    closes = steps % _WINDOW == 0
    after = progress._replace(
        may_restart=progress.may_restart | headway,
        may_resize=progress.may_resize | headway,
        steps=steps,
        decrease=progress.decrease + jnp.maximum(fall, 0),
        longest_step=jnp.maximum(step * search.length, progress.longest_step),
        noise=noise.remembered(progress, search, trial),
        negligible_steps=jnp.where(negligible, progress.negligible_steps + 1, 0),
        first_negligible_grad=jnp.where(
            progress.negligible_steps == 0, trial.grad_norm, progress.first_negligible_grad
        ),
        idle_steps=jnp.where(idle, progress.idle_steps + 1, 0),
        least_grad=jnp.where(headway, trial.grad_norm, jnp.minimum(progress.least_grad, trial.grad_norm)),
        window_decrease=jnp.where(closes, 0, window),
        last_window_decrease=jnp.where(closes, window, progress.last_window_decrease),
    )
    # Negligible steps alone may come from a poor H, so the gradient must fall during them.
    settled = (after.negligible_steps >= 3) & (trial.grad_norm <= 0.1 * after.first_negligible_grad)
    # A solve that gains two digits a window will soon settle, to full accuracy.
    finished = _is_finished(after, trial.value) & (window > 0.01 * progress.last_window_decrease)
    left = predicted_fall * jnp.minimum(10 * (trial.grad_norm / progress.grad_norm) ** 2, 1)
    arrived = sees_minimum & (left <= line.noise) & (predicted_fall <= jnp.maximum(eps**0.5 * size, line.noise))
    # Long solves converge slowly, so they may idle for longer.
    return after, Signs(
        converged=at_resolution | settled | finished | arrived, idle=after.idle_steps >= 10 + steps // 8
    )


def is_rounding(search: Search) -> Array:
    """Whether the step changes x so little that its y is rounding."""
    return ~(search.step > 4 * search.line.min_step)


def is_cut_back(search: Search) -> Array:
    """Whether the search found the model's step to be many orders too long."""
    return search.step < 1e-4


def _is_stretched(search: Search) -> Array:
    """Whether the search found the model's step to be many orders too short."""
    return search.step > 1e4


def vanishing(progress: Progress, value: Array, sensitivity: Array, eps: float) -> Array:
    """A change that is nothing beside the decrease so far, if f is going to zero.

    On that way Σ|gᵢxᵢ| stays about as large as f. Otherwise f has levelled out, however high it began.
    """
    return jnp.where(sensitivity >= 0.1 * abs(value), eps**2.5 * progress.decrease, 0)


def _is_finished(progress: Progress, value: Array) -> Array:
    small = progress.last_window_decrease <= _FINISHED * typical_fall(progress, value)
    return small & (progress.steps % _WINDOW == 0)


def tolerance(progress: Progress, search: Search, eps: float) -> Array:
    """The most by which f may still be able to fall at a point that counts as a minimum."""
    line = search.line
    slow = jnp.where(_is_finished(progress, line.value), progress.last_window_decrease, 0)
    noisy = jnp.clip(noise.credible(line.value, progress), line.noise, 4 * line.noise)
    return jnp.maximum(jnp.maximum(noisy, slow), vanishing(progress, line.value, search.sensitivity, eps))


def typical_fall(progress: Progress, value: Array) -> Array:
    """The scale of f, which neither an offset nor a far start inflates."""
    return jnp.minimum(abs(value), progress.decrease)


def flat_level(progress: Progress, value: Array, eps: float) -> Array:
    """The relative gradient Σ|gᵢxᵢ| below which no valley can hide (after Dennis & Schnabel)."""
    return 0.1 * eps ** (1 / 3) * typical_fall(progress, value)


def is_flat(progress: Progress, value: Array, sensitivity: Array, eps: float) -> Array:
    """Whether the relative gradient is that small, f has fallen to zero within the rounding of x, or has settled."""
    # Hundreds of units in the last place may span a narrow line, so they count only after a long fall.
    near = jnp.where(value < 1e-3 * progress.decrease, max(eps**0.75, 300 * eps) * sensitivity, 30 * eps * sensitivity)
    zero = (value >= 0) & (value < near) & (value + progress.decrease > 0)
    settled = _is_finished(progress, value) & (progress.last_window_decrease > 0) & (eps < _FINISHED)
    zero |= abs(value) < vanishing(progress, value, sensitivity, eps)
    return (sensitivity <= flat_level(progress, value, eps)) | zero | settled


def tolerance_cases(limits: Limits, search: Search, trial: Reading, accepted: Array) -> list[tuple[Array, Status]]:
    """The caller's tests. Only a step that its search accepted can meet ftol or xtol."""
    cases, old_value = [], search.line.value
    if limits.ftol is not None:
        size = jnp.maximum(jnp.maximum(abs(trial.value), abs(old_value)), 1)
        cases.append((accepted & (abs(trial.value - old_value) < limits.ftol * size), Status.FTOL_REACHED))
    if limits.xtol is not None:
        short = search.step * search.length < limits.xtol * jnp.maximum(trial.x_norm, 1)
        cases.append((accepted & short, Status.XTOL_REACHED))
    return cases
