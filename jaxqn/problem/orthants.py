"""Steps with a penalty Σλᵢ|xᵢ|, which is smooth inside each orthant (after Andrew & Gao 2007).

An orthant is a box, so the step is that of `box`: zero is a bound that a variable stops at, and
leaves, to either side, only when its gradient outweighs λ. The gradients that arrive here include
λ·sign(x), which is 0 at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, largest, where
from jaxqn.problem.box import Box

AT_ZERO = 2  # beside the -1 and +1 of `Box.binding`


class Orthants(NamedTuple):
    """It has the methods of a `Box`."""

    weights: Vector
    box: Box | None

    @property
    def valid(self) -> Array:
        sound = ~largest(blockwise(lambda w: ~((w >= 0) & (w < jnp.inf)), self.weights))
        return sound if self.box is None else sound & self.box.valid

    def clip(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.clip(x)

    def _at_kink(self, x: Vector) -> Vector:
        return blockwise(lambda x, w: (x == 0) & (w > 0), x, self.weights)

    def subgradient(self, x: Vector, grad: Vector) -> Vector:
        """The shortest one."""

        def entry(x: Array, g: Array, w: Array) -> Array:
            return jnp.where(x != 0, g, jnp.where(abs(g) <= w, 0, g - jnp.sign(g) * w))

        return blockwise(entry, x, grad, self.weights)

    def binding(self, x: Vector, grad: Vector) -> Vector:
        grad = self.subgradient(x, grad)
        active = blockwise(lambda kink, g: kink & (g == 0), self._at_kink(x), grad)
        sides = blockwise(jnp.zeros_like, x) if self.box is None else self.box.binding(x, grad)
        return where(active, AT_ZERO, sides)

    def projected(self, x: Vector, grad: Vector) -> Vector:
        grad = self.subgradient(x, grad)
        return grad if self.box is None else self.box.projected(x, grad)

    def along_path(self, x: Vector, grad: Vector) -> Vector:
        return where(self._at_kink(x), 0, self.projected(x, grad))

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        """The gradient of the smooth part, which alone has curvature."""
        grad = grad if self.box is None else self.box.tamed(x, grad)
        return grad - self.weights * blockwise(jnp.sign, x)

    def move(self, x: Vector, step: Vector) -> Vector:
        def stop(x: Array, new: Array, w: Array) -> Array:
            crosses = (w > 0) & (x != 0) & (new / x <= 4 * jnp.finfo(x.dtype).eps)
            return jnp.where(crosses, 0, new)

        return self.clip(blockwise(stop, x, x + step if self.box is None else self.box.move(x, step), self.weights))

    def _to_zero(self, x: Vector, sides: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest change that keep each variable on its side of zero, or at zero for a side of 0."""

        def end(way: int) -> Vector:
            return blockwise(
                lambda x, side, w: jnp.where((w > 0) & (way * side <= 0), -x, way * jnp.inf), x, sides, self.weights
            )

        return end(-1), end(1)

    def step_bounds(self, x: Vector, grad: Vector) -> tuple[Vector, Vector]:
        """Within the orthant of x. A variable at zero has that of its way downhill, if there is one."""
        grad = self.subgradient(x, grad)
        own = self._to_zero(x, blockwise(lambda x, g: jnp.sign(jnp.where(x == 0, -g, x)), x, grad))
        return own if self.box is None else _both(own, self.box.step_bounds(x, grad))

    def released(self, x: Vector, grad: Vector) -> tuple[Vector, Vector, Vector]:
        """A variable at zero may leave to the side on which f rises less, of those that the box has."""
        sides = blockwise(lambda g: jnp.where(g > 0, -1, jnp.ones_like(g)), grad)
        if self.box is not None:
            sides = blockwise(lambda s, lo, hi: jnp.where(lo >= 0, 1, jnp.where(hi <= 0, -1, s)), sides, *self.box)
        at_zero = blockwise(lambda x: x == 0, x)
        own = self._to_zero(x, where(at_zero, sides, blockwise(jnp.sign, x)))
        grad = grad + where(at_zero, sides * self.weights, 0)
        return grad, *(own if self.box is None else _both(own, self.box.released(x, grad)[1:]))

    def inward(self, x: Vector, grad: Vector, direction: Vector) -> Vector:
        """`grad` is projected. A variable leaves zero only downhill."""
        uphill = blockwise(lambda kink, g, p: kink & (jnp.sign(g) * p >= 0), self._at_kink(x), grad, direction)
        direction = where(uphill, 0, direction)
        return direction if self.box is None else self.box.inward(x, grad, direction)


def _both(one: tuple[Vector, Vector], other: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
    return blockwise(jnp.maximum, one[0], other[0]), blockwise(jnp.minimum, one[1], other[1])
