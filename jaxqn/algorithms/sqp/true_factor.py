"""Turns a measured Hessian of the Lagrangian into a factor Z that the subproblem can use.

The directions along the active rows are conjugated as without constraints. The others are made conjugate to those,
and get a positive curvature, which leaves Newton's step as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.sqp.model import steepness
from jaxqn.algorithms.sqp.run import Setting, SQPRun, Task, resolution
from jaxqn.arrays.loops import only_when, repeat
from jaxqn.arrays.vectors import matmul, max_norm
from jaxqn.linalg import conjugate
from jaxqn.linalg.conjugate import Factor
from jaxqn.linalg.operators import Operator, over_rows
from jaxqn.optimality.candidate import Candidate
from jaxqn.optimality.undetermined import moved_by

_FARTHEST = 10  # times its own size that a step may change x


class Frame(NamedTuple):
    """Directions that each change x by about its own size."""

    axes: Array
    free: Array  # those along which the active rows do not change
    multipliers: Array  # of the constraints, or the pulls of a restoration
    candidate: Candidate  # its gradient is the Lagrangian's, and its value the scale of f


class TrueFactor(NamedTuple):
    rows: Array
    signs: Array  # these three are as in `Trust`
    push: Array
    undetermined: Array
    reduction: Array  # about, by Newton's step
    predicted: Array  # as in `Trust`
    products: Array  # that it took beyond those of the matrix


def true_factor(
    setting: Setting, run: SQPRun, frame: Frame, matrix: Array, exact: Operator | None, is_exact: Array
) -> TrueFactor:
    task, candidate, sizes = Task.at(setting, run.restoration, run.here), frame.candidate, run.model.sizes
    violated = jnp.where(task.pulls[:, None] != 0, run.jacobian / run.restoration.scales[:, None], 0)
    # The curvature of the violation knows nothing of the constraints that a long step would break (Levenberg 1944).
    slope = max_norm(candidate.grad * sizes)
    is_visible = slope / candidate.slack > 1e3 * task.value / slope
    damping = jnp.where(run.restoration.active & is_visible, slope, 0) / sizes / sizes
    along = jnp.where(frame.free[:, None], frame.axes, 0)

    def of_violation(rows: Array) -> Array:
        return matmul(matmul(rows, violated.T), violated) + damping[None] * rows

    def one_round(now: tuple[Factor, Array]) -> tuple[Factor, Array]:
        factor, count = now
        rows = matmul(factor.rows, along)
        products = matmul(rows, matrix)
        if exact is not None:  # the matrix has lost the soft directions to rounding
            again = is_exact & (factor.rounds > 0)
            # The swap keeps the work inside.
            products = only_when(again, lambda pair: (over_rows(exact, pair[1]), pair[0]), (products, rows))[0]
            products, count = jax.vmap(candidate.on_free)(products), count + jnp.int32(again) * len(rows)
        products = matmul(products + of_violation(rows), along.T)
        return conjugate.refined(factor, products, candidate.eps, conjugate.RESOLUTION * candidate.eps), count

    start = Factor.start(jnp.where(frame.free, lax.rsqrt(candidate.point.value), 1), frame.free), jnp.int32(0)
    factor, count = repeat(lambda now: now[0].pending.any() & now[0].may_go_on, one_round, start, frame.axes)

    def product(rows: Array) -> Array:
        return matmul(rows, matrix) + of_violation(rows)

    conjugates = matmul(factor.rows, along)
    across = frame.axes - matmul(matmul(product(frame.axes), conjugates.T) * factor.signs[None], conjugates)
    curvatures = jnp.maximum(abs(jnp.sum(product(across) * across, 1)), steepness(run.model.sizes, task.grad))
    rows = matmul(factor.rows, jnp.where(frame.free[:, None], along, across * lax.rsqrt(curvatures)[:, None]))
    slopes, error = _slopes(setting, run, frame, task, conjugates)
    predicted = 0.5 * jnp.sum(jnp.where((factor.signs != 0) & (abs(slopes) > error), slopes**2, 0))
    if candidate.has_coarse_slopes:  # the matrix is measured only once, so a soft direction may hide any reduction
        is_soft = conjugate.may_be_noise(factor, candidate.eps**-0.5)
        predicted = jnp.where(is_soft, jnp.fmax(predicted, abs(task.value)), predicted)
    return TrueFactor(*_tamed(setting, run, frame, task, matrix, rows, factor.signs), predicted, count)


def _slopes(setting: Setting, run: SQPRun, frame: Frame, task: Task, rows: Array) -> tuple[Array, Array]:
    """Those of the Lagrangian along the rows, and their rounding."""
    terms = abs(task.grad) + matmul(abs(frame.multipliers), abs(run.jacobian))
    return matmul(rows, frame.candidate.point.grad), 30 * setting.slope_eps * matmul(abs(rows), terms)


def _tamed(
    setting: Setting, run: SQPRun, frame: Frame, task: Task, matrix: Array, rows: Array, signs: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Gives each flat row a length: a long one if f has a slope along it, and else one that harvests no rounding."""
    extent = 1 / jnp.max(abs(rows) / run.model.sizes[None], 1)
    units, curvatures = extent[:, None] * rows, abs(signs) * extent**2
    slopes, error = _slopes(setting, run, frame, task, units)
    flat = curvatures <= error
    error += jnp.where(signs == 0, 4 * matmul(abs(units), matmul(abs(matrix), resolution(setting, run))), 0)
    is_level = flat & (abs(slopes) <= error)
    curvatures = jnp.where(
        is_level, frame.candidate.point.value + error / setting.eps, jnp.maximum(curvatures, abs(slopes) / _FARTHEST)
    )
    # A quadratic says nothing about a plateau, so only f can tell whether it ends.
    explores = jnp.where(flat, abs(slopes) <= setting.eps * error, signs < 0)
    far = jnp.maximum(0.3 * curvatures, jnp.where(flat, 0, 100 * frame.candidate.slack))
    push = jnp.where(explores, jnp.where(slopes > 0, -1, 1) * jnp.sqrt(far), 0)
    reduction = jnp.sum(slopes * (slopes / curvatures))
    undetermined = moved_by(units / run.model.sizes[None], is_level & (signs == 0))
    return units * lax.rsqrt(curvatures)[:, None], jnp.where(explores, -1, abs(signs)), push, undetermined, reduction
