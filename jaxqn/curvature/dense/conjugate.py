"""A factor Z of H = ZZᵀ with conjugate columns (Powell 1987; bfgsZ of Gill & Runnoe 2022)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import all_finite, combine, diagonal_matrix, dot, project, select
from jaxqn.curvature.dense.form import DenseForm, Scale
from jaxqn.curvature.dense.updates import Update
from jaxqn.curvature.step import Step


class Factor(NamedTuple):
    columns: Array  # Zᵀ, so that each column of Z lies together in memory
    shortest: Array  # the least length that the first column has had


@dataclass(frozen=True)
class ConjugateForm(DenseForm):
    """Stores Z. An update turns Z until its first column is parallel to s, in O(n²).

    Attributes:
        autoscale: Stretch every column that is shorter than the shortest first column so far.
    """

    autoscale: bool = True

    def from_diagonal(self, diagonal: Array) -> Factor:
        return Factor(diagonal_matrix(jnp.sqrt(diagonal)), jnp.full((), jnp.inf, diagonal.dtype))

    def from_inverse(self, inverse: Array) -> Factor:
        return Factor(jnp.linalg.cholesky(inverse, upper=True), jnp.full((), jnp.inf, inverse.dtype))

    def variances(self, matrix: Factor) -> Array:
        return jnp.sum(matrix.columns**2, 0)

    def apply(self, matrix: Factor, v: Array, update: Update) -> Array:
        return combine(project(matrix.columns, v), matrix.columns)

    def updated(self, matrix: Factor, step: Step, update: Update, scale: Scale) -> Factor:
        z = matrix.columns
        c = project(z, step.bs)  # Z⁻¹s
        if step.on_model is not True:
            c = lax.cond(step.on_model, lambda: c, lambda: jnp.linalg.solve(z.T, step.s))
        zy = project(z, step.y)
        z = jnp.sqrt(scale(dot(c, c) / step.sy, dot(zy, zy) / step.sy)) * turn_columns(z, c)
        z = z - jnp.outer(project(z, step.y) / step.sy, step.s)
        z = z.at[0].set(step.s / jnp.sqrt(step.sy))
        shortest = matrix.shortest
        if self.autoscale:
            lengths = jnp.linalg.norm(z, axis=1)
            shortest = jnp.minimum(shortest, lengths[0])
            z *= jnp.where(lengths > 0, jnp.maximum(1, shortest / lengths), 1)[:, None]
        return select(all_finite(z), Factor(z, shortest), matrix)


def turn_columns(columns: Array, c: Array) -> Array:
    """modZ: returns (ZΩ)ᵀ for an orthogonal Ω that makes the first column parallel to Z·c."""
    c = c / jnp.max(abs(c))
    c = jnp.where(abs(c) < jnp.finfo(c.dtype).eps ** 2, 0, c)  # their squares could underflow
    tails = jnp.sqrt(lax.cumsum(c * c, reverse=True))
    safe = jnp.where(tails > 0, tails, 1)
    index = jnp.arange(c.size)
    # Column i mixes the running sum with column i − 1. The first is the whole sum.
    of_sum = jnp.where(index > 0, jnp.roll(c / safe, 1), 1) / safe
    of_previous = jnp.where(index > 0, -tails / jnp.roll(safe, 1), 0)

    def upward(running: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        z_i, c_i, i = row
        running += c_i * z_i
        turned = of_sum[i] * running + of_previous[i] * columns[jnp.maximum(i - 1, 0)]
        return running, jnp.where(tails[i] > 0, turned, z_i)

    return lax.scan(upward, jnp.zeros_like(c), (columns, c, index), reverse=True)[1]
