"""Tells a pytree's arrays from the rest of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.vectors import PyTree


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or type(leaf) in (int, float, complex)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_real_scalar(name: str, value: Any) -> None:
    """It may be traced."""
    if not is_numeric(value) or np.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be a real scalar, not {value!r}.")


class Static:
    """Makes any value a cache key: by equality if it is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = type(value), value
        except TypeError:
            self._key = type(value), id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@jax.tree_util.register_static
@dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. It has no leaves, so it passes through jit."""

    treedef: Any
    leaves: tuple[Static | None, ...]

    def fill(self, arrays: Sequence[Any]) -> PyTree:
        supply = iter(arrays)
        return self.treedef.unflatten(next(supply) if leaf is None else leaf.value for leaf in self.leaves)


def split(tree: PyTree, is_dynamic: Callable[[Any], bool] = is_array) -> tuple[list[Any], Skeleton]:
    leaves, treedef = jax.tree.flatten(tree)
    statics = tuple(None if is_dynamic(leaf) else Static(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if is_dynamic(leaf)], Skeleton(treedef, statics)
