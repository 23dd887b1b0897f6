"""The outer iteration of the augmented Lagrangian: when to renew the multipliers, raise the penalties, or end.

The least value of the augmented Lagrangian is a lower bound on the least f, and any feasible point gives an upper
bound. So the solve succeeds when the check confirms the first, and x projected on the constraints comes as low.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import only_when
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, max_norm, norm, select, total, where
from jaxqn.constrained.augmented import projection
from jaxqn.constrained.augmented.carry import Carry, Setting, unmet
from jaxqn.constrained.augmented.penalty import misses
from jaxqn.constrained.augmented.scales import scaled
from jaxqn.constrained.functions import Functions
from jaxqn.constrained.optimum import room_left
from jaxqn.iteration import stopping
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.status import Status, first_that_holds, is_among, is_success

_LEG = 20  # steps, after which the descent is asked whether it has done enough
_ENOUGH = 0.01  # it has, if the leg gained less than this share of what new multipliers would
_RATE = 0.25  # to which each renewal must cut the violation, or the penalties rise
_MOST_STALLS, _MOST_CLOSINGS = 4, 6
_MOST_RISE = 1000  # of the penalties at once. A gap may also come from a projection on the wrong rows.
_SPARE_LEGS = 100  # beyond one for each step. `maxiter` does not count a leg in which x stays.


class _Stock(NamedTuple):
    gain: Array  # that new multipliers promise
    last_gain: Array  # at the last renewal, by today's penalties
    level: Array  # the least change in f that a large solve can tell
    scale: Array  # of f
    improved: Array
    settled: Array  # more renewals would gain nothing


def _stock(setting: Setting, eps: float, carry: Carry) -> _Stock:
    outer, parts, progress = carry.outer, carry.parts, carry.core.progress
    e, _ = misses(setting.params.allowed, parts.values, outer.multipliers, outer.penalties)
    gain, last_gain = (0.5 * dot(one, outer.penalties * one) for one in (e, outer.misses))
    scale, stated = abs(parts.value) + total(abs(parts.grad * carry.core.point.x)), setting.limits.noise
    rounding = 32 * eps * scale + 2 * progress.noise + eps**1.5 * jnp.minimum(progress.decrease, 1)
    level = rounding + stopping.CRAWL * stopping.typical_fall(progress, parts.value) + (0 if stated is None else stated)
    improved = ~(gain > _RATE**2 * last_gain)
    within_ctol = (max_norm(e) <= setting.ctol) & (setting.ctol > 0)
    settled = within_ctol | (gain <= jnp.where(improved, eps * rounding, level))
    return _Stock(gain, last_gain, level, scale, improved, settled)


class _Decision(NamedTuple):
    renews: Array  # the multipliers
    closes: Array  # projects x, and compares f there with the lower bound
    returns: Array  # to the anchor
    rise: Array  # of the penalties
    stalls: Array
    status: Array


def judged(functions: Functions, setting: Setting, check: Callable[[Carry], Carry], old: Carry) -> Carry:
    """Takes stock, if that is due. Any other carry stays as it is."""
    due, stock, progress = old.is_due, _stock(setting, functions.eps, old), old.core.progress
    # If x has outgrown its start and kept to the constraints, the start gave penalties that are far too large.
    outgrown = (total(abs(old.core.point.x)) > 30 * total(old.outer.sizes)) & (stock.gain < 1e-3 * stock.scale)
    ordinary = due & old.running & ~old.outer.closing
    rescales = ordinary & ((progress.nfev == 1) | outgrown)
    carry = only_when(rescales, lambda carry: scaled(functions, setting, carry), old)

    # Only a true minimum may end the solve, or show that the penalties are too small.
    doubted = ordinary & ~rescales & progress.spent & (stock.settled | ~stock.improved)
    enough = jnp.where(progress.spent, ~doubted, old.outer.value - old.core.point.value <= _ENOUGH * stock.gain)
    carry = check(carry.with_progress(spent=doubted))
    undetermined = where(doubted, blockwise(lambda mark: mark != 0, carry.core.direction), carry.outer.undetermined)
    carry = carry._replace(outer=carry.outer._replace(undetermined=undetermined, legs=carry.outer.legs + 1))
    decision = _decided(setting, functions.eps, carry, stock, doubted, ordinary & ~rescales & enough)
    return select(due, _carried_out(functions, setting, carry, stock, decision, rescales), old)


def _decided(setting: Setting, eps: float, carry: Carry, stock: _Stock, doubted: Array, enough: Array) -> _Decision:
    outer, found, closed = carry.outer, carry.core.progress.status, carry.outer.closing
    checked = doubted & ~is_among(found, Status.RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
    renews = enough | checked
    stalls = jnp.where(renews, jnp.where(stock.gain > 0.9 * stock.last_gain, outer.stalls + 1, 0), outer.stalls)
    stalled = stalls >= _MOST_STALLS
    closes = (checked & stock.settled & is_success(found)) | (renews & stalled & (eps**0.5 * stock.gain > stock.scale))

    feasible = ~largest(unmet(setting.params.allowed, carry.parts.values, outer.tolerance))
    gap = jnp.where(feasible, abs(carry.core.point.value - outer.value), 100 * stock.level)
    confirmed = closed & feasible & outer.balanced & ~stalled & (gap <= 20 * stock.level + 4 * stock.last_gain)
    # A penalty that is too small does not hold x, though f may be bounded within the constraints.
    ran_away = found == int(Status.UNBOUNDED)
    returns = ran_away & (stock.gain > eps * stock.scale) & (outer.returns < _MOST_STALLS)
    may_end = confirmed | (renews & feasible & _is_complementary(setting, carry))
    status = first_that_holds(
        (ran_away & ~returns, Status.UNBOUNDED),
        *((holds & may_end, name) for holds, name in _tolerance_cases(setting.limits, carry)),
        (confirmed, Status.CONVERGED if setting.limits.is_default else Status.PRECISION_LIMIT),
        (closed & ~feasible & stalled, Status.INFEASIBLE),
        (closed & (outer.closings >= _MOST_CLOSINGS), Status.STALLED),
        (checked & stock.settled & ~closes, Status.STALLED),
        (outer.legs - _SPARE_LEGS > carry.core.progress.nit, Status.STALLED),
        (found == int(Status.MAX_EVALUATIONS), Status.MAX_EVALUATIONS),
        *stopping.budget_cases(setting.limits, carry.core.progress),
    )
    # A gap shows by how much the penalties were too small.
    rise = jnp.clip(jnp.where(closed, jnp.nan_to_num(gap / stock.last_gain), 0), 10, _MOST_RISE)
    rise = jnp.where(returns, 100, jnp.where((renews & ~stock.improved & ~closes) | closed, rise, 1))
    goes_on = status == int(Status.RUNNING)
    return _Decision(renews, closes & goes_on, returns & goes_on, jnp.where(goes_on, rise, 1), stalls, status)


def _carried_out(
    functions: Functions, setting: Setting, carry: Carry, stock: _Stock, decision: _Decision, rescaled: Array
) -> Carry:
    (renews, closes, returns, rise, stalls, status), outer, point = decision, carry.outer, carry.core.point
    e, sides = misses(setting.params.allowed, carry.parts.values, outer.multipliers, outer.penalties)
    renewed = where(blockwise(lambda side: side != 0, sides), outer.multipliers - outer.penalties * e, 0)
    changes = renews | returns | outer.closing | rescaled
    outer = outer._replace(
        multipliers=where(renews, renewed, outer.multipliers),
        penalties=rise * outer.penalties,  # all together: raising only those of slow rows ruins the condition
        misses=where(renews, e, outer.misses),
        anchor=where(renews, point.x, outer.anchor),
        value=jnp.where(changes & ~closes, jnp.inf, point.value),
        until=carry.core.progress.nit + jnp.where(closes, 0, jnp.int32(_LEG)),
        closing=closes,
        closings=outer.closings + jnp.int32(closes),
        stalls=jnp.where(outer.closing, 0, stalls),
        returns=outer.returns + jnp.int32(returns),
    )
    carry = _moved(carry._replace(outer=outer, afresh=carry.afresh | returns), where(returns, outer.anchor, point.x))
    carry = only_when(closes, lambda carry: _projected(functions, setting, carry, sides, stock.level), carry)
    carry = select(changes & (status == int(Status.RUNNING)), _reopened(carry), carry)
    return carry.with_progress(status=status, spent=jnp.array(False))


def _is_complementary(setting: Setting, carry: Carry) -> Array:
    """Whether each constraint that a renewal gives a multiplier is at its limit."""
    allowed, values, outer = setting.params.allowed, carry.parts.values, carry.outer
    room = room_left(allowed, values, misses(allowed, values, outer.multipliers, outer.penalties)[1])
    return ~largest(blockwise(jnp.greater, room, outer.tolerance))


def _tolerance_cases(limits: Limits, carry: Carry) -> list[tuple[Array, Status]]:
    """The caller's tests, over the steps since the multipliers were last renewed."""
    point, cases = carry.core.point, []
    if limits.gtol is not None:
        cases.append((carry.core.progress.grad_norm <= limits.gtol, Status.CONVERGED))
    length = max_norm(point.x - carry.outer.anchor)
    return cases + stopping.step_cases(limits, carry.outer.value, point.value, length, max_norm(point.x))


