"""Learns curvature from successive parameters and gradients, whatever happened between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import vectors
from jaxqn.initial import Initial
from jaxqn.method import Curvature, Method, usable_factor
from jaxqn.step import Request, Step
from jaxqn.vectors import Vector, dot, max_norm, norm, where


class Memory(NamedTuple):
    """No field is called count, value or grad: `optax.tree.get` would find it."""

    curvature: Curvature
    last_x: Vector
    last_gradient: Vector
    last_loss: Array
    last_direction: Vector
    stale: Array  # the curvature must be restarted

    @classmethod
    def empty(cls, method: Method, x: Vector, initial: Initial) -> "Memory":
        # Separate arrays, so that a jitted step may donate the state.
        zeros = [vectors.full_like(x, 0) for _ in range(3)]
        unknown = jnp.full((), jnp.nan, vectors.dtype(x))
        return cls(method._init(x, initial), *zeros[:2], unknown, zeros[2], jnp.array(method._starts_by_restart(initial)))


class Observation(NamedTuple):
    """What an update knows about the current parameters."""

    x: Vector
    gradient: Vector  # the first argument of `update`
    loss: Array  # NaN if it was not given
    batch_change: Vector | None  # the part of the gradient's change that is due to a new batch
    checks_loss: Array | bool  # whether the loss must bear the gradients out


def advance(method: Method, memory: Memory, seen: Observation, initial: Initial, first: Array, eps: float, cautious_start: bool) -> tuple[Memory, Vector]:
    """Returns the new memory and the direction, which is zero rather than non-finite."""
    s, y = seen.x - memory.last_x, seen.gradient - memory.last_gradient
    y = y if seen.batch_change is None else y - seen.batch_change
    last = memory.last_direction
    length = dot(s, last) / dot(last, last)
    on_model = (length > 0) & (max_norm(s - length * last) <= eps**0.5 * max_norm(s) + 2 * eps * max_norm(seen.x))
    bs = where(on_model, -length * memory.last_gradient, y)
    step = Step(s, y, bs, dot(s, bs), length, seen.x, seen.loss, seen.gradient, memory.last_loss, memory.last_gradient, eps, False, on_model)

    # On one convex function the trapezoid rule misses the change in f by at most sᵀy/2.
    miss = abs(seen.loss - memory.last_loss - 0.5 * dot(s, seen.gradient + memory.last_gradient))
    contradicted = seen.checks_loss & (miss > abs(step.sy) + 100 * eps * abs(seen.loss))
    resolved = vectors.largest(abs(s) - 4 * eps * abs(seen.x)) > 0
    scale = jnp.ones_like(length)
    if method._scales_first_step(initial):
        scale = usable_factor(jnp.minimum(1, 1 / norm(seen.gradient)) if cautious_start else 1 / max_norm(seen.gradient))
    request = Request(learn=~first & resolved & ~contradicted, restart=memory.stale, renew=jnp.array(True), scale=scale)
    curvature, direction = method._advance(memory.curvature, step, request, initial)
    finite = vectors.all_finite(direction)
    direction = where(finite, direction, 0)
    # A non-finite gradient is the batch's fault, and no reason to forget the curvature.
    stale = jnp.where(vectors.all_finite(seen.gradient), ~finite, memory.stale)
    return Memory(curvature, seen.x, seen.gradient, seen.loss, direction, stale), direction
