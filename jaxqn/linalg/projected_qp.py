"""The least point of a large quadratic within bounds, by projected searches (Moré & Toraldo 1991).

Each round factors the matrix of the free variables anew, so that many may meet or leave a bound at once.
The quadratic falls in every round, and so a step that is cut short still leads downhill.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.loops import repeat
from jaxqn.arrays.vectors import dot, row, select
from jaxqn.linalg import cholesky
from jaxqn.linalg.box_qp import Quadratic, resolution
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.matrices import Matrix

_MOST_FACTORS = 30
_LENGTHS = 1, 1 / 3, 1 / 10, 1 / 30  # that are tried beside the longest which keeps within the bounds


class Least(NamedTuple):
    step: Array
    grad: Array  # at its end
    reduction: Array
    free: Array
    factor: Cholesky  # of the last round
    shift: Array  # that made the matrix definite
    rounds: Array  # that are left


def least_point(matrix: Matrix, quadratic: Quadratic, shift: Array, due: Array, eps: float) -> Least:
    """The units of the quadratic equilibrate the matrix. `shift` is the first to try."""
    scale, movable = quadratic.units, (quadratic.low < quadratic.high) & jnp.isfinite(quadratic.grad)
    grad, low, high = (jnp.where(movable, part, 0) for part in (quadratic.grad, quadratic.low, quadratic.high))
    least_pull = jnp.sqrt(resolution(quadratic, eps) / len(scale))

    @jax.jit
    def factor_of(free: Array, shift: Array) -> Cholesky:
        return Cholesky.of(matrix, jnp.where(free, scale, 0), shift)

    def searched(now: Least, factor: Cholesky) -> Least:
        ahead = -factor.solve(now.grad)
        ends = jnp.where(ahead < 0, low, high)
        shares = jnp.where(ahead == 0, jnp.inf, (ends - now.step) / ahead)

        def tried(length: Array) -> tuple[Array, Array, Array]:
            step = jnp.where(shares <= length, ends, now.step + length * ahead)
            turn = matrix.times(step - now.step) + now.shift * (step - now.step) / scale / scale
            return step, now.grad + turn, -dot(now.grad + 0.5 * turn, step - now.step)

        lengths = jnp.append(jnp.minimum(shares.min(), 1), jnp.array(_LENGTHS, scale.dtype))
        trials = jax.vmap(tried)(lengths)
        best = jnp.where(shares.min() > 1, 0, jnp.argmax(trials[2])).astype(jnp.int32)
        step, grad, gain = row(trials, best)
        stops = shares <= jnp.maximum(row(lengths, best), lengths[0])
        leaves = ~now.free & jnp.where(grad < 0, step < high, step > low) & (abs(grad) * scale > least_pull)
        free = jnp.where(stops.any(), now.free & ~stops, now.free | leaves)
        rounds = jnp.where((free != now.free).any(), now.rounds - 1, 0)
        return Least(step, grad, now.reduction + gain, free, factor, now.shift, rounds)

    def one_factor(now: Least) -> Least:
        factor = factor_of(now.free, now.shift)
        shift = cholesky.raised(now.shift)
        failed = now._replace(
            grad=now.grad + (shift - now.shift) * now.step / scale / scale, shift=shift, rounds=now.rounds - 1
        )
        return select(factor.definite, searched(now, factor), failed._replace(factor=factor))

    blank, zero = cholesky.blank(lambda: factor_of(quadratic.free, shift)), jnp.zeros_like(shift)
    start = Least(jnp.zeros_like(grad), grad, zero, quadratic.free, blank, shift, _MOST_FACTORS * jnp.int32(due))
    return repeat(lambda now: now.rounds > 0, one_factor, start)
