"""Symmetric systems through products alone. `solve` is the one way in, and says how it ended."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.loops import repeat
from jaxqn.arrays.vectors import Vector, dot, max_norm, norm, quotient, where
from jaxqn.linalg.operators import Operator

_DRIFT = 10  # by which the true residual may exceed that of the recurrence, which drifts most on a singular system

_KEPT, _LEAST_GAIN = 8, 1e-3  # directions of the conjugate residuals, and the share of its square that each must take


class Ending(enum.IntEnum):
    """How a linear solve ended."""

    SOLVED = 0
    UNFINISHED = 1  # x is the last iterate: the steps ran out, or met curvature that is not positive
    FAILED = 2  # x is of no use


class Solution(NamedTuple):
    x: Vector
    status: Array

    @classmethod
    def of(cls, x: Vector, solved: Array, usable: Array | bool = False) -> "Solution":
        return cls(x, jnp.select([solved, usable], list(map(jnp.int32, Ending))[:2], jnp.int32(Ending.FAILED)))


class Definite(NamedTuple):
    """A positive definite system, for conjugate gradients."""

    precondition: Operator


class Indefinite(NamedTuple):
    """Any system that has a solution, even a singular one, for MINRES on D·A·D."""

    scale: Vector


def solve(
    multiply: Operator, b: Vector, kind: Definite | Indefinite, tol: Array | float, maxiter: int, eps: float
) -> Solution:
    """Down to a residual of tol·‖b‖, in the scale of the system. `eps` is the precision of the products."""
    scale = kind.scale if isinstance(kind, Indefinite) else 1
    size = max_norm(scale * b)
    goal = scale * b * quotient(jnp.ones_like(size), size)

    def scaled(v: Vector) -> Vector:
        return scale * multiply(scale * v)

    length = norm(goal)
    if isinstance(kind, Definite):
        end = _conjugate_gradients(scaled, goal, kind.precondition, tol * length, maxiter)
        x, reached = end.x, norm(end.residual) <= tol * length
    else:
        x, reached = _minres(scaled, goal, tol * length, maxiter), jnp.array(True)
    residual = quotient(norm(goal - scaled(x)), length)
    solved = reached & (residual <= _DRIFT * jnp.maximum(tol, eps**0.5))
    return Solution.of(scale * x * size, solved, vectors.all_finite(x) if isinstance(kind, Definite) else residual <= 1)


class ConjugateGradients(NamedTuple):
    """The recurrence, for those who supply the products themselves."""

    x: Vector
    residual: Vector
    direction: Vector
    energy: Array  # rᵀM⁻¹r; infinite before the first step
    curvature: Array  # along the last direction. The recurrence ends where that is not positive.

    def directed(self, preconditioned: Vector) -> "ConjugateGradients":
        energy = dot(self.residual, preconditioned)
        return self._replace(direction=preconditioned + energy / self.energy * self.direction, energy=energy)

    def stepped(self, product: Vector, enabled: Array | bool = True) -> "ConjugateGradients":
        curvature = jnp.where(enabled, dot(self.direction, product), self.curvature)
        moves, length = enabled & ~(curvature <= 0), self.energy / curvature
        return self._replace(
            x=self.x + where(moves, length * self.direction, 0),
            residual=self.residual - where(moves, length * product, 0),
            curvature=curvature,
        )


def _conjugate_gradients(
    multiply: Operator, b: Vector, precondition: Operator, goal: Array, maxiter: int
) -> ConjugateGradients:
    def goes_on(carry: tuple[ConjugateGradients, Array]) -> Array:
        now, steps = carry
        return (norm(now.residual) > goal) & (now.curvature > 0) & (steps < maxiter)

    def iterate(carry: tuple[ConjugateGradients, Array]) -> tuple[ConjugateGradients, Array]:
        now = carry[0].directed(precondition(carry[0].residual))
        return now.stepped(multiply(now.direction)), carry[1] + 1

    zeros = vectors.full_like(b, 0)
    start = ConjugateGradients(zeros, b, zeros, jnp.full_like(goal, jnp.inf), jnp.ones_like(goal))
    return repeat(goes_on, iterate, (start, jnp.int32(0)))[0]


def meets_negative_curvature(multiply: Operator, b: Vector, precondition: Operator, tol: float, maxiter: int) -> Array:
    """Whether the Lanczos process from b does."""
    return _conjugate_gradients(multiply, b, precondition, tol * norm(b), maxiter).curvature < 0


class _Residuals(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # orthonormal
    steps: Array
    stalls: Array


def conjugate_residuals(
    multiply: Operator, b: Array, precondition: Operator, tol: float, maxiter: int
) -> tuple[Array, Array]:
    """For any system with a good preconditioner (Eisenstat, Elman & Schultz 1983). Also returns the share of b left."""

    def iterate(now: _Residuals) -> _Residuals:
        direction = precondition(now.residual)
        image = multiply(direction)
        shares = vectors.matmul(now.images, image)
        image, direction = (
            image - vectors.matmul(shares, now.images),
            direction - vectors.matmul(shares, now.directions),
        )
        image, direction = (quotient(part, norm(image)) for part in (image, direction))
        length = dot(image, now.residual)
        # On a singular system, a step that gains nothing would run along the null space.
        gains = (now.steps == 0) | (length**2 > _LEAST_GAIN * dot(now.residual, now.residual))
        slot = lax.rem(now.steps, jnp.int32(_KEPT))
        return _Residuals(
            x=jnp.where(gains, now.x + length * direction, now.x),
            residual=jnp.where(gains, now.residual - length * image, now.residual),
            directions=lax.dynamic_update_index_in_dim(now.directions, direction, slot, 0),
            images=lax.dynamic_update_index_in_dim(now.images, image, slot, 0),
            steps=now.steps + 1,
            stalls=jnp.int32(~gains),
        )

    def goes_on(now: _Residuals) -> Array:
        return (norm(now.residual) > tol) & (now.steps < maxiter) & (now.stalls == 0)

    size, count = norm(b), jnp.int32(0)
    start = _Residuals(0 * b, quotient(b, size), *vectors.zero_rows_twice(_KEPT, b), count, count)
    end = repeat(goes_on, iterate, start)
    return size * end.x, norm(end.residual)


class _Minres(NamedTuple):
    x: Vector
    lanczos: tuple[Vector, Vector]  # the one before, and the latest
    directions: tuple[Vector, Vector]
    rotations: tuple[Any, Any]  # a cosine and a sine each
    coupling: Array
    residual: Array  # its norm, with a sign
    steps: Array


def _minres(multiply: Operator, b: Vector, goal: Array, maxiter: int) -> Vector:
    """Paige & Saunders (1975)."""

    def iterate(now: _Minres) -> _Minres:
        (before, latest), ((c0, s0), (c1, s1)) = now.lanczos, now.rotations
        new = multiply(latest) - now.coupling * before
        diagonal = dot(latest, new)
        new -= diagonal * latest
        coupling = norm(new)
        # The last two rotations, and then a new one, keep the tridiagonal matrix triangular.
        far, near = s0 * now.coupling, c1 * c0 * now.coupling + s1 * diagonal
        pivot = c1 * diagonal - s1 * c0 * now.coupling
        inverse = quotient(jnp.ones_like(pivot), jnp.hypot(pivot, coupling))
        direction = (latest - near * now.directions[1] - far * now.directions[0]) * inverse
        return _Minres(
            x=now.x + pivot * inverse * now.residual * direction,
            lanczos=(latest, new * quotient(jnp.ones_like(pivot), coupling)),
            directions=(now.directions[1], direction),
            rotations=((c1, s1), (pivot * inverse, coupling * inverse)),
            coupling=coupling,
            residual=-coupling * inverse * now.residual,
            steps=now.steps + 1,
        )

    zeros, length = vectors.full_like(b, 0), norm(b)
    zero = jnp.zeros_like(length)
    first = zeros, b * quotient(zero + 1, length)
    start = _Minres(zeros, first, (zeros, zeros), ((zero + 1, zero),) * 2, zero, length, jnp.int32(0))
    return repeat(lambda now: (abs(now.residual) > goal) & (now.steps < maxiter), iterate, start).x
