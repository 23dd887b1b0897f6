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
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, max_norm, select, total, where
from jaxqn.constrained import minres, projection
from jaxqn.constrained.functions import Functions, Params
from jaxqn.constrained.penalty import Parts, misses
from jaxqn.iteration import carry as plain
from jaxqn.iteration import stopping
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.status import Status, first_that_holds, is_among, is_lost, is_success
from jaxqn.iteration.trace import Records
from jaxqn.line_search.runner import Search

_LEG = 20  # steps, after which the descent is asked whether it has done enough
_ENOUGH = 0.01  # it has, if the leg gained less than this share of what new multipliers would
_RATE = 0.25  # to which each renewal must cut the violation, or the penalties rise
_FIRST_STIFFNESS = 10
_MOST_STALLS, _MOST_CLOSINGS = 4, 6


class Outer(NamedTuple):
    multipliers: Vector
    penalties: Vector  # all 0 until f has been evaluated
    misses: Vector  # at the last renewal
    anchor: Vector  # x there
    sizes: Vector
    tolerance: Vector  # of each constraint
    value: Array  # of the augmented Lagrangian, when stock was last taken
    until: Array  # the iteration at which it is taken next
    closing: Array  # x has just been projected, and `value` is the lower bound
    closings: Array
    stalls: Array  # the raises in a row that did not lessen the violation
    returns: Array  # to the anchor, after x ran away


class Carry(NamedTuple):
    """That of the descent, and then the outer iteration's."""

    core: plain.Core
    search: Search
    records: Records | None
    opening: Array
    afresh: Array
    outer: Outer

    @property
    def inner(self) -> plain.Carry:
        return plain.Carry(*self[:-1])

    @property
    def running(self) -> Array:
        return self.inner.running

    @property
    def parts(self) -> Parts:
        return Parts(*self.core.point.aux)

    @property
    def is_due(self) -> Array:
        progress = self.core.progress
        ran_away = progress.status == int(Status.UNBOUNDED)
        return ran_away | (self.running & ~self.opening & (progress.spent | (progress.nit >= self.outer.until)))

    def with_progress(self, **changes: Array) -> "Carry":
        return self._replace(core=self.core._replace(progress=self.core.progress._replace(**changes)))


class Setting(NamedTuple):
    params: Params
    limits: Limits
    box: Box
    ctol: Array
    units: Vector | None


def inherited(multipliers: Vector, penalties: Vector, status: Array) -> tuple[Vector, Vector]:
    """From the state of a solve that ended so. Penalties only rise within a solve, so they fall between solves."""
    fails = is_lost(status) | (status == int(Status.STALLED))
    return where(fails, 0, multipliers), where(fails, 0, where(is_success(status), 0.1 * penalties, penalties))


def start(inner: plain.Carry, multipliers: Vector, penalties: Vector, ctol: Array) -> Carry:
    x, zeros, count = inner.core.point.x, vectors.full_like(multipliers, 0), jnp.int32(0)
    unknown = jnp.full_like(inner.core.point.value, jnp.inf)
    outer = Outer(
        multipliers,
        penalties,
        zeros + jnp.inf,
        x,
        0 * x,
        zeros + ctol,
        unknown,
        count,
        jnp.array(False),
        count,
        count,
        count,
    )
    return Carry(*inner, outer)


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
    return _Stock(
        gain, last_gain, level, scale, improved, within_ctol | (gain <= jnp.where(improved, eps * rounding, level))
    )


