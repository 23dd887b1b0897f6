"""A stand-in for `numpyro.optim.Minimize`. NumPyro is imported only with this module."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree, select
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import SQP
from jaxqn.minimization import minimize
from jaxqn.optimality.status import Status, first_that_holds, is_success
from jaxqn.problem.constraints import are_absent, listed
from jaxqn.problem.layout import describe
from jaxqn.problem.skeleton import is_traced
from jaxqn.scipy.options import translate_all

try:
    from numpyro import optim
except ImportError as error:
    raise ImportError("jaxqn.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["Minimize"]

_REFUSED = {
    **dict.fromkeys(("args", "has_aux"), "SVI supplies the loss and its arguments."),
    "covariance": "It keeps no result but the parameters. Use AutoLaplaceApproximation.",
    "trace": "It keeps no result but the parameters. Use callback=.",
}


class _Fit(NamedTuple):
    params: PyTree
    status: Array


class Minimize(optim.Minimize):
    """An optimizer for `SVI` whose every update is a whole solve. One that fails warns, and keeps its best point.

    Args:
        method: As for `jaxqn.minimize`. NumPyro's "BFGS" is one of the names.
        tol, options: As for `jaxqn.scipy.minimize`.
        **keywords: Other options of `jaxqn.minimize`. They see the unconstrained parameters.
    """

    def __init__(
        self,
        method: Any = "auto",
        *,
        tol: float | None = None,
        options: Mapping[str, Any] | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__()
        for name in sorted(keywords.keys() & _REFUSED.keys()):
            raise TypeError(f"Minimize has no option {name}=. {_REFUSED[name]}")
        self._scipy_options = method, tol, options or {}
        self._keywords = keywords | {"constraints": listed(keywords.get("constraints"))}
        self._translated(1)

    def _translated(self, size: int) -> tuple[Any, dict[str, Any]]:
        name, tol, options = self._scipy_options
        boxed = any(self._keywords.get(name) is not None for name in ("bounds", "l1"))
        if are_absent(self._keywords["constraints"]) or not catalog.is_auto(name):
            return translate_all(name, size, tol, options, boxed)
        if options.get("maxcor") is not None:
            return translate_all("auglag", size, tol, options)
        return name, translate_all(SQP(max_size=max(size, 1)), size, tol, options)[1]  # `minimize` knows the rows

    def init(self, params: PyTree) -> tuple[Array, _Fit]:
        if not _is_empty(params):
            layout, variables, fixed = describe((params,))
            params = layout.build(variables, fixed)[0]
        return jnp.array(0), _Fit(params, jnp.int32(Status.RUNNING))

    def get_params(self, state: tuple[Array, _Fit]) -> PyTree:
        return state[1].params

    def get_status(self, state: tuple[Array, _Fit]) -> Array:
        """Why the last solve ended; compare with `jaxqn.Status`. `state` is the `optim_state` of an SVI state."""
        return state[1].status

    def eval_and_update(
        self, fn: Callable[[PyTree], Any], state: tuple[Array, _Fit], forward_mode_differentiation: bool = False
    ) -> tuple[tuple[Array, None], tuple[Array, _Fit]]:
        def loss(params: PyTree) -> Array:
            value, mutable = fn(params)
            if mutable is not None:
                raise ValueError("Minimize cannot fit a model with mutable state: its loss changes between calls.")
            return value

        count, (params, _) = state
        if _is_empty(params):
            value = loss(params)
            status = first_that_holds((jnp.isfinite(value), Status.CONVERGED), (True, Status.NON_FINITE))
            return (value, None), (count + 1, _Fit(params, status))
        method, limits = self._translated(describe(params)[0].size)
        jac = "forward" if forward_mode_differentiation else None
        result = minimize(loss, params, method=method, **{"jac": jac, **limits, **self._keywords})
        if is_traced(result.status):
            lax.cond(result.success, lambda: None, lambda: jax.debug.callback(_warn_of_failure, result.status))
        else:
            _warn_of_failure(result.status)
        return (result.fun, None), (count + 1, _Fit(result.x, result.status))

    def eval_and_stable_update(
        self, fn: Callable[[PyTree], Any], state: tuple[Array, _Fit], forward_mode_differentiation: bool = False
    ) -> tuple[tuple[Array, None], tuple[Array, _Fit]]:
        (value, _), (count, fit) = self.eval_and_update(fn, state, forward_mode_differentiation)
        finite = jnp.isfinite(value)
        fit = fit._replace(params=select(finite, fit.params, self.get_params(state)))
        return (jnp.where(finite, value, jnp.nan), None), (count, fit)


def _is_empty(params: PyTree) -> bool:
    return not any(map(np.size, jax.tree.leaves(params)))


def _warn_of_failure(status: Any) -> None:
    if not is_success(np.asarray(status)):  # type: ignore[arg-type]
        warnings.warn(f"The fit failed. {Status(int(status)).message}", RuntimeWarning, stacklevel=1)
