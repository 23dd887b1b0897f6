"""Keeps the types of loop carries steady on a mesh, where types say how values lie on the devices."""

from collections.abc import Callable

import jax
from jax import lax

from jaxqn.arrays.vectors import PyTree, select


def varying_axes(tree: PyTree) -> frozenset[str]:
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def vary(tree: PyTree, axes: frozenset[str]) -> PyTree:
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree)


def vary_like(tree: PyTree, other: PyTree) -> PyTree:
    """Types `tree` for a loop whose carry comes to depend on `other`."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty and mesh.are_all_axes_explicit:
        # vmap over a sharded batch cannot carry a constant that belongs to no mesh.
        def on_mesh(leaf: jax.Array) -> jax.Array:
            return jax.sharding.reshard(leaf, jax.P()) if jax.typeof(leaf).sharding.mesh.empty else leaf

        tree = jax.tree.map(on_mesh, tree)
    return vary(tree, varying_axes(other))


def only_when(condition: jax.Array, change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`change(tree)` if `condition`. Unlike a branch, a loop of no trips costs nothing under vmap."""
    like = condition, tree

    def trip(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        # XLA would move all work out of the loop that does not depend on a leaf which `change` alters.
        due, tree = lax.optimization_barrier(carry)
        return vary_like((~due, change(tree)), like)

    return lax.while_loop(lambda carry: carry[0], trip, vary_like(like, like))[1]


def branch(condition: jax.Array, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    """`lax.cond`. Inside `shard_map`, vmap cannot batch one that closes over values of mixed types."""
    if varying_axes(condition):
        return vary_like(select(condition, if_true(), if_false()), condition)
    return lax.cond(condition, lambda: vary_like(if_true(), condition), lambda: vary_like(if_false(), condition))
