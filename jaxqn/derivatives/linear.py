"""Solves with the true Hessian. A solve that fails gives NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.tangents import is_inexact
from jaxqn.arrays.vectors import PyTree, Vector, blockwise, combine, dot, max_norm, norm, project, where
from jaxqn.check.face import Face
from jaxqn.derivatives.factor import Operator, measure, on_rows
from jaxqn.problem.layout import Layout


def solve_directly(
    multiply: Operator, b: Vector, hessian_at: Callable[[Vector], Operator], x: Vector, layout: Layout, face: Face,
    eps: float,
) -> Vector:  # fmt: skip
    """ZZᵀb, and one step of refinement. `multiply` is the Hessian at x, and the identity off the `face`."""

    def products(near: Array, rows: Array) -> Array:
        return on_rows(hessian_at(where(on_face, face.put(near, layout), x)), layout, face)(rows)

    def inverse(v: Vector) -> Vector:
        return where(on_face, face.put(combine(project(rows, face.take(v, layout)), rows), layout), v)

    on_face = blockwise(lambda one: one > 0, face.put(face.take(vectors.full_like(x, 1), layout), layout))
    rows, _, _, regular = measure(products, face.take(x, layout), eps)
    rough = inverse(b)
    return or_nan(regular, rough + inverse(b - multiply(rough)), b)


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    energy: Array
    steps: Array


def solve_by_cg(
    multiply: Operator, b: Vector, precondition: Operator, tol: float, maxiter: int, eps: float, truncate: bool
) -> Vector:
    """Preconditioned conjugate gradients, down to a residual of tol·‖b‖. With `truncate`, any iterate will do."""
    size = max_norm(b)
    unit = b / size
    goal = tol * norm(unit)

    def iterate(old: _Iterate) -> _Iterate:
        z = precondition(old.residual)
        energy = dot(old.residual, z)
        direction = z + energy / old.energy * old.direction
        product = multiply(direction)
        curvature = dot(direction, product)
        ends = curvature <= 0  # there is no minimum along it
        step, steps = jnp.where(ends, 0, energy / curvature), jnp.where(ends, maxiter, old.steps + 1)
        return _Iterate(old.x + step * direction, old.residual - step * product, direction, energy, steps)

    zero = vectors.full_like(b, 0)
    start = _Iterate(zero, unit, zero, jnp.full_like(size, jnp.inf), jnp.int32(0))
    end = lax.while_loop(lambda it: (norm(it.residual) > goal) & (it.steps < maxiter), iterate, start)
    if truncate:
        return or_nan(vectors.all_finite(end.x), size * end.x, b)
    # The recurrence drifts from the true residual, most of all on a singular system.
    honest = norm(unit - multiply(end.x)) <= 10 * max(tol, eps**0.5) * norm(unit)
    return or_nan((norm(end.residual) <= goal) & honest, size * end.x, b)


def or_nan(solved: Array, solution: Vector, b: Vector) -> Vector:
    # A zero cotangent means that the solution is not used, and must not spoil what is.
    return where(max_norm(b) == 0, 0, where(solved, solution, jnp.nan))


def undefined_unless(defined: Array, tangent: PyTree, cause: Array) -> PyTree:
    """Makes a tangent NaN. In reverse mode a NaN flows into `cause`, but only if the output is used.

    A factor of NaN would not do: it turns a cotangent of zero into NaN too.
    """
    leaves, treedef = jax.tree.flatten(tangent)
    cause = jnp.where(defined, 0, cause)

    def backward(_: Any, cotangents: list[Array]) -> list[Array]:
        return [jnp.where(defined | (part == 0), part, jnp.nan) for part in cotangents]

    def forward(_: Any, parts: list[Array]) -> list[Array]:
        return [jnp.where(defined, part, jnp.nan) for part in parts]

    zeros = [jnp.zeros_like(leaf) + cause.astype(leaf.dtype) for leaf in leaves if is_inexact(leaf)]
    marks = iter(lax.custom_linear_solve(lambda parts: parts, zeros, forward, backward) if zeros else ())
    return jax.tree.unflatten(treedef, [leaf + next(marks) if is_inexact(leaf) else leaf for leaf in leaves])
