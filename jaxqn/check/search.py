"""Curvature proposes, and f decides: the search for a visibly lower point along a few lines.

The first lines are shifts of x by a few units in the last place, which show the noise in f. Then comes Newton's step,
and then single directions, each to both sides. A line is skipped once its promise is lost in the noise.
Only the latest trial is held, so the last line returns to Newton's step if that is to be kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Rows, Vector, dot, project, row, select, where
from jaxqn.check.products import Tally
from jaxqn.check.site import Oracle, Site, signs
from jaxqn.problem.objective import Point

_NEWTON = _SHIFTS = 3
_MOST_TRIALS = 24  # on one line


class Lines(NamedTuple):
    """An entry for each direction."""

    length: Array  # of the first trial; its sign leads downhill
    promise: Array  # the most that f may fall, downhill and the other way
    convex: Array  # then that length is the slope too
    concave: Array
    explores: Array  # a quadratic says nothing here, as on a plateau, so only f can end the search
    unexplained: Array  # the fall that the slope promises along a null direction


class Newton(NamedTuple):
    step: Vector
    fall: Array  # along it, by the quadratic
    slope: Array  # at its start
    is_exact: Array  # then it keeps within the bounds too
    pivots: Array  # it changes which variables are held, by more than the rounding of x can account for

    @classmethod
    def plain(cls, step: Vector, fall: Array, is_exact: bool) -> "Newton":
        return cls(step, fall, -2 * fall, jnp.array(is_exact), jnp.array(False))


class Survey(NamedTuple):
    """What the curvature at x proposes."""

    newton: Newton
    directions: Rows
    lines: Lines
    indefinite: Array
    is_too_soft: Array  # along some combination of variables, for coarse slopes to show a fall
    singular: Vector  # the variables that move along a direction with no curvature
    variances: Vector  # these two are for the model to go on with
    factor: Array | None
    tally: Tally


def side_lines(site: Site, slopes: Array, curvatures: Array, reach: Array, indefinite: Array) -> Lines:
    """Lines along directions of curvature 1, −1 or 0. At `reach`, they have changed x by its own size."""
    exists, null, concave = (reach > 0) & (reach < jnp.inf), curvatures == 0, curvatures < 0
    linear, visible = abs(slopes) * reach, jnp.maximum(jnp.sqrt(8 * site.level), site.eps**0.5 * reach)
    length = jnp.where(null, reach, jnp.maximum(abs(slopes), jnp.where(concave, jnp.minimum(visible, reach), 0)))
    downhill = jnp.where(curvatures > 0, 0.5 * slopes**2, linear + jnp.where(concave, 0.5 * reach**2, 0))
    uphill = jnp.where(concave, 0.5 * reach**2 - linear, 0)
    explores = exists & ((concave & indefinite) | (null & (slopes == 0)))
    promise = jnp.where(explores[:, None], jnp.inf, jnp.stack([downhill, uphill], 1))
    return Lines(
        length=jnp.where(slopes > 0, -length, length),
        promise=jnp.where(exists[:, None] & ~jnp.isnan(promise), promise, 0),
        convex=curvatures > 0,
        concave=exists & concave,
        explores=explores,
        unexplained=jnp.where(exists & null, linear, 0),
    )


class _Bracket(NamedTuple):
    """On the current line."""

    step: Array
    short: Array  # f is not higher here, and does not rise
    short_slope: Array
    long: Array
    trials: Array

    @classmethod
    def start(cls, zero: Array) -> "_Bracket":
        return cls(zero + 1, zero, zero, zero + jnp.inf, jnp.int32(0))


class Outcome(NamedTuple):
    point: Point  # the latest trial
    step: Array  # that led there; 0 unless it is lower, or a good end of Newton's step
    lower: Array
    noise: Array
    by_slopes: Array  # along Newton's step they decide where f shows nothing
    blocked: Array  # f or its gradient is not finite right beside x
    open_ended: Array  # f was not seen to rise along some line that explores
    tally: Tally
    left: Array  # the lines
    bracket: _Bracket


def search(oracle: Oracle, site: Site, survey: Survey) -> Outcome:
    def goes_on(now: Outcome) -> Array:
        return site.due & now.left.any() & ~now.lower & ~now.tally.cut_short

    def one_trial(now: Outcome) -> Outcome:
        trial = oracle.evaluate(oracle.pure(_trial)(site, survey, now))
        return oracle.pure(_take_in)(site, survey, now, trial)

    return oracle.repeat(goes_on, one_trial, oracle.pure(_start)(site, survey))


def _promises(survey: Survey) -> Array:
    """Newton's step is always tried, because it doubles the digits of x."""
    always = jnp.full(_NEWTON + 1, jnp.inf, survey.newton.fall.dtype)
    return jnp.concatenate([always, survey.lines.promise.ravel(), always[:1]])


