"""A constrained solution with its active set. Errors and derivatives start from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise
from jaxqn.optimality.status import Status, is_among
from jaxqn.problem.box import Box
from jaxqn.problem.objective import Point


class Optimum(NamedTuple):
    point: Point
    values: Vector  # of the constraints
    unmet: Vector  # those that are violated by more than the tolerance
    multipliers: Vector
    on_limits: Vector  # −1 where the lower limit holds a constraint, +1 where the upper one does, else 0
    on_bounds: Vector  # likewise for the variables
    resting: Vector  # the variables that lie on a bound, whether it holds them or not
    sizes: Vector  # of the variables
    solved: Array


def falls_back(status: Array, value: Array, best: Array, unmet: Array) -> tuple[Array, Array]:
    """A solve that got stuck goes back to the lowest feasible point that it has seen. Also returns its status then."""
    stuck = is_among(status, Status.INFEASIBLE, Status.STALLED, Status.NON_FINITE)
    returns = stuck & jnp.isfinite(best) & (unmet.any() | ~(best >= value))
    return returns, jnp.where(returns & (status == int(Status.INFEASIBLE)), jnp.int32(Status.STALLED), status)


def slack_of(allowed: Box, values: Vector, sides: Vector) -> Vector:
    """How far each value lies inside the limit on its side; 0 where it has no side, or no inside."""

    def slack(value: Array, lower: Array, upper: Array, side: Array) -> Array:
        return jnp.where((side == 0) | (lower == upper), 0, jnp.where(side < 0, value - lower, upper - value))

    return blockwise(slack, values, *allowed, sides)


def resting_on(box: Box, x: Vector, sides: Vector, resolution: Vector) -> Vector:
    def rests(x: Array, lower: Array, upper: Array, side: Array, resolution: Array) -> Array:
        return (side != 0) | (jnp.minimum(x - lower, upper - x) <= resolution)

    return blockwise(rests, x, *box, sides, resolution)


def sides_of(allowed: Box, multipliers: Vector, active: Vector) -> Vector:
    """An equality is always active. It follows the limit that its multiplier presses on."""

    def side(lower: Array, upper: Array, multiplier: Array, active: Array) -> Array:
        return jnp.where(lower == upper, jnp.where(multiplier < 0, 1, -jnp.ones_like(active)), active)

    return blockwise(side, *allowed, multipliers, active)
