"""The inverse Hessian H as a plain matrix."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import changed_if, diagonal_matrix, diagonal_of, dot, symmetric_product
from jaxqn.curvature.dense.form import DenseForm, DenseState, Scale
from jaxqn.curvature.dense.updates import Update
from jaxqn.curvature.step import Request, Step


@dataclass(frozen=True)
class InverseForm(DenseForm):
    """Stores H. An evaluation costs one product with H, and an update one in-place pass over it."""

    def accepts(self, update: Update) -> bool:
        return update.has_inverse

    def from_diagonal(self, diagonal: Array) -> Array:
        return diagonal_matrix(diagonal)

    def from_inverse(self, inverse: Array) -> Array:
        return inverse

    def variances(self, matrix: Array) -> Array:
        return diagonal_of(matrix)

    def apply(self, matrix: Array, v: Array, update: Update) -> Array:
        return symmetric_product(matrix, v)

    def advance(
        self, state: DenseState, step: Step, request: Request, diagonal: Array, update: Update, scale: Scale
    ) -> tuple[Array, Array, Array]:
        h_grad = symmetric_product(state.matrix, step.grad)
        hy = h_grad - state.h_grad if step.y_is_difference else symmetric_product(state.matrix, step.y)
        b = step.sbs / step.sy
        factor = scale(b, dot(step.y, hy) / step.sy)
        change = update.inverse(step.s, step.y, factor * hy, step.sy, b / factor)
        factor = factor * change.factor
        change = change._replace(pairs=shared(change.pairs))
        new_h_grad = factor * h_grad + sum(u * dot(v, step.grad) for u, v in change.pairs)
        learn = shared(request.learn & jnp.isfinite(dot(new_h_grad, step.grad)))

        matrix = change._replace(factor=factor).applied_if(learn, state.matrix)
        matrix = changed_if(request.restart, lambda _, entries: diagonal_matrix(entries), matrix, diagonal)
        h_grad = jnp.where(learn, new_h_grad, jnp.where(request.renew, h_grad, state.h_grad))
        h_grad = jnp.where(request.restart, diagonal * step.grad, h_grad)
        return matrix, h_grad, h_grad
