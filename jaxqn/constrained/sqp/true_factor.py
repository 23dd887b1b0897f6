"""Turns a measured Hessian of the Lagrangian into a factor Z that the subproblem can use.

The directions along the rows that hold are conjugated as without constraints. The others are made conjugate to those,
and get a positive curvature, which leaves Newton's step as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import only_when, vary_like
from jaxqn.arrays.vectors import matmul, max_norm, over_rows
from jaxqn.check import conjugate
from jaxqn.check.conjugate import Factor
from jaxqn.check.site import Site
from jaxqn.check.undetermined import moved_by
from jaxqn.constrained.functions import Operator
from jaxqn.constrained.sqp.carry import Carry, Setting, Task, grain
from jaxqn.constrained.sqp.model import steepness

_FARTHEST = 10  # times its own size that a step may change x


class Frame(NamedTuple):
    """Directions that each change x by about its own size."""

    axes: Array
    free: Array  # those along which the rows that hold do not change
    multipliers: Array  # of the constraints, or the pulls of a restoration
    site: Site  # its gradient is the Lagrangian's, and its value the scale of f


class TrueFactor(NamedTuple):
    rows: Array
    signs: Array  # these three are as in `Trust`
    push: Array
    undetermined: Array
    fall: Array  # about, by Newton's step
    promise: Array  # as in `Trust`
    products: Array  # that it took beyond those of the matrix


def true_factor(
    setting: Setting, carry: Carry, frame: Frame, matrix: Array, exact: Operator | None, is_exact: Array
) -> TrueFactor:
    task, site, sizes = Task.at(setting, carry.restoration, carry.here), frame.site, carry.model.sizes
    violated = jnp.where(task.pulls[:, None] != 0, carry.jacobian / carry.restoration.scales[:, None], 0)
    # The curvature of the violation knows nothing of the constraints that a long step would break (Levenberg 1944).
    slope = max_norm(site.grad * sizes)
    is_visible = slope / site.slack > 1e3 * task.value / slope
    damping = jnp.where(carry.restoration.active & is_visible, slope, 0) / sizes / sizes
    along = jnp.where(frame.free[:, None], frame.axes, 0)

    def of_violation(rows: Array) -> Array:
        return matmul(matmul(rows, violated.T), violated) + damping[None] * rows

    def one_round(now: tuple[Factor, Array]) -> tuple[Factor, Array]:
        factor, count = now
        rows = matmul(factor.rows, along)
        products = matmul(rows, matrix)
        if exact is not None:  # the matrix has lost the soft directions to rounding
            again = site.due & is_exact & (factor.rounds > 0)
            # The swap keeps the work inside.
            products = only_when(again, lambda pair: (over_rows(exact, pair[1]), pair[0]), (products, rows))[0]
            products, count = jax.vmap(site.on_free)(products), count + jnp.int32(again) * len(rows)
        products = matmul(products + of_violation(rows), along.T)
        return conjugate.refined(factor, products, site.eps, conjugate.RESOLUTION * site.eps), count

    start = Factor.start(jnp.where(frame.free, lax.rsqrt(site.point.value), 1), frame.free), jnp.int32(0)
    factor, count = lax.while_loop(lambda now: site.due & now[0].unfinished, one_round, vary_like(start, frame))

    def product(rows: Array) -> Array:
        return matmul(rows, matrix) + of_violation(rows)

    conjugates = matmul(factor.rows, along)
    across = frame.axes - matmul(matmul(product(frame.axes), conjugates.T) * factor.signs[None], conjugates)
    bends = jnp.maximum(abs(jnp.sum(product(across) * across, 1)), steepness(carry.model.sizes, task.grad))
    rows = matmul(factor.rows, jnp.where(frame.free[:, None], along, across * lax.rsqrt(bends)[:, None]))
    slopes, error = _slopes(setting, carry, frame, task, conjugates)
    promise = 0.5 * jnp.sum(jnp.where((factor.signs != 0) & (abs(slopes) > error), slopes**2, 0))
    if site.has_coarse_slopes:  # the matrix is measured only once, so any fall may hide along a soft direction
        promise = jnp.where(conjugate.may_be_noise(factor, site.eps**-0.5), jnp.fmax(promise, abs(task.value)), promise)
    return TrueFactor(*_tamed(setting, carry, frame, task, matrix, rows, factor.signs), promise, count)


def _slopes(setting: Setting, carry: Carry, frame: Frame, task: Task, rows: Array) -> tuple[Array, Array]:
    """Those of the Lagrangian along the rows, and their rounding."""
    terms = abs(task.grad) + matmul(abs(frame.multipliers), abs(carry.jacobian))
    return matmul(rows, frame.site.point.grad), 30 * setting.slope_eps * matmul(abs(rows), terms)


def _tamed(
    setting: Setting, carry: Carry, frame: Frame, task: Task, matrix: Array, rows: Array, signs: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Gives each flat row a length: a long one if f has a slope along it, and else one that harvests no rounding."""
    reach = 1 / jnp.max(abs(rows) / carry.model.sizes[None], 1)
    units, bends = reach[:, None] * rows, abs(signs) * reach**2
    slopes, error = _slopes(setting, carry, frame, task, units)
    flat = bends <= error
    error += jnp.where(signs == 0, 4 * matmul(abs(units), matmul(abs(matrix), grain(setting, carry))), 0)
    level = flat & (abs(slopes) <= error)
    bends = jnp.where(level, frame.site.point.value + error / setting.eps, jnp.maximum(bends, abs(slopes) / _FARTHEST))
    # A quadratic says nothing about a plateau, so only f can tell whether it ends.
    explores = jnp.where(flat, abs(slopes) <= setting.eps * error, signs < 0)
    far = jnp.maximum(0.3 * bends, jnp.where(flat, 0, 100 * frame.site.slack))
    push = jnp.where(explores, jnp.where(slopes > 0, -1, 1) * jnp.sqrt(far), 0)
    fall = jnp.sum(slopes * (slopes / bends))
    undetermined = moved_by(units / carry.model.sizes[None], level & (signs == 0))
    return units * lax.rsqrt(bends)[:, None], jnp.where(explores, -1, abs(signs)), push, undetermined, fall
