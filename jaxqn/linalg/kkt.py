"""The KKT system of the active constraints, in z = (x, λ). Without constraints it is the Hessian alone.

    ⎡ H  −Jᵀ⎤
    ⎣−J   0 ⎦

A variable on a bound, and the multiplier of an inactive constraint, are `fixed`: their rows are those of the identity.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, where
from jaxqn.linalg import conjugate, iterative
from jaxqn.linalg.iterative import Solution
from jaxqn.linalg.null_space import FreeVariables, NullSpace
from jaxqn.linalg.operators import Jacobian, Operator, over_rows

_PASSES = 2  # of a direct solve: the second is one step of iterative refinement
_RIDGE = 10  # in ε. Dependent rows contradict each other by rounding, which this absorbs.


class Flattening(Protocol):
    """Between z and flat arrays. The first may cover only some variables, if all others are fixed."""

    def split(self, z: Vector) -> tuple[Array, Array | None]: ...
    def joined(self, x: Array, multipliers: Array | None = None) -> Vector: ...


class KKT(NamedTuple):
    whole: Operator  # the matrix with nothing fixed
    fixed: Vector

    def multiply(self, z: Vector) -> Vector:
        return where(self.fixed, z, self.whole(where(self.fixed, 0, z)))

    def solve_directly(
        self, b: Vector, flat: Flattening, space: FreeVariables, hessian_at: Callable[[Array], Operator], x: Array,
        eps: float,
    ) -> Solution:  # fmt: skip
        """The null-space method (Nocedal & Wright, §16.2). `hessian_at` takes and gives flat arrays, as x is."""

        def reduced(near: Array, rows: Array) -> Array:
            hessian = hessian_at(jnp.where(space.free, near, x))
            return space.reduced(lambda rows: over_rows(hessian, rows), rows)

        factor, regular = conjugate.confirmed(reduced, x, eps)
        factor = factor._replace(rows=space.lifted(factor.rows))

        def one_pass(_: Array, z: Vector) -> Vector:
            def residual() -> tuple[Array, Array]:
                return flat.split(b - self.multiply(z))  # type: ignore[return-value]

            if isinstance(space, NullSpace):
                z += flat.joined(space.range_step(-residual()[1]))
            z += flat.joined(factor.solve(jnp.where(space.free, residual()[0], 0)))
            if isinstance(space, NullSpace):
                z += flat.joined(jnp.zeros_like(x), space.multipliers(-residual()[0]))
            return z

        return Solution.of(lax.fori_loop(0, _PASSES, one_pass, where(self.fixed, b, 0)), regular)


class ActiveRows(NamedTuple):
    """The system with H = S⁻², by its Schur complement JS²Jᵀ. It gives shortest steps and least-squares multipliers."""

    jacobian: Jacobian
    scale: Vector  # S: the size of each variable, or 0 on a bound
    active: Vector
    spans: Vector  # about the norm of each row of JS
    eps: float

    def weights(self, changes: Vector, accuracy: Array | float) -> Vector:
        """The w with JS²Jᵀw = changes."""
        rows = blockwise(lambda active, span: jnp.where(active & (span > 0), 1 / span, 0), self.active, self.spans)

        def schur(w: Vector) -> Vector:
            ridge = where(self.active, _RIDGE * self.eps * w * self.spans * self.spans, 0)
            return self.jacobian.push(self.step(w)) + ridge

        rank = jax.core.min_dim(vectors.size(changes), vectors.size(self.scale))
        return iterative.solve(schur, changes, iterative.Indefinite(rows), accuracy, 200 + 4 * rank, self.eps).x

    def step(self, weights: Vector) -> Vector:
        """The shortest that makes the changes which gave these weights."""
        return self.scale * (self.scale * self.jacobian.pull(weights))

    def multipliers(self, force: Vector, accuracy: Array | float) -> Vector:
        """The least that come nearest to adding up to it."""
        return self.weights(self.jacobian.push(self.scale * (self.scale * force)), accuracy)
