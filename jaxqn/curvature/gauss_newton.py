"""Damped Gauss–Newton steps, with secant pairs on top where the residuals stay large.

H₀ = (JᵀJ + λD²)⁻¹ is kept as a factor. D holds the largest norm that each variable's column of J has
lately had, so no step depends on units, and λ is the least that keeps ‖Dp‖ within a radius (Moré 1978).
Damped steps bend along a curved valley, at no cost in evaluations. JᵀJ lacks the curvature of the
residuals themselves. Where that shows while f falls slowly (Fletcher & Xu 1987), BFGS updates supply it.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import branch, vary_like
from jaxqn.arrays.vectors import combine, diagonal_of, dot, norm, products, project
from jaxqn.curvature.factors import inverse_cholesky, inverse_root
from jaxqn.curvature.limited.forms import TwoLoopForm
from jaxqn.curvature.limited.ring import Ring
from jaxqn.curvature.method import Method
from jaxqn.curvature.step import Outlook, Request, Step
from jaxqn.line_search.base import Line, LineSearch, Trial, sufficient_decrease
from jaxqn.line_search.more_thuente import MoreThuente
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial

_PAIRS = 4  # saved states have room for this many
_MOST_DAMPINGS = 10
_FADED = 3e-4  # a column that one step shrinks to this share is as good as lost, and a move so short loses none


@dataclass(frozen=True, kw_only=True)
class _FirstFall(MoreThuente):
    """Accepts a first trial at which f has fallen, whatever its slope. The radius sees to longer steps."""

    def judge(self, line: Line, trial: Trial, memory: Any) -> tuple[Array, Array, Any]:
        accept = sufficient_decrease(line, trial, self.c1) & (trial.number == 1)
        search = super().judge
        return branch(accept, lambda: (accept, trial.step, memory), lambda: search(line, trial, memory))


class GaussNewtonState(NamedTuple):
    factor: Array  # F, with H₀ = D⁻¹FᵀFD⁻¹
    weights: Array  # D
    columns: Array  # the largest norm that each column of J has lately had
    sizes: Array  # the largest that each variable has been
    radius: Array
    damping: Array  # λ
    ring: Ring
    bend: Array  # these three are for the `Outlook`
    fall: Array
    blind: Array


@dataclass(frozen=True)
class GaussNewton(Method):
    """The method of `least_squares`. Its steps carry a Jacobian."""

    line_search: LineSearch = field(default=_FirstFall(strong=False), kw_only=True)

    is_dense: ClassVar[bool] = True

    def _why_not_bounded(self, initial: Initial) -> str | None:
        return None

    def _init(self, x: Array, initial: Initial) -> GaussNewtonState:
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return GaussNewtonState(
            factor=jnp.outer(zeros, zeros), weights=zeros, columns=zeros, sizes=zeros, radius=zero, damping=zero,
            ring=Ring.empty(_PAIRS, x), bend=zeros, fall=zero, blind=jnp.array(False),
        )  # fmt: skip

    def _outlook(self, state: GaussNewtonState) -> Outlook:
        regular = (state.damping == 0) & (norm(state.factor) * jnp.finfo(state.fall.dtype).eps < 0.01)
        return Outlook(fall=state.fall, bend=state.bend, blind=state.blind, regular=regular)

    def _update(
        self, state: GaussNewtonState, step: Step, request: Request, initial: Initial
    ) -> tuple[GaussNewtonState, Array]:
        sy = step.sy  # it is cached, so it must not first be computed inside a branch

        def at_new_point() -> tuple[GaussNewtonState, Array]:
            gram = products(step.jacobian, step.jacobian)
            new = _linearized(state, step, gram, request, initial)
            return new, request.learn & _misses_curvature(new, step, gram)

        def at_old_point() -> tuple[GaussNewtonState, Array]:
            # An overflow says that the step was too long by far.
            shorter = jnp.where(jnp.isfinite(sy), 0.5, jnp.asarray(0.1, sy.dtype)) * norm(state.weights * step.s)
            radius = jnp.where(request.shorten, shorter, state.radius)
            # A variable that was flung may go a tenth as far. The others keep their room.
            weights = jnp.where(request.flung, 10 * state.radius / abs(step.s), state.weights)
            new = state._replace(
                factor=state.factor * jnp.where(request.flung, weights / state.weights, 1)[None],
                weights=weights,
                columns=jnp.where(request.flung, weights, state.columns),
                radius=jnp.where(jnp.any(request.flung), state.radius, radius),
            )
            return new, jnp.array(False)

        new, corrects = branch(jnp.asarray(request.moved), at_new_point, at_old_point)
        new = _within_radius(new, step.grad)
        # Light damping is the mark of a curved valley, where pairs go stale at once.
        corrects &= (new.damping == 0) | (new.damping > 1e-4)
        forgets = (request.moved | request.shorten | request.restart) & ~corrects
        ring = new.ring.keep_newest(jnp.where(forgets, 0, _PAIRS)).append(step.s, step.y, sy, corrects)
        new = new._replace(ring=ring)
        direction = -self._apply(new, step.grad, initial)
        bends = (request.learn | request.shorten) & (new.damping > 0) & (ring.stored == 0)
        bend = branch(bends, lambda: _bend(new, step, direction), lambda: jnp.zeros_like(direction))
        return new._replace(bend=jnp.where(request.renew, bend, state.bend)), direction + bend

    def _variances(self, state: GaussNewtonState, like: Array, initial: Initial) -> Array:
        return _reciprocal(state.weights) ** 2

    def _apply(self, state: GaussNewtonState, v: Array, initial: Initial) -> Array:
        scale = _reciprocal(state.weights)
        return TwoLoopForm().apply((), state.ring, v, lambda u: scale * _product(state.factor, scale * u))


def flung(old: Point, trial: Point, jacobian: Array, eps: float) -> Array:
    """The variables that a trial has moved out of all effect, for little gain. From there nothing leads back."""
    s, misfit = trial.x - old.x, jnp.sqrt(2 * old.value)
    gain = abs(old.grad * s)
    # A move that gains nothing visible may lose nothing either. The old slope over the misfit bounds the old column.
    least = jnp.where(gain > eps * old.value, _FADED * abs(old.grad), abs(old.grad))
    faded = jnp.sum(abs(jacobian), 1) * misfit < least
    return faded & (abs(s) > _FADED * jnp.where(old.x == 0, 1, abs(old.x))) & (gain < 0.5 * old.value)


def _reciprocal(norms: Array) -> Array:
    return jnp.where(norms > 0, 1 / norms, 0)


def _product(factor: Array, v: Array) -> Array:
    return combine(project(factor, v), factor)


def _linearized(
    state: GaussNewtonState, step: Step, gram: Array, request: Request, initial: Initial
) -> GaussNewtonState:
    """The undamped model at a new point."""
    limits = jnp.finfo(step.x.dtype)
    squares = diagonal_of(gram)
    in_range = jnp.all((squares > limits.tiny / limits.eps) & (squares < limits.max))

    def careful_norms() -> Array:  # raw units may overflow when squared
        peaks = jnp.max(abs(step.jacobian), 1)
        return peaks * jnp.sqrt(jnp.sum((step.jacobian * _reciprocal(peaks)[:, None]) ** 2, 1))

    norms = branch(in_range, lambda: jnp.sqrt(squares), careful_norms)
    # A norm far above today's fades, or its variable would sink below the rounding of the others.
    remembered = jnp.clip(step.eps**-0.5 * norms, 0.7 * state.columns, state.columns)
    columns = jnp.maximum(norms, jnp.where(request.restart, 0, remembered))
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
        lambda: inverse_root(step.jacobian * scale[:, None], (10 * step.eps) ** 2),
    )

    # A step through negative curvature teaches no pair, but it does test the radius.
    radius = jnp.where(request.learn | (state.damping > 0), _next_radius(state, step, request.noise), state.radius)
    radius *= jnp.fmax(0.1 * norm(weights * step.s) / norm(state.weights * step.s), 1)  # it follows a leap in D
    first = jnp.maximum(0.3 * norm(weights * step.x), 0.1 * misfit)
    return state._replace(
        factor=factor,
        weights=weights,
        columns=columns,
        sizes=sizes,
        radius=jnp.where(request.restart | ~(radius > 0), first, radius),
        damping=jnp.zeros_like(radius),
        fall=0.5 * norm(project(factor, step.grad * _reciprocal(weights))) ** 2,
        blind=jnp.all(norms < step.eps * weights) | ((misfit > 0) & jnp.all(norms == 0)),
    )


def _next_radius(state: GaussNewtonState, step: Step, noise: Array | float) -> Array:
    """Grows where f fell as the model said, and shrinks where it did not."""
    length, slope, undamped = norm(state.weights * step.s), step.sbs / step.length, state.damping == 0
    predicted = slope - 0.5 * (step.sbs - state.damping * length**2)
    # A tiny fall is lost in the noise of f, but not in the slopes.
    fall = jnp.where(predicted > 10 * noise, step.old_value - step.value, slope - 0.5 * step.sy)
    good = (fall > jnp.where(undamped, 0.25, 0.75) * predicted) | (~undamped & (predicted < noise))
    grown = jnp.where(undamped, jnp.maximum(state.radius, 2 * length), 2 * length)
    return jnp.where(good, grown, jnp.where(fall > 0.25 * predicted, length, 0.5 * length))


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
    factor, damping, _, _ = lax.while_loop(too_long, damp, vary_like(start, grad))
    return state._replace(factor=factor, damping=damping)


def _bend(state: GaussNewtonState, step: Step, direction: Array) -> Array:
    """Geodesic acceleration (Transtrum & Sethna 2012), with the curvature that the last step met."""
    jacobian, scale = step.jacobian, _reciprocal(state.weights)
    last, ahead = state.weights * step.s, state.weights * direction
    share = dot(last, ahead) / dot(last, last)
    missed = combine(step.s, jacobian) - step.residual_change
    bend = -(share**2) * _product(state.factor, scale * products(jacobian, missed[None])[:, 0])
    aligned = dot(last, ahead) ** 2 > 0.2 * dot(last, last) * dot(ahead, ahead)
    return jnp.where(aligned & (norm(bend) < 0.6 * norm(ahead)), scale * bend, 0)


def _misses_curvature(state: GaussNewtonState, step: Step, gram: Array) -> Array:
    """Whether f falls slowly, and the change in the gradient is not what JᵀJ accounts for."""
    missed = project(state.factor, (step.y - combine(step.s, gram)) * _reciprocal(state.weights))
    slow = step.old_value - step.value < 0.2 * step.old_value
    return slow & (dot(missed, missed) > 0.01 * step.sy)