def _projected(functions: Functions, setting: Setting, carry: Carry, sides: Vector, level: Array) -> Carry:
    x, outer = carry.core.point.x, carry.outer
    sizes = blockwise(jnp.maximum, abs(x), outer.sizes)
    found = projection.project(functions, setting.params, setting.box, x, sides, sizes, setting.ctol)
    # Behind a wall that is steeper than rounding can resolve, the check has seen nothing.
    is_blind = dot(outer.penalties * found.rounding, found.rounding) > level
    penalties = jnp.where(is_blind, functions.eps**0.5, 1 + 0 * level) * outer.penalties
    grad, reached = setting.box.tamed(x, carry.parts.grad), found.worst <= 1
    multipliers, left, least = projection.refitted(
        functions, setting.params, setting.box, found, sizes, grad, outer.multipliers
    )
    # The check has judged the slope along the rows. Here it only must not grow by the rows that were let go.
    least = jnp.fmin(least, norm(sizes * setting.box.projected(x, carry.core.point.grad)))
    scale = norm(sizes * grad) + jnp.minimum(carry.core.progress.decrease, 1)
    balanced = reached & (left <= 2 * least + functions.eps ** (1 / 3) * scale)
    outer = outer._replace(
        multipliers=where(balanced, multipliers, outer.multipliers), balanced=balanced, tolerance=found.tolerance,
        penalties=penalties, closing=~is_blind | ~reached,
    )  # fmt: skip
    return _moved(carry._replace(outer=outer), where(reached, found.x, x))


def _moved(carry: Carry, x: Vector) -> Carry:
    return carry._replace(core=carry.core._replace(point=carry.core.point._replace(x=x)))


def _reopened(carry: Carry) -> Carry:
    """The objective has changed, so the next trial is x itself. The pairs stay."""
    core = carry.core._replace(direction=vectors.full_like(carry.core.direction, 0))
    search = carry.search._replace(step=jnp.zeros_like(carry.search.step))
    carry = carry._replace(core=core, search=search, opening=jnp.array(True))
    return carry.with_progress(idle_steps=jnp.int32(0), noise=jnp.zeros_like(carry.outer.value))
