"""Newton's step within bounds: the least point of the quadratic, by a primal active-set method on the factor Z.

A variable that meets a bound is projected out of Z. One that the quadratic pulls off its bound adds a row, conjugate
to the others. Its pull is read at the end of the step: at x, the rounding of the free variables would drown it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import combine, dot, norm, project, select, set_row

# Freeing a variable takes three products: one to choose it, and two to conjugate its direction.
_PRICE, _MEASURE = 0, 2
_FLATTEST = 1e-3  # of the rounding of a curvature; a row that is flatter gets this, and so runs to a bound


class Quadratic(NamedTuple):
    """Around x, in flat vectors."""

    x: Array
    grad: Array  # for an active bound, that of its way off the bound
    low: Array  # the least and the greatest change
    high: Array
    free: Array
    units: Array  # 1/√Hᵢᵢ, roughly so for the variables on a bound


class Step(NamedTuple):
    step: Array
    reduction: Array
    rows: Array  # ZZᵀ is the inverse Hessian of the variables that are free at its end
    free: Array


def resolution(quadratic: Quadratic, eps: float) -> Array:
    """The reduction that the rounding of x can account for."""
    return norm(4 * eps * quadratic.x / quadratic.units) ** 2


def to_least_point(quadratic: Quadratic, now: Step, grad: Array, due: Array) -> Step:
    """Goes on by Newton's step for `grad`. A variable that meets a bound stays there, and the others go on."""

    def to_next_bound(carry: tuple[Array, Array, Step]) -> tuple[Array, Array, Step]:
        _, c, (step, reduction, rows, free) = carry
        ahead = -combine(c, rows)
        ends = jnp.where(ahead < 0, quadratic.low, quadratic.high)
        shares = jnp.where(ahead == 0, jnp.inf, jnp.maximum((ends - step) / ahead, 0))
        share, stops = jnp.minimum(shares.min(), 1), (jnp.arange(len(step)) == jnp.argmin(shares)) & (shares < 1)
        normal = project(rows, stops.astype(c.dtype))
        normal /= jnp.where(stops.any(), jnp.max(abs(normal)), 1)
        normal /= jnp.maximum(norm(normal), 1)
        new = Step(
            step=jnp.where(stops, ends, step + share * ahead),
            reduction=reduction + share * (1 - 0.5 * share) * dot(c, c),
            rows=jnp.where(stops[None, :], 0, rows - jnp.outer(normal, combine(normal, rows))),
            free=free & ~stops,
        )
        return stops.any(), (1 - share) * (c - dot(normal, c) * normal), new

    start = vary_like((due, project(now.rows, grad), now), grad)
    return lax.while_loop(lambda carry: carry[0], to_next_bound, start)[2]


class _Pivoting(NamedTuple):
    at: Step
    products: Array
    vector: Array  # for the next product
    grad: Array  # of the quadratic, at the end of the step
    chosen: Array  # a mask of the variable to be freed
    refused: Array
    goes_on: Array


def with_releases(
    quadratic: Quadratic, first: Step, multiply: Callable[[Array], Array], due: Array, eps: float
) -> tuple[Step, Array]:
    """Frees variables one by one while that gains more than rounding. Also returns the number of products."""
    size, units, least = len(first.step), quadratic.units, resolution(quadratic, eps)

    def one_product(now: _Pivoting) -> _Pivoting:
        product, phase, at = multiply(now.vector), now.products % 3, now.at
        prices, measures = phase == _PRICE, phase == _MEASURE

        grad = jnp.where(prices, quadratic.grad + product, now.grad)
        inward = jnp.where(grad < 0, at.step < quadratic.high, at.step > quadratic.low)
        pull = jnp.where(inward & ~at.free & ~now.refused & jnp.isfinite(grad), abs(grad) * units, 0)
        chosen = jnp.where(prices, jnp.arange(size) == jnp.argmax(pull), now.chosen)

        # Conjugating twice leaves a direction whose curvature is sound even if it is tiny.
        overlap = project(at.rows, jnp.where(at.free, product, 0))
        direction = now.vector - combine(overlap, at.rows)
        curvature = dot(now.vector, jnp.where(at.free | chosen, product, 0)) - dot(overlap, overlap)
        flat = eps * norm(direction / units) ** 2
        row = direction * lax.rsqrt(jnp.maximum(curvature, _FLATTEST * flat))
        slope = dot(row, jnp.where(at.free | chosen, grad, 0))
        frees = measures & (curvature > -flat) & (slope**2 > least) & (slope * dot(row, jnp.where(chosen, grad, 0)) > 0)

        rows = set_row(at.rows, size + now.products // 3, row, frees)
        free = at.free | (chosen & frees)
        at = to_least_point(quadratic, at._replace(rows=rows, free=free), jnp.where(free, grad, 0), frees)
        vector = select(prices, jnp.where(chosen, units, 0), select(measures, at.step, direction))
        goes_on = (pull.max() > 0) | ~prices
        return _Pivoting(
            at, now.products + 1, vector, grad, chosen, now.refused | (chosen & measures & ~frees), goes_on
        )

    first = first._replace(rows=jnp.concatenate([first.rows, jnp.zeros_like(first.rows)]))
    none, due = jnp.zeros(size, bool), due & (~first.free & (quadratic.low < quadratic.high)).any()
    start = vary_like(_Pivoting(first, jnp.int32(0), first.step, quadratic.grad, none, none, due), first.step)
    end = lax.while_loop(lambda now: now.goes_on & (now.products < 3 * size), one_product, start)
    return end.at, end.products
