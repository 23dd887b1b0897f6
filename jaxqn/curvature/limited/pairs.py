"""The pair that a step adds to the ring."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, dot, quotient
from jaxqn.curvature.limited.ring import Ring
from jaxqn.curvature.step import Step


class Pair(NamedTuple):
    s: Vector
    y: Vector
    sy: Array
    less_last_y: Array | None  # how much of the pair before was taken from y


def conjugated(step: Step, ring: Ring) -> Pair:
    """Takes from the step's pair its part along the newest stored one (after Vlček & Lukšan 2013).

    On a quadratic, H then keeps the secant equation of both pairs, as it would after an exact
    line search. The two cross products agree there; where they do not, the pair stays as it is.
    """
    last_s, last_y, last_sy = ring.pair(0)
    of_s, of_y = quotient(dot(step.s, last_y), last_sy), quotient(dot(last_s, step.y), last_sy)
    sy = step.sy - of_s * of_y * last_sy
    quadratic = (of_s * of_y > 0) & ((of_s - of_y) ** 2 * last_sy < 1e-2 * sy)
    usable = (ring.stored > 0) & quadratic & (sy > 1e-4 * step.sy)  # less would be mostly rounding
    of_s, of_y = jnp.where(usable, of_s, 0), jnp.where(usable, of_y, 0)
    return Pair(step.s - of_s * last_s, step.y - of_y * last_y, jnp.where(usable, sy, step.sy), of_y)
