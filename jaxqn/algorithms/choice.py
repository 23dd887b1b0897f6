"""Picks the method for a solve with constraints, and the algorithm that runs a method."""

from collections.abc import Callable
from typing import Any

from jaxqn.algorithms.auglag.algorithm import AugmentedLagrangianMethod
from jaxqn.algorithms.base import Algorithm
from jaxqn.algorithms.damped import DampedGaussNewton
from jaxqn.algorithms.interior.algorithm import InteriorPoint
from jaxqn.algorithms.levenberg_marquardt import LevenbergMarquardt
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.algorithms.sqp.algorithm import SequentialQuadratic, TallSequentialQuadratic
from jaxqn.algorithms.trust_region import GaussNewton
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import SQP, AugmentedLagrangian, Interior, StoresFactored, StoresPenalized, TallSQP
from jaxqn.curvature.method import Method
from jaxqn.linalg.measuring import DENSE_FACTOR_UP_TO
from jaxqn.line_search.base import LineSearch
from jaxqn.problem.constraints import MOST_ENTRIES
from jaxqn.problem.face import DENSE_UP_TO
from jaxqn.problem.functions import Functions
from jaxqn.problem.skeleton import check_real_scalar, is_traced
from jaxqn.problem.structure import Structure, Structures

# `python -m benchmarks.constrained_speed limit` measures this; a step of SQP costs about n²·(n + m).
SQP_VARIABLES = 200
_SQP_STATE_ENTRIES = 200_000  # in the Jacobian, beyond which the state has the tree of `auglag`. Saved states fix this.
_FEW_VARIABLES = 32  # their Jacobian takes no more room than the vectors that `auglag` holds for each row

# The entries of a dense Jacobian and the order of its factor: for the default, and for a method that is named.
_AFFORDABLE, _POSSIBLE = (20_000_000, DENSE_FACTOR_UP_TO), (200_000_000, 5000)
_MOST_STEPS_PER_FACTOR = 500  # L-BFGS gives up after 10,000 steps, and Levenberg–Marquardt seldom needs more than 20


def algorithm(
    method: Method,
    search: LineSearch,
    objective: Any,
    functions: Functions | None,
    eps: float,
    by_differences: bool,
    structure: Structure | None = None,
    is_named: bool = False,
) -> Algorithm[Any]:
    """`by_differences` is whether the gradient comes from differences of f itself."""
    if functions is None and structure is not None and structure.measuring.is_fit:
        return DampedGaussNewton(objective, method, search, eps, structure=structure, insists=is_named)
    if functions is not None and structure is not None:
        return InteriorPoint(objective, functions=functions, structure=structure, insists=is_named)
    if functions is None:
        kind = LevenbergMarquardt if isinstance(method, GaussNewton) else QuasiNewton
        return kind(objective, method, search, eps, by_differences=by_differences, structure=structure)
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
    if isinstance(chosen, Interior) and (line_search is not None or chosen.initial is not None or chosen != Interior()):
        raise ValueError('With constraints, "interior" has its own line_search, and no parts to change.')
    if isinstance(chosen, AugmentedLagrangian):
        return chosen
    if not isinstance(chosen, SQP):
        raise ValueError(
            f'method={method!r} takes no constraints. Use "sqp", "interior" or "auglag", or leave the choice to "auto".'
        )
    if line_search is not None or chosen.initial is not None or chosen != SQP():
        raise ValueError('With constraints, "sqp" has its own update and line_search, and no parts to change.')
    if not fits:
        raise ValueError(f'"sqp" needs several {size + count:,}×{size:,} matrices here. Use method="auglag".')
    return chosen


def for_interior(structures: Structures, is_named: bool) -> Structure | None:
    """Its factor. None if `auglag` must do instead."""
    if not is_named:
        suits = structures.may_factor and structures.problem.has_exact_products
        return structures.with_rows(*_AFFORDABLE) if suits else None
    if not structures.problem.has_exact_products:
        raise ValueError(
            '"interior" needs exact second derivatives of fun and the constraints. A callback, a while_loop, '
            'jac="differences" and a disabled jit have none. Use method="sqp" or "auglag".'
        )
    if (structure := structures.with_rows(*_POSSIBLE)) is None:
        raise ValueError(
            f'"interior" needs a sparse factor here, and has found none: a dense one takes at most {_POSSIBLE[1]:,} '
            f"variables and {_POSSIBLE[0]:,} entries in the Jacobian. If indices are traced, pass "
            'sparsity=jaxqn.find_sparsity(...). Else use method="auglag".'
        )
    return structure


def for_fit(structures: Structures, demanded: str | None, saves_factor: bool) -> Structure | None:
    """The factor of Levenberg–Marquardt past 200 variables. None for a smaller fit, or if L-BFGS takes less work."""
    problem = structures.problem
    objective, size = problem.objective, problem.objective.layout.size
    # Its Jacobian takes calls beside those of the trials, so they must be cheap and leave no trace.
    suits = structures.may_factor and size > DENSE_UP_TO
    suits = suits and objective.gradient != "differences" and not objective.program.has_effects
    if saves_factor:
        return structures.with_rows(*_POSSIBLE) if suits else None
    if demanded is None:
        structure = structures.with_rows(*_AFFORDABLE) if suits else None
        return structure if structure is not None and structure.cost <= _MOST_STEPS_PER_FACTOR else None
    if (structure := structures.with_rows(*_POSSIBLE)) is None:
        raise ValueError(
            f"method={demanded!r} needs a sparse Jacobian, or a dense one of at most {_POSSIBLE[0]:,} entries with at "
            f"most {_POSSIBLE[1]:,} variables or residuals. This fit has {size} variables and {problem.rows} "
            "residuals. Drop method=, and L-BFGS takes over."
        )
    return structure


def read_ctol(ctol: Any) -> Any:
    if ctol is None:
        return 0.0
    check_real_scalar("ctol", ctol)
    if not is_traced(ctol) and not float(ctol) >= 0:
        raise ValueError(f"ctol must be at least 0, not {ctol}.")
    return ctol if is_traced(ctol) else float(ctol)