def judged(functions: Functions, setting: Setting, check: Callable[[Carry], Carry], old: Carry) -> Carry:
    """Takes stock, if that is due. Any other carry stays as it is."""
    due, stock = old.is_due, _stock(setting, functions.eps, old)
    # If x has outgrown its start and kept to the constraints, the start gave penalties that are far too large.
    outgrown = (total(abs(old.core.point.x)) > 30 * total(old.outer.sizes)) & (stock.gain < 1e-3 * stock.scale)
    first = old.running & ((old.core.progress.nfev == 1) | (outgrown & ~old.outer.closing))
    carry = only_when(due & first, lambda carry: _scaled(functions, setting, carry), old)
    outer, progress = carry.outer, carry.core.progress
    ran_away, closed = progress.status == int(Status.UNBOUNDED), outer.closing
    descended = due & ~first & ~closed & ~ran_away

    # Only a true minimum may end the solve, or show that the penalties are too small.
    doubted = descended & progress.spent & (stock.settled | ~stock.improved)
    enough = jnp.where(progress.spent, ~doubted, outer.value - carry.core.point.value <= _ENOUGH * stock.gain)
    carry = check(carry.with_progress(spent=doubted))
    found = carry.core.progress.status
    checked = doubted & ~is_among(found, Status.RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
    renews = descended & (enough | checked)
    stalls = jnp.where(renews, jnp.where(stock.gain > 0.9 * stock.last_gain, outer.stalls + 1, 0), outer.stalls)
    hopeless = (stalls >= _MOST_STALLS) & (functions.eps**0.5 * stock.gain > stock.scale)
    closes = (checked & stock.settled & is_success(found)) | (renews & hopeless)

    feasible = ~largest(unmet(setting.params.allowed, carry.parts.values, outer.tolerance))
    gap = jnp.where(feasible, carry.parts.value - outer.value, 100 * stock.level)
    confirmed = closed & (stalls < _MOST_STALLS) & (gap <= 20 * stock.level)
    # A penalty that is too small does not hold x, though f may be bounded within the constraints.
    returns = ran_away & (stock.gain > functions.eps * stock.scale) & (outer.returns < _MOST_STALLS)
    status = first_that_holds(
        (ran_away & ~returns, Status.UNBOUNDED),
        *((holds & feasible & (renews | confirmed), name) for holds, name in _tolerance_cases(setting.limits, carry)),
        (confirmed, Status.CONVERGED if setting.limits.is_default else Status.PRECISION_LIMIT),
        (closed & ~feasible & (stalls >= _MOST_STALLS), Status.INFEASIBLE),
        (closed & (outer.closings >= _MOST_CLOSINGS), Status.STALLED),
        (checked & stock.settled & ~closes, Status.STALLED),
        (found == int(Status.MAX_EVALUATIONS), Status.MAX_EVALUATIONS),
        *stopping.budget_cases(setting.limits, carry.core.progress),
    )

    # All penalties rise together. Raising only those of slow rows ruins the condition.
    goes_on, point = status == int(Status.RUNNING), carry.core.point
    raises = goes_on & ((renews & ~stock.improved & ~closes) | closed | returns)
    rise = jnp.clip(jnp.where(closed, jnp.nan_to_num(gap / stock.last_gain), 0), 10, 1 / functions.eps)
    e, sides = misses(setting.params.allowed, carry.parts.values, outer.multipliers, outer.penalties)
    renewed = where(blockwise(lambda side: side != 0, sides), outer.multipliers - outer.penalties * e, 0)
    outer = outer._replace(
        multipliers=where(renews, renewed, outer.multipliers),
        penalties=jnp.where(raises, jnp.where(returns, 100, rise), 1) * outer.penalties,
        misses=where(renews, e, outer.misses),
        anchor=where(renews, point.x, outer.anchor),
        value=jnp.where((renews & ~closes) | returns | closed | first, jnp.inf, point.value),
        until=carry.core.progress.nit + jnp.where(closes, 0, jnp.int32(_LEG)),
        closing=closes,
        closings=outer.closings + jnp.int32(closes),
        stalls=jnp.where(closed, 0, stalls),
        returns=outer.returns + jnp.int32(returns),
    )
    carry = _moved(carry._replace(outer=outer, afresh=carry.afresh | returns), where(returns, outer.anchor, point.x))
    carry = only_when(closes & goes_on, lambda carry: _projected(functions, setting, carry, sides, stock.level), carry)
    carry = select(goes_on & (renews | returns | closed | first), _reopened(carry), carry)
    return select(due, carry.with_progress(status=status, spent=jnp.array(False)), old)


def unmet(allowed: Box, values: Vector, tolerance: Vector) -> Vector:
    return blockwise(lambda excess, tolerance: ~(abs(excess) <= tolerance), allowed.clip(values) - values, tolerance)


def _tolerance_cases(limits: Limits, carry: Carry) -> list[tuple[Array, Status]]:
    """The caller's tests, over the steps since the multipliers were last renewed."""
    point, cases = carry.core.point, []
    if limits.gtol is not None:
        cases.append((carry.core.progress.grad_norm <= limits.gtol, Status.CONVERGED))
    if limits.ftol is not None:
        cases.append(
            (abs(point.value - carry.outer.value) < limits.ftol * jnp.maximum(abs(point.value), 1), Status.FTOL_REACHED)
        )
    if limits.xtol is not None:
        short = max_norm(point.x - carry.outer.anchor) < limits.xtol * jnp.maximum(max_norm(point.x), 1)
        cases.append((short, Status.XTOL_REACHED))
    return cases


def _scaled(functions: Functions, setting: Setting, carry: Carry) -> Carry:
    """Gives penalties with which each constraint is a few times as stiff as f, unless a state has brought some."""
    x, parts, outer = carry.core.point.x, carry.parts, carry.outer
    # A penalty that is too small is soon raised, and one that is too large stays. So sizes err on the large side.
    sizes = blockwise(jnp.maximum, abs(x), outer.sizes)
    sizes = blockwise(lambda size: jnp.maximum(size, jnp.where(size.any(), jnp.mean(size), 1)), sizes)
    sizes = sizes if setting.units is None else blockwise(jnp.maximum, abs(x), setting.units)
    reach = minres.row_sizes(projection.linearized(functions, setting.params, x)[0], sizes, 16)
    distance = blockwise(
        lambda c, low, high: jnp.minimum(abs(c - low), abs(c - high)), parts.values, *setting.params.allowed
    )
    spans = blockwise(_evened, blockwise(jnp.maximum, reach, distance))
    slopes, stiffness = abs(setting.box.tamed(x, parts.grad)), jnp.ones_like(parts.value)
    for guess in (abs(parts.value), dot(slopes, sizes), dot(slopes, abs(x))):
        stiffness = jnp.where(guess > 0, _FIRST_STIFFNESS * guess / vectors.size(x), stiffness)
    kept = (carry.core.progress.nfev == 1) & (max_norm(outer.penalties) > 0)
    outer = outer._replace(penalties=where(kept, outer.penalties, stiffness / spans / spans), sizes=sizes)
    return carry._replace(outer=outer, afresh=~kept)


def _evened(spans: Array) -> Array:
    """Rows of about the same size get the same penalty: the scatter of a random estimate would spoil the condition."""
    known = (spans > 0) & (spans < jnp.inf)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(known, spans, 1))) / jnp.maximum(jnp.sum(known), 1).astype(spans.dtype))
    return jnp.where(known & ((spans > 4 * typical) | (spans < typical / 8)), spans, typical)


