"""The check along the constraints: it gives the model the true curvature of the Lagrangian.

The multipliers are fitted anew, so nothing rests on the old model. The steps that follow are Newton's, and `verdict`
judges by them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import matmul, max_norm, select, set_row
from jaxqn.check.products import Product, Tally, multiply
from jaxqn.check.site import Oracle, Site, signs
from jaxqn.constrained.basis import Normals
from jaxqn.constrained.functions import Operator
from jaxqn.constrained.sqp import quadratic_program, restoration
from jaxqn.constrained.sqp.carry import Carry, Evaluation, Setting, Task, Trust, level, unmet
from jaxqn.constrained.sqp.model import steepness
from jaxqn.constrained.sqp.subproblem import room
from jaxqn.constrained.sqp.true_factor import Frame, true_factor
from jaxqn.iteration.carry import Context
from jaxqn.iteration.status import Status, first_that_holds
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial

# Of x, whether f counts, and the multipliers. None if autodiff has no second derivative.
Hessian = Callable[[Array, Array, Array], Operator | None]


class _Columns(NamedTuple):
    number: Array  # of the next; −1 tests the rules of autodiff
    matrix: Array
    tally: Tally


def checked(oracle: Oracle, hessian: Hessian, cost: int, setting: Setting, carry: Carry) -> Carry:
    """Any carry that is not spent stays as it is. The Hessian takes `cost` evaluations to set up."""
    new, frame = oracle.pure(_framed, cost)(setting, carry)
    with_f, site = ~new.restoration.active, frame.site

    def gradient(x: Array) -> Point:
        return oracle.pure(_lagrangian)(setting, with_f, frame.multipliers, oracle.evaluate(x))

    exact = hessian(site.point.x, with_f, frame.multipliers)
    inner = dataclasses.replace(oracle, evaluate=gradient, product=exact and (lambda _, v: exact(v)))

    def one_column(now: _Columns) -> _Columns:
        v, scale, length = oracle.pure(_next_vector)(new, site, now.number)
        return oracle.pure(_stored)(now, multiply(inner, site, v, scale, length, now.tally))

    def goes_on(now: _Columns) -> Array:
        return site.due & (now.number < len(now.matrix)) & ~now.tally.cut_short

    start = _Columns(jnp.int32(-oracle.by_hand), jnp.zeros_like(frame.axes), Tally.start(inner))
    columns = oracle.repeat(goes_on, one_column, start)
    return oracle.pure(_adopted, exact, cost)(setting, carry, new, frame, columns)


def _lagrangian(setting: Setting, with_f: Array, multipliers: Array, at: Evaluation) -> Point:
    grad = jnp.where(with_f, setting.box.tamed(at.point.x, at.point.grad), 0) - matmul(multipliers, at.jacobian)
    return at.point._replace(grad=grad)


def _framed(cost: int, setting: Setting, carry: Carry) -> tuple[Carry, Frame]:
    due, carry = carry.is_due, restoration.switched(setting, carry)
    # If all of x has left a far start behind, the sizes follow.
    share = max_norm(carry.core.point.x / carry.model.sizes)
    carry = carry.with_model(sizes=carry.model.sizes * jnp.where(share > 0, jnp.clip(10 * share, 1e-4, 1), 1))
    task, sizes, count = Task.at(setting, carry.restoration, carry.here), carry.model.sizes, len(carry.values)
    # The gradient, projected on the cone that the rows of the last subproblem leave.
    (lower, upper), sides, scale = room(setting, carry, task), carry.model.sides, steepness(sizes, task.grad)
    low = jnp.where(due & ((lower == upper) | ((sides < 0) & (lower > -jnp.inf))), 0 * sides, -jnp.inf)
    high = jnp.where(due & ((lower == upper) | ((sides > 0) & (upper < jnp.inf))), 0 * sides, jnp.inf)
    normals = Normals.of(carry.jacobian, jnp.diag(sizes), setting.slope_eps)
    found = quadratic_program.solve(normals, -sizes * task.grad / scale, low, high, jnp.zeros_like(low), sides)
    multipliers = scale * found.multipliers[:count]

    carry = carry.with_model(multipliers=multipliers, sides=found.sides).with_progress(noise=jnp.zeros_like(scale))
    # At a cusp no multiplier exists, and only the old weight keeps x from leaving.
    weights = jnp.where(multipliers == 0, carry.proposal.weights, abs(multipliers))
    carry = carry._replace(proposal=carry.proposal._replace(weights=weights))
    multipliers += task.pulls
    point, zero = _lagrangian(setting, ~carry.restoration.active, multipliers, carry.here), jnp.zeros_like(scale)
    site = Site(
        point=point._replace(value=jnp.maximum(abs(task.value), scale)), direction=sizes,
        region=Context(setting.limits, setting.box, Initial()), free=lower[count:] < upper[count:],
        slack=level(setting, carry), foreseen=zero, last_fall=zero, decrease=zero, earned=carry.progress.nfev,
        budget=setting.limits.maxfev - carry.progress.nfev - cost, due=due, layout=setting.layout, eps=setting.eps,
        by_differences=setting.by_differences,
    )  # fmt: skip
    free = ~found.basis.taken
    axes = jnp.where(free[:, None] & (found.sides[count:] != 0)[None], 0, found.basis.axes * sizes[None])
    return carry, Frame(axes, free, multipliers, site)


def _next_vector(carry: Carry, site: Site, number: Array) -> tuple[Array, Array, Array]:
    """One variable at a time, so that a difference always finds room within the bounds."""
    scale = carry.model.sizes / jnp.sqrt(site.point.value)
    chosen = jnp.arange(len(scale), dtype=jnp.int32) == number
    v = jnp.where(number < 0, scale * signs(scale, 0), jnp.where(chosen, scale, 0))
    return site.on_free(v), scale, jnp.ones_like(site.slack)


def _stored(now: _Columns, product: Product) -> _Columns:
    column = jnp.nan_to_num(product.value / jnp.sum(product.of), posinf=0, neginf=0)
    matrix = set_row(now.matrix, jnp.maximum(now.number, 0), column, now.number >= 0)
    return _Columns(now.number + 1, matrix, product.tally)


def _adopted(
    exact: Operator | None, cost: int, setting: Setting, old: Carry, carry: Carry, frame: Frame, columns: _Columns
) -> Carry:
    found = true_factor(setting, carry, frame, columns.matrix, exact, columns.tally.exact)
    value, feasible = carry.core.point.value, ~unmet(setting, carry).any()
    improves = feasible & (value < carry.trust.record - frame.site.slack)
    # A probe is a leap in the dark, so it waits while there is a slope to follow.
    pushed = jnp.count_nonzero(found.push).astype(jnp.int32)
    has_slope = (found.fall > 10 * frame.site.slack) | (~feasible & ~carry.restoration.active)
    waits = (pushed > 0) & (carry.trust.fruitless == 0) & has_slope
    trust = Trust(
        measured=~waits,
        held=carry.model.sides != 0,
        signs=found.signs,
        push=found.push,
        undetermined=found.undetermined,
        promise=found.promise,
        probes=jnp.where(waits, 0, 1 + 2 * jnp.minimum(pushed, 2)),  # one goes before any is tried
        age=jnp.int32(0),
        fruitless=carry.trust.fruitless + 1,
        record=jnp.where(improves, value, carry.trust.record),
        returns=jnp.where(improves, 0, carry.trust.returns + jnp.int32(feasible)),
    )
    nfev = carry.progress.nfev + columns.tally.nfev + cost
    carry = carry._replace(trust=trust, proposal=carry.proposal._replace(length=jnp.zeros_like(frame.site.slack)))
    carry = carry.with_model(factor=found.rows).with_progress(
        status=first_that_holds((columns.tally.cut_short, Status.MAX_EVALUATIONS)),
        nfev=nfev,
        nhev=carry.progress.nhev + columns.tally.nhev + found.products,
        spent=jnp.array(False),
        idle_steps=jnp.int32(0),
    )
    return select(frame.site.due, carry, old)
