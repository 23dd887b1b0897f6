"""Tells whether gradients come from one function, when no line search can check that.

One Hessian behind two pairs makes s₋ᵀy equal sᵀy₋. Noise makes them differ by about sᵀy, because a
step is built from the same noise that the next y takes back. But so does a Hessian that changes.
One very short step tells the two apart: y shrinks with it, and noise does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import Vector, dot, norm, select
from jaxqn.curvature.step import Step

UNKNOWN, NOISY, EXACT, TESTING = range(4)
_VERDICT_LASTS = 100  # updates
_TEST_STEP = 1e-3  # of the step before


class Judgement(NamedTuple):
    trusted: Array  # the pair may update the curvature
    drowned: Array  # noise is all that the pairs hold
    exact: Array  # there is no noise
    tests: Array  # the next step is the short one


class NoiseGauge(NamedTuple):
    last_s: Vector
    last_y: Vector
    asymmetry: Array  # a running mean, from 0 to 1, plus twice the verdict: saved states have no other room for it

    def judge(self, step: Step, count: Array) -> tuple["NoiseGauge", Judgement]:
        verdict = jnp.floor(0.5 * self.asymmetry + 0.125)
        mean, tested = self.asymmetry - 2 * verdict, verdict == TESTING
        size = jnp.sqrt(abs(step.sy)) * jnp.sqrt(abs(dot(self.last_s, self.last_y)))
        now = abs(dot(self.last_s, step.y) - dot(step.s, self.last_y)) / size
        now = jnp.where(jnp.isfinite(now) & ~tested, jnp.minimum(now, 1), mean)
        # On one convex function the trapezoid rule misses the change in f by at most sᵀy/2.
        miss = abs(step.value - step.old_value - 0.5 * dot(step.s, step.grad + step.old_grad))
        overshot = step.sy > 3 * abs(dot(step.s, step.old_grad))  # a pair that reins H in
        plausible = (now < 0.25) | (miss < 0.25 * step.sy) | overshot

        shrank = norm(step.y) <= 30 * _TEST_STEP * norm(self.last_y)
        verdict = jnp.where(count % _VERDICT_LASTS == 0, UNKNOWN, verdict)
        verdict = jnp.where(tested, jnp.where(shrank, EXACT, NOISY), verdict)
        tests, exact = (verdict == UNKNOWN) & (now >= 0.25), verdict == EXACT
        mean = jnp.where(exact, 0, 0.9 * mean + 0.1 * now)
        last_s, last_y = select(tested, (self.last_s, self.last_y), (step.s, step.y))
        gauge = NoiseGauge(last_s, last_y, mean + 2 * jnp.where(tests, TESTING, verdict))
        # Pure noise reads about 0.45.
        return lax.stop_gradient(gauge), Judgement(exact | (plausible & ~tested), mean > 0.25, exact, tests)


def shortened_if(tests: Array, direction: Vector, s: Vector) -> Vector:
    return lax.stop_gradient(jnp.where(tests, jnp.fmin(_TEST_STEP * norm(s) / norm(direction), 1), 1)) * direction
