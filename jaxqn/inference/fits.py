"""Reads a fit and its options for a walk along its profiles, and tests that they belong together."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import as_tuple, check_keywords, check_part
from jaxqn.fitting import cost_of, least_squares
from jaxqn.inference.tether import Tether, Tethered, TetheredParams
from jaxqn.inference.walk import Remembering, Walk, Walked
from jaxqn.minimization import Reporting, minimize
from jaxqn.problem.constraints import are_absent, listed
from jaxqn.problem.face import DENSE_UP_TO
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.layout import Layout, describe
from jaxqn.problem.quantities import Quantities
from jaxqn.problem.skeleton import is_traced
from jaxqn.results.covariance import scaling_of
from jaxqn.results.result import Result
from jaxqn.sensitivity.implicit import Implicit
from jaxqn.solver import Solver, prepare

# These say how the fit was found or shown, and not what it is. The default rule checks each point of a profile.
_IGNORED = *Reporting._fields, "state", "gtol", "ftol", "xtol", "line_search"
_OF_COST = "loss", "f_scale", "weights"


class Fitted(NamedTuple):
    walk: Walk
    inputs: Inputs
    fixed: list[Any]
    freedom: Array | None  # of the scatter of a least-squares fit, if that is unknown
    fit: Result

    @classmethod
    def read(
        cls, caller: str, fun: Callable[..., Any], fit: Result, args: Any, of: Any, options: dict[str, Any]
    ) -> "Fitted":
        freedom = _freedom(caller, fit)
        is_residuals = fit.residuals is not None
        known = inspect.signature(least_squares if is_residuals else minimize).parameters
        check_keywords(caller, options, [name for name, one in known.items() if one.kind == one.KEYWORD_ONLY])
        implicit, options = options.get("implicit"), {k: v for k, v in options.items() if k not in _IGNORED}
        check_part("implicit", implicit, Implicit, "Implicit", optional=True)
        of_cost = {name: options.pop(name, known[name].default) for name in _OF_COST if name in known}
        options["constraints"] = listed(options.get("constraints"))
        if are_absent(options["constraints"]):
            options["method"] = "bfgs" if describe(fit.x, options.get("frozen"))[0].size <= DENSE_UP_TO else "lbfgs"
        given = Solver(fun, **options), fit.x, as_tuple(args), None
        algorithm, inputs, fixed, _ = prepare(*given, cost_of(**of_cost) if is_residuals else None)

        layout = algorithm.objective.layout
        own: tuple[Quantities, list[Any]] = Quantities(None, layout.flattened()), []
        quantities, given_to_of = own if of is None else Quantities.of("of", of, layout, inputs.variables, fixed)
        objective, zero = Tethered.of(algorithm.objective, quantities), jnp.zeros((), layout.dtype)
        functions = algorithm.functions and dataclasses.replace(algorithm.functions, objective=objective)
        algorithm = dataclasses.replace(algorithm, objective=objective, functions=functions)
        if isinstance(algorithm, QuasiNewton):
            algorithm = Remembering(**{one.name: getattr(algorithm, one.name) for one in dataclasses.fields(algorithm)})
        params = TetheredParams(inputs.params, given_to_of, Tether(jnp.int32(0), zero, zero + 1, zero, zero))
        inputs = inputs._replace(variables=jax.lax.stop_gradient(inputs.variables), params=params)
        freedom = None if freedom is None else jax.lax.stop_gradient(freedom).astype(layout.dtype)
        return cls(Walk(algorithm.sized_for(1), implicit or Implicit()), inputs, fixed, freedom, fit)

    @property
    def layout(self) -> Layout:
        return self.walk.objective.layout

    @property
    def rows(self) -> Layout:
        return self.walk.objective.quantities.rows

    def compiled(self, function: Callable[..., Any], *operands: PyTree) -> Any:
        """Runs `function(walk, inputs, freedom, claim, *operands)`. Its first result is a `Walked`, less reports."""
        claim = Claim(self.fit.success, jax.lax.stop_gradient(self.fit.fun))
        out = self.walk.objective.program.jit(function, self.walk)(self.inputs, self.freedom, claim, *operands)
        if not is_traced(known := jax.lax.stop_gradient((claim, out[0]))):
            _check(*known)
        return out


class Claim(NamedTuple):
    """What the fit says of itself."""

    success: Array
    value: Array

    def has_value(self, walked: Walked) -> Array:
        return abs(walked.stated - self.value.astype(walked.stated.dtype)) <= walked.tolerance

    def holds(self, walked: Walked) -> Array:
        is_minimum = walked.solved & (abs(walked.least - walked.stated) <= walked.tolerance)
        return self.success & self.has_value(walked) & is_minimum


def _freedom(caller: str, fit: Result) -> Array | None:
    if not isinstance(fit, Result):
        raise TypeError(f"{caller} needs the result of jaxqn.minimize or least_squares, not {type(fit).__name__}.")
    if jnp.ndim(fit.success):
        raise ValueError(f"fit is a batch of results. Call {caller} under the vmap that makes each of them.")
    if not is_traced(fit.success) and not fit.success:
        raise ValueError(f"The fit has failed, so it has no profile. {fit.message}")
    if fit.residuals is None:
        return None
    kind, freedom = scaling_of(fit.covariance)
    if kind is None:
        raise ValueError(
            f"{caller} needs the scale of the residuals. Fit with covariance=True to take it from their scatter, or "
            'with covariance="absolute" if they are divided by their errors.'
        )
    if kind == "robust":
        raise ValueError('covariance="robust" has no profile. Use its `stderr`, or fit with covariance=True.')
    if freedom is not None and not is_traced(freedom := jax.lax.stop_gradient(freedom)) and not freedom > 0:
        raise ValueError("No more residuals count than there are free variables, so their scatter is unknown.")
    return freedom


def _check(claim: Claim, walked: Walked) -> None:
    same = "Pass the function, args and options of the fit, such as bounds, frozen, weights and constraints."
    if not claim.has_value(walked):
        raise ValueError(f"fit.fun is {claim.value:.9g}, but the function is {walked.stated:.9g} at fit.x. {same}")
    if not claim.holds(walked):
        found = f"goes from {walked.stated:.9g} to {walked.least:.9g}" if walked.solved else "fails"
        raise ValueError(f"fit.x is not a minimum of this problem: a solve from there {found}. {same}")
