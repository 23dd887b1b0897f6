"""The variables of a large problem that matter most, gathered into a short vector. A sparse solution has few."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise
from jaxqn.problem.layout import Layout

# Up to here the default method holds an n×n matrix anyway.
DENSE_UP_TO = 200
# Larger vectors are never joined into one array, so that they keep their sharding.
_GATHERED_UP_TO = 20_000


def may_gather(x: Vector) -> bool:
    size = vectors.size(x)
    is_sharded = any(map(vectors.is_sharded, jax.tree.leaves(x)))
    return isinstance(size, int) and DENSE_UP_TO < size <= _GATHERED_UP_TO and not is_sharded


def are_few(free: Vector) -> Array:
    return vectors.total(blockwise(jnp.int32, free)) <= DENSE_UP_TO


class Face(NamedTuple):
    places: Array | None = None  # in the flat vector; None takes all variables

    @classmethod
    def of(cls, priority: Vector, layout: Layout) -> "Face":
        return cls(lax.top_k(WHOLE.take(priority, layout), DENSE_UP_TO)[1])

    def take(self, v: Vector, layout: Layout) -> Array:
        flat = layout.flattened().convert(v, layout)
        return flat if self.places is None else flat[self.places]

    def put(self, v: Array, layout: Layout) -> Vector:
        """Variables that are not on the face get 0."""
        if self.places is not None:
            v = jnp.zeros(layout.size, v.dtype).at[self.places].set(v)
        return layout.convert(v, layout.flattened())


WHOLE = Face()
