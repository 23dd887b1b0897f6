"""The two one-dimensional secant iterations of Yuan (1991)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import select
from jaxqn.checks import as_tuple, check_choice
from jaxqn.curvature.method import Method
from jaxqn.debugging import own_work
from jaxqn.optimality.status import Status, is_success
from jaxqn.optimality.termination import Evidence
from jaxqn.problem.layout import describe
from jaxqn.problem.limits import Limits, read_limits
from jaxqn.problem.objective import Call, Extras, Objective, Point, trace_objective
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.skeleton import is_traced
from jaxqn.sensitivity.implicit import AtMinimum, Found, Implicit


class ScalarResult(NamedTuple):
    """The fields mean what they do in `Result`."""

    x: Array
    fun: Array
    jac: Array
    success: Array
    status: Array
    nit: Array
    nfev: Array


class _Carry(NamedTuple):
    last: Point
    best: Point
    trial: Array
    nfev: Array
    status: Array


@own_work()
def minimize_scalar(
    fun: Callable[..., Any],
    x0: Any,
    x1: Any,
    args: Any = (),
    *,
    method: str = "yuan",
    gtol: Any = None,
    maxiter: Any = 100,
) -> ScalarResult:
    """Minimizes a function of one variable by x₊ = x − f′/c, from two starts near a minimum.

    Both methods converge with order 1.618. They are local and have no line search: where
    the curvature c is not positive, they end with `Status.LINE_SEARCH_FAILED`. For a poor
    start use `minimize`, which takes scalars too.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x0: The first start.
        x1: The second start.
        args: More arguments of `fun`.
        method: "secant" takes c from two slopes. "yuan" takes it from two values and one
            slope, which leaves two thirds of the error at each step.
        gtol: Stop when |f′| <= gtol. By default, when the step is at the level of rounding.
        maxiter: The most iterations.

    Returns:
        The solution, or after a failure the lowest point. It can be differentiated.
    """
    check_choice("method", method, "yuan", "secant")
    limits = read_limits(gtol, None, None, maxiter, None)
    layout, variables, _ = describe(x0)
    if layout.size != 1 or jnp.ndim(x0) or jnp.ndim(x1):
        raise ValueError("x0 and x1 must be real scalars. For more variables use jaxqn.minimize.")
    if not is_traced((x0, x1)) and x0 == x1:
        raise ValueError("x0 and x1 must differ: the first curvature comes from their difference.")
    objective, params = trace_objective(
        Call(layout, False, "reverse"), fun, variables, Extras([], as_tuple(args), None)
    )
    solve = objective.program.jit(_solve, objective, method == "yuan")
    return solve(layout.pack(variables), layout.pack([x1]), params, limits)


def _solve(
    objective: Objective, uses_values: bool, x0: Array, x1: Array, params: list[Array], limits: Limits
) -> ScalarResult:
    x0, x1, constants, limits = lax.stop_gradient((x0, x1, params, limits))
    eps, limits = objective.eps, limits.in_dtype(x0.dtype)

    def iterate(carry: _Carry) -> _Carry:
        new, last, opening = objective(carry.trial, constants), carry.last, carry.nfev == 0
        gap, slope = (new.x - last.x)[0], new.grad[0]
        curvature = (slope - last.grad[0]) / gap
        if uses_values:
            excess = slope * gap - (new.value - last.value)
            trusted = abs(excess) > 100 * eps * (abs(new.value) + abs(last.value))
            curvature = jnp.where(trusted, 2 * excess / gap**2, curvature)
        step = slope / curvature
        scale = jnp.maximum(abs(new.x[0]), eps * abs(x1 - x0)[0])
        # A wild curvature from a distant point also gives a tiny step, so the last must be short too.
        resolved = (abs(step) <= 4 * eps * scale) & (abs(gap) <= eps**0.25 * jnp.maximum(scale, abs(x1 - x0)[0]))
        is_convex = ~opening & (curvature > 0)
        evidence = Evidence(
            non_finite=~(jnp.isfinite(new.value) & jnp.isfinite(slope)),
            grad_norm=jnp.where(curvature < 0, jnp.inf, abs(slope)),
            minimum=(is_convex & resolved) | ((slope == 0) & ~(curvature < 0)),
            failures=[(~opening & ~is_convex, Status.LINE_SEARCH_FAILED)],
            waits=opening,
        )
        status = evidence.status(limits, carry.nfev - 1, carry.nfev)
        best = select(opening | is_success(status) | (new.value <= carry.best.value), new, carry.best)
        return _Carry(new, best, jnp.where(opening, x1, new.x - step), carry.nfev + 1, status)

    blank = objective.blank(x0)
    start = _Carry(blank, blank, x0, jnp.int32(0), jnp.int32(Status.RUNNING))
    end = lax.while_loop(lambda carry: carry.status == int(Status.RUNNING), iterate, start)
    found = Found(end.best, ((), Initial(), end.nfev), end.status != int(Status.NON_FINITE), None)
    point = AtMinimum(objective, Implicit(solver="direct"), None, Method()).attach(found, params, None)
    (x,), (slope,) = objective.layout.unpack(point.x), objective.layout.unpack(point.grad)
    return ScalarResult(
        x, point.value, slope, is_success(end.status), end.status, jnp.maximum(end.nfev - 2, 0), end.nfev
    )
