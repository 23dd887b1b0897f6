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
from jaxqn.constrained import minres, projection
from jaxqn.constrained.functions import Functions, Params
from jaxqn.constrained.penalty import Parts, misses
from jaxqn.iteration import carry as plain
from jaxqn.iteration import stopping
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.status import Status, first_that_holds, is_success
from jaxqn.iteration.trace import Records
from jaxqn.line_search.runner import Search

T = dict(leg=20, eta=0.01, first=10.0, rows=0.1, rate=0.25)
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


def start(inner: plain.Carry, multipliers: Vector, penalties: Vector) -> Carry:
    x, zeros, count = inner.core.point.x, vectors.full_like(multipliers, 0), jnp.int32(0)
    unknown = jnp.full_like(inner.core.point.value, jnp.inf)
    outer = Outer(multipliers, penalties, zeros + jnp.inf, x, 0 * x, zeros, unknown, count, jnp.array(False), count, count)
    return Carry(*inner, outer)


def judged(functions: Functions, setting: Setting, check: Callable[[Carry], Carry], old: Carry) -> Carry:
    """Takes stock, if that is due. Any other carry stays as it is."""
    eps, allowed, due = functions.eps, setting.params.allowed, old.is_due
    carry = only_when(due & (old.core.progress.nfev == 1), lambda carry: _opened(functions, setting, carry), old)
    outer, parts, progress, x = carry.outer, carry.parts, carry.core.progress, carry.core.point.x
    (e, sides), value = misses(allowed, parts.values, outer.multipliers, outer.penalties), carry.core.point.value
    gain, last_gain = (0.5 * dot(one, outer.penalties * one) for one in (e, outer.misses))  # of a renewal
    scale = abs(parts.value) + total(abs(parts.grad * x))
    level = 32 * eps * scale + 2 * progress.noise + eps**1.5 * jnp.minimum(progress.decrease, 1)
    level += 0 if setting.limits.noise is None else setting.limits.noise
    improved = ~(gain > T["rate"] ** 2 * last_gain)
    met = ~largest(blockwise(lambda e, tolerance: abs(e) > tolerance, e, outer.tolerance))
    settled = met | (gain <= jnp.where(improved, eps**0.5, 1) * level)

    # Only a true minimum may end the solve, or show that the penalties are too small.
    ran_away, fresh = progress.status == int(Status.UNBOUNDED), (progress.nfev == 1) & ~progress.spent
    spent = due & carry.running & progress.spent & ~outer.closing
    doubted = spent & (settled | ~improved)
    carry = check(carry.with_progress(spent=doubted))
    status = carry.core.progress.status
    ended = doubted & (status != int(Status.RUNNING)) & ~_is_out_of_budget(status)
    solved = jnp.where(progress.spent, spent & (ended | ~doubted), ~fresh & (outer.value - value <= T["eta"] * gain))
    solved &= due & ~outer.closing & ~ran_away

    feasible = ~largest(unmet(allowed, parts.values, outer.tolerance))
    closed = due & outer.closing
    confirmed = closed & feasible & (parts.value - outer.value <= 100 * level)
    closes = ended & settled & is_success(status)
    raises = (solved & ~improved & ~closes) | (closed & ~confirmed)
    stalls = jnp.where(solved, jnp.where(raises & (gain > 0.9 * last_gain), outer.stalls + 1, 0), outer.stalls)
    hopeless = (stalls >= _MOST_STALLS) & (eps**0.5 * gain > scale) & ~feasible
    # A penalty that is too small does not hold x, though f may be bounded within the constraints.
    returns = ran_away & (max_norm(e) > eps**0.5 * max_norm(parts.values)) & (outer.stalls < _MOST_STALLS)
    status = first_that_holds(
        (ran_away & ~returns, Status.UNBOUNDED),
        *((holds & feasible & (solved | confirmed), name) for holds, name in _tolerance_cases(setting.limits, carry)),
        (confirmed, Status.CONVERGED if setting.limits.is_default else Status.PRECISION_LIMIT),
        (hopeless, Status.INFEASIBLE),
        ((closed & (outer.closings >= _MOST_CLOSINGS)) | (ended & settled & ~closes), Status.STALLED),
        (_is_out_of_budget(status) & (status == int(Status.MAX_EVALUATIONS)), Status.MAX_EVALUATIONS),
        *stopping.budget_cases(setting.limits, carry.core.progress),
    )

    # The check may have polished x.
    e, sides = misses(allowed, carry.parts.values, outer.multipliers, outer.penalties)
    worst = blockwise(lambda e, was, rho: (abs(e) > T["rate"] * abs(was)) & (rho * e * e >= T["rows"] * gain / vectors.size(sides)), e, outer.misses, outer.penalties)
    factor = where(returns, 100, where(closed, 10, where(worst, 10, vectors.full_like(e, 1))))
    goes_on = status == int(Status.RUNNING)
    renewed = where(blockwise(lambda side: side != 0, sides), outer.multipliers - outer.penalties * e, 0)
    outer = outer._replace(
        multipliers=where(solved, renewed, outer.multipliers),
        penalties=where(goes_on & (raises | returns), factor * outer.penalties, outer.penalties),
        misses=where(solved, e, outer.misses),
        anchor=where(solved, carry.core.point.x, outer.anchor),
        value=jnp.where(solved & ~closes | returns | closed, jnp.inf, carry.core.point.value),
        until=carry.core.progress.nit + jnp.where(closes, 0, T["leg"]).astype(jnp.int32),
        closing=closes,
        closings=outer.closings + jnp.int32(closes),
        stalls=stalls + jnp.int32(returns),
    )
    carry = carry._replace(outer=outer, afresh=carry.afresh | returns)
    carry = _moved(carry, where(returns, outer.anchor, carry.core.point.x))
    carry = only_when(closes & goes_on, lambda carry: _projected(functions, setting, carry, sides), carry)
    reopens = goes_on & (solved | returns | closed | fresh)
    carry = select(reopens, _reopened(carry), carry).with_progress(status=status, spent=jnp.array(False))
    return select(due, carry, old)


