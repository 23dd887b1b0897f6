"""When SQP takes stock, and when it ends. Only a model of the true curvature gives a verdict, or the caller's test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import matmul, max_norm
from jaxqn.check.site import OUT_OF_REACH
from jaxqn.constrained.optimum import room_left
from jaxqn.constrained.sqp import restoration
from jaxqn.constrained.sqp.carry import Carry, Setting, Task, grain, level, rounding, unmet
from jaxqn.iteration import stopping
from jaxqn.iteration.status import Status, first_that_holds

_MOST_IDLE, _MOST_FRUITLESS = 3, 4
_MOST_CHECKS = 40  # with no visible fall, stuck or not. `maxiter` does not count one that leads to no step.
_NEAR = 1e-4  # from a step this short beside x, Newton's method needs two more and BFGS about four


class Taken(NamedTuple):
    """What became of the last proposal."""

    moved: Array
    failed: Array
    blocked: Array  # its last trial was not finite
    headway: Array  # the merit fell visibly, the violation halved, or it was steep
    steep: Array  # its slope hardly changed, so the model's fall means nothing
    crawled: Array  # the search had to shorten it a hundredfold
    step: Array
    change: Array  # of f
    fall: Array  # that it had promised


class _Outlook(NamedTuple):
    """What the next proposal offers."""

    idle: Array  # the steps in a row that led nowhere
    stuck: Array
    exhausted: Array  # the task's constraints are met, and no fall is visible
    is_last: Array  # and x has all its digits, or no step shows a fall that is tiny anyway


def _outlook(setting: Setting, carry: Carry, taken: Taken) -> _Outlook:
    proposal, idle, eps, sizes = carry.proposal, carry.progress.idle_steps, setting.eps, carry.model.sizes
    x, step, least = carry.core.point.x, carry.core.direction, level(setting, carry)
    idles = taken.crawled | (~taken.headway & ~(proposal.fall < 0.25 * taken.fall))
    idle = jnp.where(taken.moved, jnp.where(idles, idle + 1, 0), idle)
    is_plain, nil = carry.trust.probes == 0, (abs(step) <= grain(setting, carry)).all()
    stuck = is_plain & (taken.failed | nil | (proposal.length == 0) | (idle >= _MOST_IDLE))
    met = is_plain & (carry.restoration.active | ~unmet(setting, carry).any())
    exhausted = met & ~taken.steep & (abs(proposal.fall) <= least)
    # Newton's step doubles the digits of x, so it is taken even where f cannot show its gain.
    polished = (abs(step) <= eps**0.9 * (abs(x) + eps**0.25 * sizes)).all() | (idle > 0)
    polished |= taken.moved & (abs(taken.step) <= eps ** (1 / 3) * abs(x) + eps * sizes).all()
    value = Task.at(setting, carry.restoration, carry.here).value
    excused = met & stuck & (abs(proposal.fall) <= least + eps**0.5 * abs(value))
    # A model that points far beyond x has not found a minimum, however little it promises.
    is_last = ((exhausted & polished) | excused) & (max_norm(step / sizes) <= 30)
    return _Outlook(jnp.where(stuck, _MOST_IDLE, idle), stuck, exhausted, is_last)


def judged(setting: Setting, carry: Carry, taken: Taken) -> Carry:
    """Given the next proposal, goes on, asks for a check, or ends."""
    trust, progress, point, restoring = carry.trust, carry.progress, carry.core.point, carry.restoration.active
    task, outlook = Task.at(setting, carry.restoration, carry.here), _outlook(setting, carry, taken)
    feasible, restored = ~unmet(setting, carry).any(), restoration.is_over(setting, carry)
    # The curvature across a row that held was not measured. At a degenerate vertex, rows may swap for ever.
    trusted = trust.measured & ~((trust.held & (carry.model.sides == 0)).any() & (trust.fruitless < 2))
    # A large fall that no step brings is behind a new row, which needs a new check, or beyond the reach of x.
    unexplained = trust.promise > 100 * level(setting, carry) + OUT_OF_REACH * abs(task.value)
    trusted &= ~(unexplained & outlook.is_last & ~restoring)
    ends = trusted & outlook.is_last
    gives_up = outlook.stuck & ((trust.fruitless >= _MOST_FRUITLESS) | (trusted & (feasible | restoring)))
    gives_up |= (carry.restoration.times > restoration.MOST) | (trust.returns > _MOST_FRUITLESS)
    gives_up |= trust.fruitless > _MOST_CHECKS
    over = (ends | gives_up) & ~restored

    last, coming = (max_norm(step / carry.model.sizes) for step in (taken.step, carry.core.direction))
    is_near = (coming < _NEAR) & (last >= _NEAR) & (trust.age > 2)
    leg = 20 + jnp.sum(setting.box.lower < setting.box.upper, dtype=jnp.int32)  # it outweighs the products of a check
    due = outlook.stuck | restored | (~trusted & (outlook.exhausted | is_near)) | (trust.age >= leg)
    due |= carry.proposal.inconsistent & ~feasible & (trust.probes == 0)

    grad = task.grad - matmul(carry.model.multipliers, carry.jacobian)
    grad_norm = max_norm(setting.box.projected(point.x, grad))
    runaway = (max_norm(point.x) > progress.horizon) | (point.value < -1e-3 * jnp.finfo(point.x.dtype).max)
    status = first_that_holds(
        (runaway & (taken.change < 0) & ~restoring, Status.UNBOUNDED),
        *((holds & feasible & ~restoring, name) for holds, name in _tolerance_cases(setting, carry, taken, grad_norm)),
        (ends & ~restoring, Status.CONVERGED if setting.limits.is_default else Status.PRECISION_LIMIT),
        (over & taken.blocked, Status.NON_FINITE),
        (over & restoring & (task.value > 30 * level(setting, carry)), Status.INFEASIBLE),
        (over, Status.STALLED),
        *stopping.budget_cases(setting.limits, progress),
    )
    return carry.with_progress(status=status, spent=due, grad_norm=grad_norm, idle_steps=outlook.idle)


def _tolerance_cases(setting: Setting, carry: Carry, taken: Taken, grad_norm: Array) -> list[tuple[Array, Status]]:
    """The caller's tests. They count only where x lies on all the rows that hold."""
    limits, point, sides, count = setting.limits, carry.core.point, carry.model.sides, len(carry.values)
    tolerance = jnp.maximum(setting.ctol, rounding(setting, carry))
    on_rows = (room_left(setting.allowed, carry.values, sides[:count]) <= tolerance).all()
    on_rows &= (room_left(setting.box, point.x, sides[count:]) <= grain(setting, carry)).all()
    cases = [] if limits.gtol is None else [(on_rows & (grad_norm <= limits.gtol), Status.CONVERGED)]
    # A step may be short only because it met a row. The multipliers balance the gradient if the next is short too.
    x_norm, counts = max_norm(point.x), on_rows & taken.moved & ~taken.crawled
    last = stopping.step_cases(limits, point.value - taken.change, point.value, max_norm(taken.step), x_norm, counts)
    next_value, next_length = point.value - carry.proposal.fall, max_norm(carry.core.direction)
    coming = stopping.step_cases(limits, point.value, next_value, next_length, x_norm)
    return cases + [(held & holds, name) for (held, name), (holds, _) in zip(last, coming, strict=True)]
