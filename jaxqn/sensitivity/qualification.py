"""Whether the active rows tell how a solution moves.

They do if x lies on them, and if the choice among their multipliers does not matter. Rows at their limits that depend
on each other have a w with Jᵀw = 0, which may be added to the multipliers. That changes the Hessian of the Lagrangian
by the curvature of wᵀc, which is harmless only if it vanishes along the rows, as for linear or repeated ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.probes import scattered
from jaxqn.arrays.vectors import Vector, blockwise, largest, max_norm, norm, where
from jaxqn.linalg.equilibration import row_sizes
from jaxqn.linalg.kkt import ActiveRows
from jaxqn.optimality.optimum import Optimum, slack_of
from jaxqn.problem.constraints import Weighing
from jaxqn.problem.functions import Functions, Params

_AT_LIMIT = 100  # times its rounding, within which a row with no multiplier could have one


class Qualification(NamedTuple):
    complementary: Array  # x is not clearly inside a row that counts as active
    unambiguous: Array


def qualify(functions: Functions, params: Params, optimum: Optimum) -> Qualification:
    params, optimum = lax.stop_gradient((params, optimum))
    x, sizes, allowed, eps = optimum.point.x, optimum.sizes, params.allowed, functions.eps
    jacobian = functions.constraints.linearized(x, params.of_constraints)
    spans = blockwise(lambda span: jnp.where(span > 0, span, 1), row_sizes(jacobian.push, sizes))
    inside = slack_of(allowed, optimum.values, optimum.on_limits)
    loose = largest(blockwise(lambda slack, span: slack > eps ** (1 / 3) * span, inside, spans))

    near = max(_AT_LIMIT * eps, eps**0.75)

    def at_limit(side: Array, value: Array, lower: Array, upper: Array, span: Array) -> Array:
        return (side != 0) | (jnp.minimum(value - lower, upper - value) <= near * (span + abs(value)))

    active = blockwise(at_limit, optimum.on_limits, optimum.values, *allowed, spans)
    scale = where(optimum.resting, 0, sizes)
    rows = ActiveRows(jacobian, scale, active, spans, eps)
    rounding = eps + max_norm(allowed.excess(optimum.values) / spans)
    return Qualification(optimum.solved | ~loose, ~_curve_differently(functions, params, x, rows, rounding))


class _Stages(NamedTuple):
    w: Vector
    force: Vector  # a sum of rows, then a direction, then the change in ∇wᵀc along it, and last what is left of that
    residue: Array  # the length of Jᵀw
    typical: Array  # the curvature of a row


def _curve_differently(functions: Functions, params: Params, x: Vector, rows: ActiveRows, rounding: Array) -> Array:
    """Tries one w along one direction, both at random. All is in units of the sizes and the spans."""
    eps, scale, spans = rows.eps, rows.scale, rows.spans
    inverse = blockwise(lambda size: jnp.where(size > 0, 1 / size, 0), scale)
    mixed = where(rows.active, scattered(spans, 11) / spans, 0)

    def stage(number: Array, now: _Stages) -> _Stages:
        """Takes from a force what the rows balance. The three uses share a loop, so that it is compiled once."""
        is_first, shares = number == 0, rows.multipliers(now.force, 10 * eps)
        rest = scale * (now.force - rows.jacobian.pull(shares))
        w, residue = where(is_first, mixed - shares, now.w), jnp.where(is_first, norm(rest), now.residue)
        # Without a dependence, the solves that follow have nothing to do.
        direction = where(residue < eps ** (1 / 6) * norm(w * spans), scattered(scale, 12), 0)
        along = where(is_first, direction, rest)
        along *= vectors.quotient(jnp.ones_like(residue), norm(along))
        turn = functions.constraints.hessian(x, Weighing(params.of_constraints, now.w))(scale * along)
        force = where(is_first, direction * inverse, where(number == 1, turn, rest))
        typical = jnp.where(is_first, vectors.quotient(norm(scale * turn), norm(mixed * spans)), now.typical)
        return vary_like(_Stages(w, force, residue, typical), x)

    zero = jnp.zeros_like(rounding)
    end = lax.fori_loop(0, 3, stage, vary_like(_Stages(mixed, rows.jacobian.pull(mixed), zero, zero), x))
    size, curvature = norm(end.w * spans), norm(end.force)
    # Rows that meet at an angle θ become tangent if they move by θ²/κ. Beyond their rounding they are independent.
    touch = end.residue**2 <= _AT_LIMIT * rounding * curvature * size
    # Differences give a straight row a curvature too.
    least = eps ** (2 / 9) if functions.by_differences else eps ** (1 / 3) * jnp.minimum(end.typical, 1)
    return touch & (curvature > least * size)
