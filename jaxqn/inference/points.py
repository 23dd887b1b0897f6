"""The search for the profile at one value of q: the method of multipliers, with the tether as its penalty."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import select, where
from jaxqn.inference.tether import RESOLVED, STIFFNESS, Tether
from jaxqn.inference.walk import Origin, Reached, Stop, Trial

_MOST_TRIALS, _MOST_FAILURES = 20, 3
_SLOW, _TIGHTENING = 0.01, 30  # a miss that has shrunk by less than the first stiffens the tether by the second


class Profiled(NamedTuple):
    rise: Array
    variables: list[Array]
    success: Array
    responds: Array  # q does, to a change in x


class Value(NamedTuple):
    """The goal. Those on each side of the minimum come in the order of their distance."""

    which: Array
    q: Array

    def begin(self, origin: Origin, last: Reached, eps: float) -> "_Search":
        offset = self.q - origin.q
        sign, unit = jnp.where(offset < 0, -1, jnp.ones_like(offset)), origin.distance(1.0)
        before = sign * (last.q - origin.q)
        follows = last.solved & (before > eps**0.5 * unit) & (before <= abs(offset))
        # Without a neighbour the profile is taken for a parabola, but only as far as one is ever trusted.
        slope = jnp.where(follows, last.slope, origin.unit * jnp.minimum(abs(offset), unit) / unit**2)
        tether = Tether(self.which, self.q, sign * unit, slope * unit, STIFFNESS * origin.unit)
        start = where(follows, last.x, origin.x + jnp.clip(offset, -origin.error, origin.error) * origin.path)
        resolution = eps**RESOLVED * (unit + abs(offset)) + 2 * eps * abs(self.q)
        count, zero = jnp.int32(0), jnp.zeros_like(offset)
        return _Search(Trial(tether, start, follows), resolution, zero + jnp.inf, count, count, zero > 0, zero)

    def miss(self, least: Array, unit: Array, value: Array, q: Array) -> Array:
        return q - self.q

    def report(self, origin: Origin, search: "_Search", stop: Stop) -> Profiled:
        responds = origin.has_slope | (stop.q != origin.q) | (self.q == origin.q)
        return Profiled(stop.rise + search.correction, stop.variables, search.is_true, responds)


class _Search(NamedTuple):
    trial: Trial
    resolution: Array
    miss: Array  # of the last solve
    trials: Array
    failures: Array
    is_true: Array
    correction: Array  # of f, for what is left of the miss

    @property
    def goes_on(self) -> Array:
        return ~self.is_true & (self.trials < _MOST_TRIALS) & (self.failures < _MOST_FAILURES)

    @property
    def is_root(self) -> Array:
        return self.is_true

    def accuracy(self, origin: Origin, value: Array) -> Array:
        return jnp.zeros_like(value)

    def judged(self, origin: Origin, reached: Reached) -> "_Search":
        tether = self.trial.tether
        stretch, miss = tether.stretch(reached.q), abs(reached.q - tether.target)
        is_slow = (miss > _SLOW * self.miss) | (abs(stretch) > 1)
        following = tether._replace(
            force=tether.force - tether.stiffness * stretch,
            stiffness=jnp.where(is_slow, _TIGHTENING, 1) * tether.stiffness,
        )
        following, start = select(reached.feasible, (following, reached.x), (tether, origin.x))
        return self._replace(
            trial=Trial(following, start, reached.solved),
            miss=jnp.where(reached.feasible, miss, self.miss),
            trials=self.trials + 1,
            failures=self.failures + jnp.int32(~reached.solved),
            is_true=reached.solved & (miss <= self.resolution),
            correction=-reached.slope * stretch * abs(tether.length),
        )
