"""The variables along which f is level at a minimum, so that their values mean nothing. No verdict rests on this.

Either the Hessian is singular, as with a redundant parameter, or f levels out as a variable runs off.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, combine, max_norm, row
from jaxqn.check.site import Site
from jaxqn.problem.objective import Point

_COLLINEAR = 1e3  # a variance so many times that of a variable alone belongs to a combination of several
_LEAST_SHARE = 0.03  # of a direction, that a variable needs to be named
_TAIL = 1e4  # f·w² over f, on a tail e⁻ʷ where a solve ends


def moved_by(rows: Array, chosen: Array) -> Array:
    """The variables that take part in any of the chosen rows, which are in the variables' own units."""
    return (chosen[:, None] & (abs(rows) > _LEAST_SHARE * jnp.max(abs(rows), 1, keepdims=True))).any(0)


def softest(site: Site, rows: Array, units: Array) -> tuple[Array, Array]:
    """The softest combination of the rows of a factor, and whether it may run along a curved valley of minima.

    Both are in the variables' `units`. Its curvature is 1.
    """
    inflation = jnp.sum(rows**2, 0)
    v = combine(row(rows.T, jnp.argmax(inflation)), rows) / jnp.sqrt(inflation.max())
    extent = jnp.max(abs(v * site.flat(site.point.x) / units)) / inflation.max()
    return v, (inflation.max() > _COLLINEAR) & (extent > 0) & site.is_faint(extent**2) & jnp.logical_not(site.regular)


def heads_for_zero(x: Array, step: Array) -> Array:
    """As at the minimum of x⁴. Beside its own size such a variable seems free, but it is not."""
    return step * jnp.sign(x) < -0.1 * abs(x)


def runs_off(site: Site, step: Vector, variances: Vector, end: Point) -> Vector:
    """The variables that Newton's step moved far without levelling their slope, and whose whole size f cannot show."""
    least_step, least_fall = site.eps**0.5 * max_norm(site.point.x), site.level_of_slopes + site.last_fall
    vanished = abs(site.point.value) <= 8 * site.level

    def entry(x: Array, step: Array, variance: Array, before: Array, after: Array) -> Array:
        is_far = (abs(step) > jnp.maximum(1e-3 * abs(x), least_step)) & ~heads_for_zero(x, step)
        is_hidden = vanished | (x * (x / variance) <= _TAIL * least_fall)
        return is_far & is_hidden & (after * jnp.sign(before) > 0.2 * abs(before))

    return blockwise(entry, site.point.x, step, variances, site.grad, end.grad)
