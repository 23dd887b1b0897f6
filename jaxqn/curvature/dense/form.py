"""What the ways of storing a full matrix have in common."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree, matmul, select
from jaxqn.curvature.dense.updates import BFGSUpdate, Update
from jaxqn.curvature.step import Request, Step

Scale = Callable[[Array, Array], Array]  # (b, h) -> the factor on H before the update


class DenseState(NamedTuple):
    matrix: PyTree
    h_grad: Array  # H times the current gradient
    updates: Array  # since the last restart


class DenseForm:
    """Base class of the dense forms."""

    def accepts(self, update: Update) -> bool:
        return isinstance(update, BFGSUpdate)

    def from_diagonal(self, diagonal: Array) -> PyTree:
        """Stores H = diag(diagonal)."""
        raise NotImplementedError

    def from_inverse(self, inverse: Array) -> PyTree:
        """Stores H = inverse."""
        raise NotImplementedError

    def from_factor(self, factor: Array) -> PyTree:
        """Stores H = factorᵀ·factor."""
        return self.from_inverse(matmul(factor.T, factor))

    def variances(self, matrix: PyTree) -> Array:
        """Roughly the diagonal of H."""
        raise NotImplementedError

    def apply(self, matrix: PyTree, v: Array, update: Update) -> Array:
        """Returns H·v."""
        raise NotImplementedError

    def updated(self, matrix: PyTree, step: Step, update: Update, scale: Scale) -> PyTree:
        raise NotImplementedError

    def advance(
        self, state: DenseState, step: Step, request: Request, diagonal: Array, update: Update, scale: Scale
    ) -> tuple[PyTree, Array, Array]:
        """Returns the new matrix, what to keep as `h_grad`, and H·g. A restart goes to H = diag(diagonal)."""

        def renew(matrix: PyTree) -> tuple[PyTree, Array]:
            matrix = lax.cond(request.learn, lambda m: self.updated(m, step, update, scale), lambda m: m, matrix)
            matrix = select(request.restart, self.from_diagonal(diagonal), matrix)
            return matrix, self.apply(matrix, step.grad, update)

        matrix, h_grad = lax.cond(request.renew, renew, lambda matrix: (matrix, state.h_grad), state.matrix)
        return matrix, h_grad, h_grad


def sum_after(a: Array) -> Array:
    """Σ_{i>j} aᵢ along the first axis, by shifting: subtracting aⱼ from a sum would cancel."""
    return jnp.concatenate([lax.cumsum(a[1:], reverse=True), jnp.zeros_like(a[:1])])


def sum_before(a: Array) -> Array:
    """Σ_{i<j} aᵢ along the first axis."""
    return jnp.concatenate([jnp.zeros_like(a[:1]), lax.cumsum(a[:-1])])
