"""The search along a step, on the merit f + Σ weight·violation.

A step along a curved constraint leaves it, and the merit may rise though the step is good: the Maratos effect. So a
trial is also judged as it would be after a second-order correction. The next step makes that correction anyway.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.sqp.run import Evaluation, Setting, SQPRun, Task, charged, merit_floor, spans
from jaxqn.arrays.loops import repeat
from jaxqn.arrays.vectors import all_finite, dot, matmul, max_norm, norm
from jaxqn.line_search.base import backtracked
from jaxqn.optimality.noise import SHORT_STEP
from jaxqn.optimality.termination import OUT_OF_REACH

_ARMIJO = 1e-4
_MOST_TRIALS, _MOST_ON_PROBE = 40, 6
_SHORT = 0.25  # a correction, beside the step
_BLIND_CUT = 0.25  # of a step that the merit gives no parabola for
_LEAST_RETREAT = 1e-3  # of a step. If f is not finite even there, x lies at the edge of its domain.


class Outcome(NamedTuple):
    trial: Evaluation  # the latest
    length: Array  # that led there if it was accepted; else of the next trial
    trials: Array
    goes_on: Array
    accepted: Array
    change: Array  # of the merit
    noise: Array  # in f and then in each constraint


def search(evaluate: Callable[[Array], Evaluation], setting: Setting, run: SQPRun) -> Outcome:
    def one_trial(now: Outcome) -> Outcome:
        return _take_in(setting, run, now, evaluate(setting.box.move(run.point.x, now.length * run.direction)))

    return repeat(lambda now: now.goes_on, one_trial, _start(run))


def _start(run: SQPRun) -> Outcome:
    length, noise = run.proposal.length, jnp.concatenate([run.progress.noise[None], run.noise])
    due = run.stepping & ((length > 0) | run.is_opening)
    return Outcome(run.here, length, jnp.int32(0), due, jnp.array(False), jnp.zeros_like(length), noise)


def _merit(setting: Setting, run: SQPRun, task: Task, values: Array) -> Array:
    return task.value + dot(run.proposal.weights, charged(setting, run, task, values))


def _corrected(setting: Setting, run: SQPRun, trial: Evaluation, task: Task) -> Array:
    """The merit after the correction, by the derivatives at the trial. They tell only if it is short."""
    x, step, sizes = trial.point.x, trial.point.x - run.point.x, run.model.sizes
    u = matmul(run.values + matmul(run.jacobian, step) - trial.values, run.proposal.corrector)
    shift = setting.box.clip(x + matmul(u, run.model.factor)) - x
    merit = _merit(setting, run, task, trial.values + matmul(trial.jacobian, shift))
    is_short = norm(shift / sizes) <= _SHORT * norm(step / sizes)
    return jnp.where(is_short, merit + dot(task.grad, shift) + 0.5 * dot(u, u), jnp.inf)


def _noise(setting: Setting, run: SQPRun, trial: Evaluation) -> Array:
    """Over a short step, what the slopes at both ends leave unexplained, if it is more than their difference."""
    step, sizes, eps = trial.point.x - run.point.x, run.model.sizes, setting.eps

    def both(at: Evaluation) -> tuple[Array, Array]:
        slopes = jnp.concatenate([dot(at.point.grad, step)[None], matmul(at.jacobian, step)])
        return jnp.concatenate([at.point.value[None], at.values]), slopes

    (before, start), (after, end) = both(run.here), both(trial)
    miss = abs(after - before - 0.5 * (start + end))
    # More than this is a kink or a wrong derivative.
    decrease = run.progress.decrease
    most_in_f = OUT_OF_REACH * abs(before[0]) + eps**0.5 * jnp.minimum(decrease, 1) + 10 * eps * decrease
    most = jnp.concatenate([most_in_f[None], eps**0.5 * matmul(abs(run.jacobian), sizes)])
    return jnp.where((max_norm(step / sizes) <= SHORT_STEP) & (miss > abs(end - start)) & (miss <= most), miss, 0)


def _take_in(setting: Setting, run: SQPRun, now: Outcome, trial: Evaluation) -> Outcome:
    proposal, length, probes = run.proposal, now.length, run.trust.probes > 0
    before, task = (Task.at(setting, run.restoration, at) for at in (run.here, trial))
    finite = all_finite((trial.point.value, task.value, task.grad, trial.values, trial.jacobian))
    noise = jnp.maximum(now.noise, jnp.where(finite & ~run.is_opening, _noise(setting, run, trial), 0))
    least = merit_floor(setting, run.replace(noise=noise[1:]).with_progress(noise=noise[0]))

    merit = jnp.fmin(_merit(setting, run, task, trial.values), _corrected(setting, run, trial, task))
    change = jnp.where(finite, merit - _merit(setting, run, before, run.values), jnp.inf)
    # A constraint that has no weight yet must not be left far behind.
    growth = abs(before.allowed.excess(trial.values)) - abs(before.allowed.excess(run.values))
    strays = (growth > 2 * spans(setting, run)).any()
    goal = jnp.where(probes, -2 * least, least - _ARMIJO * length * proposal.predicted)
    accepted = run.is_opening | ((change <= goal) & ~strays)

    shorter = length * jnp.where(probes | strays, _BLIND_CUT, backtracked(-length * proposal.predicted, change))
    trials, predicted = now.trials + 1, shorter * (proposal.predicted + shorter * proposal.by_curvature)
    slope = length * dot(task.grad - matmul(run.model.multipliers, trial.jacobian), run.direction)
    flat = abs(change) + abs(slope) <= 2 * least
    worthwhile = jnp.where(probes, (trials < _MOST_ON_PROBE) & ~flat, trials < _MOST_TRIALS)
    worthwhile &= (predicted > least) | (~finite & ~probes & (shorter > _LEAST_RETREAT))
    goes_on = ~accepted & worthwhile & (run.progress.nfev + trials < setting.limits.maxfev)
    return Outcome(trial, jnp.where(accepted, length, shorter), trials, goes_on, accepted, change, noise)
