"""Steps with a penalty Σλᵢ|xᵢ|, which is smooth inside each orthant (after Andrew & Gao 2007).

An orthant is a box, so the step is that of `box_step`: zero is a bound that a variable stops at, and
leaves, to either side, only when its gradient outweighs λ. The gradients that arrive here include
λ·sign(x), which is 0 at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, largest, where
from jaxqn.iteration.box_step import Box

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
        held = blockwise(lambda kink, g: kink & (g == 0), self._at_kink(x), grad)
        sides = blockwise(jnp.zeros_like, x) if self.box is None else self.box.binding(x, grad)
        return where(held, AT_ZERO, sides)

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

    def room(self, x: Vector, grad: Vector) -> tuple[Vector, Vector]:
        """Within the orthant of x. A variable at zero has that of its way downhill, if there is one."""
        grad = self.subgradient(x, grad)

        def to_zero(side: int) -> Vector:
            def entry(x: Array, g: Array, w: Array) -> Array:
                stops = (w > 0) & (side * jnp.sign(jnp.where(x == 0, -g, x)) <= 0)
                return jnp.where(stops, -x, side * jnp.inf)

            return blockwise(entry, x, grad, self.weights)

        if self.box is None:
            return to_zero(-1), to_zero(1)
        low, high = self.box.room(x, grad)
        return blockwise(jnp.maximum, to_zero(-1), low), blockwise(jnp.minimum, to_zero(1), high)

    def inward(self, x: Vector, grad: Vector, direction: Vector) -> Vector:
        """`grad` is projected. A variable leaves zero only downhill."""
        uphill = blockwise(lambda kink, g, p: kink & (jnp.sign(g) * p >= 0), self._at_kink(x), grad, direction)
        direction = where(uphill, 0, direction)
        return direction if self.box is None else self.box.inward(x, grad, direction)
