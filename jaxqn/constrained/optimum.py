"""A solution with the rows that hold it, and the directions along those. Errors and derivatives start from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.vectors import Vector, blockwise, matmul
from jaxqn.constrained.basis import Basis, Normals, row_norms
from jaxqn.constrained.functions import Functions, Params, precision_of_slopes
from jaxqn.derivatives.factor import Conjugated, measure, on_rows
from jaxqn.derivatives.frame import Frame
from jaxqn.iteration.box_step import Box
from jaxqn.problem.objective import Point


class Optimum(NamedTuple):
    point: Point
    values: Vector  # of the constraints
    unmet: Vector  # those that are violated by more than the tolerance
    multipliers: Vector
    on_limits: Vector  # −1 where the lower limit holds a constraint, +1 where the upper one does, else 0
    on_bounds: Vector  # likewise for the variables
    resting: Vector  # the variables that lie on a bound, whether it holds them or not
    sizes: Vector  # of the variables
    solved: Array
    undetermined: Vector  # the variables along which the last check found f level


def room_left(allowed: Box, values: Vector, sides: Vector) -> Vector:
    """How far each value lies inside the limit on its side; 0 where it has no side, or no inside."""

    def room(value: Array, lower: Array, upper: Array, side: Array) -> Array:
        return jnp.where((side == 0) | (lower == upper), 0, jnp.where(side < 0, value - lower, upper - value))

    return blockwise(room, values, *allowed, sides)


def resting_on(box: Box, x: Vector, sides: Vector, grain: Vector) -> Vector:
    def rests(x: Array, lower: Array, upper: Array, side: Array, grain: Array) -> Array:
        return (side != 0) | (jnp.minimum(x - lower, upper - x) <= grain)

    return blockwise(rests, x, *box, sides, grain)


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
        eps = precision_of_slopes(functions.eps, functions.by_differences)
        normals = Normals.of(jnp.where(on_bounds[None] == 0, jacobian, 0), jnp.diag(sizes), eps)
        priority = jnp.concatenate([abs(rows.flattened().convert(optimum.on_limits, rows)), 2 * abs(on_bounds)])
        return cls(Basis.spanning(normals, priority), normals, sizes, on_bounds == 0)

    def reaching(self, changes: Array) -> Array:
        """A step that changes the constraints that hold by so much."""
        changes = jnp.concatenate([changes, jnp.zeros_like(self.sizes)]) / self.normals.lengths
        return jnp.where(self.free, self.sizes * matmul(self.basis.by_slot(changes), self.basis.duals), 0)

    def balancing(self, force: Array) -> Array:
        """The multipliers of the constraints that add up to it, on the free variables."""
        shares = matmul(self.basis.duals, self.sizes * jnp.where(self.free, force, 0))
        return (self.basis.by_row(shares, self.normals.lengths) / self.normals.lengths)[: -len(self.sizes)]


@dataclass(frozen=True)
class Along(Frame):
    """The coordinates are the slots of a tangent's basis."""

    axes: Array  # a row for each: a direction that changes no row that holds, or zeros
    tangent: Tangent
    functions: Functions

    @classmethod
    def of(cls, functions: Functions, tangent: Tangent) -> "Along":
        axes = jnp.where(~tangent.basis.taken[:, None] & tangent.free[None], tangent.basis.axes, 0)
        return cls(tangent.free, axes * tangent.sizes[None], tangent, functions)

    @property
    def open(self) -> Array:
        return ~self.tangent.basis.taken

    @property
    def varies(self) -> Array:
        """A variable that the constraints fix has only the rounding of the basis in its column."""
        return self.free & (row_norms((self.axes / self.tangent.sizes[None]).T) > 100 * self.functions.eps)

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

    def spread(self, measured: Conjugated) -> Conjugated:
        rows = jnp.where(self.varies[None], self.lifted(measured.rows), 0)
        return measured._replace(rows=rows, units=row_norms(rows.T))

    def following(self, x: Vector, params: tuple[Params, Vector]) -> "Along":
        """The axes turn with the Jacobian. Two corrections give the first two derivatives."""
        layout, axes = self.functions.layout, self.axes
        x = layout.flattened().convert(x, layout)
        jacobian = super().lowered(self.functions.constraints.with_jacobian(x, params[0].of_constraints)[1])
        for _ in range(2):
            axes -= jax.vmap(self.tangent.reaching)(matmul(axes, jacobian.T))
        return replace(self, axes=axes)

    def conjugated(self, params: Params, x: Vector, multipliers: Vector, ridge: float) -> Conjugated:
        """The factor of the Lagrangian's inverse Hessian."""
        functions, layout, flat = self.functions, self.functions.layout, self.functions.layout.flattened()
        centre = flat.convert(x, layout)

        def products(near: Array, rows: Array) -> Array:
            hessian = functions.hessian(layout.convert(jnp.where(self.free, near, centre), flat), params, multipliers)
            return self.reduced(lambda rows: on_rows(hessian, layout)(rows) + ridge * rows, rows)

        return measure(products, centre, functions.eps)
