"""Loops and branches that also work under vmap and on a mesh."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxqn.arrays.manual_axes import vary_like, varying_axes
from jaxqn.arrays.vectors import PyTree, is_sharded, select

T = TypeVar("T")


def repeat(goes_on: Callable[[T], jax.Array], body: Callable[[T], T], start: T, reads: PyTree = ()) -> T:
    """`lax.while_loop`, whose whole carry is typed as varying wherever a part of it or of what it `reads` does."""
    like = start, reads
    return lax.while_loop(goes_on, lambda carry: vary_like(body(carry), like), vary_like(start, like))


def bisected(holds: Callable[[jax.Array], jax.Array], top: jax.Array, halvings: int) -> jax.Array:
    """About the largest number below `top` that a condition `holds` for, if it holds from 0 up to there."""

    def halved(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, width = bracket[0], 0.5 * bracket[1]
        return select(holds(low + width), low + width, low), width

    return lax.fori_loop(0, halvings, halved, (0 * top, top))[0]


def only_when(condition: jax.Array, change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`change(tree)` if `condition`. Unlike a branch, a loop of no trips costs nothing under vmap."""
    like = condition, tree

    def trip(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        # XLA would move all work out of the loop that does not depend on a leaf which `change` alters.
        due, tree = lax.optimization_barrier(carry)
        return vary_like((~due, change(tree)), like)

    return lax.while_loop(lambda carry: carry[0], trip, vary_like(like, like))[1]


def branch(
    condition: jax.Array, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree], reads: PyTree = ()
) -> PyTree:
    """`lax.cond`. vmap cannot batch one that `reads` a sharded array, or values of mixed types inside `shard_map`."""
    if varying_axes(condition) or any(map(is_sharded, jax.tree.leaves(reads))):
        return vary_like(select(condition, if_true(), if_false()), condition)
    return lax.cond(condition, lambda: vary_like(if_true(), condition), lambda: vary_like(if_false(), condition))
