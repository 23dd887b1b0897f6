"""The normal distribution whose covariance is the inverse Hessian of L-BFGS, in O(n) memory for each pair."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.vectors import matmul


class Normal(NamedTuple):
    """Its root is diag(scale)·(I + Q(L − I)Qᵀ). All is flat, and draws are rows."""

    mean: Array
    scale: Array
    basis: Array  # Q
    lower: Array  # L

    @classmethod
    def of(cls, x: Array, grad: Array, diagonal: Array, s: Array, y: Array, sy: Array, u_inverse: Array) -> "Normal":
        """The pairs are rows, with zeros for empty slots. U is the upper triangle of SᵀY, and E its diagonal.

        H = (I − SU⁻ᵀYᵀ)·D·(I − YU⁻¹Sᵀ) + SU⁻ᵀEU⁻¹Sᵀ. As a sum of squares it stays definite, whatever the rounding.
        """
        scale = jnp.sqrt(diagonal)
        basis, both = jnp.linalg.qr(jnp.concatenate([s / scale[None], y * scale[None]]).T)
        steps, changes = matmul(both[:, : len(s)], u_inverse.T), both[:, len(s) :]
        root = jnp.concatenate(
            [jnp.eye(len(both), dtype=x.dtype) - matmul(steps, changes.T), steps * jnp.sqrt(sy)[None]], 1
        )
        lower = jnp.linalg.qr(root.T, mode="r").T
        pull = matmul(scale * grad, basis)
        step = scale * (scale * grad + matmul(basis, matmul(lower, matmul(pull, lower)) - pull))
        return cls(x - step, scale, basis, lower)

    def draws(self, standard: Array) -> Array:
        inside = matmul(standard, self.basis)
        return self.mean[None] + self.scale[None] * (
            standard + matmul(matmul(inside, self.lower.T) - inside, self.basis.T)
        )

    def log_density_of(self, standard: Array) -> Array:
        """At the draws that come from these standard normal ones."""
        logdet = jnp.sum(jnp.log(self.scale)) + jnp.sum(jnp.log(abs(jnp.diagonal(self.lower))))
        return -0.5 * jnp.sum(standard**2, 1) - logdet - 0.5 * len(self.mean) * math.log(2 * math.pi)

    def standardized(self, draws: Array) -> Array:
        """The inverse of `draws`."""
        scaled = (draws - self.mean[None]) / self.scale[None]
        inside = matmul(scaled, self.basis)
        return scaled + matmul(solve_triangular(self.lower, inside.T, lower=True).T - inside, self.basis.T)
