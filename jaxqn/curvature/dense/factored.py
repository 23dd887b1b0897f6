"""The inverse Hessian as a product H = ZZᵀ, which rounding cannot make indefinite.

With c = Z⁻¹s, the BFGS update of H is a change of rank one in Z:

    Z₊ = Z + s·(c/(‖c‖·√sᵀy) − Zᵀy/sᵀy)ᵀ

Z has the square root of H's condition number, so float32 holds curvatures that H would lose.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import changed_if, combine, diagonal_matrix, dot, matmul, project
from jaxqn.curvature.dense.form import DenseForm, DenseState, Scale
from jaxqn.curvature.dense.updates import Change, Update
from jaxqn.curvature.step import Request, Step


@dataclass(frozen=True)
class FactoredForm(DenseForm):
    """Stores Zᵀ, and Zᵀg in the place of H·g. It needs steps along −H·g, because they give c without a solve."""

    def from_diagonal(self, diagonal: Array) -> Array:
        return diagonal_matrix(jnp.sqrt(diagonal))

    def from_inverse(self, inverse: Array) -> Array:
        """Factors any symmetric matrix: eigenvalues that rounding has made negative become tiny."""
        scale = jnp.sqrt(abs(jnp.diagonal(inverse)))
        scale = jnp.where(scale > 0, scale, 1)
        values, axes = jnp.linalg.eigh(inverse / scale[:, None] / scale[None, :])
        return jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps))[:, None] * axes.T * scale[None, :]

    def from_factor(self, factor: Array) -> Array:
        return factor

    def to_inverse(self, matrix: Array) -> Array:
        return matmul(matrix.T, matrix)

    def variances(self, matrix: Array) -> Array:
        return jnp.sum(matrix**2, 0)

    def apply(self, matrix: Array, v: Array, update: Update) -> Array:
        return combine(project(matrix, v), matrix)

    def advance(
        self, state: DenseState, step: Step, request: Request, diagonal: Array, update: Update, scale: Scale
    ) -> tuple[Array, Array, Array]:
        z_grad = project(state.matrix, step.grad)
        zy = z_grad - state.h_grad if step.y_is_difference else project(state.matrix, step.y)
        c = -step.length * state.h_grad
        cc = dot(c, c)
        root = jnp.sqrt(scale(cc / step.sy, dot(zy, zy) / step.sy))
        v = c / (jnp.sqrt(cc) * jnp.sqrt(step.sy)) - root / step.sy * zy
        new_z_grad = root * z_grad + dot(step.s, step.grad) * v
        learn = request.learn & jnp.isfinite(dot(new_z_grad, new_z_grad))

        matrix = Change(root, ((v, step.s),)).applied_if(learn, state.matrix)
        matrix = changed_if(request.restart, lambda _, roots: diagonal_matrix(roots), matrix, jnp.sqrt(diagonal))
        z_grad = jnp.where(learn, new_z_grad, jnp.where(request.renew, z_grad, state.h_grad))
        z_grad = jnp.where(request.restart, jnp.sqrt(diagonal) * step.grad, z_grad)
        return matrix, z_grad, combine(z_grad, matrix)
