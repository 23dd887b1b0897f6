"""Learns curvature from successive parameters and gradients, whatever happened between them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, dot, max_norm, quotient, where
from jaxqn.curvature.method import Curvature, Model, usable_factor
from jaxqn.curvature.secant import PowellDamping
from jaxqn.curvature.step import Request, Step
from jaxqn.optax.noise_gauge import NoiseGauge, shortened_if


class Memory(NamedTuple):
    """No field is called count, value or grad: `optax.tree.get` would find it."""

    curvature: Curvature
    last_x: Vector
    last_gradient: Vector
    last_loss: Array  # −∞ if the caller's was that of another batch
    last_direction: Vector
    stale: Array  # the curvature must be restarted
    gauge: NoiseGauge | None  # only without a line search

    @classmethod
    def empty(cls, model: Model, x: Vector, searches: bool) -> "Memory":
        zeros, zero = vectors.full_like(x, 0), jnp.zeros((), vectors.dtype(x))
        stale = jnp.array(model.starts_by_restart)
        gauge = None if searches else NoiseGauge(zeros, zeros, zero)
        return cls(model.init(x), zeros, zeros, zero, zeros, stale, gauge)


class Observation(NamedTuple):
    """What an update knows about the current parameters."""

    x: Vector
    gradient: Vector  # the first argument of `update`
    loss: Array  # infinite if it was not given
    batch_change: Vector | float  # the part of the gradient's change that is due to a new batch


def advance(model: Model, memory: Memory, seen: Observation, count: Array, eps: float) -> tuple[Memory, Vector]:
    """Returns the new memory and the direction, which is zero rather than non-finite."""
    s = where(count == 0, 0, seen.x - memory.last_x)
    y = seen.gradient - memory.last_gradient - seen.batch_change
    last = memory.last_direction
    length = quotient(dot(s, last), dot(last, last))
    on_model = (length > 0) & (max_norm(s - length * last) <= eps**0.5 * max_norm(s) + 2 * eps * max_norm(seen.x))
    bs = where(on_model, -length * memory.last_gradient, y)
    step = Step(
        s=s, y=y, bs=bs, sbs=dot(s, bs), length=length, x=seen.x, value=seen.loss, grad=seen.gradient,
        old_value=memory.last_loss, old_grad=memory.last_gradient, eps=eps, y_is_difference=False, on_model=on_model,
    )  # fmt: skip

    # A non-finite gradient is the batch's fault, and no reason to forget the curvature.
    usable, restart = vectors.all_finite(seen.gradient), memory.stale
    learn, gauge = vectors.largest(abs(s) - 4 * eps * abs(seen.x)) > 0, memory.gauge
    scale = quotient(jnp.ones_like(length), max_norm(seen.gradient))
    if gauge is not None:
        gauge, judgement = gauge.judge(step, count)
        learn, restart = learn & judgement.trusted, restart | judgement.drowned  # then take capped gradient steps
        scale = lax.rsqrt(jnp.maximum(1, dot(seen.gradient, seen.gradient)))  # optax's first step
        step = _for_no_search(step, learn & judgement.exact, model)
    scale = usable_factor(scale) if model.scales_first_step else jnp.ones_like(scale)
    request = Request(learn=learn, restart=restart & usable, renew=jnp.array(True), scale=scale)
    curvature, direction = model.advance(memory.curvature, _harmless_unless(learn, step), request)
    finite = vectors.all_finite(direction)
    direction = where(finite, direction, 0)
    stale = jnp.where(usable, ~finite, memory.stale)
    kept = Memory(curvature, seen.x, seen.gradient, seen.loss, direction, stale, gauge)
    return kept, direction if gauge is None else shortened_if(judgement.tests, direction, s)


def _for_no_search(step: Step, exact: Array, model: Model) -> Step:
    """Where f curves down, no search will find a longer step. Damping lets the pair ask for one."""
    if not model.is_definite:
        return step
    return step.with_y(where(exact & step.on_model, PowellDamping()(step), step.y))


def _harmless_unless(learn: Array, step: Step) -> Step:
    """A pair that is not used is still computed with, and its 0/0 would spoil reverse-mode derivatives."""
    s, y, bs = (where(learn, v, 1) for v in (step.s, step.y, step.bs))
    return dataclasses.replace(step, s=s, y=y, bs=bs, sbs=dot(s, bs), length=jnp.where(learn, step.length, 1))
