"""Nonlinear least squares."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.algorithms import choice
from jaxqn.algorithms.levenberg_marquardt import Backtracking
from jaxqn.algorithms.trust_region import GaussNewton
from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import as_tuple, check_choice, explains_keywords
from jaxqn.curvature import catalog
from jaxqn.curvature.method import Method
from jaxqn.drivers.watcher import Iterate
from jaxqn.line_search.base import LineSearch
from jaxqn.minimization import Reporting, solve
from jaxqn.problem.constraints import are_absent, listed
from jaxqn.problem.residuals import LOSSES, Residuals
from jaxqn.problem.skeleton import check_real_scalar, is_array, is_numeric, is_traced
from jaxqn.problem.sparsity import Sparsity
from jaxqn.problem.structure import Structures
from jaxqn.results.printing import is_concrete
from jaxqn.results.result import Result
from jaxqn.results.state import State, stores_like
from jaxqn.sensitivity.implicit import Implicit
from jaxqn.solver import Chosen, Fit, Solver

# Beyond these a fit saves the tree of L-BFGS. Users restore saved states into those shapes, so they must stay.
_MOST_ENTRIES, _MOST_VARIABLES, _MOST_PASSES = 10_000_000, 1000, 1000


@explains_keywords
def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Any = 1.0,
    covariance: bool | str = False,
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
    l1: Any = None,
    weights: Any = None,
    constraints: Any = None,
    ctol: Any = None,
    sparsity: Sparsity | bool | None = None,
) -> Result:
    """Minimizes the cost ½Σr² of `residuals(x, *args)`. Works under `jit`, `vmap`, `scan` and `grad`.

    Args:
        residuals: Returns an array or a pytree of them, or (residuals, aux) with `has_aux`.
            A complex residual counts as two.
        x0: Any pytree, as for `minimize`.
        args: More arguments of `residuals`.
        loss: "linear", or a robust loss ρ as in SciPy: "soft_l1", "huber", "cauchy" or "arctan".
            The cost is then ½·f_scale²·Σρ(r²/f_scale²).
        f_scale: The size of residual at which a robust loss sets in.
        covariance: True takes the errors of the data from their scatter about the fit.
            "absolute" says that the residuals are already divided by those errors.
            "robust" lets each residual have a scatter of its own (the sandwich HC3).
        method: "auto" takes Gauss–Newton steps. It uses L-BFGS on the cost with `l1`, and where a dense
            Jacobian would take more work or memory. Any method of `minimize` runs on the cost,
            and with `constraints` its choice does. "lm" insists on Gauss–Newton steps.
        jac: None for autodiff, in the mode that suits the shape; "forward"; "differences"; a function that
            returns the Jacobian as `jax.jacobian` would; or True if `residuals` returns (residuals, Jacobian).
        weights: Multiply the squared residuals: a pytree like them, or a prefix of it. A residual of weight 0
            counts nowhere, even if it is NaN. Use that to pad data sets to one size.

    The other options are those of `minimize`, and apply to the cost.

    Returns:
        A `Result` whose `fun` is the cost and whose `jac` is its gradient. It also has `residuals`.

    Example:
        >>> t = jnp.arange(5.0)
        >>> fit = least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - 3 * 0.5**t, {"a": 1.0, "k": 1.0})
        >>> round(float(fit.x["a"]), 4), bool(fit.success)
        (3.0, True)
    """
    cost = cost_of(loss, f_scale, weights)
    check_choice("covariance", covariance, False, True, "absolute", "robust")
    if covariance == "robust" and loss != "linear":
        raise ValueError(
            f'covariance="robust" is the sandwich of plain squares, and does not go with loss={loss!r}. Drop either.'
        )
    constraints = listed(constraints)
    demanded = method if isinstance(method, str) and method.lower() in catalog.LEAST_SQUARES_NAMES else None
    if demanded:
        method = "auto"
        for name, is_given in ("l1", l1 is not None), ("constraints", not are_absent(constraints)):
            if is_given:
                raise ValueError(f"method={demanded!r} takes Gauss–Newton steps, which do not go with {name}. Drop it.")
    solver = Solver(
        residuals, method, line_search=line_search, bounds=bounds, has_aux=has_aux, jac=jac,
        gtol=gtol, ftol=ftol, xtol=xtol, maxiter=maxiter, maxfev=maxfev, frozen=frozen,
        x_scale=x_scale, noise=noise, l1=l1, constraints=constraints, ctol=ctol, sparsity=sparsity,
    )  # fmt: skip
    fit = cost._replace(choose=functools.partial(_choose, solver, demanded, state))
    wanted = Reporting(trace, callback, progress, implicit, covariance)
    return solve(solver, x0, as_tuple(args), state, wanted, fit)


def cost_of(loss: str, f_scale: Any, weights: Any) -> Fit:
    check_choice("loss", loss, *LOSSES)
    check_real_scalar("f_scale", f_scale)
    if not is_traced(f_scale) and not 0 < float(f_scale) < np.inf:
        raise ValueError(f"f_scale must be positive and finite, not {f_scale}.")
    for leaf in jax.tree.leaves(weights):
        if not (is_numeric(leaf) or isinstance(leaf, bool)) or jnp.iscomplexobj(leaf):
            raise TypeError(f"weights must hold real numbers or booleans, not {leaf!r}.")
        if is_concrete(leaf) or not is_array(leaf):
            values = np.asarray(leaf, float)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise ValueError("weights holds a negative or non-finite number. Each must be finite and at least 0.")
    return Fit(loss, f_scale, weights, None)


def _choose(solver: Solver, demanded: str | None, state: State | None, structures: Structures) -> Chosen | None:
    """`demanded` is the name by which the caller asked for Gauss–Newton steps."""
    if not catalog.is_auto(solver.method) or solver.l1 is not None:
        return None
    objective = structures.problem.objective
    assert isinstance(objective, Residuals)
    size, passes = objective.layout.size, objective.passes
    entries = size * objective.count
    fits = isinstance(size + passes, int) and size <= _MOST_VARIABLES and passes <= _MOST_PASSES
    fits = fits and (not isinstance(entries, int) or entries <= _MOST_ENTRIES)  # an export may leave the rows open
    stored = GaussNewton(line_search=Backtracking()) if fits else catalog.get_method("lbfgs")
    if state is not None and not stores_like(state, stored) and not demanded:
        return None
    structure = choice.for_fit(structures, demanded, fits)
    return Chosen(stored, structure, demanded is not None, Backtracking() if structure else None)
