"""SciPy's option names in our terms."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqn.checks import warn
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import SQP
from jaxqn.curvature.method import Method


def translate(
    method: Any, size: int, tol: Any, options: dict[str, Any], bounded: bool = False
) -> tuple[Method, dict[str, Any]]:
    """Takes the names that apply out of `options`. Returns the method and the limits of `minimize`."""

    def take(*names: str) -> list[Any]:
        return [value for name in names if (value := options.pop(name, None)) is not None]

    memory = options.get("maxcor")
    if isinstance(method, str):
        wants_pairs = memory is not None and catalog.is_auto(method)
        method = "lbfgs" if wants_pairs else catalog.SCIPY_NAMES.get(method.lower(), method)
    chosen = catalog.choose_method(method, size, bounded)
    changes = dict(zip(["memory"], take("maxcor") if memory is None or hasattr(chosen, "memory") else [], strict=False))
    search = {"max_trials": min(trials)} if (trials := take("maxls", "line_search_maxiter")) else {}
    search |= {name: value for name in ("c1", "c2") for value in take(name)}
    changes |= dict(zip(["initial"], take("hess_inv0"), strict=False))
    if isinstance(chosen, SQP) and (search or changes):
        raise ValueError('"sqp" has its own search and matrix: no maxls, line_search_maxiter, c1, c2 or hess_inv0.')
    chosen = dataclasses.replace(chosen, line_search=dataclasses.replace(chosen.line_search, **search), **changes)  # type: ignore[arg-type]

    (gtol,), (order,) = take("gtol") or [tol], take("norm") or [math.inf]
    if not order >= 1:
        raise ValueError(f"norm must be at least 1, not {order}.")
    if gtol is None and order != math.inf:
        warn("norm is that of gtol, and without gtol or tol it has no effect.")
    budgets = take("maxfun", "maxgrad")
    limits = {
        "gtol": None if gtol is None else gtol / size ** (1 / order),  # then the chosen norm is within gtol too
        "ftol": next(iter(take("ftol")), None),
        "xtol": max(take("xrtol", "xtol"), default=None) or None,  # SciPy's default 0 means no such test
        "maxiter": _whole(next(iter(take("maxiter")), None)),
        "maxfev": _whole(min(budgets)) if budgets else None,
    }
    return chosen, limits


def translate_all(
    method: Any, size: int, tol: Any, options: Mapping[str, Any] | None, bounded: bool = False
) -> tuple[Method, dict[str, Any]]:
    """As `translate`, but an unknown name is an error."""
    unknown = dict(options or {})
    translated = translate(method, size, tol, unknown, bounded)
    if unknown:
        raise TypeError(f"Unknown options {sorted(unknown)} for method={method!r}. See help(jaxqn.scipy.minimize).")
    return translated


def _whole(limit: Any) -> Any:
    """SciPy compares a count with its limit, so that may be any number."""
    return math.ceil(limit) if isinstance(limit, float | np.floating) and math.isfinite(limit) else limit
