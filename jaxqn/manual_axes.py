"""Keeps types steady inside `shard_map`, where they tell which values differ between devices."""

import jax
from jax import lax

from jaxqn.vectors import PyTree


def varying_axes(tree: PyTree) -> frozenset[str]:
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def vary(tree: PyTree, axes: frozenset[str]) -> PyTree:
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree)


def vary_like(tree: PyTree, other: PyTree) -> PyTree:
    return vary(tree, varying_axes(other))
