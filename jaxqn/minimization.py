"""The front door."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxqn.algorithms.base import Algorithm, Run
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.answer import Answer, answer_of, errors_of
from jaxqn.arrays.manual_axes import within_mesh
from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import as_tuple, check_choice, check_part, explains_keywords
from jaxqn.curvature import catalog
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.curvature.method import Method
from jaxqn.debugging import hunts_nans, own_work
from jaxqn.drivers import compiled, loop, python
from jaxqn.drivers.watcher import Iterate, Watcher
from jaxqn.line_search.base import LineSearch
from jaxqn.optimality.status import Status
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.residuals import Residuals
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.sparsity import Sparsity
from jaxqn.problem.statistics import with_statistics
from jaxqn.results.covariance import Covariance
from jaxqn.results.result import Result
from jaxqn.results.state import State
from jaxqn.results.trace import Trace
from jaxqn.sensitivity.covariance import check_size
from jaxqn.sensitivity.implicit import Implicit
from jaxqn.solver import Fit, Solver, prepare

_LONGEST_TRACE = 10_000_000


@explains_keywords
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
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    frozen: Any = None,
    implicit: Implicit | None = None,
    x_scale: Any = None,
    noise: Any = None,
    covariance: bool = False,
    l1: Any = None,
    constraints: Any = None,
    ctol: Any = None,
    sparsity: Sparsity | bool | None = None,
) -> Result:
    """Minimizes `fun(x, *args)` from `x0`. Works under `jit`, `vmap`, `scan` and `grad`.

    Each call traces `fun`, so it sees today's data. A program that was seen lately is not compiled again.

    Args:
        fun: Returns a real scalar, or (scalar, aux) with `has_aux`.
        x0: Any pytree. Floating and complex leaves are optimized; integers are promoted,
            except inside a model class; all else stays fixed. A flat list is a vector.
        args: More arguments of `fun`, arrays or not. Anything but a tuple is one argument.
        method: A name from `methods()`, or a method such as `LBFGS(memory=20)`.
        line_search: Replaces the method's own.
        bounds: (lower, upper), each None, a number, or a pytree like x0 or a prefix of it;
            or {name: (lower, upper)}. A dict may leave keys out.
        has_aux: Whether `fun` returns (value, aux).
        jac: None for reverse-mode autodiff, "forward" for forward mode, "differences" where autodiff
            fails, a function `jac(x, *args)`, or True if `fun` returns (value, gradient).
        gtol: Stop when max|g| <= gtol; with bounds, of the projected gradient.
        ftol: Stop when a step changes f by less than ftol·max(|f|, 1).
        xtol: Stop when a step changes x by less than xtol·max(max|x|, 1).
            With none of the three, the rule solves as far as the dtype or the noise allows, in any units,
            and checks the answer with the true curvature.
        maxiter: The most iterations in this call; 10,000 by default.
        maxfev: The most evaluations in this call; no limit by default.
        state: The `state` of an earlier result, whose curvature carries over.
        trace: Whether to record every iteration in `result.trace`.
        callback: Called with each accepted `Iterate`. Return True, or raise StopIteration, to stop.
        progress: Whether to show a progress bar.
        frozen: What to hold fixed: booleans or boolean masks in a prefix of x0, or a function that
            takes a leaf's path, such as "layers.0.bias".
        implicit: Options for derivatives of the result.
        x_scale: The size of a typical change in each variable: a number, or a pytree like x0 or
            a prefix of it. By default the scales are learned.
        noise: The error in f, in its own units. Smaller changes do not count. By default it is measured.
        covariance: Whether to give `result.covariance`, the inverse of the true Hessian. For error
            bars, `fun` must be a negative log-likelihood. Up to 5,000 variables, unless it is sparse.
        l1: Adds Σλᵢ|xᵢ| to f, and finds exact zeros. λ is a number, or a pytree like x0 or a prefix of it.
        constraints: A `Constraint`, or a list or dict of them. SciPy's three forms are taken too.
        ctol: The violation that still counts as met, in the constraints' own units. By default only rounding does.
        sparsity: Past 200 variables a solve looks for a sparse factor, unless the problem is plainly dense. True
            always looks, and False never. Where indices are traced, pass what `find_sparsity` returns.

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
        x_scale=x_scale, noise=noise, l1=l1, constraints=constraints, ctol=ctol, sparsity=sparsity,
    )  # fmt: skip
    check_choice("covariance", covariance, False, True)
    wanted = Reporting(trace, callback, progress, implicit, covariance)
    return solve(solver, x0, as_tuple(args), state, wanted)


class Reporting(NamedTuple):
    """The options that concern a whole solve, and not its steps."""

    trace: bool
    callback: Callable[[Iterate], Any] | None
    progress: bool
    implicit: Implicit | None
    covariance: bool | str


