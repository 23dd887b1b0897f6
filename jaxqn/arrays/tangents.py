"""For custom derivative rules that must not touch the inputs that stand still: 0·∞ is NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn.arrays.manual_axes import varying_axes
from jaxqn.arrays.vectors import PyTree


class Moving(NamedTuple):
    """The leaves of a pytree that have a tangent."""

    values: list[Array]
    tangents: list[Array]
    put: Callable[[list[Array]], PyTree]  # the pytree, with other values for them

    @classmethod
    def of(cls, primal: PyTree, tangent: PyTree) -> "Moving":
        leaves, treedef = jax.tree.flatten(primal)
        dots = jax.tree.leaves(tangent)
        places = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

        def put(values: list[Array]) -> PyTree:
            changed = dict(zip(places, values, strict=True))
            return jax.tree.unflatten(treedef, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])

        return cls([leaves[i] for i in places], [dots[i] for i in places], put)

    def jvp(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        return jax.jvp(lambda values: function(self.put(values)), (self.values,), (self.tangents,))[1]


def is_inexact(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)  # type: ignore[attr-defined]


def only_if(moves: Array, tree: PyTree) -> PyTree:
    """The same values. Unless `moves`, they are constants, and nothing flows back into them, not even NaN."""
    return jax.tree.map(lambda leaf: _gated(moves, leaf, lax.stop_gradient(leaf)), tree)


def zero_unless(moves: Array, tangents: PyTree) -> PyTree:
    """`only_if`, for tangents."""
    return jax.tree.map(lambda leaf: _gated(moves, leaf, 0), tangents)


def _gated(moves: Array, leaf: Any, other: Any) -> Array:
    leaf = jnp.asarray(leaf)
    # What the devices of a `shard_map` share must keep that type.
    return jnp.where(moves, leaf, other) if is_inexact(leaf) and varying_axes(moves) <= varying_axes(leaf) else leaf
