"""Shows, without the model, that no single variable can still lower f.

Where f is convex, any step s with its change y in the gradient bounds each diagonal entry of the
Hessian from below: Aᵢᵢ ≥ yᵢ²/sᵀy. So moving variable i alone lowers f by at most gᵢ²·sᵀy/2yᵢ², in any
units. After a healthy solve the last step clears every variable that way, at no cost.

Those that it does not clear are probed: each is moved far enough for f to fall visibly, if its
gradient is real. Then either f falls, or the trial clears some and the rest are probed again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, max_norm, total, where
from jaxqn.curvature.method import usable_factor
from jaxqn.iteration import noise, stopping
from jaxqn.iteration.progress import Progress

_AMBITION = 30  # a probe asks each variable for this many times the tolerance
_MOST_WIDENING = 100  # of a lost variable's size; up to 1e5 it matters little


class Suspect(NamedTuple):
    """The point in doubt."""

    x: Vector
    value: Array
    grad: Vector  # projected
    sizes: Vector  # of the variables, as stated or as read from x
    tolerance: Array


class Evidence(NamedTuple):
    """The last trial."""

    direction: Vector
    step: Array
    s: Vector
    y: Vector  # zero if the trial may clear nothing
    descended: Array  # it was the model's, so every variable is still in doubt
    failed: Array  # its search has ended


class Finding(NamedTuple):
    """What a round of the probe found."""

    redirect: Array  # the probe has a new direction
    cleared: Array  # no variable is left in doubt
    flat: Array  # see `stopping.is_flat`
    lost: Array  # see `_lost_sizes`

    @classmethod
    def nothing(cls) -> "Finding":
        return cls(*[jnp.array(False)] * len(cls._fields))


def one_round(at: Suspect, last: Evidence, progress: Progress, eps: float, resizes: bool) -> tuple[Vector, Finding]:
    """Clears the variables that it can, and returns the direction that probes the rest.

    If it `resizes` and finds lost variables, the probe is over. Their sizes then take the direction's place,
    which saves a vector.
    """
    waiting = blockwise(lambda g, p: jnp.where(last.descended, g, p) != 0, at.grad, last.direction)
    cleared = blockwise(jnp.logical_and, waiting, _cannot_fall(at, last, eps))
    pending = blockwise(lambda waits, done: waits & ~done, waiting, cleared)
    redirect, sensitivity = last.descended | largest(cleared), total(abs(at.grad * at.x))
    cleared_all = ~largest(pending) & ~noise.is_too_coarse(at.value, sensitivity, progress, eps)
    onward = where(redirect, where(pending, _moves(at, last, progress, eps), 0), last.direction)
    flat = stopping.is_flat(progress, at.value, sensitivity, eps)
    if not resizes:
        return onward, Finding(redirect, cleared_all, flat, jnp.array(False))

    ends, fall = last.failed & ~redirect, stopping.typical_fall(progress, at.value)
    sizes = _lost_sizes(at, last, where(ends, waiting, cleared), fall, stopping.flat_level(progress, at.value, eps))
    any_lost = (largest(sizes) > 0) & (fall > 10 * at.tolerance)
    # A probe that ends in doubt has lost one too, if only by a little. A restart comes before giving up.
    lost = (any_lost | (ends & ~flat)) & progress.may_resize
    return where(lost, sizes, onward), Finding(redirect | lost, cleared_all & ~lost, flat & ~(any_lost & ends), lost)


def _cannot_fall(at: Suspect, last: Evidence, eps: float) -> Vector:
    """The variables along which f falls by less than the tolerance, by the bound above."""
    sy = dot(last.s, last.y)
    # A change that is far smaller than the gradient itself is rounding.
    ratio = jnp.where((sy > 0) & (sy < jnp.inf), jnp.minimum(jnp.sqrt(at.tolerance / sy), eps**-0.25), 0)
    return blockwise(lambda g, y: abs(g) <= ratio * abs(y), at.grad, last.y)


def _moves(at: Suspect, last: Evidence, progress: Progress, eps: float) -> Vector:
    """For each variable, the move that should lower f visibly, as far as is safe."""
    least, guess = jnp.finfo(at.value.dtype).tiny / eps, usable_factor(progress.longest_step)
    # A variable at zero has no size, nor has one so near it that its move or its slope would underflow.
    # If the guess is too small, the search and later rounds make it grow.
    sizes = blockwise(lambda a, g: jnp.where(a * jnp.minimum(abs(g), eps) < least, guess, a), at.sizes, at.grad)
    cap = where(last.descended, eps**0.25 * sizes, 100 * jnp.maximum(last.step, 1) * abs(last.direction))

    def move(x: Array, g: Array, cap: Array) -> Array:
        return -jnp.sign(g) * jnp.maximum(jnp.minimum(_AMBITION * at.tolerance / abs(g), cap), 4 * eps * abs(x))

    return blockwise(move, at.x, at.grad, cap)


def _lost_sizes(at: Suspect, last: Evidence, among: Vector, fall: Array, flat: Array) -> Vector:
    """New sizes for those variables that the model has lost, and zero for the others.

    One that started at zero may still be far smaller than the move that changes f by `fall`. Nothing that is scaled
    by x sees it then, and a valley may lead on from it. It is lost unless it is well below `flat` on that true scale.
    Along a valley it must cancel another variable, so its new size tends to one that gives it as much effect.
    """
    root, effect = jnp.sqrt(fall) * jnp.sqrt(dot(last.s, last.y)), max_norm(at.x * last.y)

    def entry(x: Array, g: Array, y: Array, counts: Array) -> Array:
        size = jnp.fmin(root / abs(y), fall / abs(g))
        lost = counts & (size > 10 * abs(x)) & (abs(g) * size > 0.1 * flat) & (size < jnp.inf)
        return jnp.where(lost, jnp.fmax(size, jnp.fmin(effect / abs(y), _MOST_WIDENING * size)), 0)

    return blockwise(entry, at.x, at.grad, last.y, among)


def visible_step(tolerance: Array, slope: Array) -> Array:
    """The step along a line at which f should have fallen by as much as a probe asks."""
    return _AMBITION * tolerance / -slope
