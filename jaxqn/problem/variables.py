"""Decides which leaves of x0 are optimized."""

import collections
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.vectors import PyTree
from jaxqn.problem.program import is_array, is_numeric

_CONTAINERS = (list, tuple, dict, collections.OrderedDict, collections.defaultdict)


def is_flat_list(x: Any) -> bool:
    return type(x) is list and bool(x) and all(is_numeric(item) and np.ndim(item) == 0 for item in x)


def broadcast_prefix(name: str, prefix: PyTree, tree: PyTree) -> list[Any]:
    """Returns, for each leaf of `tree`, the leaf of `prefix` above it. None counts as a leaf."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(prefix, is_leaf=lambda leaf: leaf is None)
    try:
        subtrees = treedef.flatten_up_to(tree)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must have the structure of x0, or of a prefix of it: {error}") from None
    return [leaf for leaf, subtree in zip(leaves, subtrees, strict=True) for _ in jax.tree.leaves(subtree)]


def _is_model(node: Any) -> bool:
    is_container = type(node) in _CONTAINERS or (isinstance(node, tuple) and hasattr(node, "_fields"))
    return not is_container


def _is_trainable(leaf: Any, in_model: bool) -> bool:
    if not is_numeric(leaf) or np.size(leaf) == 0:
        return False
    dtype = leaf.dtype if is_array(leaf) else np.dtype(type(leaf))
    return jnp.issubdtype(dtype, jnp.inexact) or (jnp.issubdtype(dtype, jnp.integer) and not in_model)


def _trainable_leaves(x: PyTree) -> Iterator[bool]:
    nnx = sys.modules.get("flax.nnx")

    def is_variable(node: Any) -> bool:
        return nnx is not None and isinstance(node, nnx.Variable)

    for top in jax.tree.leaves(x, is_leaf=_is_model):
        in_model = not is_numeric(top)
        for node in jax.tree.leaves(top, is_leaf=is_variable):
            # Flax keeps batch statistics and random counters beside the parameters.
            is_buffer = nnx is not None and is_variable(node) and not isinstance(node, nnx.Param)
            for leaf in jax.tree.leaves(node):
                yield not is_buffer and _is_trainable(leaf, in_model)


def find_variables(x: PyTree, frozen: Any = None) -> list[bool]:
    """Returns, for each leaf of x, whether it is optimized."""
    free = list(_trainable_leaves(x))
    if frozen is not None:
        if callable(frozen) and jax.tree_util.all_leaves([frozen]):
            paths = (path for path, _ in jax.tree.leaves_with_path(x))
            held = [frozen(jax.tree_util.keystr(path, simple=True, separator=".")) for path in paths]
        else:
            held = broadcast_prefix("frozen", frozen, x)
        if not all(isinstance(flag, bool | np.bool_ | None) for flag in held):
            raise TypeError("frozen must hold True or False for whole leaves of x0, or be a function of their paths.")
        free = [is_free and not is_held for is_free, is_held in zip(free, held, strict=True)]
    if not any(free):
        raise ValueError(
            "There is nothing to optimize: x0 holds no number that is free to change. Pass a "
            "non-empty array, a number, or a pytree of them with at least one leaf that is not frozen."
        )
    return free