@own_work()
def solve(
    solver: Solver, x0: PyTree, args: tuple[Any, ...], state: State | None, wanted: Reporting, fit: Fit | None = None,
) -> Result:  # fmt: skip
    check_part("implicit", wanted.implicit, Implicit, "Implicit", optional=True)
    if wanted.callback is not None and not callable(wanted.callback):
        raise TypeError(f"callback must be a function of one argument, not {wanted.callback!r}.")
    algorithm, inputs, fixed, structures = prepare(solver, x0, args, state, fit)
    objective, layout, implicit = algorithm.objective, algorithm.objective.layout, wanted.implicit or Implicit()
    rows = None if algorithm.functions is None else algorithm.functions.constraints.rows
    for_errors = structures.of_errors() if wanted.covariance not in (False, "robust") else None
    if wanted.covariance and for_errors is None:
        check_size(objective, rows.size if rows else 0)
    if wanted.trace:
        algorithm = dataclasses.replace(algorithm, trace_length=_trace_length(inputs.limits.maxiter))
    if catalog.is_auto(solver.method) and isinstance(algorithm, QuasiNewton) and isinstance(algorithm.method, LBFGS):
        algorithm = dataclasses.replace(algorithm, saves=algorithm.method)
    if wanted.callback is not None or wanted.progress:
        watcher = Watcher(objective, fixed, wanted.callback, wanted.progress, solver.maxiter)
        answer = _solve_watched(algorithm.sized_for(1), implicit, inputs, watcher)
    elif python.suits(algorithm, inputs):
        answer = python.solve(algorithm.sized_for(1), inputs, _concluded, implicit)
    else:
        answer = algorithm.compiled(_solve, implicit)(inputs)
    progress = answer.saved.core.progress
    if hunts_nans() and not is_traced(answer) and progress.status == int(Status.NON_FINITE):
        _point_at_nan(solver, layout.build(answer.variables, fixed), args, fit)
    fixed = with_statistics(solver.fun, layout, answer.variables, fixed, args)
    x, covariance = layout.build(answer.variables, fixed), None
    if wanted.covariance:
        root = algorithm.compiled(errors_of, wanted.covariance, for_errors)(inputs, answer)
        covariance = Covariance.of(root, x, layout, wanted.covariance)
    result = Result(
        x=x,
        fun=answer.value,
        jac=layout.build_variables(answer.grad),
        aux=objective.own_aux.fill(answer.aux),
        success=answer.success,
        status=progress.status,
        nit=progress.nit,
        nfev=progress.nfev,
        state=algorithm.state(answer.saved, fixed, inputs.initial),
        trace=None if answer.records is None else Trace(answer.records, answer.value),
        residuals=objective.residuals_in(answer.aux) if isinstance(objective, Residuals) else None,
        covariance=covariance,
        nhev=answer.nhev,
        _undetermined=layout.build_variables(answer.undetermined),
        _sampled=answer.sampled,
        _hidden=None if answer.sampled is None else ~answer.success & structures.is_hidden,
    )
    if rows is None or answer.met is None:
        return result
    multipliers, unmet = map(rows.build_variables, (answer.met.multipliers, answer.met.unmet))
    return dataclasses.replace(result, multipliers=multipliers, violation=answer.met.violation, _unmet=unmet)


def _point_at_nan(solver: Solver, x: PyTree, args: tuple[Any, ...], fit: Fit | None) -> None:
    """The NaN is at x or right beside it. A short solve from there, in Python, lets JAX raise at the user's line."""
    with jax.disable_jit():
        algorithm, inputs, *_ = prepare(dataclasses.replace(solver, maxiter=None, maxfev=60), x, args, None, fit)
        loop.advance(algorithm, inputs, algorithm.init(inputs))


def _solve(algorithm: Algorithm[Any], implicit: Implicit, inputs: Inputs) -> Answer:
    with within_mesh(inputs):
        return answer_of(algorithm, implicit, inputs, compiled.solve(algorithm, lax.stop_gradient(inputs)))


def _concluded(algorithm: Algorithm[Any], implicit: Implicit, inputs: Inputs, run: Run) -> Answer:
    return answer_of(algorithm, implicit, inputs, algorithm.finalize(lax.stop_gradient(inputs), run))


def _solve_watched(algorithm: Algorithm[Any], implicit: Implicit, inputs: Inputs, watcher: Watcher) -> Answer:
    constants = lax.stop_gradient(inputs)
    run = algorithm.compiled(type(algorithm).init)(constants)
    driver = compiled if is_traced((run, constants)) else python
    return algorithm.compiled(_concluded, implicit)(inputs, driver.solve_watched(algorithm, constants, run, watcher))


def _trace_length(maxiter: Any) -> int:
    if is_traced(maxiter) or maxiter > _LONGEST_TRACE:
        raise ValueError(
            f"trace=True reserves its entries at once, so it needs a concrete maxiter of at most {_LONGEST_TRACE:,}."
        )
    return maxiter + 1
