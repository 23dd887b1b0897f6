"""A loop that carries its scalars in one array, because XLA launches a kernel for each array that a trip hands on."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree


def while_loop(goes_on: Callable[[PyTree], Array], body: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    """As `lax.while_loop`. Under vmap it would do needless work."""
    leaves, treedef = jax.tree.flatten(start)
    floats = [leaf.dtype for leaf in leaves if leaf.dtype in (np.float32, np.float64)]
    real = max(floats, key=lambda dtype: dtype.itemsize)
    word = np.dtype(f"int{8 * real.itemsize}")
    places = [i for i, leaf in enumerate(leaves) if not leaf.ndim and leaf.dtype in (real, np.int32, np.bool_)]

    def cast(scalar: Array, dtype: np.dtype) -> Array:
        return (lax.bitcast_convert_type if real in (scalar.dtype, dtype) else lax.convert_element_type)(scalar, dtype)

    def pack(tree: PyTree) -> tuple[Array, list[Array | None]]:
        own = list(map(jnp.asarray, jax.tree.leaves(tree)))
        # Unlike a concatenation, these selections fuse with all the algebra that leads to them.
        block = jnp.zeros(len(places), word)
        for slot, place in enumerate(places):
            block = lax.select(
                np.arange(len(places)) == slot, lax.broadcast(cast(own[place], word), block.shape), block
            )
        return block, [None if place in places else leaf for place, leaf in enumerate(own)]

    def unpack(packed: tuple[Array, list[Array | None]]) -> PyTree:
        scalars = {
            place: cast(word, leaves[place].dtype) for place, word in zip(places, jnp.unstack(packed[0]), strict=True)
        }
        return jax.tree.unflatten(treedef, [scalars.get(place, leaf) for place, leaf in enumerate(packed[1])])

    return unpack(lax.while_loop(lambda now: goes_on(unpack(now)), lambda now: pack(body(unpack(now))), pack(start)))
