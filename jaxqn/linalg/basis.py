"""An orthogonal factorization of the active rows, which takes in or lets go of one row by one reflection."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.loops import only_when
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import dot, matmul, row

_MANY_ROWS = 20  # for each variable. Beyond, dependent rows are passed over all at once, or that would cost O(m²).


class Normals(NamedTuple):
    """The gradients of the constraints and then of the bounds, in the coordinates u of a step u·Z."""

    rows: Array  # of length 1, so that the units of a constraint do not matter
    lengths: Array  # that they had
    errors: Array  # that rounding has left in them

    @classmethod
    def of(cls, jacobian: Array, factor: Array, eps: float) -> "Normals":
        rows, spans = jnp.concatenate([matmul(jacobian, factor.T), factor.T]), row_norms(factor.T)
        lengths = row_norms(rows)
        lengths = jnp.where(lengths > 0, lengths, 1)
        uncancelled = jnp.concatenate([row_norms(jacobian * spans[None]), spans])
        return cls(rows / lengths[:, None], lengths, 12 * eps * (1 + uncancelled / lengths))


def row_norms(rows: Array) -> Array:
    """Safe from overflow in raw units."""
    peaks = jnp.max(abs(rows), 1)
    return peaks * jnp.sqrt(jnp.sum((rows / jnp.where(peaks > 0, peaks, 1)[:, None]) ** 2, 1))


class Basis(NamedTuple):
    """There is a slot for each variable. The axes of the taken slots span their normals, and the others the rest."""

    axes: Array
    duals: Array  # each has a product of 1 with its slot's normal, and of 0 with those of the others
    owners: Array  # the row in each slot, or −1

    @classmethod
    def spanning(cls, normals: Normals, priority: Array) -> "Basis":
        """Takes in the rows of positive priority, the highest first, and passes over those that depend on others."""

        def take(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
            basis, left = carry
            index = jnp.argmax(left).astype(jnp.int32)
            split = basis.split(normals, index)
            left = jnp.where(_count(left) == index, 0, left)
            if len(left) > _MANY_ROWS * len(eye):
                left = only_when(~split.is_new, lambda left: jnp.where(basis.spans(normals), 0, left), left)
            return basis.changed(split, index, split.is_new), left

        eye = jnp.eye(normals.rows.shape[1], dtype=normals.rows.dtype)
        start = cls(eye, jnp.zeros_like(eye), jnp.full(len(eye), -1, jnp.int32)), priority
        return lax.while_loop(lambda carry: (carry[1] > 0).any(), take, vary_like(start, (normals, priority)))[0]

    @property
    def taken(self) -> Array:
        return self.owners >= 0

    def by_slot(self, values: Array) -> Array:
        return jnp.where(self.taken, values[jnp.maximum(self.owners, 0)], jnp.zeros((), values.dtype))

    def by_row(self, values: Array, like: Array) -> Array:
        owned = self.owners[:, None] == _count(like)[None, :]
        return jnp.sum(jnp.where(owned, values[:, None], 0), 0, dtype=values.dtype)

    def holds(self, like: Array) -> Array:
        return (self.owners[:, None] == _count(like)[None, :]).any(0)

    def spans(self, normals: Normals) -> Array:
        """For each row, whether it plainly depends on the active ones."""
        return row_norms(jnp.where(self.taken[None], 0, matmul(normals.rows, self.axes.T))) <= normals.errors

    def along(self, v: Array) -> Array:
        """The part of v that changes none of the rows."""
        return matmul(jnp.where(self.taken, 0, matmul(self.axes, v)), self.axes)

    def split(self, normals: Normals, index: Array) -> "Split":
        v = row(normals.rows, index)
        coordinates, shares = matmul(self.axes, v), matmul(self.duals, v)
        rest = jnp.where(self.taken, 0, coordinates)
        error = row(normals.errors, index) + dot(abs(shares), self.by_slot(normals.errors))
        return Split(coordinates, shares, dot(rest, rest), error)

    def changed(self, split: "Split", index: Array, enabled: Array, leaving: Array | None = None) -> "Basis":
        """Takes in the row that was split. If a slot is `leaving`, it lets go of that instead."""
        coordinates, shares, within = split.coordinates, split.shares, ~self.taken
        chosen = _count(shares) == jnp.argmax(jnp.where(within, abs(coordinates), -1)).astype(jnp.int32)
        if leaving is not None:
            drops, dual = leaving.any(), matmul(leaving.astype(shares.dtype), self.duals)
            coordinates = jnp.where(drops, matmul(self.axes, dual), coordinates)
            shares = jnp.where(drops, matmul(self.duals, dual), shares)
            within, chosen, index = within ^ drops, jnp.where(drops, leaving, chosen), jnp.where(drops, -1, index)
        chosen &= enabled
        part = jnp.where(within & enabled, coordinates, 0)
        length = jnp.where(enabled, jnp.sqrt(dot(part, part)), 1)
        unit = part / length
        pivot, dual = jnp.sum(jnp.where(chosen, unit, 0)), matmul(unit, self.axes) / length
        mirror = unit + jnp.where(chosen, jnp.where(pivot < 0, -1, jnp.ones_like(unit)), 0)
        axes = self.axes - jnp.outer(mirror / (1 + abs(pivot)), matmul(mirror, self.axes))
        duals = jnp.where(chosen[:, None], jnp.where(index < 0, 0, dual)[None], self.duals - jnp.outer(shares, dual))
        return Basis(axes, duals, jnp.where(chosen, index, self.owners))


class Split(NamedTuple):
    """A normal, as a combination of the active ones and a rest."""

    coordinates: Array  # along the axes
    shares: Array  # of each slot's normal
    rest: Array  # its squared length
    error: Array  # in that length

    @property
    def is_new(self) -> Array:
        return self.rest > self.error**2


def _count(like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.int32)