def _start(site: Site, survey: Survey) -> Outcome:
    step, fall, _, is_exact, pivots = survey.newton
    by_slopes = site.slopes_decide(step, fall) & is_exact  # only exact steps come to an end soon
    doubtful = (by_slopes & ~site.is_tiny(step)) | pivots | (jnp.maximum(fall, survey.lines.promise.max()) > site.level)
    left = _promises(survey) > site.level
    index = jnp.arange(len(left))
    left &= jnp.where(index < _SHIFTS, doubtful, (index > _NEWTON) | (fall > 0)) & (index < len(left) - 1)
    zero, no = jnp.zeros_like(site.slack), jnp.array(False)
    # Without evaluations to spare, x may do without its last digits, but not without its verdict.
    spare = survey.tally.nfev < site.budget
    tally = survey.tally._replace(cut_short=survey.tally.cut_short | (doubtful & ~spare))
    # XLA would copy x and g before the survey, and hold the copies throughout it.
    blank = site.point._replace(x=step, grad=step)
    return Outcome(blank, zero, no, zero, by_slopes, no, no, tally, left & spare, _Bracket.start(zero))


def _line(site: Site, survey: Survey, now: Outcome) -> tuple[Array, Vector, Array]:
    """The number of the current line, its direction, and whether it explores."""
    number, x = jnp.argmax(now.left).astype(jnp.int32), site.point.x
    is_side = (number > _NEWTON) & (number < len(now.left) - 1)
    side = jnp.where(is_side, number - _NEWTON - 1, 0)
    length, explores = row(survey.lines.length, side // 2), row(survey.lines.explores, side // 2)
    single = jnp.where(side % 2 == 0, length, -length) * row(survey.directions, side // 2)
    shift = site.on_free(x * (4 * site.eps * signs(x, number)))
    direction = where(number < _SHIFTS, shift, where(is_side, single, survey.newton.step))
    return number, direction, explores & is_side


def _trial(site: Site, survey: Survey, now: Outcome) -> Vector:
    return site.region.move(site.point.x, now.bracket.step * _line(site, survey, now)[1])


def _take_in(site: Site, survey: Survey, now: Outcome, trial: Point) -> Outcome:
    (number, direction, explores), bracket, origin = _line(site, survey, now), now.bracket, site.point
    shifts, newton = number < _SHIFTS, (number == _NEWTON) & (bracket.trials == 0)
    returns = number == len(now.left) - 1
    direction = where(shifts, trial.x - origin.x, direction)
    start, slope = _slopes(site, survey, (number == _NEWTON) & (bracket.step <= 1), direction, trial)
    finite = jnp.isfinite(trial.value) & jnp.isfinite(slope)
    change = jnp.where(finite, trial.value - origin.value, jnp.inf)

    # Where the slopes of a short Newton step behave and f does not, f is noisy, as from an adaptive solver.
    miss = abs(change - 0.5 * (start + slope))
    short = site.reach(direction) <= 1e-2
    noisy = newton & ((short & (abs(slope) <= -0.1 * start) & (miss > -0.25 * start)) | (change == 0))
    # What the slopes account for is no noise: x lies beside the floor of a valley, or the shift has met a steep wall.
    rough = jnp.where(miss > 0.01 * abs(change), jnp.minimum(abs(change), 2 * miss), 0)
    noise = jnp.where(shifts, rough, jnp.where(noisy, jnp.maximum(miss, -start), 0))
    noise = jnp.maximum(now.noise, jnp.where(finite, noise, 0))
    level = site.level + 2 * noise

    # Slopes that a short Newton step turns round, or leaves as they were to the last bit, are too coarse to follow.
    is_coarse = newton & short & ((slope > -0.1 * start) | (slope == start))
    by_slopes = now.by_slopes & ~(noisy & (noise > site.level)) & ~is_coarse
    fall = survey.newton.fall
    by_slopes &= ~(newton & short & site.leaves_nothing(direction, fall, trial, fall * (slope / start) ** 2))
    # A step that had to shrink a hundredfold has met a kink, across which slopes say nothing.
    least = jnp.where(by_slopes & (number == _NEWTON) & (bracket.step > 0.01), site.level_of_slopes, level)

    # A fall that nothing predicted, before any noise was measured, is noise.
    expected = ((number > _NEWTON) & ~returns) | ((number == _NEWTON) & (survey.newton.fall > least))
    lower = expected & (change < -jnp.maximum(site.level, site.level_at(trial)) - 2 * noise)
    lower |= expected & (least < level) & (change <= level) & (0.5 * bracket.step * (start + slope) < -least)
    # Along a curved valley, each such step gains about the level, and many of them gain much.
    lower |= newton & site.is_large(survey.newton.fall, level) & (change < 0)
    as_foreseen = abs(slope + start + 2 * survey.newton.fall) <= -0.5 * start
    # Other zeros may matter far more to x than to f. Then the slopes confirm the fall, and f only a rough likeness.
    lower |= newton & survey.newton.pivots & as_foreseen & (change <= level + site.eps**0.5 * abs(origin.value))
    polishes = newton & (change <= level) & ((abs(slope) <= -0.5 * start) | as_foreseen | (change < -now.noise))
    bracket, done = _narrowed(bracket, start, slope, change, level, least, explores)
    done |= shifts | ~expected

    tally = now.tally._replace(nfev=now.tally.nfev + 1)
    index = jnp.arange(len(now.left), dtype=jnp.int32)
    left = now.left & ~(done & (index == number)) & (_promises(survey) > level)
    left &= ~(shifts & finite & _is_rounding(survey, site.region.usable(trial) - site.region.usable(origin)))
    left |= (index == len(left) - 1) & polishes & left.any()
    return Outcome(
        point=trial,
        step=jnp.where(lower | polishes | returns, now.bracket.step, 0),
        lower=lower,
        noise=noise,
        by_slopes=by_slopes,
        blocked=now.blocked | (done & expected & ~explores & ~finite & (bracket.short == 0)),
        open_ended=now.open_ended | (done & explores & (bracket.long == jnp.inf)),
        tally=tally._replace(cut_short=left.any() & ~lower & (tally.nfev >= site.budget)),
        left=left,
        bracket=select(done | ~row(left, number), _Bracket.start(jnp.zeros_like(level)), bracket),
    )


def _slopes(site: Site, survey: Survey, on_newton: Array, direction: Vector, trial: Point) -> tuple[Array, Array]:
    """At x and at the trial. The path bends along the bounds that it meets, but an exact Newton step is straight."""
    start, slope = dot(site.grad, direction), dot(site.region.along_path(trial), direction)
    if site.free is None:
        return start, slope
    straight = on_newton & survey.newton.is_exact
    rise = dot(site.region.usable(trial) - site.region.usable(site.point), direction)
    return jnp.where(straight, survey.newton.slope, start), jnp.where(straight, survey.newton.slope + rise, slope)


def _is_rounding(survey: Survey, jitter: Vector) -> Array:
    """For each line, whether a shift has changed its slope by half. Following it would harvest the errors of f."""
    newton = abs(dot(jitter, survey.newton.step)) > survey.newton.fall
    sides = survey.lines.convex & (abs(project(survey.directions, jitter)) > 0.5 * abs(survey.lines.length))
    never = jnp.zeros(_SHIFTS, bool)
    return jnp.concatenate([never, newton[None], jnp.repeat(sides, 2), never[:1]])


def _narrowed(
    bracket: _Bracket, start: Array, slope: Array, change: Array, level: Array, least: Array, explores: Array
) -> tuple[_Bracket, Array]:
    """The bracket after a trial with no visible fall, and whether none above `least` can be left in it."""
    step, trials, higher = bracket.step, bracket.trials + 1, change > level
    falls = ~higher & (slope <= 0)
    steepens = (slope < 0) & (slope <= 0.9 * jnp.where(bracket.short > 0, bracket.short_slope, start))
    short, long = jnp.where(falls, step, bracket.short), jnp.where(falls, bracket.long, step)
    short_slope = jnp.where(falls, slope, jnp.where(short > 0, bracket.short_slope, start))

    share = jnp.clip(jnp.nan_to_num(-0.5 * start * step / (change - start * step), nan=0.1), 0.1, 0.5)
    inside = jnp.where(short > 0, jnp.sqrt(short) * jnp.sqrt(long), share * long)
    onward = 4 * trials.astype(step.dtype) * step
    exhausted = (long < 1.5 * short) | ((-short_slope * (long - short) <= least) & ~(explores & (falls | higher)))
    done = jnp.where(long < jnp.inf, exhausted, ~steepens) | (trials >= _MOST_TRIALS)
    return _Bracket(jnp.where(long < jnp.inf, inside, onward), short, short_slope, long, trials), done
