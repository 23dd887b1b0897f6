"""Confirms that error bars are true: a standard error away, on both sides of each variable, f has risen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import PyTree, dot, matmul
from jaxqn.derivatives.factor import Conjugated
from jaxqn.iteration.box_step import Box
from jaxqn.problem.objective import Evaluates

_LEAST_SHARE = 0.1  # of the quadratic's rise. A likelihood may be skewed, but this far only if it levels out.
_RETREATS = 2  # from a point where f is not finite, each to a quarter of the distance
# Far out on an asymptote f is all rounding, which may look like a rise. So the way back is probed too, by halving the
# distance: at least this often, and then until f is about the quadratic.
_LEAST_HALVINGS, _MOST_HALVINGS = 4, 12


class _Probe(NamedTuple):
    number: Array  # of the next one: first the far end, and then those on the way
    retreats: Array
    step: Array  # to the far end
    change: Array  # of f there
    sound: Array
    goes_on: Array


def rises(
    objective: Evaluates,
    x: Array,
    params: PyTree,
    free: Array,
    box: Box | None,
    measured: Conjugated,
    variance: Array,
) -> tuple[Array, Array]:
    """Returns the end of Newton's step too. All is flat, and the covariance is variance·ZZᵀ."""
    layout, flat, eps = objective.layout, objective.layout.flattened(), objective.eps
    rows, centre = jnp.where(free[None, :], measured.rows, 0), objective(layout.convert(x, flat), params)
    grad = jnp.where(free, flat.convert(centre.grad, layout), 0)
    rounding = 4 * eps * abs(centre.value)
    # The step goes further where a standard error would be lost in the rounding of f or of x.
    grain = jnp.sum(jnp.where(free, 8 * eps * x / measured.units, 0) ** 2)
    length, shortest = jnp.sqrt(jnp.maximum(variance, 50 * rounding + grain)), jnp.sqrt(4 * rounding + grain)

    def probe(direction: Array, wanted: Array) -> _Probe:
        """The curvature along `direction` is 1."""
        start, room = dot(grad, direction), jnp.full_like(length, jnp.inf)
        if box is not None:
            ends = jnp.where(direction < 0, box.lower - x, box.upper - x)
            room = jnp.min(jnp.where(direction == 0, jnp.inf, ends / direction))

        def one_point(now: _Probe) -> _Probe:
            is_far, share = now.number == 0, 0.5 ** now.number.astype(x.dtype)
            step = jnp.clip(share * now.step, shortest, now.step)
            there = x + step * direction
            point = objective(layout.convert(there if box is None else box.clip(there), flat), params)
            change = point.value - centre.value
            climb = dot(jnp.where(free, flat.convert(point.grad, layout), 0), direction) * step
            # On the way the slope has grown, and accounts for the change in f.
            margin = _LEAST_SHARE * 0.5 * length**2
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
                goes_on=retreats | ((now.number < halvings) & (room > length / 4)),
            )

        due = measured.regular & jnp.isfinite(wanted * direction).all() & (direction != 0).any()
        zero, is_near = jnp.int32(0), abs(start) <= length / 8 + jnp.sqrt(rounding)
        first = vary_like(_Probe(zero, zero, jnp.minimum(wanted, room), 0 * wanted, is_near, due), (x, centre.value))
        return lax.while_loop(lambda now: now.goes_on & (now.sound | (now.number == 0)), one_point, first)

    # Each variable moves by its error, and the others follow as their correlations say.
    columns = rows / jnp.where(free, jnp.max(abs(rows), 0), 1)[None, :]
    profiles = matmul(columns.T, rows) / jnp.where(free, jnp.linalg.norm(columns, axis=0), 1)[:, None]
    newton = -matmul(matmul(rows, grad), rows)
    directions = jnp.concatenate([profiles, -profiles, newton[None]])
    lengths = jnp.append(jnp.full(2 * len(x), length), jnp.ones_like(length))
    _, _, steps, changes, sound, _ = lax.map(lambda both: probe(*both), (directions, lengths))
    risen = sound & (changes >= _LEAST_SHARE * 0.5 * steps**2 - rounding) & (changes < jnp.inf)
    # Straight steps climb the walls of a curved valley that leads to infinity. There Newton's step does so too.
    at_rest = abs(changes[-1]) <= 0.5 * length**2
    return x + newton, (risen[:-1] | ~jnp.tile(free, 2)).all() & at_rest