def unmet(allowed: Box, values: Vector, tolerance: Vector) -> Vector:
    return blockwise(lambda excess, tolerance: ~(abs(excess) <= tolerance), allowed.clip(values) - values, tolerance)


def _is_out_of_budget(status: Array) -> Array:
    return (status == int(Status.MAX_ITERATIONS)) | (status == int(Status.MAX_EVALUATIONS))


def _tolerance_cases(limits: Limits, carry: Carry) -> list[tuple[Array, Status]]:
    """The caller's tests, over the steps since the multipliers were last renewed."""
    point, cases = carry.core.point, []
    if limits.gtol is not None:
        cases.append((carry.core.progress.grad_norm <= limits.gtol, Status.CONVERGED))
    if limits.ftol is not None:
        cases.append((abs(point.value - carry.outer.value) < limits.ftol * jnp.maximum(abs(point.value), 1), Status.FTOL_REACHED))
    if limits.xtol is not None:
        short = max_norm(point.x - carry.outer.anchor) < limits.xtol * jnp.maximum(max_norm(point.x), 1)
        cases.append((short, Status.XTOL_REACHED))
    return cases


def _opened(functions: Functions, setting: Setting, carry: Carry) -> Carry:
    """After the first evaluation: penalties with which each constraint is a few times as stiff as f."""
    x, parts, outer = carry.core.point.x, carry.parts, carry.outer
    typical = total(abs(x)) / total(blockwise(lambda x: (x != 0).astype(x.dtype), x))
    sizes = blockwise(lambda x: jnp.where(x != 0, abs(x), jnp.nan_to_num(typical, nan=1)), x)
    sizes = sizes if setting.units is None else blockwise(jnp.maximum, abs(x), setting.units)
    push, _ = projection.linearized(functions, setting.params, x)
    spans = minres.row_sizes(push, sizes) + abs(setting.params.allowed.clip(parts.values) - parts.values)
    steepness = norm(sizes * setting.box.tamed(x, parts.grad)) / vectors.size(x) ** 0.5
    stiffness = T["first"] * jnp.where(steepness > 0, steepness, jnp.where(parts.value != 0, abs(parts.value), 1))
    penalties = blockwise(lambda old, span: jnp.where(old > 0, old, stiffness / jnp.where(span > 0, span, 1) ** 2), outer.penalties, spans)
    tolerance = blockwise(jnp.maximum, projection.rounding(push, x, parts.values, sizes, functions.eps), setting.ctol)
    outer = outer._replace(penalties=penalties, sizes=sizes, tolerance=0 * tolerance + setting.ctol)
    is_new = ~largest(blockwise(lambda old: old > 0, carry.outer.penalties))
    return carry._replace(outer=outer, afresh=is_new).with_progress(spent=jnp.array(False))


def _projected(functions: Functions, setting: Setting, carry: Carry, sides: Vector) -> Carry:
    x, outer = carry.core.point.x, carry.outer
    sizes = blockwise(jnp.maximum, abs(x), outer.sizes)
    found = projection.project(functions, setting.params, setting.box, x, sides, sizes, setting.ctol)
    return _moved(carry._replace(outer=outer._replace(tolerance=found.tolerance, sizes=sizes)), found.x)


def _moved(carry: Carry, x: Vector) -> Carry:
    return carry._replace(core=carry.core._replace(point=carry.core.point._replace(x=x)))


def _reopened(carry: Carry) -> Carry:
    """The objective has changed, so the next trial is x itself. The pairs stay."""
    carry = carry._replace(search=carry.search._replace(step=jnp.zeros_like(carry.search.step)), opening=jnp.array(True))
    carry = carry._replace(core=carry.core._replace(direction=0 * carry.outer.sizes))
    return carry.with_progress(idle_steps=jnp.int32(0), noise=jnp.zeros_like(carry.outer.value))
