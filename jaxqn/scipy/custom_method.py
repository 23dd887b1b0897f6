"""Our solver as a `method=` of `scipy.optimize.minimize`."""

import contextlib
import inspect
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxqn.algorithms import choice
from jaxqn.checks import check_integer
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import Interior
from jaxqn.optimality.status import LEVEL_NOTE, Status
from jaxqn.problem.bounds import Bounds
from jaxqn.problem.box import Box
from jaxqn.problem.constraints import are_absent, listed
from jaxqn.problem.limits import read_limits
from jaxqn.scipy import host
from jaxqn.scipy.constraints import Constraints
from jaxqn.scipy.differences import Differences
from jaxqn.scipy.gradients import Evaluator
from jaxqn.scipy.options import translate

_SCIPY_STATUS = {
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.LINE_SEARCH_FAILED: 2,
    Status.STALLED: 2,
    Status.NON_FINITE: 3,
    Status.UNBOUNDED: 4,
    Status.INFEASIBLE: 5,
    Status.STOPPED: 99,
}
# Ours name options that SciPy's callers do not have.
_SCIPY_MESSAGES = {
    Status.MAX_ITERATIONS: "Maximum number of iterations has been exceeded. Raise the option maxiter.",
    Status.MAX_EVALUATIONS: "Maximum number of function evaluations has been exceeded. Raise the option maxfun.",
    Status.STALLED: "No step makes progress, but x cannot be shown to be a minimum. Try float64, or pass jac.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}


def method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`. It works in float64.

    `fun` may be plain NumPy. Without `jac`, the gradient comes from JAX if `fun` returns a JAX array,
    and otherwise from central differences. The options are those of SciPy's BFGS and L-BFGS-B
    (gtol, norm, ftol, xrtol, xtol, maxiter, maxfun, maxcor, maxls, c1, c2, hess_inv0, eps,
    finite_diff_rel_step, workers, return_all, disp, iprint, verbose), and `method` and `ctol`, as in `jaxqn.minimize`.
    With `constraints` it is SQP, or with the option method="auglag" the augmented Lagrangian. The result then also has
    `multipliers`, like them, and their largest violation `maxcv`.
    `ftol` is then absolute and also limits the violation, as for SLSQP. `xtol` is absolute too.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    from jaxqn.scipy.inverse_hessian import Matrix, Operator

    if hess is not None or hessp is not None:
        warnings.warn("A quasi-Newton method does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    x0 = np.asarray(x0, float).ravel()
    constraints = listed(constraints)
    name, is_constrained = options.pop("method", "auto"), not are_absent(constraints)
    absolute = ["ftol", "xtol"] if options.get("xrtol") is None else ["ftol"]
    name = "sqp" if is_constrained and catalog.is_auto(name) else name
    chosen, limits = translate(name, x0.size, options.pop("tol", None), options, bounds is not None)
    ctol = options.pop("ctol", None) if is_constrained else None
    steps = options.pop("eps", None), options.pop("finite_diff_rel_step", None)
    workers = options.pop("workers", None)
    return_all, verbosity = options.pop("return_all", False), _verbosity(options)
    if unknown := sorted(options):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)

    lower, upper = _read_bounds(bounds, x0.size)
    if np.ndim(chosen.initial) == 2 and not np.all(np.linalg.eigvalsh(chosen.initial) > 0):
        raise ValueError("'hess_inv0' matrix isn't positive definite.")
    checked = read_limits(**limits)
    x0, rows, demands = np.clip(x0, lower, upper), None, None
    if is_constrained:
        rows = Constraints(constraints, x0, args, Box(lower, upper), *steps)
        count = rows.allowed.lower.size
        chosen = choice.choose(chosen, None, x0.size, count, lambda _: False)
        if isinstance(chosen, Interior):
            raise ValueError('"interior" needs second derivatives from JAX. Use "sqp" or "auglag", or jaxqn.minimize.')
        ctol = (checked.ftol or 0) / count if ctol is None else ctol  # SLSQP limits the sum of the violations
        demands = host.Rows(rows, rows.allowed, choice.read_ctol(ctol), absolute)
    path, nit, began = [x0.copy()], 0, time.perf_counter()
    with _mapper(None if callable(jac) else workers) as map_points:
        evaluate = Evaluator(fun, jac, args, Differences(lower, upper, *steps), map_points)

        def spare() -> int:
            return (checked.maxfev - evaluate.nfev) // evaluate.calls_per_point

        def stops(run: Any) -> bool:
            """The callback gets the fields of trust-constr's state that mean something here."""
            nonlocal nit
            if int(run.progress.nit) == nit:
                return False
            point, nit = run.iterate, nit + 1
            path.extend([np.array(point.x)] if return_all else [])
            if verbosity > 1:
                print(f"{nit:5} {evaluate.nfev:5} {float(point.aux[0]):16.6e}")
            if callback is None:
                return False
            now = OptimizeResult(
                x=np.array(point.x), fun=float(point.aux[0]), grad=np.array(point.grad), nit=nit, niter=nit,
                nfev=evaluate.nfev, njev=evaluate.njev, optimality=float(run.progress.grad_norm), constr=[],
                constr_violation=0.0, execution_time=time.perf_counter() - began,
            )  # fmt: skip
            if rows is not None:
                now.constr = [np.atleast_1d(part) for part in jax.tree.leaves(rows.like_given(run.values))]
                now.constr_violation = rows.violation(np.array(run.values))
            return _stops(callback, now, is_constrained)

        sides = None if bounds is None else Bounds(lower, upper)
        solution, inverse = host.solve(chosen, x0, sides, checked, demands, evaluate, spare, stops)

    status, point = Status(int(solution.saved.core.progress.status)), solution.point
    code = _SCIPY_STATUS.get(status, 0)
    result = OptimizeResult(
        x=np.array(point.x), fun=float(point.aux[0]),
        jac=np.where(evaluate.has_gradient | (lower < upper), point.grad, np.nan),
        hess_inv=inverse.multiply(np.eye(x0.size)).view(Matrix) if chosen.is_dense else Operator(inverse, x0.size),
        success=code == 0, status=code, message=_SCIPY_MESSAGES.get(status, status.message),
        nit=nit, nfev=evaluate.nfev, njev=evaluate.njev,
    )  # fmt: skip
    is_level = solution.undetermined is not None and np.any(solution.undetermined.marks)
    if rows is not None and solution.optimum is not None:
        result.multipliers = rows.like_given(solution.optimum.multipliers)
        result.maxcv = result.constr_violation = rows.violation(np.array(solution.optimum.values))
    if result.success and is_level:
        result.message += LEVEL_NOTE
    if return_all:
        result.allvecs = path
    if verbosity > 0 and code:
        warnings.warn(result.message, OptimizeWarning, stacklevel=3)
    if verbosity > 0:
        print(f"{result.message} f = {result.fun:g} after {result.nit} iterations and {result.nfev} evaluations.")
    return result


def _verbosity(options: dict[str, Any]) -> int:
    """1 prints the outcome, and 2 each iteration too. `iprint` counts only with `disp`, as for SLSQP."""
    disp, iprint, verbose = (options.pop(name, None) for name in ("disp", "iprint", "verbose"))
    return max(verbose or 0, (1 if iprint is None else iprint) if disp else 0)


def _stops(callback: Callable[..., Any], iterate: Any, is_constrained: bool) -> bool:
    """SciPy's three signatures. Those of trust-constr may also stop the solve by returning True."""
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # a builtin
        parameters = {}
    needed = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    try:
        if set(parameters) == {"intermediate_result"}:
            answer = callback(intermediate_result=iterate)
            return is_constrained and isinstance(answer, bool | np.bool_) and bool(answer)
        if len(needed) == 2:
            return bool(callback(iterate.x.copy(), iterate))
        callback(iterate.x)
    except StopIteration:
        return True
    return False


@contextlib.contextmanager
def _mapper(workers: Any) -> Iterator[Any]:
    """Reads `workers`: a function like `map`, or a number of processes, with -1 for all cores."""
    if callable(workers) or workers is None or workers == 1:
        yield workers if callable(workers) else map
        return
    if workers != -1:
        check_integer("workers", workers)
    # A fork would inherit JAX's locks without its threads.
    with multiprocessing.get_context("spawn").Pool(None if workers == -1 else workers) as pool:
        yield pool.map


def _read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """None and NaN mean no bound."""
    if bounds is None:
        sides: Any = np.nan, np.nan
    elif hasattr(bounds, "lb"):
        sides = bounds.lb, bounds.ub
    else:
        pairs = [[np.asarray(end, float).item() for end in (low, high)] for low, high in bounds]
        sides = np.array(pairs).reshape(-1, 2).T
    lower, upper = (np.asarray(side, float).ravel() for side in sides)
    if lower.size not in (1, size):
        raise ValueError(f"The number of bounds is not compatible with the length of `x0`: {lower.size} for {size}.")
    if np.any(lower > upper):
        raise ValueError("An upper bound is less than the corresponding lower bound.")
    return np.broadcast_to(np.fmax(lower, -np.inf), size), np.broadcast_to(np.fmin(upper, np.inf), size)
