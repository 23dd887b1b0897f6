"""`jax.scipy.optimize.minimize`, on our solver."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import minimization
from jaxqn.optimality.status import Status
from jaxqn.problem.layout import describe
from jaxqn.scipy.options import translate_all


class OptimizeResults(NamedTuple):
    """The fields of `jax.scipy.optimize.OptimizeResults`.

    `status` is 0 on success, 1 at a limit, 3 after a failed search and -1 otherwise.
    `hess_inv` is None for a limited-memory method, and a constant under differentiation.
    """

    x: Array
    success: Array
    status: Array
    fun: Array
    jac: Array
    hess_inv: Array | None
    nfev: Array
    njev: Array
    nit: Array


def minimize(
    fun: Callable[..., Any],
    x0: Array,
    args: tuple[Any, ...] = (),
    *,
    method: str,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResults:
    """Takes the arguments of `jax.scipy.optimize.minimize`.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x0: The start.
        args: A tuple of more arguments of `fun`.
        method: "BFGS", "L-BFGS", or any name from `jaxqn.methods()`.
        tol: The default of the option `gtol`.
        options: maxiter, gtol, norm, line_search_maxiter, maxcor, ftol, maxfun, maxgrad, maxls.
    """
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {args!r}.")
    chosen, limits = translate_all(method, describe(x0)[0].size, tol, options)
    result = minimization.minimize(fun, x0, tuple(args), method=chosen, **limits)
    at_limit = (result.status == int(Status.MAX_ITERATIONS)) | (result.status == int(Status.MAX_EVALUATIONS))
    stuck = (result.status == int(Status.LINE_SEARCH_FAILED)) | (result.status == int(Status.STALLED))
    status = jnp.select([result.success, at_limit, stuck], [0, 1, 3], -1)
    hess_inv = result.state.hess_inv.todense() if chosen.is_dense else None
    return OptimizeResults(
        result.x, result.success, status, result.fun, result.jac, hess_inv, result.nfev, result.nfev, result.nit
    )
