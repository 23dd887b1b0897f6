"""Shows, without the model, that no single variable can still lower f.

Where f is convex, any step s with its change y in the gradient bounds each diagonal entry of the
Hessian from below: Aᵢᵢ ≥ yᵢ²/sᵀy. So moving variable i alone lowers f by at most gᵢ²·sᵀy/2yᵢ², in any
units. After a healthy solve the last step clears every variable that way, at no cost.

Those that it does not clear are probed: each is moved far enough for f to fall visibly, if its
gradient is real. Then either f falls, or the trial clears some and the rest are probed again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, where

_AMBITION = 30  # a probe asks each variable for this many times the tolerance


class Round(NamedTuple):
    direction: Vector  # zero for the variables that are cleared
    cleared_some: Array
    cleared_all: Array
    cleared: Vector


def next_round(
    x: Vector, grad: Vector, s: Vector, y: Vector, waiting: Vector, cap: Vector, tolerance: Array, eps: float
) -> Round:
    """Clears what s and y allow of the `waiting` variables. Probes the rest, by no more than `cap`."""
    sy = dot(s, y)
    # A change that is far smaller than the gradient itself is rounding.
    ratio = jnp.where((sy > 0) & (sy < jnp.inf), jnp.minimum(jnp.sqrt(tolerance / sy), eps**-0.25), 0)
    cleared = blockwise(lambda waits, g, y: waits & (abs(g) <= ratio * abs(y)), waiting, grad, y)
    pending = blockwise(lambda waits, done: waits & ~done, waiting, cleared)

    def move(x: Array, g: Array, cap: Array) -> Array:
        return -jnp.sign(g) * jnp.maximum(jnp.minimum(_AMBITION * tolerance / abs(g), cap), 4 * eps * abs(x))

    return Round(where(pending, blockwise(move, x, grad, cap), 0), largest(cleared), ~largest(pending), cleared)


def lost_sizes(x: Vector, grad: Vector, s: Vector, y: Vector, among: Vector, fall: Array, flat: Array) -> Vector:
    """The true sizes of those variables that the model has lost, and zero for the others.

    One that started at zero may still be far smaller than the move that changes f by `fall`. Nothing that is scaled
    by x sees it then, and a valley may lead on from it. It is lost unless it is well below `flat` on that true scale.
    """
    root = jnp.sqrt(fall) * jnp.sqrt(dot(s, y))

    def entry(x: Array, g: Array, y: Array, counts: Array) -> Array:
        size = jnp.fmin(root / abs(y), fall / abs(g))
        return jnp.where(counts & (size > 10 * abs(x)) & (abs(g) * size > 0.1 * flat) & (size < jnp.inf), size, 0)

    return blockwise(entry, x, grad, y, among)


def visible_step(tolerance: Array, slope: Array) -> Array:
    """The step along a line at which f should have fallen by as much as a probe asks."""
    return _AMBITION * tolerance / -slope
