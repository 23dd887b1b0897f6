"""bfgsopt of Kelley (1999): full BFGS in one stored vector a step.

Each step lies along the direction before it, so with those directions pⱼ as the history,

    H = H₀ + Σⱼ aⱼ·pⱼpⱼᵀ + bⱼ·(pⱼpⱼ₊₁ᵀ + pⱼ₊₁pⱼᵀ).

Kelley stores the steps αⱼpⱼ. Storing the directions instead completes H before the next
line search, so `hess_inv` is whole at any time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Rows, Vector, combine, dot, project, set_row, where
from jaxqn.checks import check_integer
from jaxqn.curvature.method import Method
from jaxqn.curvature.step import Request, Step
from jaxqn.problem.preconditioner import Initial


class OneVectorState(NamedTuple):
    directions: Rows
    own: Array  # aⱼ
    shared: Array  # bⱼ
    newest: Array  # the slot of the current direction


@dataclass(frozen=True)
class OneVectorBFGS(Method):
    """BFGS in half the storage of pairs. It restarts when `memory` steps are stored.

    It takes no secant rule, scaling or bounds: each would break the identity it rests on.
    """

    memory: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("memory", self.memory)

    def _init(self, x: Vector, initial: Initial) -> OneVectorState:
        zeros = jnp.zeros(self.memory + 1, vectors.dtype(x))
        return OneVectorState(vectors.zero_rows(self.memory + 1, x), zeros, zeros, jnp.int32(0))

    def _update(
        self, state: OneVectorState, step: Step, request: Request, initial: Initial
    ) -> tuple[OneVectorState, Vector]:
        restart = request.restart | (request.renew & (state.newest == self.memory))
        state = state._replace(own=jnp.where(restart, 0, state.own), shared=jnp.where(restart, 0, state.shared))
        z = self._apply(state, step.grad, initial)
        alpha, slope = step.length, dot(step.s, step.old_grad)
        weight = (1 - 1 / alpha + dot(step.y, z) / step.sy) / step.sy
        of_s = dot(z, step.grad) / step.sy - weight * dot(step.s, step.grad)
        own, shared = alpha**2 * (weight + 2 * of_s / slope), -alpha / slope
        learn = request.learn & ~restart & step.on_model & jnp.isfinite(own + shared)
        direction = where(learn, of_s * step.s + slope / step.sy * z, -z)
        newest = jnp.where(restart, 0, state.newest + jnp.int32(request.renew))
        state = OneVectorState(
            set_row(state.directions, newest, direction, request.renew),
            set_row(state.own, state.newest, own, learn),
            set_row(state.shared, state.newest, shared, learn),
            newest,
        )
        return state, vectors.row(state.directions, newest)

    def _apply(self, state: OneVectorState, v: Vector, initial: Initial) -> Vector:
        along = project(state.directions, v)
        weights = state.own * along + state.shared * jnp.roll(along, -1) + jnp.roll(state.shared * along, 1)
        return initial(v) + combine(weights, state.directions)
