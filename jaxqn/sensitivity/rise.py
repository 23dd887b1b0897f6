"""Confirms that error bars are true: a standard error away, on both sides of each variable, f has risen."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.probes import scattered
from jaxqn.arrays.vectors import PyTree, dot, matmul
from jaxqn.linalg.conjugate import Factor
from jaxqn.problem.box import Box
from jaxqn.problem.face import DENSE_UP_TO
from jaxqn.problem.objective import Evaluates

_LEAST_SHARE = 0.1  # of the quadratic's rise. A likelihood may be skewed, but this far only if it levels out.
# Where f is too costly for a profile of each variable, a few random directions do. They move each variable by a small
# part of its error, so f is all but quadratic along them, unless one has run off and its error is huge.
FEW_DIRECTIONS, _MOST_WORK, _MOST_SHARE = 4, 2e9, 10
_RETREATS = 2  # from a point where f is not finite, each to a quarter of the distance
# Far out on an asymptote f is all rounding, which may look like a rise. So the way back is probed too, by halving the
# distance: at least this often, and then until f is about the quadratic.
_LEAST_HALVINGS, _MOST_HALVINGS = 4, 12
_SHIFTS = 6  # of x, that show the noise in f


class _Probe(NamedTuple):
    number: Array  # of the next one: first the far end, and then those on the way
    retreats: Array
    step: Array  # to the far end
    change: Array  # of f there
    sound: Array
    goes_on: Array


def _with_noise(evaluate: Callable[[Array], tuple[Array, Array]], x: Array, shift: Array) -> tuple[Array, Array, Array]:
    """f and its gradient at x, and the most that shifts in its last places change f beyond what the slopes say."""
    points = jax.vmap(lambda seed: x + jnp.where(seed == 0, 0, shift * scattered(x, seed)))(jnp.arange(1 + _SHIFTS))
    values, grads = lax.map(evaluate, points)
    misses = abs(values - values[0] - 0.5 * jnp.sum((grads + grads[:1]) * (points - x[None]), 1))
    return values[0], grads[0], jnp.max(jnp.where(misses < jnp.inf, misses, 0))


def rises(
    objective: Evaluates,
    x: Array,
    params: PyTree,
    free: Array,
    box: Box | None,
    factor: Factor,
    regular: Array,
    variance: Array,
) -> tuple[Array, Array]:
    """Returns the end of Newton's step too. All is flat, and the covariance is variance·ZZᵀ."""
    rows = jnp.where(free[None, :], factor.rows, 0)
    is_sample = len(x) > DENSE_UP_TO and len(x) * objective.work > _MOST_WORK
    if is_sample:
        mixes = jax.vmap(lambda seed: jnp.where(rows.any(1), scattered(x, seed), 0))(jnp.arange(FEW_DIRECTIONS))
        directions = matmul(mixes / jnp.linalg.norm(mixes, axis=1, keepdims=True), rows)
    else:  # each variable moves by its error, and the others follow as their correlations say
        columns = rows / jnp.where(free, jnp.max(abs(rows), 0), 1)[None, :]
        directions = matmul(columns.T, rows) / jnp.where(free, jnp.linalg.norm(columns, axis=0), 1)[:, None]
    solve = factor._replace(rows=rows).solve
    return rises_along(objective, x, params, free, box, factor.units, solve, directions, regular, variance, is_sample)


def rises_along(
    objective: Evaluates, x: Array, params: PyTree, free: Array, box: Box | None, units: Array,
    solve: Callable[[Array], Array], profiles: Array, regular: Array, variance: Array, is_sample: bool,
) -> tuple[Array, Array]:  # fmt: skip
    """The curvature along each profile is 1. There is one for each variable, unless they are a sample."""
    layout, flat, eps = objective.layout, objective.layout.flattened(), objective.eps

    def evaluate(x: Array) -> tuple[Array, Array]:
        point = objective(layout.convert(x if box is None else box.clip(x), flat), params)
        return point.value, jnp.where(free, flat.convert(point.grad, layout), 0)

    value, grad, noise = _with_noise(evaluate, x, jnp.where(free, 4 * eps * x, 0))
    rounding = 4 * eps * abs(value)
    # The step goes further where a standard error would be lost in the rounding of f or of x.
    resolution = jnp.sum(jnp.where(free, 8 * eps * x / units, 0) ** 2)
    length, shortest = jnp.sqrt(jnp.maximum(variance, 50 * rounding + resolution)), jnp.sqrt(4 * rounding + resolution)
    # Noise widens the margin, and not the step: on an asymptote it grows with the distance.
    margin = _LEAST_SHARE * 0.5 * length**2 + 2 * noise

    def probe(direction: Array, wanted: Array) -> tuple[_Probe, Array]:
        """The curvature along `direction` is 1. Also returns whether a bound leaves it too little room to show."""
        start, room = dot(grad, direction), jnp.full_like(length, jnp.inf)
        if box is not None:
            ends = jnp.where(direction < 0, box.lower - x, box.upper - x)
            room = jnp.min(jnp.where(direction == 0, jnp.inf, ends / direction))
        cramped = room <= length / 4

        def one_point(now: _Probe) -> _Probe:
            is_far, share = now.number == 0, 0.5 ** now.number.astype(x.dtype)
            step = jnp.clip(share * now.step, shortest, now.step)
            there, slopes = evaluate(x + step * direction)
            change, climb = there - value, dot(slopes, direction) * step
            # On the way the slope has grown, and accounts for the change in f.
            growth = (climb - start * step) / step**2
            fits = (growth >= _LEAST_SHARE) & (0.1 * climb - margin <= change) & (change <= 2 * climb + margin)
            retreats = is_far & ~jnp.isfinite(change) & (now.retreats < _RETREATS)
            halvings = jnp.where(growth > 4, jnp.int32(_MOST_HALVINGS), _LEAST_HALVINGS)
            return _Probe(
                number=now.number + jnp.int32(~retreats),
                retreats=now.retreats + jnp.int32(retreats),
                step=jnp.where(retreats, now.step / 4, now.step),
                change=jnp.where(is_far, change, now.change),
                sound=now.sound & (is_far | fits),
                goes_on=retreats | ((now.number < halvings) & ~cramped),
            )

        due = regular & jnp.isfinite(wanted * direction).all() & (direction != 0).any()
        zero, is_near = jnp.int32(0), abs(start) <= length / 8 + jnp.sqrt(rounding)
        first = vary_like(_Probe(zero, zero, jnp.minimum(wanted, room), 0 * wanted, is_near, due), (x, value))
        return lax.while_loop(lambda now: now.goes_on & (now.sound | (now.number == 0)), one_point, first), cramped

    newton = -solve(grad)
    directions = jnp.concatenate([profiles, -profiles, newton[None]])
    lengths = jnp.append(jnp.full(2 * len(profiles), length), jnp.ones_like(length))
    (_, _, steps, changes, sound, _), cramped = lax.map(lambda both: probe(*both), (directions, lengths))
    risen = (
        sound
        & (changes >= _LEAST_SHARE * 0.5 * steps**2 - jnp.where(cramped, margin, rounding + noise))
        & (changes < (_MOST_SHARE * 0.5 * steps**2 + margin if is_sample else jnp.inf))
    )
    # Straight steps climb the walls of a curved valley that leads to infinity. There Newton's step does so too.
    at_rest = abs(changes[-1]) <= 0.5 * length**2
    return x + newton, (risen[:-1] | (False if is_sample else ~jnp.tile(free, 2))).all() & at_rest
