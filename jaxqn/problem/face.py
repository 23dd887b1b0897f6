"""The variables of a large problem that matter most, gathered into a short vector. A sparse solution has few."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.kernels import on_one_device
from jaxqn.arrays.vectors import Vector, blockwise
from jaxqn.problem.layout import Layout

# Up to here the default method holds an n×n matrix anyway.
DENSE_UP_TO = 200
# Choosing them takes a partial sort, which beyond this size would cost a good share of a solve.
_GATHERED_UP_TO = 20_000
GATHERED_AMONG_DEVICES_UP_TO = 1000  # there a vector may be sharded though its type does not say so
_VAST_BEYOND = 100_000


def is_dense(x: Vector) -> bool:
    """Whether the check holds the whole Hessian."""
    size = vectors.size(x)
    return isinstance(size, int) and size <= DENSE_UP_TO


def is_vast(x: Vector) -> bool:
    """Whether memory counts for more than x's last digits, or than naming the variables that have no curvature."""
    return not isinstance(size := vectors.size(x), int) or size > _VAST_BEYOND


def _meshes(x: Vector) -> list[Any]:
    return [*(jax.typeof(block).sharding.mesh for block in jax.tree.leaves(x)), jax.sharding.get_abstract_mesh()]


def is_on_mesh(x: Vector) -> bool:
    return not all(mesh.empty for mesh in _meshes(x))


def may_gather(x: Vector) -> bool:
    """A sharded vector is never joined into one array."""
    size, is_whole = vectors.size(x), all(mesh.empty or mesh.are_all_axes_manual for mesh in _meshes(x))
    most = _GATHERED_UP_TO if on_one_device() else GATHERED_AMONG_DEVICES_UP_TO
    return isinstance(size, int) and DENSE_UP_TO < size <= most and is_whole


def are_few(free: Vector) -> Array:
    return vectors.total(blockwise(jnp.int32, free)) <= DENSE_UP_TO


class Face(NamedTuple):
    places: Array | None = None  # in the flat vector; None takes all variables

    @classmethod
    def of(cls, priority: Vector, layout: Layout, size: int = DENSE_UP_TO) -> "Face":
        return cls(lax.top_k(WHOLE.take(priority, layout), size)[1])

    def take(self, v: Vector, layout: Layout) -> Array:
        flat = layout.flattened().convert(v, layout)
        return flat if self.places is None else flat[self.places]

    def put(self, v: Array, layout: Layout) -> Vector:
        """Variables that are not on the face get 0."""
        if self.places is not None:
            v = jnp.zeros(layout.size, v.dtype).at[self.places].set(v)
        return layout.convert(v, layout.flattened())


WHOLE = Face()
