"""Moves a nearly feasible x onto the constraints that hold, by Newton's method on products with the Jacobian.

A penalty cannot do that: once the violation is √ε, f no longer shows it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import Vector, blockwise, largest, max_norm, select, where
from jaxqn.constrained import minres
from jaxqn.constrained.functions import Functions, Operator, Params
from jaxqn.iteration.box_step import Box
from jaxqn.problem.constraints import Weighing

_MOST_ROUNDS = 8


def linearized(functions: Functions, params: Params, x: Vector) -> tuple[Operator, Operator]:
    """The products with the Jacobian and with its transpose."""
    constraints = functions.constraints

    def pull(weights: Vector) -> Vector:
        return constraints(x, Weighing(params.of_constraints, weights)).grad

    if constraints.gradient != "reverse":
        return jax.linearize(functools.partial(constraints.values, params=params.of_constraints), x)[1], pull
    push = jax.vjp(pull, vectors.full_like(params.allowed.lower, 0))[1]  # this also passes a custom_vjp
    return lambda v: push(v)[0], pull


def rounding(push: Operator, x: Vector, values: Vector, sizes: Vector, eps: float) -> Vector:
    """Of each constraint."""
    return 8 * eps * (abs(values) + abs(push(abs(x))) + minres.row_sizes(push, abs(x) + eps**0.5 * sizes))


class Projected(NamedTuple):
    x: Vector
    sides: Vector  # of the constraints that hold
    rounding: Vector  # of those
    tolerance: Vector
    worst: Array  # violation, in units of that
    rounds: Array


def project(
    functions: Functions, params: Params, box: Box, x: Vector, sides: Vector, sizes: Vector, ctol: Array
) -> Projected:
    allowed, eps = params.allowed, functions.eps
    values_at: Callable[[Vector], Vector] = functools.partial(
        functions.constraints.values, params=params.of_constraints
    )

    def one_round(carry: tuple[Projected, Projected]) -> tuple[Projected, Projected]:
        now, best = carry
        values, (push, pull) = values_at(now.x), linearized(functions, params, now.x)
        own = rounding(push, now.x, values, sizes, eps)
        tolerance = blockwise(jnp.maximum, own + now.tolerance, ctol)
        excess = allowed.excess(values)
        worst = max_norm(blockwise(lambda e, t: jnp.where(e == 0, 0, e / t), excess, tolerance))
        sides = blockwise(lambda side, e: jnp.where(e == 0, side, -jnp.sign(e)), now.sides, excess)
        best = select(worst < best.worst, Projected(now.x, sides, abs(sides) * own, tolerance, worst, now.rounds), best)

        held = blockwise(lambda side: side != 0, sides)
        wanted = where(held, blockwise(lambda s, low, high: jnp.where(s < 0, low, high), sides, *allowed) - values, 0)
        scale = where(blockwise(lambda side: side != 0, box.binding(now.x, 0 * sizes)), 0, sizes)
        spans = minres.row_sizes(push, scale)
        rows = blockwise(lambda held, span: jnp.where(held & (span > 0), 1 / span, 0), held, spans)

        def gram(weights: Vector) -> Vector:
            """Dependent rows contradict each other by their rounding, which the ridge absorbs."""
            return push(scale * (scale * pull(weights))) + where(held, 10 * eps * weights * spans * spans, 0)

        accuracy = jnp.clip(0.1 / worst, 1e-4, 0.1)
        weights, _ = minres.solve(gram, where(worst > 1, wanted, 0), rows, accuracy, 200 + 4 * vectors.size(values))
        step = box.move(now.x, scale * (scale * pull(weights))) - now.x
        # What a tiny step leaves unexplained is rounding that the sizes do not show, as of a sum that cancels.
        is_tiny = ~largest(blockwise(lambda s, size: abs(s) > eps**0.75 * size, step, sizes))
        noise = where(is_tiny, 2 * abs(values_at(now.x + step) - values - push(step)), 0)
        return vary_like((Projected(now.x + step, sides, own, noise, worst, now.rounds + 1), best), x)

    def goes_on(carry: tuple[Projected, Projected]) -> Array:
        now, best = carry
        return (best.worst > 1) & (now.rounds < _MOST_ROUNDS) & (now.rounds <= best.rounds + 2)

    start = Projected(x, sides, 0 * sides, 0 * sides, jnp.full((), jnp.inf, vectors.dtype(x)), jnp.int32(0))
    return lax.while_loop(goes_on, one_round, vary_like((start, start), x))[1]
