"""Steps within bounds: the quasi-Newton model is minimized over the box by active sets."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, where
from jaxqn.problem.bounds import Bounds, is_valid, representable
from jaxqn.problem.layout import Layout

_MAX_ROUNDS = 6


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

    @property
    def is_whole_space(self) -> Array:
        return (largest(self.lower) == -jnp.inf) & (largest(-self.upper) == -jnp.inf)

    def clip(self, x: Vector) -> Vector:
        return blockwise(jnp.clip, x, *self)

    def binding(self, x: Vector, grad: Vector) -> Vector:
        """-1 where the gradient holds x at its lower bound, +1 at its upper bound, else 0."""

        def side(x: Array, g: Array, low: Array, high: Array) -> Array:
            return jnp.where((x <= low) & (g >= 0), -1, jnp.where((x >= high) & (g <= 0), 1, jnp.zeros_like(x)))

        return blockwise(side, x, grad, *self)

    def projected(self, x: Vector, grad: Vector) -> Vector:
        """The gradient without the components that a bound balances."""
        return where(self.binding(x, grad), 0, grad)

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        """The gradient with infinities that a bound balances, as √x has at 0, set to 0."""
        return blockwise(lambda side, g: jnp.where((side != 0) & jnp.isinf(g), 0, g), self.binding(x, grad), grad)

    def move(self, x: Vector, step: Vector) -> Vector:
        """x + step, but exactly on a bound that it reaches to within rounding."""

        def land(x: Array, s: Array, low: Array, high: Array) -> Array:
            near = 1 - 4 * jnp.finfo(x.dtype).eps
            inside = jnp.clip(x + s, low, high)
            return jnp.where(s <= near * (low - x), low, jnp.where(s >= near * (high - x), high, inside))

        return blockwise(land, x, step, *self)

    def room(self, x: Vector) -> "Box":
        """The bounds on a step from x."""
        return Box(self.lower - x, self.upper - x)


FaceSolver = Callable[[Vector, Vector], tuple[Vector, Vector]]


def minimize_model(box: Box, x: Vector, grad: Vector, solve: FaceSolver, wanted: Array) -> tuple[Vector, Array]:
    """Returns a feasible descent step d towards the model's minimum in the box, and dᵀBd.

    A primal-dual active set iteration: minimize with some variables held on their bounds, hold
    those that leave the box too, release those whose multiplier has the wrong sign, and repeat.
    Each round may change any number of variables. dᵀBd is 0 if the rounds did not settle.
    d is 0 if none of them descends, which makes the loop retry and restart.
    """
    room = box.room(x)

    def next_side(side: Array, d: Array, multiplier: Array, low: Array, high: Array) -> Array:
        stays = (side * multiplier <= 0) | (low == high)
        return jnp.where(side != 0, side * stays, jnp.where(d < low, -1, jnp.where(d > high, 1, side)))

    def one_round(carry: tuple[Array, Array, Vector, Vector, Array]) -> tuple[Array, Array, Vector, Vector, Array]:
        count, _, sides, chosen, _ = carry
        held = blockwise(lambda side: side != 0, sides)
        moves = blockwise(lambda side, low, high: jnp.where(side < 0, low, jnp.where(side > 0, high, 0)), sides, *room)
        d, model_grad = solve(held, moves)
        new_sides = blockwise(next_side, sides, d, model_grad, *room)
        settled = vectors.max_norm(new_sides - sides) == 0
        clipped = room.clip(d)
        descends = (dot(grad, clipped) < 0) & vectors.all_finite(d)
        bend = jnp.where(settled & descends, dot(d, model_grad - grad), 0)
        return count + 1, ~settled, new_sides, where(descends, clipped, chosen), bend

    start = vary_like((jnp.int32(0), wanted, box.binding(x, grad), vectors.full_like(x, 0), 0 * dot(x, x)), x)
    *_, direction, bend = lax.while_loop(lambda carry: carry[1] & (carry[0] < _MAX_ROUNDS), one_round, start)
    return direction, bend
