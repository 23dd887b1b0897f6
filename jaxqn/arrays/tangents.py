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


def undefined_unless(defined: Array, tangent: PyTree, cause: Array) -> PyTree:
    """Makes a tangent NaN. In reverse mode a NaN flows into `cause`, but only if the output is used.

    A factor of NaN would not do: it turns a cotangent of zero into NaN too.
    """
    leaves, treedef = jax.tree.flatten(tangent)
    cause = jnp.where(defined, 0, cause)

    def backward(_: Any, cotangents: list[Array]) -> list[Array]:
        return [jnp.where(defined | (part == 0), part, jnp.nan) for part in cotangents]

    def forward(_: Any, parts: list[Array]) -> list[Array]:
        return [jnp.where(defined, part, jnp.nan) for part in parts]

    zeros = [jnp.zeros_like(leaf) + cause.astype(leaf.dtype) for leaf in leaves if is_inexact(leaf)]
    marks = iter(lax.custom_linear_solve(lambda parts: parts, zeros, forward, backward) if zeros else ())
    return jax.tree.unflatten(treedef, [leaf + next(marks) if is_inexact(leaf) else leaf for leaf in leaves])
