"""The outer iteration of the augmented Lagrangian: when to renew the multipliers, raise the penalties, or end.

The least value of the augmented Lagrangian is a lower bound on the least f, and any feasible point gives an upper
bound. So the solve succeeds when the check confirms the first, and x projected on the constraints comes as low.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms import stopping
from jaxqn.algorithms.auglag import projection
from jaxqn.algorithms.auglag.penalty import misses
from jaxqn.algorithms.auglag.run import AugmentedRun, Setting, unmet
from jaxqn.algorithms.auglag.scales import scaled
from jaxqn.algorithms.descent import reopened
from jaxqn.arrays.loops import only_when
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, max_norm, norm, select, total, where
from jaxqn.optimality.noise import noise_floor, vanishing
from jaxqn.optimality.optimum import slack_of
from jaxqn.optimality.status import Status, is_among, is_success
from jaxqn.optimality.termination import Change, Evidence
from jaxqn.problem.functions import Functions

_INTERVAL = 20  # steps, after which the descent is asked whether it has done enough
_ENOUGH = 0.01  # it has, if the interval gained less than this share of what new multipliers would
_RATE = 0.25  # to which each renewal must cut the violation, or the penalties rise
_MOST_STALLS, _MOST_CLOSINGS = 4, 6
_MOST_RISE = 1000  # of the penalties at once. A gap may also come from a projection on the wrong rows.
_SPARE_INTERVALS = 100  # beyond one for each step. `maxiter` does not count an interval in which x stays.
_RISE, _RISE_AFTER_RUNAWAY = 10, 100
_OUTGROWN, _NEARLY_MET = 30, 1e-3  # times the sizes that the penalties came from, and of the scale of f
_STALL = 0.9  # of the last gain: the violation has all but stayed
_GAP_BY_NOISE, _GAP_BY_GAIN = 20, 4  # times those, that f may lie above its lower bound at a solution
_REACH = 5  # times the sizes of x
_UNKNOWN_GAP = 100  # times the noise floor, where the projection has failed


class _Assessment(NamedTuple):
    gain: Array  # that new multipliers predict
    last_gain: Array  # at the last renewal, by today's penalties
    floor: Array  # the least change in f that a large solve can tell
    scale: Array  # of f
    improved: Array
    settled: Array  # more renewals would gain nothing


def _assessed(setting: Setting, eps: float, run: AugmentedRun) -> _Assessment:
    outer, parts, progress = run.outer, run.parts, run.progress
    e, _ = misses(setting.params.allowed, parts.values, outer.multipliers, outer.penalties)
    gain, last_gain = (0.5 * dot(one, outer.penalties * one) for one in (e, outer.misses))
    scale, stated = abs(parts.value) + total(abs(parts.grad * run.point.x)), setting.limits.noise
    rounding = 2 * noise_floor(scale, 0.0, eps, progress.noise) + vanishing(progress, eps**1.5)
    floor = rounding + stopping.CRAWL * stopping.scale_of_f(progress, parts.value) + (0 if stated is None else stated)
    improved = ~(gain > _RATE**2 * last_gain)
    within_ctol = (max_norm(e) <= setting.ctol) & (setting.ctol > 0)
    settled = within_ctol | (gain <= jnp.where(improved, eps * rounding, floor))
    return _Assessment(gain, last_gain, floor, scale, improved, settled)


class _Decision(NamedTuple):
    renews: Array  # the multipliers
    closes: Array  # projects x, and compares f there with the lower bound
    returns: Array  # to the anchor
    rise: Array  # of the penalties
    stalls: Array
    status: Array


def judged(
    functions: Functions, setting: Setting, check: Callable[[AugmentedRun], AugmentedRun], old: AugmentedRun
) -> AugmentedRun:
    """Assesses the descent, if that is due. Any other run stays as it is."""
    due, assessed, progress = old.running & ~old.stepping, _assessed(setting, functions.eps, old), old.progress
    # If x has outgrown its start and kept to the constraints, the start gave penalties that are far too large.
    outgrown = (total(abs(old.point.x)) > _OUTGROWN * total(old.outer.sizes)) & (
        assessed.gain < _NEARLY_MET * assessed.scale
    )
    ordinary = due & ~old.outer.ran_away & ~old.outer.closing
    rescales = ordinary & ((progress.nfev == 1) | outgrown)
    run = only_when(rescales, lambda run: scaled(functions, setting, run), old)

    # Only a true minimum may end the solve, or show that the penalties are too small.
    doubted = ordinary & ~rescales & progress.needs_check & (assessed.settled | ~assessed.improved)
    enough = jnp.where(progress.needs_check, ~doubted, old.outer.value - old.point.value <= _ENOUGH * assessed.gain)
    enough &= (old.outer.stalls < _MOST_STALLS) | assessed.improved  # INFEASIBLE needs a check too
    run = check(run.with_progress(needs_check=doubted))
    run = run.replace(outer=run.outer._replace(intervals=run.outer.intervals + 1))
    decision = _decided(setting, functions.eps, run, assessed, doubted, ordinary & ~rescales & enough)
    return select(due, _carried_out(functions, setting, run, assessed, decision, rescales), old)


def _decided(
    setting: Setting, eps: float, run: AugmentedRun, assessed: _Assessment, doubted: Array, enough: Array
) -> _Decision:
    outer, found, closed = run.outer, run.progress.status, run.outer.closing
    checked = doubted & ~is_among(found, Status.RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
    renews = enough | checked
    stalls = jnp.where(
        renews, jnp.where(assessed.gain > _STALL * assessed.last_gain, outer.stalls + 1, 0), outer.stalls
    )
    stalled = stalls >= _MOST_STALLS
    outweighs_f = stalled & (eps**0.5 * assessed.gain > assessed.scale)
    closes = checked & is_success(found) & (assessed.settled | outweighs_f)

    feasible = ~largest(unmet(setting.params.allowed, run.parts.values, outer.tolerance))
    gap = jnp.where(feasible, abs(run.point.value - outer.value), _UNKNOWN_GAP * assessed.floor)
    confirmed = (
        closed
        & feasible
        & outer.balanced
        & ~stalled
        & (gap <= _GAP_BY_NOISE * assessed.floor + _GAP_BY_GAIN * assessed.last_gain)
    )
    # A penalty that is too small does not hold x, though f may be bounded within the constraints.
    returns = outer.ran_away & (assessed.gain > eps * assessed.scale) & (outer.returns < _MOST_STALLS)
    point, progress = run.point, run.progress
    evidence = Evidence(
        unbounded=outer.ran_away & ~returns,
        feasible=confirmed | (renews & feasible & _is_complementary(setting, run)),
        grad_norm=progress.grad_norm,
        changes=[Change(outer.value, point.value, max_norm(point.x - outer.anchor), max_norm(point.x))],
        minimum=confirmed,
        failures=[
            (closed & ~feasible & stalled & _is_out_of_reach(setting, run), Status.INFEASIBLE),
            (closed & (outer.closings >= _MOST_CLOSINGS), Status.STALLED),
            (checked & (assessed.settled | outweighs_f) & ~closes, Status.STALLED),
            (outer.intervals - _SPARE_INTERVALS > progress.nit, Status.STALLED),
        ],
    )
    status = evidence.status(setting.limits, progress.nit, progress.nfev)
    # A gap shows by how much the penalties were too small.
    rise = jnp.clip(jnp.where(closed, jnp.nan_to_num(gap / assessed.last_gain), 0), _RISE, _MOST_RISE)
    rise = jnp.where(returns, _RISE_AFTER_RUNAWAY, jnp.where((renews & ~assessed.improved & ~closes) | closed, rise, 1))
    goes_on = status == int(Status.RUNNING)
    return _Decision(renews, closes & goes_on, returns & goes_on, jnp.where(goes_on, rise, 1), stalls, status)


def _carried_out(
    functions: Functions,
    setting: Setting,
    run: AugmentedRun,
    assessed: _Assessment,
    decision: _Decision,
    rescaled: Array,
) -> AugmentedRun:
    (renews, closes, returns, rise, stalls, status), outer, point = decision, run.outer, run.point
    e, sides = misses(setting.params.allowed, run.parts.values, outer.multipliers, outer.penalties)
    renewed = where(blockwise(lambda side: side != 0, sides), outer.multipliers - outer.penalties * e, 0)
    changes = renews | returns | outer.closing | rescaled
    outer = outer._replace(
        multipliers=where(renews, renewed, outer.multipliers),
        penalties=rise * outer.penalties,  # all together: raising only those of slow rows ruins the condition
        misses=where(renews, e, outer.misses),
        anchor=where(renews, point.x, outer.anchor),
        value=jnp.where(changes & ~closes, jnp.inf, point.value),
        until=run.progress.nit + jnp.where(closes, 0, jnp.int32(_INTERVAL)),
        closing=closes,
        closings=outer.closings + jnp.int32(closes),
        stalls=jnp.where(outer.closing, 0, stalls),
        returns=outer.returns + jnp.int32(returns),
        ran_away=jnp.array(False),
    )
    run = _moved(run.replace(outer=outer, afresh=run.afresh | returns), where(returns, outer.anchor, point.x))
    run = only_when(closes, lambda run: _projected(functions, setting, run, sides, assessed.floor), run)
    # The objective has changed, so the next trial is x itself. The pairs stay.
    changes &= status == int(Status.RUNNING)
    idle, noise = (jnp.where(changes, 0, count) for count in (run.progress.idle_steps, run.progress.noise))
    return reopened(run, changes).with_progress(
        status=status, needs_check=jnp.array(False), idle_steps=idle, noise=noise
    )


def _is_out_of_reach(setting: Setting, run: AugmentedRun) -> Array:
    """Farkas's test: a sum of the violations is large, and to first order no x within many times the sizes lessens it.

    The check alone may miss a way that is as soft as the square of the Jacobian's condition makes it.
    """
    allowed, parts, outer, x = setting.params.allowed, run.parts, run.outer, run.point.x
    e, _ = misses(allowed, parts.values, outer.multipliers, outer.penalties)
    weighed = dot(outer.multipliers - outer.penalties * e, allowed.excess(parts.values))
    slopes = abs(setting.box.projected(x, run.point.grad - parts.grad))
    return weighed > _REACH * dot(slopes, blockwise(jnp.maximum, abs(x), outer.sizes))


def _is_complementary(setting: Setting, run: AugmentedRun) -> Array:
    """Whether each constraint that a renewal gives a multiplier is at its limit."""
    allowed, values, outer = setting.params.allowed, run.parts.values, run.outer
    slack = slack_of(allowed, values, misses(allowed, values, outer.multipliers, outer.penalties)[1])
    return ~largest(blockwise(jnp.greater, slack, outer.tolerance))


def _projected(functions: Functions, setting: Setting, run: AugmentedRun, sides: Vector, floor: Array) -> AugmentedRun:
    x, outer = run.point.x, run.outer
    sizes = blockwise(jnp.maximum, abs(x), outer.sizes)
    found = projection.project(functions, setting.params, setting.box, x, sides, sizes, setting.ctol)
    # Behind a wall that is steeper than rounding can resolve, the check has seen nothing.
    is_blind = dot(outer.penalties * found.rounding, found.rounding) > floor
    penalties = jnp.where(is_blind, functions.eps**0.5, 1 + 0 * floor) * outer.penalties
    grad, reached = setting.box.tamed(x, run.parts.grad), found.worst <= 1
    multipliers, left, least = projection.refitted(
        functions, setting.params, setting.box, found, sizes, grad, outer.multipliers
    )
    # The check has judged the slope along the rows. Here it only must not grow by the rows that were let go.
    least = jnp.fmin(least, norm(sizes * setting.box.projected(x, run.point.grad)))
    scale = norm(sizes * grad) + jnp.minimum(run.progress.decrease, 1)
    balanced = reached & (left <= 2 * least + functions.eps ** (1 / 3) * scale)
    outer = outer._replace(
        multipliers=where(balanced, multipliers, outer.multipliers), balanced=balanced, tolerance=found.tolerance,
        penalties=penalties, closing=~is_blind | ~reached,
    )  # fmt: skip
    return _moved(run.replace(outer=outer), where(reached, found.x, x))


def _moved(run: AugmentedRun, x: Vector) -> AugmentedRun:
    return run.replace(point=run.point._replace(x=x))
