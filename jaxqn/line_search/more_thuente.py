"""The strong Wolfe search of Moré & Thuente (1994), made safe against noise and NaN."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import select
from jaxqn.checks import check_integer, check_range
from jaxqn.line_search.base import Line, LineSearch, Origin, Trial, check_wolfe_constants, rise, sufficient_decrease


class _End(NamedTuple):
    step: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    best: _End  # the lowest trial so far
    other: _End  # the far end; its step is infinite until a minimizer is enclosed
    older_width: Array
    limit: Array


@dataclass(frozen=True, kw_only=True)
class MoreThuente(LineSearch):
    """Finds a step with f₊ ≤ f + c1·α·gᵀp and |g₊ᵀp| ≤ c2·|gᵀp| by cubic interpolation.

    Attributes:
        c1, c2: The constants of the two conditions.
        strong: If false, a steep upward slope is accepted too: g₊ᵀp ≥ c2·gᵀp is enough.
        max_length: No step is longer than this, in the 2-norm.
        min_trials: Accept no earlier trial. With 2, the search is exact on quadratics.
        unit_first_step: In the first iteration, try a step of length 1 instead of α = 1.
    """

    c1: float = 1e-4
    c2: float = 0.9
    strong: bool = True
    max_length: float = math.inf
    min_trials: int = 1
    unit_first_step: bool = False

    monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_wolfe_constants(self.c1, self.c2)
        check_integer("min_trials", self.min_trials)
        if self.max_length != math.inf:
            check_range("max_length", self.max_length, 0)

    def start(self, line: Line, origin: Origin) -> tuple[Array, _Bracket]:
        zero, infinity = jnp.zeros_like(line.value), jnp.full_like(line.value, jnp.inf)
        step = jnp.where(origin.first, 1 / origin.direction_norm, 1) if self.unit_first_step else zero + 1
        limit = infinity if self.max_length == math.inf else self.max_length / origin.direction_norm
        bracket = _Bracket(_End(zero, line.value, line.slope), _End(infinity, infinity, zero), infinity, limit)
        return jnp.minimum(jnp.maximum(step, line.min_step), limit), bracket

    def judge(self, line: Line, trial: Trial, memory: _Bracket) -> tuple[Array, Array, _Bracket]:
        decreases = sufficient_decrease(line, trial, self.c1)
        levels = (-abs(trial.slope) if self.strong else trial.slope) >= self.c2 * line.slope
        blocked = (trial.step >= memory.limit) & (trial.slope < 0)
        accept = decreases & (blocked | (levels & (trial.number >= self.min_trials)))
        step, memory = lax.cond(
            accept, lambda: (trial.step, memory), lambda: self._refine(line, trial, memory, decreases)
        )
        return accept, step, memory

    def _refine(self, line: Line, trial: Trial, bracket: _Bracket, decreases: Array) -> tuple[Array, _Bracket]:
        best, other, older_width, limit = bracket
        here = _End(trial.step, trial.value, trial.slope)
        gain = rise(line, best.value, best.slope, trial.step - best.step, trial)
        higher = ~decreases | (gain > 0)
        turned = ~higher & (jnp.sign(trial.slope) != jnp.sign(best.slope))
        # Interpolate f less the Armijo line where only that line rules the trial out.
        tilt = jnp.where(~decreases & (gain <= 0), self.c1 * line.slope, 0)
        step = _interpolate(best, here, other, gain, tilt, higher, turned, trial.number)

        old_width = abs(other.step - best.step)
        other = select(higher, here, select(turned, best, other))
        best = select(higher, best, here)
        span = other.step - best.step
        width, share = abs(span), (step - best.step) / span
        # Nothing is known behind a non-finite trial, so retreat ever faster.
        nearest = jnp.where(trial.number > 1, 1e-6, 1e-3).astype(share.dtype)
        retreat = jnp.where(best.step > 0, 0.5, jnp.maximum(0.25 / trial.number.astype(share.dtype) ** 2, 1e-2))
        share = jnp.where(higher, jnp.maximum(share, nearest), share)
        share = jnp.where((share >= 0) & (share < 1) & (width < 0.66 * older_width), share, 0.5)
        share = jnp.where(trial.value < jnp.inf, share, retreat)
        step = jnp.where(width < jnp.inf, best.step + share * span, step)
        collapsed = width <= 2 * line.min_step + 4 * jnp.finfo(width.dtype).eps * best.step
        step = jnp.where(collapsed, 0, jnp.minimum(jnp.maximum(step, line.min_step), limit))
        return step, _Bracket(best, other, old_width, limit)


def _cubic_share(rate: Array, near_slope: Array, far_slope: Array, direction: Array) -> tuple[Array, Array]:
    """Where the cubic through two points has its minimum, as a share of the way from near to far.

    `rate` is the slope of the chord. Also returns whether the cubic has a minimum.
    """
    theta = near_slope + far_slope - 3 * rate
    scale = jnp.maximum(abs(theta), jnp.maximum(abs(near_slope), abs(far_slope)))
    theta, near, far = theta / scale, near_slope / scale, far_slope / scale
    square = theta * theta - near * far
    root = jnp.sign(direction) * jnp.sqrt(jnp.maximum(square, 0))
    return (root - near + theta) / (2 * root - near + far), square > 0


def _interpolate(
    best: _End, here: _End, other: _End, gain: Array, tilt: Array, higher: Array, turned: Array, number: Array
) -> Array:
    """The four cases of the paper's section 4."""
    gap = here.step - best.step
    rate, slope, best_slope = gain / gap - tilt, here.slope - tilt, best.slope - tilt
    flatter = abs(slope) < abs(best_slope)
    steeper = ~higher & ~turned & ~flatter

    # One cubic serves every case: from the best point, or from here to it or to the other end.
    start = jnp.where(higher, best.step, here.step)
    way = jnp.where(higher, gap, jnp.where(steeper, other.step - here.step, -gap))
    share, has_minimum = _cubic_share(
        jnp.where(steeper, (other.value - here.value) / way, rate),
        jnp.where(higher, best_slope, slope),
        jnp.where(higher, slope, jnp.where(steeper, other.slope, best_slope)),
        way,
    )
    quadratic = 0.5 * best_slope / (best_slope - rate)
    secant = slope / (slope - best_slope)
    after_rise = jnp.where(abs(share) < abs(quadratic), share, 0.5 * (share + quadratic))
    after_turn = jnp.where(abs(share) > abs(secant), share, secant)

    # Going on, shares are negative: they point away from the best point.
    cubic = jnp.where(has_minimum & (share < 0), -share, jnp.inf)
    enclosed = other.step < jnp.inf
    inside = jnp.minimum(jnp.minimum(cubic, -secant), 0.66 * (other.step - here.step) / gap)
    # The paper's factor is 4. Growing faster rescues a first step that is many orders too short.
    farthest = 8 * (number * number).astype(gap.dtype)
    nearest = jnp.where(number > 1, 1.1, jnp.zeros_like(gap))
    beyond = jnp.clip(jnp.where(flatter, jnp.maximum(cubic, -secant), jnp.inf), nearest, farthest)
    onward = jnp.where(enclosed, jnp.where(steeper, share, -inside), -beyond)
    way = jnp.where(steeper & ~enclosed, -gap, way)
    return start + way * jnp.where(higher, after_rise, jnp.where(turned, after_turn, onward))
