"""The KKT system of a large problem, by a Cholesky factor that needs no pivoting.

    (W + S)·p − Jᵀq = b₁        J·p + E·q = b₂

for diagonal S and E. If each row gives way a little more than E says, q drops out and leaves W + S + JᵀΓJ. That is
definite exactly if the curvature along the rows is positive. Its factor preconditions the true system.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.probes import scattered
from jaxqn.arrays.vectors import quotient
from jaxqn.linalg import cholesky, iterative
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.matrices import Matrix, Rows, squared
from jaxqn.linalg.operators import Jacobian, Operator

# A row is so many times stiffer than W: a power of ε, and at most. Rounding then takes the rest of the digits.
# In float32 no one power serves: a long trajectory needs the first, and the soft modes of a long chain the second.
_STIFF, _GENTLE, _MOST_STIFFNESS = -0.75, -0.6, 1e8
_LANCZOS_STEPS = 50


class Derivatives(NamedTuple):
    """As products, and as measured."""

    hessian: Operator
    jacobian: Jacobian
    matrix: Matrix
    rows: Rows
    is_true: Array  # their patterns


@dataclass(frozen=True, eq=False)
class Condensed:
    derivatives: Derivatives
    scale: Array  # 1/√(W + S) of each variable, or 0 if it is fixed
    row_scale: Array  # likewise for q, which stays 0 where this is
    softness: Array  # E
    stiffness: Array  # Γ
    matrix: Matrix
    long: Array | None
    eps: float

    @classmethod
    def of(
        cls, derivatives: Derivatives, added: Array, free: Array, active: Array, softness: Array, eps: float,
        is_gentle: Array | bool = False,
    ) -> "Condensed":  # fmt: skip
        """`added` is S, with a typical curvature for the variables that have none."""
        scale = jnp.where(free, 1 / jnp.sqrt(abs(derivatives.matrix.diagonal) + added), 0)
        softness, yields = jnp.where(active, softness, 0), squared(derivatives.rows).push(scale**2)
        ones = active.astype(scale.dtype)
        ratio = jnp.minimum(jnp.where(is_gentle, eps**_GENTLE, eps**_STIFF), _MOST_STIFFNESS)
        stiffness = quotient(ones, softness + yields / ratio)
        gram, long = derivatives.rows.gram(stiffness)
        row_scale = quotient(ones, jnp.sqrt(softness + yields))
        return cls(derivatives, scale, row_scale, softness, stiffness, derivatives.matrix + gram, long, eps)

    def factor(self, added: Array) -> Cholesky:
        """For S = `added`."""
        scale = cholesky.equilibrating(self.matrix, self.scale, quotient(jnp.ones_like(added), self.scale**2))
        return Cholesky.of(self.matrix, scale, cholesky.ROUNDING * self.eps + scale**2 * added, self.long)

    def solve(
        self, factor: Cholesky, added: Array, b: tuple[Array, Array], tol: float, maxiter: int
    ) -> tuple[Array, Array, Array]:
        """Returns p and q, and the share of b that they leave."""
        true, rows, size = self.derivatives, self.derivatives.rows, len(self.scale)
        weights = jnp.concatenate([self.scale, self.row_scale])

        def multiply(z: Array) -> Array:
            p, q = jnp.split(z, [size])
            parts = true.hessian(p) + added * p - true.jacobian.pull(q), true.jacobian.push(p) + self.softness * q
            return jnp.where(weights > 0, weights * jnp.concatenate(parts), 0)

        def precondition(residual: Array) -> Array:
            first, second = jnp.split(quotient(residual, weights), [size])
            p = factor.solve(first + rows.pull(self.stiffness * second))
            return jnp.concatenate([p, self.stiffness * (second - rows.push(p))])

        goal = jnp.where(weights > 0, weights * jnp.concatenate(b), 0)
        z, left = iterative.conjugate_residuals(multiply, goal, precondition, tol, maxiter)
        return z[:size], z[size:], left

    def has_negative_curvature(self, factor: Cholesky, added: Array, due: Array) -> Array:
        """By true products, for a factor that a wrong pattern may have spoiled."""
        true, free = self.derivatives, self.scale > 0

        def multiply(p: Array) -> Array:
            product = true.hessian(p) + added * p + true.jacobian.pull(self.stiffness * true.jacobian.push(p))
            return jnp.where(free, product + cholesky.ROUNDING * self.eps * p / factor.scale**2, 0)

        b = jnp.where(due & free, scattered(self.scale, 3) / self.scale, 0)
        return iterative.meets_negative_curvature(multiply, b, factor.solve, self.eps**0.5, _LANCZOS_STEPS)
