"""The front door."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import lax

from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import as_tuple, check_part
from jaxqn.curvature.method import Method
from jaxqn.derivatives.implicit import Implicit
from jaxqn.drivers import compiled, watched
from jaxqn.drivers.plan import Answer, Inputs, Plan
from jaxqn.iteration.trace import Trace
from jaxqn.line_search.base import LineSearch
from jaxqn.problem.skeleton import is_traced
from jaxqn.results.result import Result
from jaxqn.results.state import State
from jaxqn.solver import Solver, prepare

_LONGEST_TRACE = 10_000_000


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    bounds: Any = None,
    has_aux: bool = False,
    jac: Any = None,
    gtol: Any = None,
    ftol: Any = None,
    xtol: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    state: State | None = None,
    trace: bool = False,
    callback: Callable[[watched.Iterate], Any] | None = None,
    progress: bool = False,
    frozen: Any = None,
    implicit: Implicit | None = None,
    x_scale: Any = None,
    noise: Any = None,
) -> Result:
    """Minimizes `fun(x, *args)` from `x0`. Works under `jit`, `vmap`, `scan` and `grad`.

    As with `jax.jit`, `fun` is traced once and the program is kept: values that change
    between calls belong in `args`, not in globals.

    Args:
        fun: Returns a real scalar, or (scalar, aux) with `has_aux`.
        x0: Any pytree. Floating and complex leaves are optimized; integers are promoted,
            except inside a model class; all else stays fixed. A flat list is a vector.
        args: More arguments of `fun`, arrays or not. Anything but a tuple is one argument.
        method: A name from `methods()`, or a method such as `LBFGS(memory=20)`.
        line_search: Replaces the method's own.
        bounds: (lower, upper), each None, a number, or a pytree like x0 or a prefix of it.
        has_aux: Whether `fun` returns (value, aux).
        jac: None for reverse-mode autodiff, "forward" for forward mode, a function
            `jac(x, *args)`, or True if `fun` returns (value, gradient).
        gtol: Stop when max|g| <= gtol; with bounds, of the projected gradient.
        ftol: Stop when a step changes f by less than ftol·max(|f|, 1).
        xtol: Stop when a step changes x by less than xtol·max(max|x|, 1).
            With none of the three, the rule solves as far as the dtype or the noise allows, in any units.
        maxiter: The most iterations in this call; 10,000 by default.
        maxfev: The most evaluations in this call; no limit by default.
        state: The `state` of an earlier result, whose curvature carries over.
        trace: Whether to record every iteration in `result.trace`.
        callback: Called with each accepted `Iterate`. Return True, or raise StopIteration, to stop.
        progress: Whether to show a progress bar.
        frozen: Leaves of x0 to hold fixed: booleans in a prefix of x0, or a function that
            takes a leaf's path, such as "layers.0.bias".
        implicit: Options for derivatives of the result.
        x_scale: The size of a typical change in each variable: a number, or a pytree like x0 or
            a prefix of it. By default the scales are learned.
        noise: The error in f, in its own units. Smaller changes do not count. By default it is measured.

    Returns:
        A `Result`. Numerical trouble is reported in its `status`, never raised.

    Example:
        >>> result = minimize(lambda x, a: (x - a) ** 2, 0.0, args=(3.0,))
        >>> float(result.x), bool(result.success)
        (3.0, True)
    """
    solver = Solver(
        fun, method, line_search=line_search, bounds=bounds, has_aux=has_aux, jac=jac,
        gtol=gtol, ftol=ftol, xtol=xtol, maxiter=maxiter, maxfev=maxfev, frozen=frozen,
        x_scale=x_scale, noise=noise,
    )  # fmt: skip
    check_part("implicit", implicit, Implicit, "Implicit", optional=True)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    plan, inputs, fixed = prepare(solver, x0, as_tuple(args), state)
    loop = dataclasses.replace(plan.loop, trace_length=_trace_length(inputs.limits.maxiter) if trace else 0)
    plan = Plan(plan.objective, loop, implicit or plan.implicit)
    if callback is None and not progress:
        answer = plan.compiled(_solve)(inputs)
    else:
        carry = watched.run(plan, lax.stop_gradient(inputs), fixed, callback, progress, maxiter)
        answer = plan.compiled(Plan.conclude)(inputs, carry.core, carry.records)
    layout, core = plan.objective.layout, answer.saved.core
    return Result(
        x=layout.build(answer.variables, fixed),
        fun=answer.value,
        jac=layout.build_variables(answer.grad),
        aux=plan.objective.aux_skeleton.fill(answer.aux),
        success=answer.success,
        status=core.progress.status,
        nit=core.progress.nit,
        nfev=core.progress.nfev,
        state=plan.state(answer.saved, fixed, inputs.initial),
        trace=None if answer.records is None else Trace(answer.records, answer.value),
    )


def _solve(plan: Plan, inputs: Inputs) -> Answer:
    return plan.conclude(inputs, *compiled.run(plan, lax.stop_gradient(inputs)))


def _trace_length(maxiter: Any) -> int:
    if is_traced(maxiter) or maxiter > _LONGEST_TRACE:
        raise ValueError(
            f"trace=True reserves its entries at once, so it needs a concrete maxiter of at most {_LONGEST_TRACE:,}."
        )
    return maxiter + 1
