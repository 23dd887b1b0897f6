"""Keeps the types of loop carries steady on a mesh, where types say how values lie on the devices."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax

from jaxqn.arrays.vectors import PyTree


def varying_axes(tree: PyTree) -> frozenset[str]:
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def vary(tree: PyTree, axes: frozenset[str]) -> PyTree:
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree)


def mesh_of(tree: PyTree) -> Any:
    """The current mesh, or else the first that a leaf lies on."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def within_mesh(tree: PyTree) -> AbstractContextManager[Any]:
    """Makes that mesh current, if it is explicit. Before JAX 0.12.2, `zeros_like` keeps a sharding only then."""
    mesh = mesh_of(tree)
    return jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else nullcontext()


def on_mesh(tree: PyTree, other: PyTree) -> PyTree:
    """Puts what belongs to no mesh on an explicit one: the current one, or else that of `other`.

    JAX writes no row of a mesh into an array that has none, and vmap over a sharded batch cannot carry such an array.
    """
    mesh = mesh_of(other)
    if mesh.empty or not mesh.are_all_axes_explicit:
        return tree
    whole = jax.NamedSharding(mesh, jax.P())
    return jax.tree.map(lambda a: jax.sharding.reshard(a, whole) if jax.typeof(a).sharding.mesh.empty else a, tree)


def vary_like(tree: PyTree, other: PyTree) -> PyTree:
    """Types `tree` for a loop whose carry comes to depend on `other`."""
    return vary(on_mesh(tree, other), varying_axes(other))
