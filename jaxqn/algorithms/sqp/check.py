"""The check along the constraints: it gives the model the true curvature of the Lagrangian.

The multipliers are fitted anew, so nothing rests on the old model. The steps that follow are Newton's, and `verdict`
judges by them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.sqp import restoration
from jaxqn.algorithms.sqp.model import later_sizes, steepness
from jaxqn.algorithms.sqp.run import Setting, SQPRun, Task, Trust, merit_floor, unmet
from jaxqn.algorithms.sqp.subproblem import step_bounds
from jaxqn.algorithms.sqp.true_factor import Frame, TrueFactor, true_factor
from jaxqn.arrays.vectors import matmul, set_row
from jaxqn.linalg import dual_qp
from jaxqn.linalg.basis import Normals
from jaxqn.optimality import products
from jaxqn.optimality.candidate import Candidate, Oracle, sensitivity_at
from jaxqn.optimality.products import Product, Request
from jaxqn.optimality.status import Status, first_that_holds
from jaxqn.problem.functions import Evaluation, Params
from jaxqn.problem.objective import Point
from jaxqn.problem.region import Region


class _Assembled(NamedTuple):
    columns: Array
    matrix: Array


@dataclass(frozen=True, eq=False)
class _Columns:
    """Measures the Hessian one variable at a time, so that a difference always finds room within the bounds."""

    candidate: Candidate
    scale: Array

    def start(self) -> _Assembled:
        return _Assembled(jnp.int32(0), jnp.zeros_like(jnp.outer(self.scale, self.scale)))

    def wants_product(self, state: _Assembled) -> Array:
        return state.columns < len(self.scale)

    def request(self, state: _Assembled, is_new: Array) -> tuple[_Assembled, Request]:
        v = jnp.where(jnp.arange(len(self.scale), dtype=jnp.int32) == state.columns, self.scale, 0)
        return state, Request(self.candidate.on_free(v), self.scale, jnp.ones_like(self.candidate.slack))

    def absorb(self, state: _Assembled, product: Product) -> _Assembled:
        column = product.value / jnp.sum(product.of)
        matrix = set_row(state.matrix, state.columns, jnp.where(jnp.isfinite(column), column, 0))
        return _Assembled(state.columns + jnp.int32(product.done), matrix)

    def close_round(self, state: _Assembled) -> _Assembled:
        return state


def checked(evaluate: Callable[[Array], Evaluation], params: Params, setting: Setting, run: SQPRun) -> SQPRun:
    run, frame = _framed(setting, run)
    with_f, candidate, functions = ~run.restoration.active, frame.candidate, setting.functions
    with_product = functions.with_product(run.point.x, params, frame.multipliers, with_f)
    by_hand = with_product is not None and functions.has_own_rules
    oracle = Oracle(lambda x: _lagrangian(setting, with_f, frame.multipliers, evaluate(x)), with_product, by_hand)
    columns = _Columns(candidate, run.model.sizes / jnp.sqrt(candidate.point.value))
    end = products.measure(oracle, columns)
    exact = None if with_product is None else lambda v: with_product(candidate.point.x, v)[1]
    found = true_factor(setting, run, frame, end.state.matrix, exact, end.exact)
    return _adopted(setting, run, frame, found).with_progress(
        status=first_that_holds((columns.wants_product(end.state), Status.MAX_EVALUATIONS)),
        nfev=run.progress.nfev + end.nfev,
        nhev=run.progress.nhev + end.nhev + found.products,
        needs_check=jnp.array(False),
        idle_steps=jnp.int32(0),
    )


def _lagrangian(setting: Setting, with_f: Array, multipliers: Array, at: Evaluation) -> Point:
    grad = jnp.where(with_f, setting.box.tamed(at.point.x, at.point.grad), 0) - matmul(multipliers, at.jacobian)
    return at.point._replace(grad=grad)


def _framed(setting: Setting, run: SQPRun) -> tuple[SQPRun, Frame]:
    run = restoration.switched(setting, run)
    run = run.with_model(sizes=later_sizes(run))
    task, sizes, count = Task.at(setting, run.restoration, run.here), run.model.sizes, len(run.values)
    # The gradient, projected on the cone that the rows of the last subproblem leave.
    (lower, upper), sides, scale = step_bounds(setting, run, task), run.model.sides, steepness(sizes, task.grad)
    low = jnp.where((lower == upper) | ((sides < 0) & (lower > -jnp.inf)), 0 * sides, -jnp.inf)
    high = jnp.where((lower == upper) | ((sides > 0) & (upper < jnp.inf)), 0 * sides, jnp.inf)
    normals = Normals.of(run.jacobian, jnp.diag(sizes), setting.slope_eps)
    found = dual_qp.solve(normals, -sizes * task.grad / scale, low, high, jnp.zeros_like(low), sides)
    multipliers = scale * found.multipliers[:count]

    run = run.with_model(multipliers=multipliers, sides=found.sides).with_progress(noise=jnp.zeros_like(scale))
    # At a cusp no multiplier exists, and only the old weight keeps x from leaving.
    weights = jnp.where(multipliers == 0, run.proposal.weights, abs(multipliers))
    run = run.replace(proposal=run.proposal._replace(weights=weights))
    multipliers += task.pulls
    point, region = _lagrangian(setting, ~run.restoration.active, multipliers, run.here), Region(setting.box)
    candidate = Candidate(
        point=point._replace(value=jnp.maximum(abs(task.value), scale)),
        region=region,
        free=lower[count:] < upper[count:],
        sensitivity=sensitivity_at(region, point),
        slack=merit_floor(setting, run),
        decrease=jnp.zeros_like(scale),
        budget=setting.limits.maxfev - run.progress.nfev,
        due=jnp.array(True),
        layout=setting.functions.layout,
        eps=setting.eps,
        by_differences=setting.functions.by_differences,
    )
    free = ~found.basis.taken
    axes = jnp.where(free[:, None] & (found.sides[count:] != 0)[None], 0, found.basis.axes * sizes[None])
    return run, Frame(axes, free, multipliers, candidate)


def _adopted(setting: Setting, run: SQPRun, frame: Frame, found: TrueFactor) -> SQPRun:
    value, feasible = run.point.value, ~unmet(setting, run).any()
    improves = feasible & (value < run.trust.record - frame.candidate.slack)
    # A probe is a leap in the dark, so it waits while there is a slope to follow.
    pushed = jnp.count_nonzero(found.push).astype(jnp.int32)
    has_slope = (found.reduction > 10 * frame.candidate.slack) | (~feasible & ~run.restoration.active)
    waits = (pushed > 0) & (run.trust.fruitless == 0) & has_slope
    trust = Trust(
        measured=~waits,
        active=run.model.sides != 0,
        signs=found.signs,
        push=found.push,
        undetermined=found.undetermined,
        predicted=found.predicted,
        probes=jnp.where(waits, 0, 1 + 2 * jnp.minimum(pushed, 2)),  # one goes before any is tried
        age=jnp.int32(0),
        fruitless=run.trust.fruitless + 1,
        record=jnp.where(improves, value, run.trust.record),
        returns=jnp.where(improves, 0, run.trust.returns + jnp.int32(feasible)),
    )
    proposal = run.proposal._replace(length=jnp.zeros_like(frame.candidate.slack))
    return run.replace(trust=trust, proposal=proposal).with_model(factor=found.rows)
