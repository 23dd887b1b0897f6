"""Ways to multiply by the H that a ring of pairs stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import PyTree, Rows, Vector, combine, counted_loop, dot, project
from jaxqn.checks import check_range
from jaxqn.curvature.limited.pairs import Pair
from jaxqn.curvature.limited.ring import Ring

Operator = Callable[[Vector], Vector]


class Arrival(NamedTuple):
    pair: Pair
    added: Array
    follows: bool  # y is the last change in the gradient, less a multiple of the last y added


class LimitedForm:
    """Base class of the limited-memory forms. A form may keep small products of the pairs."""

    def init(self, ring: Ring) -> PyTree:
        return ()

    def appended(self, products: PyTree, ring: Ring, y: Vector, added: Array, grad: Vector) -> PyTree:
        """Follows the ring after it may have gained a newest pair with this y, at the same gradient."""
        return products

    def direct(
        self, products: PyTree, ring: Ring, arrival: Arrival, grad: Vector, h0: Operator
    ) -> tuple[PyTree, Vector]:
        """Follows the ring after it may have gained the step's pair, and returns H·g too."""
        return products, self.apply(products, ring, grad, h0)

    def apply(self, products: PyTree, ring: Ring, v: Vector, h0: Operator) -> Vector:
        """Returns H·v."""
        raise NotImplementedError


@dataclass(frozen=True)
class TwoLoopForm(LimitedForm):
    """The two-loop recursion of Nocedal (1980). It visits only the pairs that are stored."""

    def apply(self, products: PyTree, ring: Ring, v: Vector, h0: Operator) -> Vector:
        def backward(age: Array, carry: tuple[Vector, Array], ring: Ring) -> tuple[Vector, Array]:
            q, weights = carry
            s, y, sy = ring.pair(age)
            weight = dot(s, q) / sy
            return q - weight * y, vectors.set_row(weights, age, weight)

        q, weights = counted_loop(ring.stored, len(ring.sy), backward, vary_like((v, jnp.zeros_like(ring.sy)), v), ring)

        def forward(turn: Array, r: Vector, ring: Ring, weights: Array) -> Vector:
            age = ring.stored - 1 - turn
            s, y, sy = ring.pair(age)
            return r + (weights[age] - dot(y, r) / sy) * s

        return counted_loop(ring.stored, len(ring.sy), forward, h0(q), ring, weights)


@dataclass(frozen=True)
class BroydenForm(LimitedForm):
    """The limited-memory Broyden class: phi = 0 is L-DFP and phi = 1 is L-BFGS.

    Every product rebuilds Hᵢ₋₁yᵢ for each pair, which costs O(m²n).
    """

    phi: float

    def __post_init__(self) -> None:
        check_range("phi", self.phi, 0, closed=True)

    def apply(self, products: PyTree, ring: Ring, v: Vector, h0: Operator) -> Vector:
        ring = ring._replace(sy=jnp.where(ring.live, ring.sy, 1))

        def product(v: Vector, hy: Rows, yhy: Array, included: Array) -> Vector:
            along_s, along_hy = project(ring.s, v) / ring.sy, project(hy, v) / yhy
            mixed = self.phi * (along_s - along_hy)
            of_s = jnp.where(included, along_s + mixed * yhy / ring.sy, 0)
            return h0(v) + combine(of_s, ring.s) - combine(jnp.where(included, along_hy + mixed, 0), hy)

        def rebuild(turn: Array, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
            age = ring.stored - 1 - turn
            y, slot = ring.pair(age)[1], ring.slot(age)
            hy = product(y, carry[0], carry[1], ring.live & (ring.ages > age))
            return vectors.set_row(carry[0], slot, hy), vectors.set_row(carry[1], slot, dot(y, hy))

        start = vectors.full_like(ring.y, 0), jnp.ones_like(ring.sy)

        def maybe_rebuild(carry: tuple[Rows, Array], turn: Array) -> tuple[tuple[Rows, Array], None]:
            return lax.cond(turn < ring.stored, lambda: rebuild(turn, carry), lambda: carry), None

        (hy, yhy), _ = lax.scan(maybe_rebuild, start, jnp.arange(len(ring.sy), dtype=jnp.int32))
        return product(v, hy, yhy, ring.live)
