"""Coordinates for the directions in which a solution may vary. All is flat, and each method works on rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.vectors import matmul
from jaxqn.linalg.basis import Basis, Normals, row_norms
from jaxqn.linalg.conjugate import Factor

_BASIS_ROUNDING = 100  # in ε, that the reflections of a basis leave in the column of a variable that cannot move


@dataclass(frozen=True)
class FreeVariables:
    """The null space of the active bounds. Its coordinates are the variables themselves."""

    free: Array

    @property
    def open(self) -> Array:
        """The coordinates that may vary."""
        return self.free

    @property
    def varies(self) -> Array:
        """The variables that those move."""
        return self.free

    @property
    def log_volume(self) -> Array | float:
        """Of the unit cube of the open coordinates."""
        return 0.0

    def lifted(self, rows: Array) -> Array:
        """From coordinates to steps of x."""
        return jnp.where(self.free[None], rows, 0)

    def lowered(self, rows: Array) -> Array:
        """From gradients to coordinates."""
        return jnp.where(self.free[None], rows, 0)

    def spread(self, factor: Factor) -> Factor:
        """A factor in these coordinates, as one in x."""
        return factor

    def padded(self, products: Array, rows: Array) -> Array:
        """A coordinate that is not open gets a curvature of 1, which keeps the matrix regular."""
        return jnp.where(self.open[None], products, rows)

    def reduced(self, multiply: Callable[[Array], Array], rows: Array) -> Array:
        """The products with a matrix in x, in coordinates: the reduced Hessian."""
        return self.padded(self.lowered(multiply(self.lifted(rows))), rows)


@dataclass(frozen=True)
class NullSpace(FreeVariables):
    """That of the active bounds and constraints. Its coordinates are the slots of a basis of the independent ones."""

    axes: Array  # a row for each: a direction that changes no active constraint, or zeros
    basis: Basis
    normals: Normals
    sizes: Array  # of the variables
    eps: float

    @classmethod
    def of(cls, jacobian: Array, active: Array, free: Array, sizes: Array, eps: float, slope_eps: float) -> "NullSpace":
        normals = Normals.of(jnp.where(free[None], jacobian, 0), jnp.diag(sizes), slope_eps)
        basis = Basis.spanning(normals, jnp.concatenate([jnp.int32(active), 2 * jnp.int32(~free)]))
        axes = jnp.where(~basis.taken[:, None] & free[None], basis.axes, 0)
        return cls(free, axes * sizes[None], basis, normals, sizes, eps)

    @property
    def open(self) -> Array:
        return ~self.basis.taken

    @property
    def varies(self) -> Array:
        return self.free & (row_norms((self.axes / self.sizes[None]).T) > _BASIS_ROUNDING * self.eps)

    @property
    def log_volume(self) -> Array:
        padded = jnp.concatenate([self.axes.T, jnp.diag((~self.open).astype(self.axes.dtype))])
        # The derivative of QR has products at the default precision. A Cholesky factor of all but I brings it in.
        triangle = jnp.linalg.qr(lax.stop_gradient(padded), mode="r")
        unit = solve_triangular(triangle.T, padded.T, lower=True)
        factors = triangle, jnp.linalg.cholesky(matmul(unit, unit.T))
        return jnp.sum(jnp.log(abs(jnp.concatenate(list(map(jnp.diagonal, factors))))))

    def lifted(self, rows: Array) -> Array:
        return matmul(rows, self.axes)

    def lowered(self, rows: Array) -> Array:
        return matmul(super().lowered(rows), self.axes.T)

    def spread(self, factor: Factor) -> Factor:
        rows = jnp.where(self.varies[None], self.lifted(factor.rows), 0)
        return factor._replace(rows=rows, units=row_norms(rows.T))

    def range_step(self, changes: Array) -> Array:
        """A step that changes the active constraints by so much."""
        changes = jnp.concatenate([changes, jnp.zeros_like(self.sizes)]) / self.normals.lengths
        return jnp.where(self.free, self.sizes * matmul(self.basis.by_slot(changes), self.basis.duals), 0)

    def multipliers(self, force: Array) -> Array:
        """Those of the constraints that add up to it, on the free variables."""
        shares = matmul(self.basis.duals, self.sizes * jnp.where(self.free, force, 0))
        return (self.basis.by_row(shares, self.normals.lengths) / self.normals.lengths)[: -len(self.sizes)]

    def following(self, jacobian: Array) -> "NullSpace":
        """The same axes, turning with this Jacobian. Two corrections give the first two derivatives."""
        axes, jacobian = self.axes, super().lowered(jacobian)
        for _ in range(2):
            axes -= jax.vmap(self.range_step)(matmul(axes, jacobian.T))
        return replace(self, axes=axes)
