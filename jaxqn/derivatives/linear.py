"""Solves with the true Hessian. A solve that fails gives NaN."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, combine, dot, max_norm, norm, project, where
from jaxqn.derivatives.factor import Operator, measure, on_rows
from jaxqn.problem.layout import Layout


def solve_directly(
    multiply: Operator, b: Vector, hessian_at: Callable[[Vector], Operator], x: Vector, layout: Layout, eps: float
) -> Vector:
    """ZZᵀb, and one step of refinement. `multiply` is the Hessian at x."""
    flat = layout.flattened()
    rows, _, regular = measure(
        lambda x, rows: on_rows(hessian_at(layout.convert(x, flat)), layout)(rows), flat.convert(x, layout), eps
    )

    def inverse(v: Vector) -> Vector:
        return layout.convert(combine(project(rows, flat.convert(v, layout)), rows), flat)

    rough = inverse(b)
    return _or_nan(regular, rough + inverse(b - multiply(rough)), b)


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
