"""Symmetric systems through products alone. `solve` is the one way in, and says how it ended."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.loops import repeat
from jaxqn.arrays.vectors import Vector, dot, max_norm, norm, quotient, where
from jaxqn.linalg.operators import Operator

_DRIFT = 10  # by which the true residual may exceed that of the recurrence, which drifts most on a singular system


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
        x, reached = _conjugate_gradients(scaled, goal, kind.precondition, tol * length, maxiter)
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
) -> tuple[Vector, Array]:
    def goes_on(carry: tuple[ConjugateGradients, Array]) -> Array:
        now, steps = carry
        return (norm(now.residual) > goal) & (now.curvature > 0) & (steps < maxiter)

    def iterate(carry: tuple[ConjugateGradients, Array]) -> tuple[ConjugateGradients, Array]:
        now = carry[0].directed(precondition(carry[0].residual))
        return now.stepped(multiply(now.direction)), carry[1] + 1

    zeros = vectors.full_like(b, 0)
    start = ConjugateGradients(zeros, b, zeros, jnp.full_like(goal, jnp.inf), jnp.ones_like(goal))
    end, _ = repeat(goes_on, iterate, (start, jnp.int32(0)))
    return end.x, norm(end.residual) <= goal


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
