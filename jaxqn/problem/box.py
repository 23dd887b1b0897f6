"""Steps within bounds, by two-metric projection (Bertsekas 1982).

Variables that the gradient holds on a bound stay there. The others take the quasi-Newton step for
their own part of the gradient, and the search follows its projection onto the box. Those on a bound
leave no trace in the pairs, so once they are settled this is the method on the free ones alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, largest, where
from jaxqn.problem.bounds import Bounds, is_valid, representable
from jaxqn.problem.layout import Layout


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, bounds: Bounds, layout: Layout, variables: list[Array]) -> "Box":
        sides = [representable(*ends) for ends in zip(*bounds, layout.leaves, strict=True)]
        spread = (
            [jnp.zeros_like(v) + end for v, end in zip(variables, side, strict=True)]
            for side in zip(*sides, strict=True)
        )
        return cls(*map(layout.pack, spread))

    @property
    def valid(self) -> Array:
        return ~largest(blockwise(lambda low, high: ~is_valid(low, high), *self))

    def clip(self, x: Vector) -> Vector:
        return blockwise(jnp.clip, x, *self)

    def excess(self, x: Vector) -> Vector:
        """The change that would bring x inside."""
        return self.clip(x) - x

    def binding(self, x: Vector, grad: Vector) -> Vector:
        """-1 where the gradient holds x at its lower bound, +1 at its upper bound, else 0."""

        def side(x: Array, g: Array, low: Array, high: Array) -> Array:
            return jnp.where((x <= low) & (g >= 0), -1, jnp.where((x >= high) & (g <= 0), 1, jnp.zeros_like(x)))

        return blockwise(side, x, grad, *self)

    def projected(self, x: Vector, grad: Vector) -> Vector:
        """The gradient without the components that a bound balances."""
        return blockwise(lambda side, g: jnp.where(side != 0, 0, g), self.binding(x, grad), grad)

    def along_path(self, x: Vector, grad: Vector) -> Vector:
        """The gradient that gives the slope at a trial: the path bends along the bounds that it meets."""
        return self.projected(x, grad)

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        """The gradient with infinities that a bound balances, as √x has at 0, set to 0."""
        return blockwise(lambda side, g: jnp.where((side != 0) & jnp.isinf(g), 0, g), self.binding(x, grad), grad)

    def move(self, x: Vector, step: Vector) -> Vector:
        """x + step, but exactly on a bound that it reaches to within rounding."""

        def land(x: Array, s: Array, low: Array, high: Array) -> Array:
            beyond = x + (1 + 4 * jnp.finfo(x.dtype).eps) * s
            return jnp.where(beyond <= low, low, jnp.where(beyond >= high, high, x + s))

        return blockwise(land, x, step, *self)

    def step_bounds(self, x: Vector, grad: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest change in each variable: none, if a gradient other than 0 holds it."""
        active = blockwise(lambda side, g: (side != 0) & (g != 0), self.binding(x, grad), grad)
        return where(active, 0, self.lower - x), where(active, 0, self.upper - x)

    def released(self, x: Vector, grad: Vector) -> tuple[Vector, Vector, Vector]:
        """The gradient, the least and the greatest change, if no bound were active."""
        return grad, self.lower - x, self.upper - x

    def inward(self, x: Vector, grad: Vector, direction: Vector) -> Vector:
        """The direction without the components that would leave the box at once."""

        def keep(x: Array, p: Array, low: Array, high: Array) -> Array:
            return jnp.where(((p < 0) & (x <= low)) | ((p > 0) & (x >= high)), 0, p)

        return blockwise(keep, x, direction, *self)
