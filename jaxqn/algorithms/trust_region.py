"""The model of Levenberg–Marquardt: damped Gauss–Newton steps, with secant pairs where the residuals stay large.

H₀ = (JᵀJ + λD²)⁻¹ is kept as a factor. D holds the largest norm that each variable's column of J has
lately had, so no step depends on units, and λ is the least that keeps ‖Dp‖ within a radius (Moré 1978).
Damped steps bend along a curved valley, at no cost in evaluations. JᵀJ lacks the curvature of the
residuals themselves. Where that shows while f falls slowly (Fletcher & Xu 1987), BFGS updates supply it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.loops import branch, repeat
from jaxqn.arrays.vectors import combine, diagonal_of, dot, norm, products, project
from jaxqn.curvature.limited.forms import TwoLoopForm
from jaxqn.curvature.limited.ring import Ring
from jaxqn.curvature.method import Method, shows_curvature
from jaxqn.curvature.step import Step
from jaxqn.linalg.elimination import inverse_cholesky, inverse_root
from jaxqn.linalg.equilibration import own_scale
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.residuals import Linearized

_PAIRS = 4  # saved states have room for this many
_MOST_DAMPINGS = 10
_LIGHT_DAMPING = 1e-4  # is the mark of a curved valley, where pairs go stale at once
_FADED = 3e-4  # a column that one step shrinks to this share is as good as lost, and a move so short loses none
_POOR, _GOOD = 0.25, 0.75  # actual over predicted reduction, as in Nocedal and Wright's algorithm 4.1
VISIBLE = 10  # times the noise, beyond which f measures a reduction better than the slopes do
MEMORY = 0.7  # of a column's norm, that the next step remembers at least
_FIRST_BY_X, _FIRST_BY_MISFIT = 0.3, 0.1  # the first radius; longer steps land on plateaus
_ALIGNED = 0.2  # cos² between two steps, from which the curvature along the last tells of the next
MOST_ACCELERATION = 0.6  # of the step; a second-order term beyond it is no small correction
SLOW, _MISSED = 0.2, 0.01  # of f, as in Fletcher and Xu, and of the curvature along a step


class GaussNewtonState(NamedTuple):
    """Saved states have these field names."""

    factor: Array  # F, with H₀ = D⁻¹FᵀFD⁻¹
    weights: Array  # D
    columns: Array  # the largest norm that each column of J has lately had
    sizes: Array  # the largest that each variable has been
    radius: Array
    damping: Array  # λ
    ring: Ring
    bend: Array  # the direction's part of second order, which is no part of its slope
    fall: Array  # the reduction that the undamped model predicts
    blind: Array  # no variable has a visible effect


@dataclass(frozen=True)
class GaussNewton(Method):
    """How a fit stores its model."""

    is_dense: ClassVar[bool] = True

    def _why_not_bounded(self, initial: Initial) -> str | None:
        return None

    def _init(self, x: Array, initial: Initial) -> GaussNewtonState:
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return GaussNewtonState(
            factor=jnp.outer(zeros, zeros), weights=zeros, columns=zeros, sizes=zeros, radius=zero, damping=zero,
            ring=Ring.empty(_PAIRS, x), bend=zeros, fall=zero, blind=jnp.array(False),
        )  # fmt: skip

    def _variances(self, state: GaussNewtonState, like: Array, initial: Initial) -> Array:
        return _reciprocal(state.weights) ** 2

    def _apply(self, state: GaussNewtonState, v: Array, initial: Initial) -> Array:
        return _inverse_times(state, v)


class Outcome(NamedTuple):
    """What became of a trial. All flags may be false."""

    taken: Array  # it is the iterate now
    learns: Array  # from the step to it
    restart: Array
    too_long: Array  # so a shorter direction is due
    flung: Array  # for each variable: it is this one that must move less
    noise: Array  # in f


def updated(
    state: GaussNewtonState, step: Step, linearized: Linearized, outcome: Outcome, initial: Initial
) -> tuple[GaussNewtonState, Array]:
    """The model after a trial, and its step."""
    sy = step.sy  # it is cached, so it must not first be computed inside a branch
    outcome = outcome._replace(learns=outcome.learns & shows_curvature(step, step.sbs))

    def at_new_point() -> tuple[GaussNewtonState, Array]:
        gram = products(linearized.jacobian, linearized.jacobian)
        new = _linearized(state, step, linearized.jacobian, gram, outcome, initial)
        return new, outcome.learns & _misses_curvature(new, step, gram)

    def at_old_point() -> tuple[GaussNewtonState, Array]:
        # An overflow says that the step was too long by far.
        shorter = jnp.where(jnp.isfinite(sy), 0.5, jnp.asarray(0.1, sy.dtype)) * norm(state.weights * step.s)
        # A variable that was flung may go a tenth as far. The others keep their room.
        weights = jnp.where(outcome.flung, 10 * state.radius / abs(step.s), state.weights)
        new = state._replace(
            factor=state.factor * jnp.where(outcome.flung, weights / state.weights, 1)[None],
            weights=weights,
            columns=jnp.where(outcome.flung, weights, state.columns),
            radius=jnp.where(outcome.too_long & ~outcome.flung.any(), shorter, state.radius),
        )
        return new, jnp.array(False)

    new, corrects = branch(outcome.taken, at_new_point, at_old_point)
    new = _within_radius(new, step.grad)
    corrects &= (new.damping == 0) | (new.damping > _LIGHT_DAMPING)
    forgets = (outcome.taken | outcome.too_long | outcome.restart) & ~corrects
    new = new._replace(ring=new.ring.keep_newest(jnp.where(forgets, 0, _PAIRS)).append(step.s, step.y, sy, corrects))
    direction = -_inverse_times(new, step.grad)
    accelerates = (outcome.learns | outcome.too_long) & (new.damping > 0) & (new.ring.stored == 0)
    bend = branch(
        accelerates, lambda: _acceleration(new, step, linearized, direction), lambda: jnp.zeros_like(direction)
    )
    return new._replace(bend=bend), direction + bend


def _inverse_times(state: GaussNewtonState, v: Array) -> Array:
    scale = _reciprocal(state.weights)
    return TwoLoopForm().apply((), state.ring, v, lambda u: scale * _product(state.factor, scale * u))


def flung(old: Point, trial: Point, jacobian: Array, eps: float) -> Array:
    """The variables that a trial has moved out of all effect, for little gain. From there nothing leads back."""
    s, misfit = trial.x - old.x, jnp.sqrt(2 * old.value)
    gain = abs(old.grad * s)
    # A move that gains nothing visible may lose nothing either. The old slope over the misfit bounds the old column.
    least = jnp.where(gain > eps * old.value, _FADED * abs(old.grad), abs(old.grad))
    faded = jnp.sum(abs(jacobian), 1) * misfit < least
    return faded & (abs(s) > _FADED * own_scale(old.x)) & (gain < 0.5 * old.value)


def _reciprocal(norms: Array) -> Array:
    return jnp.where(norms > 0, 1 / norms, 0)


def _product(factor: Array, v: Array) -> Array:
    return combine(project(factor, v), factor)


def _linearized(
    state: GaussNewtonState, step: Step, jacobian: Array, gram: Array, outcome: Outcome, initial: Initial
) -> GaussNewtonState:
    """The undamped model at a new point."""
    limits = jnp.finfo(step.x.dtype)
    squares = diagonal_of(gram)
    in_range = jnp.all((squares > limits.tiny / limits.eps) & (squares < limits.max))

    def careful_norms() -> Array:  # raw units may overflow when squared
        peaks = jnp.max(abs(jacobian), 1)
        return peaks * jnp.sqrt(jnp.sum((jacobian * _reciprocal(peaks)[:, None]) ** 2, 1))

    norms = branch(in_range, lambda: jnp.sqrt(squares), careful_norms)
    # A norm far above today's fades, or its variable would sink below the rounding of the others.
    remembered = jnp.clip(step.eps**-0.5 * norms, MEMORY * state.columns, state.columns)
    columns = jnp.maximum(norms, jnp.where(outcome.restart, 0, remembered))
    sizes, misfit = jnp.maximum(state.sizes, initial.sizes(step.x)), jnp.sqrt(2 * step.value)
    # By its column alone, a variable that has little effect yet could move by far more than its size.
    weights = jnp.maximum(columns, misfit * _reciprocal(sizes))
    scale = _reciprocal(weights)
    quick = inverse_cholesky(scale[:, None] * gram * scale[None, :])
    # JᵀJ squares the condition number, so its factor serves only if half the digits survive. The damping of
    # the QR factorization keeps the rounding in a singular J from counting.
    factor = branch(
        in_range & (jnp.sum(quick**2) < step.eps**-0.5),
        lambda: quick,
        lambda: inverse_root(jacobian * scale[:, None], (10 * step.eps) ** 2),
    )

    # A step through negative curvature teaches no pair, but it does test the radius.
    radius = jnp.where(outcome.learns | (state.damping > 0), _next_radius(state, step, outcome.noise), state.radius)
    radius *= jnp.fmax(0.1 * norm(weights * step.s) / norm(state.weights * step.s), 1)  # it follows a leap in D
    first = jnp.maximum(_FIRST_BY_X * norm(weights * step.x), _FIRST_BY_MISFIT * misfit)
    return state._replace(
        factor=factor,
        weights=weights,
        columns=columns,
        sizes=sizes,
        radius=jnp.where(outcome.restart | ~(radius > 0), first, radius),
        damping=jnp.zeros_like(radius),
        fall=0.5 * norm(project(factor, step.grad * _reciprocal(weights))) ** 2,
        blind=jnp.all(norms < step.eps * weights) | ((misfit > 0) & jnp.all(norms == 0)),
    )


def _next_radius(state: GaussNewtonState, step: Step, noise: Array | float) -> Array:
    """Grows where f fell as the model said, and shrinks where it did not."""
    length, slope, undamped = norm(state.weights * step.s), step.sbs / step.length, state.damping == 0
    predicted = slope - 0.5 * (step.sbs - state.damping * length**2)
    # A tiny reduction is lost in the noise of f, but not in the slopes.
    actual = jnp.where(predicted > VISIBLE * noise, step.old_value - step.value, slope - 0.5 * step.sy)
    good = (actual > jnp.where(undamped, _POOR, _GOOD) * predicted) | (~undamped & (predicted < noise))
    grown = jnp.where(undamped, jnp.maximum(state.radius, 2 * length), 2 * length)
    return jnp.where(good, grown, jnp.where(actual > _POOR * predicted, length, 0.5 * length))


def _within_radius(state: GaussNewtonState, grad: Array) -> GaussNewtonState:
    """Raises λ by Newton's method on 1/‖Dp‖, which approaches the radius from outside."""
    scaled = grad * _reciprocal(state.weights)

    def too_long(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, _, step, rounds = carry
        return (norm(step) > 1.1 * state.radius) & (rounds < _MOST_DAMPINGS)

    def damp(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        factor, damping, step, rounds = carry
        more = (norm(step) / state.radius - 1) / norm(project(factor, step / norm(step))) ** 2
        factor = jax.vmap(combine, (0, None))(inverse_root(jnp.sqrt(more) * factor, 1.0), factor)
        return factor, damping + more, _product(factor, scaled), rounds + 1

    start = state.factor, state.damping, _product(state.factor, scaled), jnp.int32(0)
    factor, damping, _, _ = repeat(too_long, damp, start)
    return state._replace(factor=factor, damping=damping)


def _acceleration(state: GaussNewtonState, step: Step, linearized: Linearized, direction: Array) -> Array:
    """Geodesic acceleration (Transtrum & Sethna 2012), with the curvature that the last step met."""
    jacobian, scale = linearized.jacobian, _reciprocal(state.weights)
    last, ahead = state.weights * step.s, state.weights * direction
    share = dot(last, ahead) / dot(last, last)
    missed = combine(step.s, jacobian) - linearized.residual_change
    bend = -(share**2) * _product(state.factor, scale * products(jacobian, missed[None])[:, 0])
    aligned = dot(last, ahead) ** 2 > _ALIGNED * dot(last, last) * dot(ahead, ahead)
    return jnp.where(aligned & (norm(bend) < MOST_ACCELERATION * norm(ahead)), scale * bend, 0)


def _misses_curvature(state: GaussNewtonState, step: Step, gram: Array) -> Array:
    """Whether f falls slowly, and the change in the gradient is not what JᵀJ accounts for."""
    missed = project(state.factor, (step.y - combine(step.s, gram)) * _reciprocal(state.weights))
    slow = step.old_value - step.value < SLOW * step.old_value
    return slow & (dot(missed, missed) > _MISSED * step.sy)