def _projected(functions: Functions, setting: Setting, carry: Carry, sides: Vector, level: Array) -> Carry:
    x, outer = carry.core.point.x, carry.outer
    sizes = blockwise(jnp.maximum, abs(x), outer.sizes)
    found = projection.project(functions, setting.params, setting.box, x, sides, sizes, setting.ctol)
    # Behind a wall that is steeper than rounding can resolve, the check has seen nothing.
    is_blind = dot(outer.penalties * found.rounding, found.rounding) > level
    penalties = jnp.where(is_blind, functions.eps**0.5, 1 + 0 * level) * outer.penalties
    outer = outer._replace(tolerance=found.tolerance, penalties=penalties, closing=~is_blind | (found.worst > 1))
    return _moved(carry._replace(outer=outer), where(found.worst <= 1, found.x, x))


def _moved(carry: Carry, x: Vector) -> Carry:
    return carry._replace(core=carry.core._replace(point=carry.core.point._replace(x=x)))


def _reopened(carry: Carry) -> Carry:
    """The objective has changed, so the next trial is x itself. The pairs stay."""
    carry = carry._replace(
        search=carry.search._replace(step=jnp.zeros_like(carry.search.step)), opening=jnp.array(True)
    )
    carry = carry._replace(core=carry.core._replace(direction=0 * carry.outer.sizes))
    return carry.with_progress(idle_steps=jnp.int32(0), noise=jnp.zeros_like(carry.outer.value))
