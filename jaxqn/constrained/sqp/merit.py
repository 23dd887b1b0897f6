"""The search along a step, on the merit f + Σ weight·violation.

A step along a curved constraint leaves it, and the merit may rise though the step is good: the Maratos effect. So a
trial is also judged as it would be after a second-order correction. The next step makes that correction anyway.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import all_finite, dot, matmul, max_norm, norm
from jaxqn.check.site import Oracle
from jaxqn.constrained.sqp.carry import Carry, Evaluation, Setting, Task, charged, level, spans

_ARMIJO = 1e-4
_MOST_TRIALS, _MOST_ON_PROBE = 40, 6
_SHORT = 0.25  # a correction, beside the step


class Outcome(NamedTuple):
    trial: Evaluation  # the latest
    length: Array  # that led there if it was accepted; else of the next trial
    trials: Array
    goes_on: Array
    accepted: Array
    change: Array  # of the merit
    noise: Array  # in f and then in each constraint


def search(oracle: Oracle, setting: Setting, carry: Carry) -> Outcome:
    def one_trial(now: Outcome) -> Outcome:
        trial = oracle.evaluate(oracle.pure(_trial)(setting, carry, now.length))
        return oracle.pure(_take_in)(setting, carry, now, trial)

    return oracle.repeat(lambda now: now.goes_on, one_trial, oracle.pure(_start)(carry))


def _start(carry: Carry) -> Outcome:
    length, noise = carry.proposal.length, jnp.concatenate([carry.progress.noise[None], carry.noise])
    due = carry.descending & ((length > 0) | carry.opening)
    return Outcome(carry.here, length, jnp.int32(0), due, jnp.array(False), jnp.zeros_like(length), noise)


def _trial(setting: Setting, carry: Carry, length: Array) -> Array:
    return setting.box.move(carry.core.point.x, length * carry.core.direction)


def _merit(setting: Setting, carry: Carry, task: Task, values: Array) -> Array:
    return task.value + dot(carry.proposal.weights, charged(setting, carry, task, values))


def _corrected(setting: Setting, carry: Carry, trial: Evaluation, task: Task) -> Array:
    """The merit after the correction, by the derivatives at the trial. They tell only if it is short."""
    x, step, sizes = trial.point.x, trial.point.x - carry.core.point.x, carry.model.sizes
    u = matmul(carry.values + matmul(carry.jacobian, step) - trial.values, carry.proposal.corrector)
    shift = setting.box.clip(x + matmul(u, carry.model.factor)) - x
    merit = _merit(setting, carry, task, trial.values + matmul(trial.jacobian, shift))
    is_short = norm(shift / sizes) <= _SHORT * norm(step / sizes)
    return jnp.where(is_short, merit + dot(task.grad, shift) + 0.5 * dot(u, u), jnp.inf)


def _noise(setting: Setting, carry: Carry, trial: Evaluation) -> Array:
    """Over a short step, what the slopes at both ends leave unexplained, if it is more than their difference."""
    step, sizes, eps = trial.point.x - carry.core.point.x, carry.model.sizes, setting.eps

    def both(at: Evaluation) -> tuple[Array, Array]:
        slopes = jnp.concatenate([dot(at.point.grad, step)[None], matmul(at.jacobian, step)])
        return jnp.concatenate([at.point.value[None], at.values]), slopes

    (before, start), (after, end) = both(carry.here), both(trial)
    miss = abs(after - before - 0.5 * (start + end))
    # More than this is a kink or a wrong derivative.
    decrease = carry.progress.decrease
    most_in_f = 5e-3 * abs(before[0]) + eps**0.5 * jnp.minimum(decrease, 1) + 10 * eps * decrease
    most = jnp.concatenate([most_in_f[None], eps**0.5 * matmul(abs(carry.jacobian), sizes)])
    return jnp.where((max_norm(step / sizes) <= 1e-2) & (miss > abs(end - start)) & (miss <= most), miss, 0)


def _take_in(setting: Setting, carry: Carry, now: Outcome, trial: Evaluation) -> Outcome:
    proposal, length, probes = carry.proposal, now.length, carry.trust.probes > 0
    before, task = (Task.at(setting, carry.restoration, at) for at in (carry.here, trial))
    finite = all_finite((trial.point.value, task.value, task.grad, trial.values, trial.jacobian))
    noise = jnp.maximum(now.noise, jnp.where(finite & ~carry.opening, _noise(setting, carry, trial), 0))
    least = level(setting, carry._replace(noise=noise[1:]).with_progress(noise=noise[0]))

    merit = jnp.fmin(_merit(setting, carry, task, trial.values), _corrected(setting, carry, trial, task))
    change = jnp.where(finite, merit - _merit(setting, carry, before, carry.values), jnp.inf)
    # A constraint that has no weight yet must not be left far behind.
    growth = abs(before.allowed.excess(trial.values)) - abs(before.allowed.excess(carry.values))
    strays = (growth > 2 * spans(setting, carry)).any()
    goal = jnp.where(probes, -2 * least, least - _ARMIJO * length * proposal.fall)
    accepted = carry.opening | ((change <= goal) & ~strays)

    share = 0.5 * length * proposal.fall / (change + length * proposal.fall)
    shorter = length * jnp.where(probes | strays, 0.25, jnp.clip(jnp.nan_to_num(share), 0.1, 0.5))
    trials, promise = now.trials + 1, shorter * (proposal.fall + shorter * proposal.bend)
    slope = length * dot(task.grad - matmul(carry.model.multipliers, trial.jacobian), carry.core.direction)
    flat = abs(change) + abs(slope) <= 2 * least
    worthwhile = jnp.where(probes, (trials < _MOST_ON_PROBE) & ~flat, trials < _MOST_TRIALS)
    worthwhile &= (promise > least) | (~finite & ~probes & (shorter > 1e-3))
    goes_on = ~accepted & worthwhile & (carry.progress.nfev + trials < setting.limits.maxfev)
    return Outcome(trial, jnp.where(accepted, length, shorter), trials, goes_on, accepted, change, noise)
