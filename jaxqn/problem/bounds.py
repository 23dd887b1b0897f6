"""Reads the `bounds` argument."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.vectors import PyTree
from jaxqn.problem.layout import Layout, Leaf
from jaxqn.problem.skeleton import is_numeric, is_traced


class Bounds(NamedTuple):
    """lower ≤ x ≤ upper. Each side is None, a number, or a pytree like x or a prefix of it."""

    lower: PyTree = None
    upper: PyTree = None


def _is_pair(item: Any) -> bool:
    if isinstance(item, tuple | list):
        return len(item) == 2 and all(end is None or (is_numeric(end) and np.ndim(end) == 0) for end in item)
    return False


def _sides_by_name(bounds: Mapping[Any, Any]) -> Bounds:
    """Reads {name: (lower, upper)}, nested to any depth."""
    sides = Bounds({}, {})
    for name, pair in bounds.items():
        pair = _sides_by_name(pair) if isinstance(pair, Mapping) else Bounds() if pair is None else pair
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}.")
        sides.lower[name], sides.upper[name] = pair
    return sides


def _sides(bounds: Any, size: int) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return Bounds(bounds.lb, bounds.ub)
    if isinstance(bounds, Mapping):
        return _sides_by_name(bounds)
    is_two = isinstance(bounds, tuple | list) and len(bounds) == 2
    # With two variables, a pair for each looks just like (lower, upper).
    could_be_pairs = (
        is_two
        and size == 2
        and (all(map(_is_pair, bounds)) or (isinstance(bounds, list) and all(np.shape(b) == (2,) for b in bounds)))
    )
    if not is_two or could_be_pairs:
        raise ValueError(
            "bounds must be a tuple (lower, upper), and this could be SciPy's list of (min, max) "
            "pairs. Pass jaxqn.Bounds(lower, upper); for a list of pairs, that is jaxqn.Bounds(*zip(*pairs))."
        )
    return Bounds(*bounds)


def read_bounds(bounds: Any, layout: Layout) -> Bounds | None:
    """Returns each side as a list with an entry for each variable, or None if there are no bounds."""
    if bounds is None:
        return None
    lower, upper = _sides(bounds, layout.size)
    if lower is None and upper is None:
        return None
    if any(leaf.is_complex for leaf in layout.leaves):
        raise ValueError("Complex numbers have no order, so they take no bounds. Optimize real and imaginary parts.")
    sides = Bounds(layout.entries("The lower bound", lower, -np.inf), layout.entries("The upper bound", upper, np.inf))
    if are_crossed(sides):
        raise ValueError("The bounds are crossed or NaN: every lower bound must be at most its upper bound.")
    return sides


def are_crossed(sides: Bounds) -> bool:
    """As far as they are concrete."""
    for low, high in zip(*sides, strict=True):
        low = -np.inf if is_traced(low) else low
        high = np.inf if is_traced(high) else high
        with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
            if not jnp.all(is_valid(low, high)):
                return True
    return False


def is_valid(lower: Any, upper: Any) -> Array:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def representable(lower: Any, upper: Any, leaf: Leaf) -> tuple[Array, Array]:
    """Casts bounds to the dtype of their variable. Wider floats are rounded inward."""

    def cast(end: Any, inward: float) -> Array:
        end = jnp.asarray(end)
        rounded = end.astype(leaf.dtype)
        if jax.typeof(end).weak_type or end.dtype == leaf.dtype:
            return rounded
        plain = jax.lax.stop_gradient(rounded)
        with jax.numpy_dtype_promotion("standard"):
            outside = (plain < end) if inward > 0 else (plain > end)
        nudge = jnp.nextafter(plain, jnp.full_like(plain, inward)) - plain
        return rounded + jnp.where(outside & jnp.isfinite(nudge), nudge, 0)

    low, high = cast(lower, np.inf), cast(upper, -np.inf)
    with jax.numpy_dtype_promotion("standard"):
        no_number_between = (low > high) & (lower <= upper)
    return jnp.where(no_number_between, high, low), high
