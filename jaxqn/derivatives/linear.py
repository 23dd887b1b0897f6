"""Solves with the true Hessian. A solve that fails gives NaN."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, dot, max_norm, norm, where
from jaxqn.problem.layout import Layout

Operator = Callable[[Vector], Vector]


def solve_directly(multiply: Operator, b: Vector, layout: Layout, eps: float) -> Vector:
    """Builds the matrix and factors it. It must be positive definite beyond rounding."""
    flat = layout.flattened()

    def convert(v: Vector, source: Layout, target: Layout) -> Vector:
        return v if layout.flat else target.pack(source.unpack(v, work=True))

    def column(unit: Array) -> Array:
        return convert(multiply(convert(unit, flat, layout)), layout, flat)

    # A few columns at a time, because each holds a copy of the objective's intermediates.
    chunks = -(-flat.size // 32)
    units = jnp.eye(chunks * -(-flat.size // chunks), flat.size, dtype=flat.dtype)
    matrix = lax.map(column, units, batch_size=len(units) // chunks)[: flat.size]
    scale = lax.rsqrt(jnp.diagonal(matrix))
    factor = jnp.linalg.cholesky(scale[:, None] * matrix * scale[None, :])
    solution = scale * cho_solve((factor, True), scale * convert(b, layout, flat))
    regular = jnp.min(jnp.diagonal(factor)) ** 2 > 8 * flat.size**0.5 * eps
    return _or_nan(regular, convert(solution, flat, layout), b)


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    energy: Array
    steps: Array


def solve_by_cg(multiply: Operator, b: Vector, precondition: Operator, tol: float, maxiter: int, eps: float) -> Vector:
    """Preconditioned conjugate gradients, down to a residual of tol·‖b‖."""
    size = max_norm(b)
    unit = b / size
    goal = tol * norm(unit)

    def iterate(old: _Iterate) -> _Iterate:
        z = precondition(old.residual)
        energy = dot(old.residual, z)
        direction = z + energy / old.energy * old.direction
        product = multiply(direction)
        bend = dot(direction, product)
        step = jnp.where(bend > 0, energy / bend, jnp.nan)  # no minimum without positive curvature
        return _Iterate(old.x + step * direction, old.residual - step * product, direction, energy, old.steps + 1)

    zero = vectors.full_like(b, 0)
    start = _Iterate(zero, unit, zero, jnp.full_like(size, jnp.inf), jnp.int32(0))
    end = lax.while_loop(lambda it: (norm(it.residual) > goal) & (it.steps < maxiter), iterate, start)
    # The recurrence drifts from the true residual, most of all on a singular system.
    honest = norm(unit - multiply(end.x)) <= 10 * max(tol, eps**0.5) * norm(unit)
    return _or_nan((norm(end.residual) <= goal) & honest, size * end.x, b)


def _or_nan(solved: Array, solution: Vector, b: Vector) -> Vector:
    # A zero cotangent means that the solution is not used, and must not spoil what is.
    return where(max_norm(b) == 0, 0, where(solved, solution, jnp.nan))
