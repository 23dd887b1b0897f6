"""Picks the method for a solve with constraints, and the algorithm that runs a method."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqn.algorithms.auglag.algorithm import AugmentedLagrangianMethod
from jaxqn.algorithms.base import Algorithm
from jaxqn.algorithms.levenberg_marquardt import LevenbergMarquardt
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.algorithms.sqp.algorithm import SequentialQuadratic, TallSequentialQuadratic
from jaxqn.algorithms.trust_region import GaussNewton
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import SQP, AugmentedLagrangian, StoresFactored, StoresPenalized, TallSQP
from jaxqn.curvature.method import Method
from jaxqn.line_search.base import LineSearch
from jaxqn.problem.constraints import MOST_ENTRIES
from jaxqn.problem.functions import Functions
from jaxqn.problem.skeleton import is_numeric, is_traced

# `python -m benchmarks.constrained_speed limit` measures this; a step of SQP costs about n²·(n + m).
SQP_VARIABLES = 200
_SQP_STATE_ENTRIES = 200_000  # in the Jacobian, beyond which the state has the tree of `auglag`. Saved states fix this.
_FEW_VARIABLES = 32  # their Jacobian takes no more room than the vectors that `auglag` holds for each row


def algorithm(
    method: Method, search: LineSearch, objective: Any, functions: Functions | None, eps: float, by_differences: bool
) -> Algorithm[Any]:
    """`by_differences` is whether the gradient comes from differences of f itself."""
    if functions is None:
        kind = LevenbergMarquardt if isinstance(method, GaussNewton) else QuasiNewton
        return kind(objective, method, search, eps, by_differences=by_differences)
    if method.is_dense:
        sqp = TallSequentialQuadratic if isinstance(method, TallSQP) else SequentialQuadratic
        return sqp(objective, functions=functions)
    return AugmentedLagrangianMethod(objective, method, search, functions=functions, by_differences=by_differences)


def choose(method: Any, line_search: Any, size: int, count: int, resumes: Callable[[Method], bool]) -> Method:
    """The method for `size` variables and `count` constraints. `resumes` says whether a state is stored in that way."""
    if not isinstance(size * count, int):
        raise TypeError("Constraints need a fixed number of variables and of rows. Export once for each shape, or pad.")
    fits = size <= _FEW_VARIABLES or size * (size + count) <= MOST_ENTRIES
    if catalog.is_auto(method):
        is_small, is_tall = size <= SQP_VARIABLES and fits and line_search is None, size * count > _SQP_STATE_ENTRIES
        if is_small and is_tall and not resumes(StoresFactored()):
            return TallSQP()
        is_dense = resumes(StoresFactored()) or (is_small and not resumes(StoresPenalized(AugmentedLagrangian())))
        method = "sqp" if is_dense else "auglag"
    chosen = method if isinstance(method, Method) else catalog.get_method(method)
    if isinstance(chosen, AugmentedLagrangian):
        return chosen
    if not isinstance(chosen, SQP):
        raise ValueError(
            f'method={method!r} takes no constraints. Use "sqp" or "auglag", or leave the choice to "auto".'
        )
    if line_search is not None or chosen.initial is not None or chosen != SQP():
        raise ValueError('With constraints, "sqp" has its own update and line_search, and no parts to change.')
    if not fits:
        raise ValueError(f'"sqp" needs several {size + count:,}×{size:,} matrices here. Use method="auglag".')
    return chosen


def read_ctol(ctol: Any) -> Any:
    if ctol is None:
        return 0.0
    if not is_numeric(ctol) or np.ndim(ctol) or jnp.iscomplexobj(ctol):
        raise TypeError(f"ctol must be a real scalar, not {ctol!r}.")
    if not is_traced(ctol) and not float(ctol) >= 0:
        raise ValueError(f"ctol must be at least 0, not {ctol}.")
    return ctol if is_traced(ctol) else float(ctol)
