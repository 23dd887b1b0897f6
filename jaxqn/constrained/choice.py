"""Reads the options of a solve with constraints."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import SQP, AugmentedLagrangian, StoresFactored, StoresPenalized
from jaxqn.curvature.method import Method
from jaxqn.problem.skeleton import is_numeric, is_traced

# `python -m benchmarks.constrained_speed limit` measures these; a step of SQP costs about n²·(n + m).
# Users restore saved states into the shapes that they give, so they must stay.
SQP_VARIABLES, SQP_ENTRIES = 200, 200_000
_MOST_ENTRIES = 50_000_000  # of its subproblem; several such arrays are alive at once


def choose(method: Any, line_search: Any, size: int, count: int, resumes: Callable[[Method], bool]) -> Method:
    """The method for `size` variables and `count` constraints. `resumes` says whether a state is stored in that way."""
    if catalog.is_auto(method):
        is_small = size <= SQP_VARIABLES and size * count <= SQP_ENTRIES and line_search is None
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
    if size * (size + count) > _MOST_ENTRIES:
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
