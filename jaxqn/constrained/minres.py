"""Symmetric systems through products alone. They may be indefinite, and singular if they have a solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import Vector, blockwise, dot, max_norm, norm, quotient
from jaxqn.check.site import scattered
from jaxqn.derivatives.factor import Operator


def row_sizes(multiply: Operator, scale: Vector, probes: int = 8) -> Vector:
    """About the norm of each row of the operator times diag(scale) (Bradley & Murray 2011)."""

    def probe(number: Array, sizes: Vector) -> Vector:
        return blockwise(jnp.hypot, sizes, multiply(scale * scattered(scale, number)))

    zeros = jax.tree.map(jnp.zeros_like, multiply(scale))
    return lax.fori_loop(jnp.int32(0), jnp.int32(probes), probe, zeros) / probes**0.5


def equilibrated(multiply: Operator, scale: Vector) -> Vector:
    """A D, from `scale`, with which the rows of D·A·D have about unit norm."""

    def one_round(_: Array, scale: Vector) -> Vector:
        sizes = scale * row_sizes(multiply, scale)
        return blockwise(lambda d, size: jnp.where((size > 0) & (size < jnp.inf), d * lax.rsqrt(size), d), scale, sizes)

    return lax.fori_loop(0, 6, one_round, scale)


class _Iterate(NamedTuple):
    x: Vector
    lanczos: tuple[Vector, Vector]  # the one before, and the latest
    directions: tuple[Vector, Vector]
    rotations: tuple[Any, Any]  # a cosine and a sine each
    coupling: Array
    residual: Array  # its norm, with a sign
    steps: Array


def solve(multiply: Operator, b: Vector, scale: Vector, tol: Array | float, maxiter: int) -> tuple[Vector, Array]:
    """MINRES (Paige & Saunders 1975) on D·A·D. Also returns the true residual there, beside that of 0."""
    size = max_norm(scale * b)
    goal = scale * b * quotient(jnp.ones_like(size), size)
    length = norm(goal)

    def iterate(now: _Iterate) -> _Iterate:
        (before, latest), ((c0, s0), (c1, s1)) = now.lanczos, now.rotations
        new = scale * multiply(scale * latest) - now.coupling * before
        diagonal = dot(latest, new)
        new -= diagonal * latest
        coupling = norm(new)
        # The last two rotations, and then a new one, keep the tridiagonal matrix triangular.
        far, near = s0 * now.coupling, c1 * c0 * now.coupling + s1 * diagonal
        pivot = c1 * diagonal - s1 * c0 * now.coupling
        inverse = quotient(jnp.ones_like(pivot), jnp.hypot(pivot, coupling))
        direction = (latest - near * now.directions[1] - far * now.directions[0]) * inverse
        return _Iterate(
            x=now.x + pivot * inverse * now.residual * direction,
            lanczos=(latest, new * quotient(jnp.ones_like(pivot), coupling)),
            directions=(now.directions[1], direction),
            rotations=((c1, s1), (pivot * inverse, coupling * inverse)),
            coupling=coupling,
            residual=-coupling * inverse * now.residual,
            steps=now.steps + 1,
        )

    zeros, zero = vectors.full_like(b, 0), jnp.zeros_like(size)
    first = zeros, goal * quotient(zero + 1, length)
    start = vary_like(_Iterate(zeros, first, (zeros, zeros), ((zero + 1, zero),) * 2, zero, length, jnp.int32(0)), b)
    x = lax.while_loop(lambda now: (abs(now.residual) > tol * length) & (now.steps < maxiter), iterate, start).x
    return scale * x * size, quotient(norm(goal - scale * multiply(scale * x)), length)
