"""When SQP asks for a check, and when it ends. Only the true curvature gives a verdict, or the caller's test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.sqp import restoration
from jaxqn.algorithms.sqp.run import Setting, SQPRun, Task, merit_floor, resolution, rounding, unmet
from jaxqn.arrays.vectors import matmul, max_norm
from jaxqn.optimality.optimum import slack_of
from jaxqn.optimality.status import Status
from jaxqn.optimality.termination import Change, Evidence, has_plunged, is_explained

_MOST_IDLE, _MOST_FRUITLESS = 3, 4
_MOST_CHECKS = 40  # with no visible reduction, stuck or not. `maxiter` does not count one that leads to no step.
_NEAR = 1e-4  # from a step this short beside x, Newton's method needs two more and BFGS about four
_LEAST_INTERVAL = 20  # steps between checks, and one more for each variable, which outweighs their products
_CONVERGING = 0.25  # of the last predicted reduction, below which a step without visible headway still counts
_FARTHEST = 30  # times the size of x. A model that points beyond has not found a minimum, however little it predicts.
_EXCUSED = 100  # times the noise floor: the reduction by an uncut Newton step that rounding may account for
_CLEAR_VIOLATION = 30  # times the noise floor, beyond which a least violation is not rounding


class Taken(NamedTuple):
    """What became of the last proposal."""

    moved: Array
    failed: Array
    blocked: Array  # its last trial was not finite
    headway: Array  # the merit fell visibly, the violation halved, or it was steep
    steep: Array  # its slope hardly changed, so the predicted reduction means nothing
    crawled: Array  # the search had to shorten it a hundredfold
    step: Array
    change: Array  # of f
    predicted: Array  # the reduction that it was to bring


class _Outlook(NamedTuple):
    """What the next proposal offers."""

    idle: Array  # the steps in a row that led nowhere
    stuck: Array
    exhausted: Array  # the task's constraints are met, and no reduction is visible
    is_last: Array  # and x has all its digits, or no step shows a reduction that is tiny anyway


def _outlook(setting: Setting, run: SQPRun, taken: Taken) -> _Outlook:
    proposal, idle, eps, sizes = run.proposal, run.progress.idle_steps, setting.eps, run.model.sizes
    x, step, least = run.point.x, run.direction, merit_floor(setting, run)
    idles = taken.crawled | (~taken.headway & ~(proposal.predicted < _CONVERGING * taken.predicted))
    idle = jnp.where(taken.moved, jnp.where(idles, idle + 1, 0), idle)
    is_plain, nil = run.trust.probes == 0, (abs(step) <= resolution(setting, run)).all()
    stuck = is_plain & (taken.failed | nil | (proposal.length == 0) | (idle >= _MOST_IDLE))
    met = is_plain & (run.restoration.active | ~unmet(setting, run).any())
    exhausted = met & ~taken.steep & (abs(proposal.predicted) <= least)
    # Newton's step doubles the digits of x, so it is taken even where f cannot show its gain.
    polished = (abs(step) <= eps**0.9 * (abs(x) + eps**0.25 * sizes)).all() | (idle > 0)
    polished |= taken.moved & (abs(taken.step) <= eps ** (1 / 3) * abs(x) + eps * sizes).all()
    value = Task.at(setting, run.restoration, run.here).value
    excused = met & stuck & (abs(proposal.predicted) <= least + eps**0.5 * abs(value))
    is_last = ((exhausted & polished) | excused) & (max_norm(step / sizes) <= _FARTHEST)
    return _Outlook(jnp.where(stuck, _MOST_IDLE, idle), stuck, exhausted, is_last)


def judged(setting: Setting, run: SQPRun, taken: Taken) -> SQPRun:
    """Given the next proposal, goes on, asks for a check, or ends."""
    trust, progress, point, restoring = run.trust, run.progress, run.point, run.restoration.active
    task, outlook = Task.at(setting, run.restoration, run.here), _outlook(setting, run, taken)
    feasible, restored = ~unmet(setting, run).any(), restoration.is_over(setting, run)
    # The curvature across a row that was active was not measured. At a degenerate vertex, rows may swap for ever.
    trusted = trust.measured & ~((trust.active & (run.model.sides == 0)).any() & (trust.fruitless < 2))
    # A large reduction that no step brings is behind a new row, which needs a new check, or beyond the reach of x.
    trusted &= (
        is_explained(trust.predicted, task.value, _EXCUSED * merit_floor(setting, run)) | ~outlook.is_last | restoring
    )
    ends = trusted & outlook.is_last
    gives_up = outlook.stuck & ((trust.fruitless >= _MOST_FRUITLESS) | (trusted & (feasible | restoring)))
    gives_up |= (run.restoration.times > restoration.MOST) | (trust.returns > _MOST_FRUITLESS)
    gives_up |= trust.fruitless > _MOST_CHECKS
    over = (ends | gives_up) & ~restored

    last, coming = (max_norm(step / run.model.sizes) for step in (taken.step, run.direction))
    is_near = (coming < _NEAR) & (last >= _NEAR) & (trust.age > 2)
    interval = _LEAST_INTERVAL + jnp.sum(setting.box.lower < setting.box.upper, dtype=jnp.int32)
    due = outlook.stuck | restored | (~trusted & (outlook.exhausted | is_near)) | (trust.age >= interval)
    due |= run.proposal.inconsistent & ~feasible & (trust.probes == 0)

    grad = task.grad - matmul(run.model.multipliers, run.jacobian)
    grad_norm = max_norm(setting.box.projected(point.x, grad))
    x_norm, on_rows = max_norm(point.x), _is_complementary(setting, run)
    evidence = Evidence(
        unbounded=((x_norm > progress.horizon) | has_plunged(point.value)) & (taken.change < 0) & ~restoring,
        feasible=feasible & ~restoring & on_rows,
        grad_norm=grad_norm,
        # A step may be short only because it met a row. The multipliers balance the gradient if the next is short too.
        changes=[
            Change(point.value - taken.change, point.value, max_norm(taken.step), x_norm, taken.moved & ~taken.crawled),
            Change(point.value, point.value - run.proposal.predicted, max_norm(run.direction), x_norm),
        ],
        minimum=ends & ~restoring,
        failures=[
            (over & taken.blocked, Status.NON_FINITE),
            (over & restoring & (task.value > _CLEAR_VIOLATION * merit_floor(setting, run)), Status.INFEASIBLE),
            (over, Status.STALLED),
        ],
    )
    status = evidence.status(setting.limits, progress.nit, progress.nfev)
    return run.with_progress(status=status, needs_check=due, grad_norm=grad_norm, idle_steps=outlook.idle)


def _is_complementary(setting: Setting, run: SQPRun) -> Array:
    """Whether x lies on all the active rows."""
    sides, count, tolerance = run.model.sides, len(run.values), jnp.maximum(setting.ctol, rounding(setting, run))
    on_limits = (slack_of(setting.allowed, run.values, sides[:count]) <= tolerance).all()
    return on_limits & (slack_of(setting.box, run.point.x, sides[count:]) <= resolution(setting, run)).all()
