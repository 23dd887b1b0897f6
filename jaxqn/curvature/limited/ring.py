"""A ring of the newest pairs (s, y). A pair stays in its slot; only the marks move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Rows, Vector


class Ring(NamedTuple):
    s: Rows
    y: Rows
    sy: Array
    head: Array  # the slot for the next pair
    stored: Array

    @classmethod
    def empty(cls, memory: int, x: Vector) -> "Ring":
        s, y = vectors.zero_rows_twice(memory, x)
        return cls(s, y, jnp.zeros(memory, vectors.dtype(x)), jnp.int32(0), jnp.int32(0))

    def slot(self, age: Array | int) -> Array:
        """Where the pair of this age is; the newest has age 0."""
        position = self.head - 1 - age
        return jnp.where(position < 0, position + len(self.sy), position)

    @property
    def ages(self) -> Array:
        return self.slot(jnp.arange(len(self.sy), dtype=jnp.int32))  # the map is its own inverse

    @property
    def live(self) -> Array:
        return self.ages < self.stored

    def pair(self, age: Array | int) -> tuple[Vector, Vector, Array]:
        slot = self.slot(age)
        return vectors.row(self.s, slot), vectors.row(self.y, slot), vectors.row(self.sy, slot)

    def append(self, s: Vector, y: Vector, sy: Array, enabled: Array) -> "Ring":
        """Stores a pair, over the oldest if the ring is full."""
        memory, head = len(self.sy), self.head + jnp.int32(enabled)
        s, y, sy = vectors.set_row((self.s, self.y, self.sy), self.head, (s, y, sy), enabled)
        return Ring(
            s,
            y,
            sy,
            jnp.where(head == memory, 0, head),
            jnp.minimum(self.stored + jnp.int32(enabled), memory),
        )

    def drop_newest(self, count: Array) -> "Ring":
        count = jnp.minimum(count, self.stored)
        return self._replace(head=(self.head - count) % len(self.sy), stored=self.stored - count)

    def keep_newest(self, count: Array | int) -> "Ring":
        return self._replace(stored=jnp.minimum(self.stored, count))
