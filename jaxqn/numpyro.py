"""A stand-in for `numpyro.optim.Minimize`, and Pathfinder for models. NumPyro is imported only with this module."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree, select
from jaxqn.checks import check_integer
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import SQP
from jaxqn.inference import pathfinder as of_density
from jaxqn.minimization import minimize
from jaxqn.optimality.status import Status, first_that_holds, is_success
from jaxqn.problem.constraints import are_absent, listed
from jaxqn.problem.layout import describe
from jaxqn.problem.skeleton import is_traced
from jaxqn.scipy.options import translate_all

try:
    from numpyro import optim
    from numpyro.infer.util import initialize_model
except ImportError as error:
    raise ImportError("jaxqn.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["Minimize", "ModelDraws", "pathfinder"]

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class ModelDraws(of_density.Draws):
    """Its `draws` are by the names of the model's sites, deterministic ones too, and meet their constraints.

    Attributes:
        init_params: One unconstrained draw, or one for each of `chains`, for `MCMC.run`.
        inverse_mass_matrix: The variances of the unconstrained draws in one vector, for `NUTS`.
    """

    init_params: dict[str, Array]
    inverse_mass_matrix: Array


def pathfinder(
    model: Callable[..., Any],
    key: Array,
    *model_args: Any,
    paths: int = 4,
    draws: int = 1000,
    chains: int = 1,
    options: Mapping[str, Any] | None = None,
    **model_keywords: Any,
) -> ModelDraws:
    """Runs `jaxqn.pathfinder` on the posterior of `model(*model_args, **model_keywords)`, as NUTS would see it.

    Args:
        paths, draws: As for `jaxqn.pathfinder`.
        chains: The `num_chains` of the MCMC that `init_params` is for.
        options: More options of `jaxqn.pathfinder`. They see the unconstrained variables.
    """
    check_integer("chains", chains)
    check_integer("draws", draws, max(chains, 2))
    of_model, of_paths = jax.random.split(key)
    start, potential, constrained, _ = initialize_model(
        of_model, model, model_args=model_args, model_kwargs=model_keywords
    )
    if _is_empty(start.z):
        raise ValueError("The model has no continuous latent site, so there is nothing to draw.")
    zeros = jax.tree.map(jnp.zeros_like, start.z)
    x0 = select(jnp.isfinite(potential(zeros)), zeros, start.z)
    found = of_density.pathfinder(potential, x0, of_paths, paths=paths, draws=draws, **(options or {}))
    first = jax.tree.map(lambda leaf: leaf[0] if chains == 1 else leaf[:chains], found.draws)
    variances = jnp.concatenate([jnp.var(leaf, 0).ravel() for leaf in jax.tree.leaves(found.draws)])
    return ModelDraws(jax.vmap(constrained)(found.draws), found.pareto_k, found.elbo, found.nfev, first, variances)


def _is_empty(params: PyTree) -> bool:
    return not any(map(np.size, jax.tree.leaves(params)))


def _warn_of_failure(status: Any) -> None:
    if not is_success(np.asarray(status)):  # type: ignore[arg-type]
        warnings.warn(f"The fit failed. {Status(int(status)).message}", RuntimeWarning, stacklevel=1)
