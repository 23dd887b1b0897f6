"""The search for one end of an interval: Newton's method on ζ = √(2(P − f*)), which is nearly linear in q."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, select, where
from jaxqn.inference.tether import RESOLVED, STIFFNESS, Tether
from jaxqn.inference.walk import SAME_MINIMUM, Origin, Reached, Stop, Trial
from jaxqn.optimality.status import first_that_holds

_MOST_TRIALS, _MOST_FAILURES = 60, 6
_UNCHECKED = 4  # trials. If Newton's method needs more, the profile is odd, and each is solved to the end.
_FORCING = 0.1  # of the square of the miss: the error in f that hardly harms the next step
# f may be noisier than its size shows. So after a few trials within this share of ζ, each more loosens the tolerance.
_LOOSEST, _PATIENT, _LOOSENING = 0.01, 3, 4
_COARSEST = 0.1  # of the rise at the end, that the noise in f may be
_GROWTH = 10  # of the distance in one trial, at most
_PRESSING = 1e-3  # of the last step, after a q that has not moved: a shorter tether pulls harder
_LEVEL = 0.01  # of the rise that is left. A profile that gains less as the distance grows will never get there.
_NEARLY = 0.1  # of ζ: the miss that the resolution of q may excuse


class Ending(enum.IntEnum):
    """The first three are true ends. The last three void all ends of a call."""

    RUNNING = -1
    CROSSING = 0
    LIMIT = 1
    INFINITE = 2
    UNSOLVED = 3
    UNSETTLED = 4
    NOISY = 5
    CONSTANT = 6
    LOWER = 7
    NO_FIT = 8
    NO_LEVEL = 9


class End(NamedTuple):
    value: Array
    ending: Array
    moved: Array


class Side(NamedTuple):
    """The goal."""

    which: Array
    sign: Array
    height: Array  # of ζ at the end

    def begin(self, origin: Origin, last: Reached, eps: float) -> "_Search":
        distance, count = origin.distance(self.height), jnp.int32(0)
        zero = jnp.zeros_like(distance)
        tether = self.tether(origin, distance, self.height / distance)
        start = origin.x + self.sign * jnp.minimum(distance, self.height * origin.error) * origin.path
        is_noisy = ~(origin.noise < _COARSEST * 0.5 * self.height**2)
        return _Search(
            self, Trial(tether, start, zero > 0), _Point(zero, zero), origin.x, _Point(zero + jnp.inf, zero + jnp.inf),
            (zero + jnp.nan, zero), zero + eps, count, count, count, zero, first_that_holds((is_noisy, Ending.NOISY)),
        )  # fmt: skip

    def tether(self, origin: Origin, distance: Array, slope: Array) -> Tether:
        """It holds q at that distance if the end lies there, and ζ has that slope."""
        length = jnp.fmin(self.height / slope, distance)
        force, stiffness = origin.unit * self.height * slope * length, origin.unit * STIFFNESS * self.height**2
        return Tether(self.which, origin.q + self.sign * distance, self.sign * length, force, stiffness)

    def miss(self, least: Array, unit: Array, value: Array, q: Array) -> Array:
        return value - least - 0.5 * unit * self.height**2

    def report(self, origin: Origin, search: "_Search", stop: Stop) -> End:
        value = jnp.where(search.is_true, stop.q + self.sign * search.correction, jnp.nan)
        value = jnp.where(search.ending == int(Ending.INFINITE), self.sign * jnp.inf, value)
        return End(value, search.ending, search.inner.distance > search.resolution(origin, 0 * origin.q))


class _Point(NamedTuple):
    distance: Array
    height: Array


class _Search(NamedTuple):
    side: Side
    trial: Trial
    inner: _Point  # the farthest that is below the end
    inner_x: Vector
    outer: _Point  # the nearest above it
    before: tuple[Array, Array]  # ζ and the rate of the distance in it, at the last solve; NaN if that has none
    eps: Array
    trials: Array
    close_trials: Array
    failures: Array
    correction: Array  # Newton's last step, which needs no solve
    ending: Array

    @property
    def goes_on(self) -> Array:
        return self.ending == int(Ending.RUNNING)

    @property
    def is_true(self) -> Array:
        return self.is_root | (self.ending == int(Ending.LIMIT))

    @property
    def is_root(self) -> Array:
        return self.ending == int(Ending.CROSSING)

    def _tolerance(self, origin: Origin) -> Array:
        wanted, times = self.side.height, jnp.maximum(self.close_trials - _PATIENT, 0).astype(self.eps.dtype)
        return jnp.maximum(
            jnp.minimum(self.eps ** (1 / 3) * _LOOSENING**times, _LOOSEST) * wanted, origin.noise / wanted
        )

    def resolution(self, origin: Origin, distance: Array) -> Array:
        """A change in q that does not matter."""
        width = jnp.where(distance > 0, distance, origin.distance(self.side.height))
        return self.eps**RESOLVED * width + 2 * self.eps * abs(origin.q)

    def accuracy(self, origin: Origin, value: Array) -> Array:
        miss = abs(_height(origin, value) - self.side.height)
        is_early = (self.trials < _UNCHECKED) & (miss > self._tolerance(origin))
        return jnp.where(is_early, _FORCING * origin.unit * jnp.minimum(miss, 1) ** 2 / STIFFNESS, 0)

    def judged(self, origin: Origin, reached: Reached) -> "_Search":
        wanted, rise, slope = self.side.height, origin.rise(reached.value), reached.slope / origin.unit
        here = _Point(self.side.sign * (reached.q - origin.q), _height(origin, reached.value))
        is_sound = reached.feasible & (reached.solved | ~reached.checked)
        resolution = self.resolution(origin, here.distance)
        is_inside = reached.feasible & (here.height < wanted)
        advances = is_inside & (here.distance > self.inner.distance)
        inner, inner_x = select(advances, (here, reached.x), (self.inner, self.inner_x))
        # A solve that has strayed into another valley lies above the profile. So an outer point may prove false.
        outer = select(reached.solved & ~is_inside & (here.distance < self.outer.distance), here, self.outer)
        outer = _Point(*where(outer.distance - inner.distance > resolution, jnp.stack(outer), jnp.inf))

        left, gain = 0.5 * wanted**2 - rise, 0.5 * (here.height**2 - self.inner.height**2)
        is_steep = reached.solved & (abs(left) <= slope * resolution)  # then no more than that is left of the distance
        is_near = reached.solved & (slope > 0) & (abs(here.height - wanted) <= self._tolerance(origin))
        is_close = abs(here.height - wanted) <= _NEARLY * wanted
        is_stuck = is_sound & is_inside & (slope > 0) & (here.distance <= self.inner.distance + resolution)
        is_far = here.distance > self.eps**-0.4 * jnp.maximum(origin.distance(wanted), abs(origin.q))
        failures = self.failures + jnp.int32(~is_sound & ~(advances & (here.distance > 2 * self.inner.distance)))
        ending = first_that_holds(
            (reached.feasible & (rise < -SAME_MINIMUM - origin.noise), Ending.LOWER),
            (is_steep & is_inside & (is_stuck | ~is_close), Ending.LIMIT),
            (is_near | (is_steep & is_close), Ending.CROSSING),
            (advances & is_far & (here.distance > 2 * self.inner.distance) & (gain < _LEVEL * left), Ending.INFINITE),
            (failures >= _MOST_FAILURES, Ending.UNSOLVED),
            (self.trials + 1 >= _MOST_TRIALS, Ending.UNSETTLED),
        )
        new = self._replace(
            inner=inner, inner_x=inner_x, outer=outer, trials=self.trials + 1, failures=failures, ending=ending,
            close_trials=self.close_trials + jnp.int32(abs(here.height - wanted) <= _LOOSEST * wanted),
            correction=jnp.where(is_near & ~is_steep, (wanted - here.height) * here.height / slope, 0),
        )  # fmt: skip
        follows = (is_sound & (here.height < 2 * wanted)) | advances
        tether = new.next_tether(origin, here, slope, is_sound, is_stuck, advances)
        before = jnp.where(is_sound & (slope > 0), here.height, jnp.nan), here.height / slope
        return new._replace(trial=Trial(tether, where(follows, reached.x, inner_x), follows), before=before)

    def next_tether(
        self, origin: Origin, here: _Point, slope: Array, is_sound: Array, is_stuck: Array, advances: Array
    ) -> Tether:
        """The distance as a parabola in ζ, bent by the last solve or else by the minimum, within the bracket."""
        wanted, inner, outer, last = self.side.height, self.inner, self.outer, self.trial.tether
        rate, miss = here.height / slope, wanted - here.height
        bend = (rate * here.height - here.distance) / here.height**2
        apart = here.height - self.before[0]
        bend = jnp.where(abs(apart) < here.height / 2, 0.5 * (rate - self.before[1]) / apart, bend)
        bend = jnp.where(jnp.isfinite(bend) & (rate + 2 * bend * miss > 0), bend, 0)
        newton, newton_slope = here.distance + miss * (rate + bend * miss), 1 / (rate + 2 * bend * miss)

        farthest = _GROWTH * jnp.maximum(inner.distance, origin.distance(wanted))
        tried = self.side.sign * (last.target - origin.q)
        beyond = jnp.where(is_sound | advances, outer.distance, jnp.minimum(outer.distance, tried))
        beyond = jnp.where(is_sound & (miss < 0), jnp.minimum(beyond, here.distance), beyond)
        fits = is_sound & (slope > 0) & (newton > inner.distance) & (newton < jnp.minimum(beyond, farthest))
        is_bracketed = (beyond < jnp.inf) & (beyond > inner.distance)
        other = jnp.where(is_bracketed, 0.5 * (inner.distance + beyond), farthest)
        other_slope = jnp.where(is_bracketed, (wanted - inner.height) / (other - inner.distance), 0)

        pressing = jnp.maximum(_PRESSING * abs(last.length), self.resolution(origin, inner.distance))
        cases = [is_stuck & ~is_bracketed, fits]
        distance = jnp.select(cases, [inner.distance + pressing, newton], other)
        return self.side.tether(origin, distance, jnp.select(cases, [wanted / pressing, newton_slope], other_slope))


def _height(origin: Origin, value: Array) -> Array:
    return jnp.sqrt(2 * jnp.maximum(origin.rise(value), 0))
