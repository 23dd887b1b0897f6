"""Decides which leaves of x0, and which of their entries, are optimized."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import warn
from jaxqn.problem import graphs
from jaxqn.problem.skeleton import is_array, is_numeric, is_traced

_CONTAINERS = (list, tuple, dict, collections.OrderedDict, collections.defaultdict)
_MOST_PATHS_SHOWN = 30


def is_flat_list(x: Any) -> bool:
    return type(x) is list and bool(x) and all(is_numeric(item) and np.ndim(item) == 0 for item in x)


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    children, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return {graphs.path_name(path): child for path, child in children}, treedef


def broadcast_prefix(name: str, prefix: PyTree, tree: PyTree, path: str = "", root: str = "x0") -> list[Any]:
    """Returns, for each leaf of `tree`, the leaf of `prefix` above it, or None where a dict leaves a key out."""
    if prefix is None or jax.tree_util.all_leaves([prefix]):
        return [prefix] * len(jax.tree.leaves(tree))
    if jax.tree_util.all_leaves([tree]) and isinstance(prefix, list | tuple):
        return [prefix]  # the entries of an array
    if graphs.is_variable(tree) and not graphs.is_variable(prefix):
        return broadcast_prefix(name, prefix, jax.tree.leaves(tree)[0], path, root)
    (given, given_kind), (children, kind) = _children(prefix), _children(tree)
    unknown = [key for key in given if key not in children]
    if jax.tree_util.all_leaves([tree]) or not (isinstance(prefix, Mapping) or given_kind == kind):
        raise ValueError(
            f"{name} must have the structure of {root}, or of a prefix of it: {root}{path} is not a {given_kind}."
        )
    if unknown:
        raise ValueError(
            f"{name} names {unknown}, which is not in the structure of {root}: {root}{path} has {list(children)}."
        )
    parts = (broadcast_prefix(name, given.get(key), child, f"{path}.{key}", root) for key, child in children.items())
    return [leaf for part in parts for leaf in part]


def broadcasts(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) <= len(whole) and all(a in (1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False))


def _is_model(node: Any) -> bool:
    is_container = type(node) in _CONTAINERS or (isinstance(node, tuple) and hasattr(node, "_fields"))
    return not is_container


def _is_trainable(leaf: Any, in_model: bool) -> bool:
    if not is_numeric(leaf) or np.size(leaf) == 0:
        return False
    dtype = leaf.dtype if is_array(leaf) else np.dtype(type(leaf))
    return jnp.issubdtype(dtype, jnp.inexact) or (jnp.issubdtype(dtype, jnp.integer) and not in_model)


def _trainable_leaves(x: PyTree) -> Iterator[bool]:
    for top in jax.tree.leaves(x, is_leaf=_is_model):
        for node in jax.tree.leaves(top, is_leaf=graphs.is_variable):
            for leaf in jax.tree.leaves(node):
                yield not graphs.is_buffer(node) and _is_trainable(leaf, in_model=not is_numeric(top))


def _frozen_by_path(frozen: Any, x: PyTree) -> list[Any]:
    paths = graphs.paths(x)
    held = list(map(frozen, paths))
    # The path of an NNX variable may also be written with ".value" at its end.
    long_paths = [graphs.path_name(path) for path, _ in jax.tree.leaves_with_path(x)]
    if long_paths != paths and len({bool(np.any(flag)) for flag in held}) == 1:
        held = other if any(map(np.any, other := list(map(frozen, long_paths)))) else held
    if not any(map(np.any, held)):
        shown = ", ".join(map(repr, paths[:_MOST_PATHS_SHOWN])) + ", …" * (len(paths) > _MOST_PATHS_SHOWN)
        warn(f"frozen matches nothing, so every variable is optimized. The paths are {shown}.")
    return held


def _read_mask(held: Any, leaf: Any) -> np.ndarray:
    if is_traced(held):
        raise TypeError("frozen decides the shapes of a solve, so it cannot be traced. Use equal bounds instead.")
    mask = np.asarray(False if held is None else held)
    if mask.dtype != bool:
        raise TypeError("frozen must hold True or False, for leaves of x0 or their entries, or be a function of paths.")
    try:
        return np.broadcast_to(mask, np.shape(leaf)) if mask.ndim else mask
    except ValueError:
        raise ValueError(f"frozen has shape {mask.shape} where x0 has shape {np.shape(leaf)}.") from None


def find_variables(x: PyTree, frozen: Any = None) -> list[np.ndarray]:
    """Returns, for each leaf of x, what is optimized: one flag, or one for each entry."""
    free = [np.array(flag) for flag in _trainable_leaves(x)]
    if frozen is not None:
        by_path = callable(frozen) and jax.tree_util.all_leaves([frozen])
        held = _frozen_by_path(frozen, x) if by_path else broadcast_prefix("frozen", frozen, x)
        for first, flags, leaf in zip(graphs.first_places(x), held, jax.tree.leaves(x), strict=True):
            free[first] = free[first] & ~_read_mask(flags, leaf)
    if not any(
        flags.any() and first == i for i, (flags, first) in enumerate(zip(free, graphs.first_places(x), strict=True))
    ):
        raise ValueError(
            "There is nothing to optimize: x0 holds no number that is free to change. Pass a "
            "non-empty array, a number, or a pytree of them with at least one leaf that is not frozen."
        )
    return free
