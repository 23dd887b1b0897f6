"""The conjugate gradient methods that Nocedal (1980) compares with L-BFGS."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, dot, where
from jaxqn.checks import check_integer
from jaxqn.curvature.limited.forms import TwoLoopForm
from jaxqn.curvature.limited.ring import Ring
from jaxqn.curvature.method import Method, usable_factor
from jaxqn.curvature.step import Request, Step
from jaxqn.line_search.base import LineSearch
from jaxqn.line_search.more_thuente import MoreThuente
from jaxqn.problem.preconditioner import Initial


def _two_loop(ring: Ring | None, scale: Array, v: Vector, initial: Initial) -> Vector:
    if ring is None:
        return scale * initial(v)
    return TwoLoopForm().apply((), ring, v, lambda u: scale * initial(u))


def _secant_scale(step: Step, initial: Initial) -> Array:
    return usable_factor(step.sy / dot(step.y, initial(step.y)))


class ConjugateState(NamedTuple):
    ring: Ring | None
    scale: Array
    direction: Vector
    cycle: Array  # steps since the last restart of the recurrence


@dataclass(frozen=True)
class ConjugateGradient(Method):
    """Hestenes–Stiefel conjugate gradients, restarted every n steps and when p points uphill.

    With `memory` > 0 this is Nocedal's SCG: L-BFGS on the pairs before the newest is the
    preconditioner. Without, the first trial of a search expects the last step's decrease.
    """

    memory: int = 0
    line_search: LineSearch = field(default=MoreThuente(min_trials=2, unit_first_step=True), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("memory", self.memory, 0)

    def _init(self, x: Vector, initial: Initial) -> ConjugateState:
        ring = Ring.empty(self.memory, x) if self.memory else None
        return ConjugateState(ring, jnp.ones((), vectors.dtype(x)), vectors.full_like(x, 0), jnp.int32(0))

    def _update(
        self, state: ConjugateState, step: Step, request: Request, initial: Initial
    ) -> tuple[ConjugateState, Vector]:
        ring, scale = state.ring, jnp.where(request.restart, request.scale, state.scale)
        if ring is not None:
            ring = ring.keep_newest(jnp.where(request.restart, 0, self.memory))
            scale = jnp.where(request.learn & (ring.stored == 0), _secant_scale(step, initial), scale)
        z = _two_loop(ring, scale, step.grad, initial)
        conjugate = dot(step.y, z) / step.sy * step.s - z
        goes_on = request.learn & (state.cycle + 1 < vectors.size(z)) & (dot(conjugate, step.grad) < 0)
        direction = where(goes_on, conjugate, -z)
        if ring is None:
            guess = usable_factor(dot(step.old_grad, step.s) / dot(step.grad, direction))
            direction = direction * jnp.where(request.learn, guess, 1)
        else:
            ring = ring.append(step.s, step.y, step.sy, request.learn)
        direction = where(request.renew, direction, state.direction)
        cycle = jnp.where(request.renew, jnp.where(goes_on, state.cycle + 1, 0), state.cycle)
        return ConjugateState(ring, scale, direction, cycle), direction

    def _apply(self, state: ConjugateState, v: Vector, initial: Initial) -> Vector:
        return _two_loop(state.ring, state.scale, v, initial)


class ShannoState(NamedTuple):
    ring: Ring  # the restart pair, then the newest
    scale: Array
    cycle: Array


@dataclass(frozen=True)
class Shanno(Method):
    """Shanno's (1978) method: two BFGS updates, by a restart pair and by the newest pair.

    The newest pair becomes the restart pair every n steps, and when successive gradients are
    far from orthogonal (Powell's test). That test presumes a nearly exact search, hence the two trials.
    """

    line_search: LineSearch = field(default=MoreThuente(min_trials=2, unit_first_step=True), kw_only=True)

    def _init(self, x: Vector, initial: Initial) -> ShannoState:
        return ShannoState(Ring.empty(2, x), jnp.ones((), vectors.dtype(x)), jnp.int32(0))

    def _update(self, state: ShannoState, step: Step, request: Request, initial: Initial) -> tuple[ShannoState, Vector]:
        aligned = abs(dot(step.grad, step.old_grad)) >= 0.2 * dot(step.grad, step.grad)
        anew = request.learn & ((state.ring.stored == 0) | (state.cycle >= vectors.size(step.s)) | aligned)
        ring = state.ring.keep_newest(jnp.where(anew | request.restart, 0, 2))
        ring = ring.drop_newest(jnp.int32(request.learn & (ring.stored == 2)))
        ring = ring.append(step.s, step.y, step.sy, request.learn)
        scale = jnp.where(request.restart, request.scale, jnp.where(anew, _secant_scale(step, initial), state.scale))
        state = ShannoState(ring, scale, jnp.where(anew, 1, state.cycle + jnp.int32(request.learn)))
        return state, -self._apply(state, step.grad, initial)

    def _apply(self, state: ShannoState, v: Vector, initial: Initial) -> Vector:
        return _two_loop(state.ring, state.scale, v, initial)
