"""The Hessian approximation B as a plain matrix."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve

from jaxqn.arrays.vectors import all_finite, diagonal_matrix, dot, project
from jaxqn.curvature.dense.form import DenseForm, Scale
from jaxqn.curvature.dense.updates import Update
from jaxqn.curvature.step import Step


@dataclass(frozen=True)
class HessianForm(DenseForm):
    """Stores B and solves B·p = −g, in O(n³): by Cholesky, or by LU if B may be indefinite."""

    def accepts(self, update: Update) -> bool:
        return update.has_hessian

    def from_diagonal(self, diagonal: Array) -> Array:
        return diagonal_matrix(1 / diagonal)

    def from_inverse(self, inverse: Array) -> Array:
        return jnp.linalg.inv(inverse)

    def variances(self, matrix: Array) -> Array:
        return 1 / jnp.diagonal(matrix)

    def apply(self, matrix: Array, v: Array, update: Update) -> Array:
        return solve(matrix, v, assume_a="pos" if update.keeps_definite else "gen")

    def updated(self, matrix: Array, step: Step, update: Update, scale: Scale) -> Array:
        bs = project(matrix, step.s)
        # The compiler drops this solve unless the scaling looks at h.
        factor = scale(dot(step.s, bs) / step.sy, dot(step.y, self.apply(matrix, step.y, update)) / step.sy)
        change = update.hessian(step.s, step.y, bs / factor, step.sy)
        new = change.factor / factor * matrix + sum(jnp.outer(u, v) for u, v in change.pairs)
        return jnp.where(all_finite(change.pairs), new, matrix)
