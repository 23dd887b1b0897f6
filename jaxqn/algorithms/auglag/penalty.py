"""The augmented Lagrangian as an objective (Conn, Gould & Toint 1991; Birgin & Martínez 2014)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, dot
from jaxqn.problem.box import Box
from jaxqn.problem.constraints import Constraints, Weighing
from jaxqn.problem.functions import Functions, Params
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point, WithProduct


class Terms(NamedTuple):
    params: Params
    multipliers: Vector
    penalties: Vector


def misses(allowed: Box, values: Vector, multipliers: Vector, penalties: Vector) -> tuple[Vector, Vector]:
    """Each constraint's distance e from where its multiplier wants it, and the side that holds it.

    The augmented Lagrangian is f + Σe·(½ρe − λ), and the next multipliers are λ − ρe.
    """

    def side(c: Array, lower: Array, upper: Array, multiplier: Array, penalty: Array) -> Array:
        shifted = c - vectors.quotient(multiplier, penalty)
        return jnp.where(~(shifted > lower), -1, jnp.where(shifted >= upper, 1, jnp.zeros_like(c)))

    def miss(side: Array, c: Array, lower: Array, upper: Array, multiplier: Array, penalty: Array) -> Array:
        return jnp.where(side == 0, vectors.quotient(multiplier, penalty), c - jnp.where(side < 0, lower, upper))

    operands = values, *allowed, multipliers, penalties
    sides = blockwise(side, *operands)
    return blockwise(miss, sides, *operands), sides


@dataclass(frozen=True)
class _Penalty(Constraints):
    def value(self, x: Vector, params: Any) -> tuple[Array, Any]:
        values, (allowed, penalties) = self.values(x, params.params), params.more
        e, _ = misses(allowed, values, params.multipliers, penalties)
        return dot(e, 0.5 * penalties * e - params.multipliers), (None, values)


class Parts(NamedTuple):
    """The aux of a point of the augmented Lagrangian."""

    aux: list[Array]
    value: Array  # these two are f's
    grad: Vector
    values: Vector

    def point(self, x: Vector) -> Point:
        return Point(x, self.value, self.grad, self.aux)


@dataclass(frozen=True)
class Augmented:
    """What the descent needs of an `Objective`. Its params are `Terms`."""

    functions: Functions

    @property
    def layout(self) -> Layout:
        return self.functions.layout

    @property
    def has_own_rules(self) -> bool:
        return self.functions.has_own_rules

    @property
    def _penalty(self) -> _Penalty:
        own = self.functions.constraints
        return _Penalty(own.program, own.layout, own.gradient, own.reverse_only)

    def blank(self, x: Vector) -> Point:
        f, constraints = self.functions.objective.blank(x), self.functions.constraints
        return f._replace(aux=Parts(f.aux, f.value, f.grad, constraints.rows.pack(constraints.zeros(x)) + jnp.nan))

    def at_trial(self, x: Vector, terms: Terms) -> Point:
        f = self.functions.objective.at_trial(x, terms.params.of_f)
        penalty = self._penalty.at_trial(x, _weighing(terms))
        return Point(x, f.value + penalty.value, f.grad + penalty.grad, Parts(f.aux, f.value, f.grad, penalty.aux))

    def with_product(self, x: Vector, terms: Terms) -> WithProduct | None:
        of_f = self.functions.objective.with_product(x, terms.params.of_f)
        of_penalty = self._penalty.with_product(x, _weighing(terms))
        return of_f and of_penalty and (lambda x, v: jax.tree.map(jnp.add, of_f(x, v), of_penalty(x, v)))


def _weighing(terms: Terms) -> Weighing:
    return Weighing(terms.params.of_constraints, terms.multipliers, (terms.params.allowed, terms.penalties))
