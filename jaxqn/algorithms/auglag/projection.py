"""Moves a nearly feasible x onto the active constraints, by Newton's method on products with the Jacobian.

A penalty cannot do that: once the violation is √ε, f no longer shows it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import Vector, blockwise, largest, max_norm, norm, select, where
from jaxqn.linalg.equilibration import row_sizes
from jaxqn.linalg.kkt import ActiveRows
from jaxqn.linalg.operators import Operator
from jaxqn.optimality.optimum import slack_of
from jaxqn.problem.box import Box
from jaxqn.problem.functions import Functions, Params

_MOST_ROUNDS = 8


def rounding(push: Operator, x: Vector, values: Vector, sizes: Vector, eps: float) -> Vector:
    """Of each constraint."""
    return 8 * eps * (abs(values) + abs(push(abs(x))) + row_sizes(push, abs(x) + eps**0.5 * sizes))


class Projected(NamedTuple):
    x: Vector
    sides: Vector  # of the active constraints
    rounding: Vector  # of those
    tolerance: Vector
    worst: Array  # distance of such a constraint from its limit, in units of that
    rounds: Array


def _active_rows(functions: Functions, params: Params, box: Box, x: Vector, sides: Vector, sizes: Vector) -> ActiveRows:
    jacobian = functions.constraints.linearized(x, params.of_constraints)
    scale = where(blockwise(lambda side: side != 0, box.binding(x, 0 * sizes)), 0, sizes)
    active = blockwise(lambda side: side != 0, sides)
    return ActiveRows(jacobian, scale, active, row_sizes(jacobian.push, scale), functions.eps)


def project(
    functions: Functions, params: Params, box: Box, x: Vector, sides: Vector, sizes: Vector, ctol: Array
) -> Projected:
    allowed, eps = params.allowed, functions.eps
    values_at: Callable[[Vector], Vector] = functools.partial(
        functions.constraints.values, params=params.of_constraints
    )

    def gaps(values: Vector, sides: Vector, tolerance: Vector) -> tuple[Vector, Array]:
        def gap(side: Array, value: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(side == 0, 0, jnp.where(side < 0, lower, upper) - value)

        wanted = blockwise(gap, sides, values, *allowed)
        return wanted, max_norm(blockwise(lambda e, t: jnp.where(e == 0, 0, e / t), wanted, tolerance))

    def one_round(carry: tuple[Projected, Projected]) -> tuple[Projected, Projected]:
        now, best = carry
        values, rows = values_at(now.x), _active_rows(functions, params, box, now.x, now.sides, sizes)
        own = rounding(rows.jacobian.push, now.x, values, sizes, eps)
        tolerance = blockwise(jnp.maximum, own + now.tolerance, ctol)
        sides = blockwise(lambda side, e: jnp.where(e == 0, side, -jnp.sign(e)), now.sides, allowed.excess(values))
        # If the rows cannot all be at their limits, those that x is left inside do not hold.
        stagnates = gaps(values, sides, tolerance)[1] > jnp.maximum(0.5 * now.worst, 1)
        is_inside = blockwise(
            lambda slack, most: stagnates & (slack > most), slack_of(allowed, values, sides), tolerance
        )
        sides = where(is_inside, 0, sides)
        wanted, worst = gaps(values, sides, tolerance)
        best = select(worst < best.worst, Projected(now.x, sides, abs(sides) * own, tolerance, worst, now.rounds), best)

        rows = rows._replace(active=blockwise(lambda side: side != 0, sides))
        weights = rows.weights(where(worst > 1, wanted, 0), jnp.clip(0.1 / worst, 1e-4, 0.1))
        step = box.move(now.x, rows.step(weights)) - now.x
        # What a tiny step leaves unexplained is rounding that the sizes do not show, as of a sum that cancels.
        is_tiny = ~largest(blockwise(lambda s, size: abs(s) > eps**0.75 * size, step, sizes))
        noise = where(is_tiny, 2 * abs(values_at(now.x + step) - values - rows.jacobian.push(step)), 0)
        return vary_like((Projected(now.x + step, sides, own, noise, worst, now.rounds + 1), best), x)

    def goes_on(carry: tuple[Projected, Projected]) -> Array:
        now, best = carry
        return (best.worst > 1) & (now.rounds < _MOST_ROUNDS) & (now.rounds <= best.rounds + 2)

    start = Projected(x, sides, 0 * sides, 0 * sides, jnp.full((), jnp.inf, vectors.dtype(x)), jnp.int32(0))
    return lax.while_loop(goes_on, one_round, vary_like((start, start), x))[1]


def refitted(
    functions: Functions, params: Params, box: Box, found: Projected, sizes: Vector, grad: Vector, multipliers: Vector
) -> tuple[Vector, Array, Array]:
    """Multipliers for the rows that the projection kept, with the right signs. A steep penalty blurs its own.

    Also returns what they leave of ∇f, and what multipliers of any sign would.
    """
    rows = _active_rows(functions, params, box, found.x, found.sides, sizes)

    def left(multipliers: Vector) -> Array:
        return norm(sizes * box.projected(found.x, grad - rows.jacobian.pull(multipliers)))

    def pressing(multiplier: Array, side: Array, lower: Array, upper: Array) -> Array:
        return jnp.where((lower == upper) | (multiplier * side < 0), multiplier, 0)

    kept = where(rows.active, multipliers, 0)
    fitted = kept + rows.multipliers(grad - rows.jacobian.pull(kept), functions.eps ** (1 / 3))
    old, new = (blockwise(pressing, one, found.sides, *params.allowed) for one in (kept, fitted))
    before, after = left(old), left(new)
    return where(after < before, new, old), jnp.fmin(before, after), left(fitted)
