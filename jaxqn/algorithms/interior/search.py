"""The line search of Wächter and Biegler: a filter judges, and a failed first trial gets second-order corrections."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.interior.newton import Direction, System, penalties
from jaxqn.algorithms.interior.run import InteriorRun, Phase, Setting, misses, violation
from jaxqn.arrays.loops import repeat
from jaxqn.arrays.vectors import all_finite, dot, max_norm, select
from jaxqn.problem.constraints import Weighing
from jaxqn.problem.objective import Point

_ARMIJO, _MARGIN = 1e-8, 1e-5  # the second is that of the filter
_NEARLY_FEASIBLE = 1e-4
_POWER_OF_SLOPE, _POWER_OF_VIOLATION = 2.3, 1.1
_MOST_TRIALS, _MOST_CORRECTIONS = 20, 3
_LESSENED, _RETREAT = 0.9, 10  # of the violation by a correction; the cut of a step to where anything is NaN
_KEPT = 0.01  # of the distance to a bound, at most
_INFLATING = 1e-3  # a δ from which the multipliers of a whole step are of no use
_FARTHEST = 10  # times its size, that a first trial changes a variable


class Trial(NamedTuple):
    w: Array
    multipliers: Array
    point: Point
    values: Array
    grad: Array  # of the Lagrangian


class Outcome(NamedTuple):
    trial: Trial  # the latest
    newton: Direction
    taken: Direction  # it, or a correction of it
    missed: Array  # what the next solve is for
    solves: Array
    corrections: Array
    longest: Array  # step within the bounds
    length: Array
    trials: Array
    accepted: Array
    descends: Array  # it was judged by the barrier function alone
    goes_on: Array


def longest_step(setting: Setting, run: InteriorRun, distances: Array, changes: Array) -> Array:
    """The fraction-to-the-boundary rule."""
    kept = jnp.clip(run.now.barrier * setting.barriers / run.scales.of_f, setting.eps**0.5, _KEPT)
    return jnp.minimum((1 - kept) / jnp.max(jnp.where(setting.barred & (changes < 0), -changes / distances, 0)), 1)


def merit(setting: Setting, run: InteriorRun, w: Array, value: Array, values: Array) -> Array:
    """The barrier function, of f or in a restoration of the squares."""
    squares = 0.5 * dot(penalties(setting, run), misses(setting, w, values) ** 2)
    logs = jnp.sum(jnp.log(setting.gaps(w) / jnp.where(setting.barred, run.scales.sizes[None], 1)))
    return jnp.where(run.is_in(Phase.RESTORATION), squares, value) - run.now.barrier * logs


def _evaluated(setting: Setting, run: InteriorRun, direction: Direction, length: Array) -> Trial:
    w, multipliers = (
        jnp.where(run.opening, now, now + length * change)
        for now, change in ((run.now.w, direction.w), (run.now.multipliers, direction.multipliers))
    )
    on_set, functions = run.is_in(Phase.ACTIVE_SET) & ~run.opening, setting.functions
    w = jnp.where(on_set & (run.sides != 0), jnp.where(run.sides < 0, *setting.box), w)
    w = setting.box.clip(jnp.where(jnp.isfinite(w), w, run.now.w))
    x = setting.split(w)[0]
    point = functions.objective.at_trial(x, setting.params.of_f)
    weighed = functions.constraints.at_trial(x, Weighing(setting.params.of_constraints, multipliers))
    # A slack goes to its constraint if that is further inside, which lowers both the violation and the barrier.
    own = jnp.concatenate([x, weighed.aux])
    room = [jnp.minimum(one - setting.box.lower, setting.box.upper - one) for one in (own, w)]
    w = jnp.where(setting.moves & jnp.where(on_set, run.sides == 0, room[0] > room[1]), own, w)
    return Trial(w, multipliers, point, weighed.aux, point.grad - weighed.grad)


def search(setting: Setting, run: InteriorRun, system: System, floor: Array) -> Outcome:
    """`floor` is the noise floor of f."""
    now, on_set, restores = run.now, run.is_in(Phase.ACTIVE_SET), run.is_in(Phase.RESTORATION)
    gaps, missed = setting.gaps(now.w), misses(setting, now.w, run.values)
    before = violation(setting, run, now.w, run.values), merit(setting, run, now.w, run.point.value, run.values)
    is_shifted = (system.shift > _INFLATING) & run.is_in(Phase.BARRIER)

    def solved(end: Outcome) -> Outcome:
        """A shift inflates the multipliers of a step towards the constraints, and those would ask for a larger shift.
        So the step along the constraints is solved for first, and gives them instead.
        """
        taken, is_first = system.direction(jnp.where(end.solves > 1, 0, end.missed)), end.trials == 0
        taken = taken._replace(
            multipliers=jnp.where(is_shifted & (end.solves == 1), end.newton.multipliers, taken.multipliers)
        )
        longest = longest_step(setting, run, gaps, jnp.stack([taken.w, -taken.w]))
        length = jnp.minimum(longest, _FARTHEST / max_norm(setting.split(taken.w / run.scales.sizes)[0]))
        newton, longest = select(is_first, (taken, longest), (end.newton, end.longest))
        return end._replace(
            solves=end.solves - 1, newton=newton, taken=taken, longest=longest, length=jnp.where(on_set, 1, length)
        )

    def slope_of(direction: Direction) -> Array:
        p, slacks = setting.split(direction.w)
        of_squares = dot(now.multipliers, slacks - system.condensed.derivatives.rows.push(p))
        of_f = dot(jnp.where(p == 0, 0, run.point.grad), p)
        return jnp.where(restores, of_squares, of_f) - dot(system.forces, direction.w)

    def one_trial(end: Outcome) -> Outcome:
        end = repeat(lambda end: end.solves > 0, solved, end)
        trial, slope, of_f = _evaluated(setting, run, end.taken, end.length), slope_of(end.newton), run.scales.of_f
        after = violation(setting, run, trial.w, trial.values)
        value = merit(setting, run, trial.w, trial.point.value, trial.values)
        at_bound = setting.split((trial.w == setting.box.lower) | (trial.w == setting.box.upper))[0]
        finite = all_finite((trial.point.value, trial.values, jnp.where(at_bound, 0, trial.grad)))

        gain = end.length * (jnp.maximum(-slope, 0) / of_f) ** _POWER_OF_SLOPE
        descends = restores | ((before[0] <= _NEARLY_FEASIBLE) & (gain > before[0] ** _POWER_OF_VIOLATION))
        descends |= before[0] <= jnp.sum(run.tolerance / setting.split(run.scales.sizes)[1])

        def improves(old: Array, old_value: Array) -> Array:
            return (after < (1 - _MARGIN) * old) | (value <= old_value - _ARMIJO * of_f * old + floor)

        armijo = value <= before[1] + _ARMIJO * end.length * jnp.minimum(slope, 0) + floor
        passes = improves(*run.filter.entries.T) | jnp.isinf(run.filter.entries[:, 0])
        passes = restores | (passes.all() & (after <= run.filter.most_violation))
        accepted = finite & (
            run.opening | on_set | run.escapes | (passes & jnp.where(descends, armijo, improves(*before)))
        )

        # Corrections follow each other while they lessen the violation.
        was = violation(setting, run, end.trial.w, end.trial.values)
        corrects = finite & ~restores & (end.trials == end.corrections) & (end.corrections < _MOST_CORRECTIONS)
        corrects &= jnp.where(end.trials == 0, (after >= before[0]) & (after > 0), after < _LESSENED * was)
        trials, first = end.trials + 1, jnp.minimum(end.longest, end.length)
        goes_on = ~(accepted | run.opening | on_set) & (trials < _MOST_TRIALS)
        goes_on &= run.progress.nfev + trials < setting.limits.maxfev
        return end._replace(
            trial=trial,
            taken=select(goes_on, end.newton, end.taken),
            missed=end.length * end.missed + misses(setting, trial.w, trial.values),
            solves=jnp.int32(corrects),
            corrections=end.corrections + jnp.int32(corrects),
            length=jnp.where(goes_on, jnp.where(finite, first / 2, first / _RETREAT), end.length),
            trials=trials,
            accepted=accepted,
            descends=descends,
            goes_on=goes_on,
        )

    zero, count, no = jnp.zeros_like(floor), jnp.int32(0), jnp.array(False)
    none = Direction(jnp.zeros_like(now.w), jnp.zeros_like(missed), zero)
    here = Trial(now.w, now.multipliers, run.point, run.values, run.point.grad)
    solves = jnp.where(run.opening, 0, 1 + jnp.int32(is_shifted))
    start = Outcome(here, none, none, missed, solves, count, zero, zero, count, no, no, ~no)
    return repeat(lambda end: end.goes_on, one_trial, start)
