"""A solution with the rows that hold it, and the directions along those. Errors and derivatives start from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, matmul
from jaxqn.constrained.basis import Basis, Normals
from jaxqn.constrained.functions import Functions, Operator, Params
from jaxqn.derivatives.factor import Conjugated, measure, on_rows
from jaxqn.iteration.box_step import Box
from jaxqn.problem.objective import Point


class Optimum(NamedTuple):
    point: Point
    values: Vector  # of the constraints
    unmet: Vector  # those that are violated by more than the tolerance
    multipliers: Vector
    on_limits: Vector  # −1 where the lower limit holds a constraint, +1 where the upper one does, else 0
    on_bounds: Vector  # likewise for the variables
    sizes: Vector  # of the variables


def sides_of(allowed: Box, multipliers: Vector, held: Vector) -> Vector:
    """An equality is always held. It follows the limit that its multiplier presses on."""

    def side(lower: Array, upper: Array, multiplier: Array, held: Array) -> Array:
        return jnp.where(lower == upper, jnp.where(multiplier < 0, 1, -jnp.ones_like(held)), held)

    return blockwise(side, *allowed, multipliers, held)


class Tangent(NamedTuple):
    """The rows that hold, factored. Those that depend on others are left out. All is flat."""

    basis: Basis
    normals: Normals
    sizes: Array
    free: Array  # the variables that no bound holds

    @classmethod
    def of(cls, functions: Functions, params: Params, x: Vector, optimum: Optimum) -> "Tangent":
        layout, rows = functions.layout, functions.constraints.rows
        x, on_bounds, sizes = (layout.flattened().convert(v, layout) for v in (x, optimum.on_bounds, optimum.sizes))
        jacobian = functions.constraints.with_jacobian(x, params.of_constraints)[1]
        eps = functions.eps ** (2 / 3) if functions.by_differences else functions.eps
        normals = Normals.of(jnp.where(on_bounds[None] == 0, jacobian, 0), jnp.diag(sizes), eps)
        priority = jnp.concatenate([abs(rows.flattened().convert(optimum.on_limits, rows)), 2 * abs(on_bounds)])
        return cls(Basis.spanning(normals, priority), normals, sizes, on_bounds == 0)

    @property
    def along(self) -> Array:
        """A row for each slot: a direction that changes no row that holds, or zeros."""
        return jnp.where(~self.basis.taken[:, None] & self.free[None], self.basis.axes * self.sizes[None], 0)

    def reaching(self, changes: Array) -> Array:
        """A step that changes the constraints that hold by so much."""
        changes = jnp.concatenate([changes, jnp.zeros_like(self.sizes)]) / self.normals.lengths
        return jnp.where(self.free, self.sizes * matmul(self.basis.by_slot(changes), self.basis.duals), 0)

    def balancing(self, force: Array) -> Array:
        """The multipliers of the constraints that add up to it, on the free variables."""
        shares = matmul(self.basis.duals, self.sizes * jnp.where(self.free, force, 0))
        return (self.basis.by_row(shares, self.normals.lengths) / self.normals.lengths)[: -len(self.sizes)]

    def reduced(self, multiply: Operator, rows: Array, along: Array) -> Array:
        """Products in the coordinates of the slots. A taken slot gets a curvature of 1, which keeps them regular."""
        return jnp.where(self.basis.taken[None], rows, matmul(multiply(matmul(rows, along)), along.T))

    def conjugated(
        self, functions: Functions, params: Params, x: Vector, multipliers: Vector, ridge: float
    ) -> Conjugated:
        """The factor of the Lagrangian's inverse Hessian, in the coordinates of the slots."""
        layout, flat = functions.layout, functions.layout.flattened()
        centre = flat.convert(x, layout)

        def products(near: Array, rows: Array) -> Array:
            hessian = functions.hessian(layout.convert(jnp.where(self.free, near, centre), flat), params, multipliers)
            return self.reduced(
                lambda rows: self.on_free(on_rows(hessian, layout)(rows) + ridge * rows), rows, self.along
            )

        return measure(products, centre, functions.eps)

    def on_free(self, rows: Array) -> Array:
        return jnp.where(self.free[None], rows, 0)
