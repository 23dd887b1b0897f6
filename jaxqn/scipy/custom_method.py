"""Our solver as a `method=` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqn.drivers.host import HostSolve
from jaxqn.iteration.limits import read_limits
from jaxqn.iteration.status import Status
from jaxqn.problem.bounds import Bounds
from jaxqn.scipy.gradients import Evaluator
from jaxqn.scipy.options import translate

_SCIPY_STATUS = {
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.LINE_SEARCH_FAILED: 2,
    Status.STALLED: 2,
    Status.NON_FINITE: 3,
    Status.UNBOUNDED: 4,
    Status.STOPPED: 99,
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

    `fun` may be plain NumPy. Without `jac`, the gradient comes from JAX if it can trace `fun`,
    and otherwise from central differences. The options are those of SciPy's BFGS and L-BFGS-B
    (gtol, norm, ftol, xrtol, maxiter, maxfun, maxcor, maxls, c1, c2, hess_inv0, eps,
    finite_diff_rel_step, return_all, disp), and `method`, as in `jaxqn.minimize`.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and (not isinstance(constraints, tuple | list | dict) or len(constraints)):
        raise ValueError('jaxqn takes bounds but no constraints. Use method="SLSQP" or "trust-constr".')
    if hess is not None or hessp is not None:
        warnings.warn("A quasi-Newton method does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    x0 = np.asarray(x0, float).ravel()
    chosen, limits = translate(
        options.pop("method", "auto"), x0.size, options.pop("tol", None), options, bounds is not None
    )
    steps = options.pop("eps", None), options.pop("finite_diff_rel_step", None)
    return_all, disp = options.pop("return_all", False), options.pop("disp", False)
    if unknown := sorted(options.keys() - {"iprint", "workers"}):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)

    lower, upper = _read_bounds(bounds, x0.size)
    evaluate = Evaluator(fun, jac, args, lower, upper, steps)
    if limits["maxfev"] is not None:
        limits["maxfev"] = max(limits["maxfev"] // evaluate.calls_per_point, min(limits["maxfev"], 1))
    solve = HostSolve(chosen, x0, None if bounds is None else Bounds(lower, upper), read_limits(**limits))
    path, stopped = [solve.start], False
    wants_result = callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    for core in solve.iterations(evaluate):
        x = np.array(core.point.x)
        path += [x.copy()] * return_all
        try:
            if callback is not None and wants_result:
                callback(intermediate_result=OptimizeResult(x=x, fun=float(core.point.value)))
            elif callback is not None:
                callback(x)
        except StopIteration:
            stopped = True
            break

    status = Status.STOPPED if stopped else Status(int(solve.core.progress.status))
    code = _SCIPY_STATUS.get(status, 0)
    point = solve.core.best if code and solve.core.best is not None else solve.core.point
    result = OptimizeResult(
        x=np.array(point.x), fun=float(point.value), jac=np.array(point.grad),
        hess_inv=solve.multiply(np.eye(x0.size)) if chosen.is_dense else _as_operator(solve, x0.size),
        success=code == 0, status=code, message=status.message,
        nit=int(solve.core.progress.nit), nfev=evaluate.nfev, njev=evaluate.njev,
    )  # fmt: skip
    if return_all:
        result.allvecs = path
    if disp:
        print(f"{result.message} f = {result.fun:g} after {result.nit} iterations and {result.nfev} evaluations.")
    return result


def _read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        sides: Any = -np.inf, np.inf
    elif hasattr(bounds, "lb"):
        sides = bounds.lb, bounds.ub
    else:
        pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
        if len(pairs) not in (1, size):
            raise ValueError(f"bounds has {len(pairs)} pairs for {size} variables.")
        sides = np.array(pairs, float).reshape(-1, 2).T
    lower, upper = (np.broadcast_to(np.asarray(side, float), (size,)) for side in sides)
    return lower, upper


def _as_operator(solve: HostSolve, size: int) -> Any:
    from scipy.sparse.linalg import LinearOperator

    def multiply(v: np.ndarray) -> np.ndarray:
        return solve.multiply(np.reshape(v, (size, -1)))

    operator = LinearOperator((size, size), multiply, multiply, multiply, dtype=float)
    operator.todense = lambda: multiply(np.eye(size))  # as on the result of SciPy's L-BFGS-B
    return operator
