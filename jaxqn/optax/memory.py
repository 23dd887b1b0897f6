"""Learns curvature from successive parameters and gradients, whatever happened between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, dot, max_norm, norm, where
from jaxqn.curvature.method import Curvature, Model, usable_factor
from jaxqn.curvature.step import Request, Step


class NoiseGauge(NamedTuple):
    """Tells whether gradients come from one function, when no line search can check that."""

    last_s: Vector
    last_y: Vector
    asymmetry: Array  # a running mean

    def judge(self, step: Step) -> tuple["NoiseGauge", Array]:
        """Returns the gauge, and whether the pair can be trusted.

        One Hessian behind two pairs makes s₋ᵀy equal sᵀy₋. Noise makes them differ by about
        sᵀy, because a step is built from the same noise that the next y takes back.
        """
        size = jnp.sqrt(abs(step.sy)) * jnp.sqrt(abs(dot(self.last_s, self.last_y)))
        now = abs(dot(self.last_s, step.y) - dot(step.s, self.last_y)) / size
        now = jnp.where(jnp.isfinite(now), jnp.minimum(now, 1), self.asymmetry)
        mean = 0.9 * self.asymmetry + 0.1 * now
        # On one convex function the trapezoid rule misses the change in f by at most sᵀy/2.
        miss = abs(step.value - step.old_value - 0.5 * dot(step.s, step.grad + step.old_grad))
        overshot = step.sy > 3 * abs(dot(step.s, step.old_grad))  # a pair that reins H in
        return NoiseGauge(step.s, step.y, mean), (now < 0.25) | (miss < 0.25 * step.sy) | overshot


class Memory(NamedTuple):
    """No field is called count, value or grad: `optax.tree.get` would find it."""

    curvature: Curvature
    last_x: Vector
    last_gradient: Vector
    last_loss: Array
    last_direction: Vector
    stale: Array  # the curvature must be restarted
    gauge: NoiseGauge | None  # only without a line search

    @classmethod
    def empty(cls, model: Model, x: Vector, searches: bool) -> "Memory":
        zeros, zero = vectors.full_like(x, 0), jnp.zeros((), vectors.dtype(x))
        stale, gauge = (
            jnp.array(model.starts_by_restart),
            None if searches else NoiseGauge(zeros, zeros, zero),
        )
        return cls(model.init(x), zeros, zeros, zero, zeros, stale, gauge)


class Observation(NamedTuple):
    """What an update knows about the current parameters."""

    x: Vector
    gradient: Vector  # the first argument of `update`
    loss: Array  # NaN if it was not given
    batch_change: Vector | float  # the part of the gradient's change that is due to a new batch


def advance(model: Model, memory: Memory, seen: Observation, first: Array, eps: float) -> tuple[Memory, Vector]:
    """Returns the new memory and the direction, which is zero rather than non-finite."""
    s = where(first, 0, seen.x - memory.last_x)
    y = seen.gradient - memory.last_gradient - seen.batch_change
    last = memory.last_direction
    length = dot(s, last) / dot(last, last)
    on_model = (length > 0) & (max_norm(s - length * last) <= eps**0.5 * max_norm(s) + 2 * eps * max_norm(seen.x))
    bs = where(on_model, -length * memory.last_gradient, y)
    step = Step(
        s=s, y=y, bs=bs, sbs=dot(s, bs), length=length, x=seen.x, value=seen.loss, grad=seen.gradient,
        old_value=memory.last_loss, old_grad=memory.last_gradient, eps=eps, y_is_difference=False, on_model=on_model,
    )  # fmt: skip

    # A non-finite gradient is the batch's fault, and no reason to forget the curvature.
    usable, restart = vectors.all_finite(seen.gradient), memory.stale
    learn, gauge = vectors.largest(abs(s) - 4 * eps * abs(seen.x)) > 0, memory.gauge
    scale = 1 / max_norm(seen.gradient)
    if gauge is not None:
        gauge, trusted = gauge.judge(step)
        restart |= gauge.asymmetry > 0.25  # pure noise reads about 0.45; then take capped gradient steps
        learn, scale = learn & trusted, jnp.minimum(1, 1 / norm(seen.gradient))  # optax's first step
    scale = usable_factor(scale) if model.scales_first_step else jnp.ones_like(scale)
    curvature, direction = model.advance(
        memory.curvature, step, Request(learn, restart & usable, jnp.array(True), scale)
    )
    finite = vectors.all_finite(direction)
    direction = where(finite, direction, 0)
    stale = jnp.where(usable, ~finite, memory.stale)
    return Memory(curvature, seen.x, seen.gradient, seen.loss, direction, stale, gauge), direction
