"""Curvature proposes, and f decides: the search for a lower point along a few lines.

The first lines are shifts of x by a few units in the last place, which show the noise in f. Then comes Newton's step,
and then single directions, the most promising first. A line is skipped once what it predicts is lost in the noise.
At a plain minimum only Newton's step is tried, once, because it doubles the digits of x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.loops import repeat
from jaxqn.arrays.probes import signs
from jaxqn.arrays.stages import in_stages
from jaxqn.arrays.vectors import Vector, dot, project, row, select, where
from jaxqn.line_search.base import backtracked
from jaxqn.optimality.candidate import Candidate, Oracle, sensitivity_at
from jaxqn.optimality.noise import SHORT_STEP, SLOPE_TOLERANCE
from jaxqn.optimality.proposal import Proposal
from jaxqn.optimality.termination import is_explained
from jaxqn.problem.face import is_vast
from jaxqn.problem.objective import Point

_NEWTON = _SHIFTS = 3  # Newton's line comes after the shifts
_SHIFT = 4  # units in the last place
_MOST_TRIALS = 24  # on one line
_SMOOTH = 0.01  # of a change in f. If the slopes account for all but this, none of it is noise.
_SHELF = 0.2  # of the slope. Towards a shelf, Newton's step leaves a quarter.
_LAST_SHARE = 0.1  # of the decrease so far. A step that makes more of it may land on a shelf.
_AT_KINK = 0.01  # of Newton's step. One that had to shrink so far has met a kink, across which slopes say nothing.
_NARROW = 1.5  # the ratio of the ends of a bracket that is not worth another trial
_GROWTH = 4  # of the step, times the number of trials, until f rises


def is_lower(change: Array, floor: Array, change_by_slopes: Array, slope_floor: Array) -> Array:
    """A trial is lower if f falls beyond its noise floor, or, where f cannot tell, if its slopes do beyond theirs."""
    return (change < -floor) | ((change <= floor) & (change_by_slopes < -slope_floor))


def noise_in(change: Array, start: Array, slope: Array, *, is_shift: Array, is_newton: Array, is_short: Array) -> Array:
    """What a trial shows of the noise in f: the part of its change that the slopes at both ends do not account for.

    A shift always tells. Newton's step does if it is short and its slopes behave, as with an adaptive solver
    inside f, or if f has not changed in its last bit.
    """
    miss = abs(change - 0.5 * (start + slope))
    # What the slopes account for is no noise: x lies beside the floor of a valley, or the shift has met a steep wall.
    rough = jnp.where(miss > _SMOOTH * abs(change), jnp.minimum(abs(change), 2 * miss), 0)
    predicted = -0.5 * start
    misses_half = is_short & (abs(slope) <= -SLOPE_TOLERANCE * start) & (miss > 0.5 * predicted)
    return jnp.where(
        is_shift, rough, jnp.where(misses_half | (is_newton & (change == 0)), jnp.maximum(miss, -start), 0)
    )


class Bracket(NamedTuple):
    """On the current line."""

    step: Array
    short: Array  # f is not higher here, and does not rise
    short_slope: Array
    long: Array
    trials: Array

    @classmethod
    def start(cls, zero: Array) -> "Bracket":
        return cls(zero + 1, zero, zero, zero + jnp.inf, jnp.int32(0))

    def narrowed(
        self, start: Array, slope: Array, change: Array, floor: Array, least: Array, explores: Array
    ) -> tuple["Bracket", Array]:
        """After a trial that was not lower. Also returns whether no reduction above `least` can be left in it."""
        step, trials, higher = self.step, self.trials + 1, change > floor
        falls, last_slope = ~higher & (slope <= 0), jnp.where(self.short > 0, self.short_slope, start)
        steepens = (slope < 0) & (slope <= (1 - SLOPE_TOLERANCE) * last_slope)
        short, long = jnp.where(falls, step, self.short), jnp.where(falls, self.long, step)
        short_slope = jnp.where(falls, slope, last_slope)

        inside = jnp.where(short > 0, short * jnp.sqrt(long / short), backtracked(start * step, change) * long)
        onward = _GROWTH * trials.astype(step.dtype) * step
        exhausted = (long < _NARROW * short) | (
            (-short_slope * (long - short) <= least) & ~(explores & (falls | higher))
        )
        done = jnp.where(long < jnp.inf, exhausted, ~steepens) | (trials >= _MOST_TRIALS)
        return Bracket(jnp.where(long < jnp.inf, inside, onward), short, short_slope, long, trials), done


class Outcome(NamedTuple):
    point: Point  # that is lower, or a good end of Newton's step
    step: Array  # that led there; 0 if there is no such point
    lower: Array
    noise: Array
    trusts_slopes: Array  # along Newton's step
    blocked: Array  # f or its gradient is not finite right beside x
    open_ended: Array  # f was not seen to rise along some line of which only f can tell
    nfev: Array  # of the whole check
    predicted: Array  # by each line that is left, else 0. The last entry stands for none.
    line: Array
    bracket: Bracket


def _next_line(predicted: Array) -> Array:
    is_none = jnp.arange(len(predicted)) == len(predicted) - 1
    return lax.argmax(jnp.where(is_none, jnp.finfo(predicted.dtype).tiny, predicted), 0, jnp.int32)


@dataclass(frozen=True, eq=False)
class Search:
    candidate: Candidate
    proposal: Proposal

    def start(self, nfev: Array) -> Outcome:
        candidate, newton, sides = self.candidate, self.proposal.newton, self.proposal.lines.predicted.ravel()
        floor, zero, no = candidate.floor, jnp.zeros_like(candidate.slack), jnp.array(False)
        # Only exact steps come to an end soon.
        trusts_slopes = newton.is_exact & (newton.at_stake > candidate.slope_floor(candidate.sensitivity))
        doubtful = newton.pivots | (jnp.maximum(newton.at_stake, sides.max()) > floor)
        # Without evaluations to spare, x may do without its last digits, but not without its verdict.
        tries_newton = (newton.slope < 0) & (doubtful | (nfev < candidate.budget))
        first = jnp.where(jnp.where(jnp.arange(_NEWTON + 1) < _SHIFTS, doubtful, tries_newton), jnp.inf, zero)
        predicted = jnp.concatenate([first, jnp.where(sides > floor, sides, 0), zero[None]])
        # XLA would copy x and g before the analysis, and hold the copies throughout it.
        blank = candidate.point._replace(x=newton.step, grad=newton.step)
        bracket = Bracket.start(zero)
        return Outcome(blank, zero, no, zero, trusts_slopes, no, no, nfev, predicted, _next_line(predicted), bracket)

    def is_unfinished(self, now: Outcome) -> Array:
        return self.candidate.due & (now.line < len(now.predicted) - 1) & ~now.lower

    def goes_on(self, now: Outcome) -> Array:
        return self.is_unfinished(now) & (now.nfev < self.candidate.budget)

    def run(self, oracle: Oracle, nfev: Array) -> Outcome:
        def one_trial(now: Outcome) -> Outcome:
            return in_stages(self.tell, now, oracle.evaluate(self.ask(now)))

        return repeat(self.goes_on, one_trial, self.start(nfev))

    def ask(self, now: Outcome) -> Vector:
        return self.candidate.region.move(self.candidate.point.x, now.bracket.step * self._direction(now.line))

    def tell(self, now: Outcome, trial: Point) -> Outcome:
        candidate, newton, bracket, origin = self.candidate, self.proposal.newton, now.bracket, self.candidate.point
        shifts, on_newton = now.line < _SHIFTS, now.line == _NEWTON
        whole_newton = on_newton & (bracket.trials == 0)
        explores = (now.line > _NEWTON) & (row(now.predicted, now.line) == jnp.inf)
        direction = where(shifts, trial.x - origin.x, self._direction(now.line))
        start, slope = self._slopes(on_newton & (bracket.step <= 1), direction, trial)
        finite = jnp.isfinite(trial.value) & jnp.isfinite(slope)
        change, by_slopes = jnp.where(finite, trial.value - origin.value, jnp.inf), 0.5 * bracket.step * (start + slope)

        short_newton = whole_newton & (newton.relative_step <= SHORT_STEP)
        heard = noise_in(change, start, slope, is_shift=shifts, is_newton=whole_newton, is_short=short_newton)
        noise = jnp.maximum(now.noise, jnp.where(finite, heard, 0))
        floor = candidate.floor + 2 * noise
        trusts_slopes = now.trusts_slopes & ~(short_newton & self._ends_slopes(start, slope, trial))
        reads_slopes = trusts_slopes & on_newton & (bracket.step > _AT_KINK)
        slope_floor = jnp.where(reads_slopes, candidate.slope_floor(candidate.sensitivity), jnp.inf)
        # Another active set may matter far more to x than to f, so there the slopes need only bear out the quadratic.
        slope_floor = jnp.where(
            whole_newton & newton.pivots, jnp.fmin(slope_floor, 0.5 * newton.predicted), slope_floor
        )
        # Along a curved valley each Newton step gains about the floor, and many gain much. So there any gain counts.
        is_large = ~is_explained(newton.at_stake - candidate.slack, origin.value, 0.0) & ~candidate.is_zero(floor)
        own_floor = jnp.where(whole_newton & is_large & (change < 0), 0, floor)

        # A reduction that nothing predicted, before any noise was measured, is noise.
        least = jnp.minimum(own_floor, slope_floor)
        searches = ~shifts & (~on_newton | (newton.at_stake > least) | newton.pivots)
        lower = searches & is_lower(change, own_floor, by_slopes, slope_floor)
        halves_slope = (abs(slope) <= -0.5 * start) | (abs(by_slopes + newton.predicted) <= -0.25 * start)
        keeps = lower | (whole_newton & (change <= floor) & halves_slope)
        narrowed, done = bracket.narrowed(start, slope, change, floor, least, explores)
        done |= ~searches

        is_over = (done & (jnp.arange(len(now.predicted), dtype=jnp.int32) == now.line)) | (now.predicted <= floor)
        is_over |= shifts & finite & self._is_rounding(candidate.region.usable(trial) - candidate.region.usable(origin))
        predicted = jnp.where(is_over, 0, now.predicted)
        line = _next_line(predicted)
        earlier = (trial, jnp.zeros_like(now.step)) if is_vast(origin.x) else (now.point, now.step)
        point, step = select(keeps, (trial, bracket.step), earlier)
        return Outcome(
            point=point,
            step=step,
            lower=lower,
            noise=noise,
            trusts_slopes=trusts_slopes,
            blocked=now.blocked | (done & searches & ~explores & ~finite & (narrowed.short == 0)),
            open_ended=now.open_ended | (done & explores & (narrowed.long == jnp.inf)),
            nfev=now.nfev + 1,
            predicted=predicted,
            line=line,
            bracket=select(line == now.line, narrowed, Bracket.start(jnp.zeros_like(floor))),
        )

    def _ends_slopes(self, start: Array, slope: Array, end: Point) -> Array:
        """Whether a short Newton step has shown that its slopes are too coarse to follow, or has left them nothing."""
        candidate, newton, share = self.candidate, self.proposal.newton, (slope / start) ** 2
        is_coarse = (slope > -SLOPE_TOLERANCE * start) | (slope == start)  # turned round, or the same to the last bit
        mends_last_digits = (newton.relative_step <= candidate.eps**0.5) & (share <= _SHELF**2)
        leaves_nothing = share * newton.predicted <= candidate.slope_floor(sensitivity_at(candidate.region, end))
        return is_coarse | mends_last_digits | (leaves_nothing & (newton.predicted <= _LAST_SHARE * candidate.decrease))

    def _direction(self, line: Array) -> Vector:
        candidate, lines, x = self.candidate, self.proposal.lines, self.candidate.point.x
        side = jnp.maximum(line - _NEWTON - 1, 0)
        length = row(lines.length, side >> 1)
        single = jnp.where(side & 1 == 0, length, -length) * row(lines.directions, side >> 1)
        shift = candidate.on_free(x * (_SHIFT * candidate.eps * signs(x, line)))
        return where(line < _SHIFTS, shift, where(line > _NEWTON, single, self.proposal.newton.step))

    def _slopes(self, on_newton: Array, direction: Vector, trial: Point) -> tuple[Array, Array]:
        """At x and at the trial. A path follows the bounds that it meets, but an exact Newton step is straight."""
        candidate, newton, region = self.candidate, self.proposal.newton, self.candidate.region
        start, slope = dot(candidate.grad, direction), dot(region.along_path(trial), direction)
        if candidate.free is None:
            return start, slope
        straight = on_newton & newton.is_exact
        rise = dot(region.usable(trial) - region.usable(candidate.point), direction)
        return jnp.where(straight, newton.slope, start), jnp.where(straight, newton.slope + rise, slope)

    def _is_rounding(self, jitter: Vector) -> Array:
        """For each line, whether a shift has changed its slope by half. Following it would harvest the errors of f."""
        newton, lines, never = self.proposal.newton, self.proposal.lines, jnp.zeros(_SHIFTS, bool)
        of_newton = abs(dot(jitter, newton.step)) > newton.predicted
        sides = (lines.signs > 0) & (abs(project(lines.directions, jitter)) > 0.5 * abs(lines.length))
        return jnp.concatenate([never, of_newton[None], jnp.repeat(sides, 2), never[:1]])
