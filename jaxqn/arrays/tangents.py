"""For custom derivative rules that must not touch the inputs that stand still: 0·∞ is NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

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
    return jax.dtypes.issubdtype(leaf.dtype, jax.numpy.inexact)  # type: ignore[attr-defined]


def only_if(moves: Array, tree: PyTree) -> PyTree:
    """The same values. Unless `moves`, they are constants, and nothing flows back into them, not even NaN."""

    def gated(leaf: Any) -> Any:
        leaf = jax.numpy.asarray(leaf)
        return jax.numpy.where(moves, leaf, jax.lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    return jax.tree.map(gated, tree)
