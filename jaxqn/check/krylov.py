"""The lines along which f may fall, from a few products with a Hessian that is too large to hold.

Conjugate gradients on H·p = −g give a lower bound on Newton's fall, and end where they meet negative curvature.
The model preconditions them. It may have lost a variable, so a diagonal that is measured first is added to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, select, where
from jaxqn.check import conjugate
from jaxqn.check.products import Product, Tally, multiply
from jaxqn.check.search import Survey, side_lines
from jaxqn.check.site import Oracle, Site, signs

# For random signs v, the root mean square of DHDv estimates the norm of each row of DHD (Bradley & Murray 2011).
_PROBES, _ROUNDS = 3, 2
_LEAST_STEPS, _SHARE = 14, 5  # beyond these, one step for every so many evaluations of the solve


class _Iterate(NamedTuple):
    count: Array  # of the steps; negative while the scale is measured
    scale: Vector  # D
    step: Vector
    residual: Vector  # while the scale is measured, the sum of the squares
    direction: Vector
    energy: Array
    first_energy: Array
    fall: Array
    bend: Array  # the curvature along the direction
    tally: Tally


def survey(oracle: Oracle, site: Site, variances: Vector, precondition: Callable[[Vector], Vector]) -> Survey:
    def one_product(now: _Iterate) -> _Iterate:
        now = oracle.pure(_directed)(site, now, precondition(now.residual))
        length = vectors.norm(now.direction / now.scale)
        return oracle.pure(_stepped)(site, now, multiply(oracle, site, now.direction, now.scale, length, now.tally))

    start = oracle.pure(_start)(site, variances, Tally.start(oracle))
    return oracle.pure(_lines)(site, oracle.repeat(lambda now: oracle.pure(_goes_on)(site, now), one_product, start))


def _start(site: Site, variances: Vector, tally: Tally) -> _Iterate:
    scale, zeros = blockwise(conjugate.usable_scale, variances, site.point.x), vectors.full_like(site.point.x, 0)
    zero = jnp.zeros_like(site.slack)
    return _Iterate(jnp.int32(-_PROBES * _ROUNDS), scale, zeros, zeros, zeros, zero, zero, zero, zero + 1, tally)


def _goes_on(site: Site, now: _Iterate) -> Array:
    # Once a fall is certain, the descent gets more from an evaluation.
    most = _LEAST_STEPS + jnp.where(now.fall > 100 * site.level, 0, site.earned // _SHARE)
    unsolved = (now.count <= 0) | (now.energy > site.eps * now.first_energy)
    return site.due & ~now.tally.cut_short & (now.bend > 0) & unsolved & (now.count < most)


def _directed(site: Site, now: _Iterate, preconditioned: Vector) -> _Iterate:
    z = site.on_free(preconditioned + now.scale * (now.scale * now.residual))
    energy = dot(now.residual, z)
    direction = z + jnp.where(now.count > 0, energy / now.energy, 0) * now.direction
    return now._replace(
        direction=where(now.count < 0, site.on_free(now.scale * signs(now.scale, now.count)), direction),
        energy=energy,
        first_energy=jnp.where(now.count == 0, energy, now.first_energy),
    )


def _stepped(site: Site, now: _Iterate, product: Product) -> _Iterate:
    bend = dot(now.direction, product.value)
    length = jnp.where(bend > 0, now.energy / bend, 0)
    stepped = now._replace(
        step=now.step + length * now.direction,
        residual=now.residual - length * product.value,
        fall=now.fall + 0.5 * length * now.energy,
        bend=bend,
    )
    new = select(now.count < 0, _probed(site, now, product.value), stepped)
    return new._replace(count=now.count + 1, tally=product.tally)


def _probed(site: Site, now: _Iterate, product: Vector) -> _Iterate:
    squares, closes = now.residual + (now.scale * product) * (now.scale * product), (now.count + 1) % _PROBES == 0

    def rescaled(scale: Array, square: Array) -> Array:
        return jnp.where(closes & (square > 0) & (square < jnp.inf), scale * (square / _PROBES) ** -0.25, scale)

    scale = blockwise(rescaled, now.scale, squares)
    # At a saddle that symmetry led to, g has no part along the way down. A little noise gives it one.
    size = vectors.norm(now.scale * site.grad)
    size = 0.01 * jnp.where(size > 0, size, jnp.sqrt(site.level) + site.eps**2) / vectors.size(scale) ** 0.5
    residual = site.on_free(size * signs(scale, 0) / scale - site.grad)
    return now._replace(scale=scale, residual=where(closes, where(now.count == -1, residual, 0), squares))


def _lines(site: Site, end: _Iterate) -> Survey:
    concave, point = end.bend < 0, site.point
    direction = where(end.bend <= 0, end.direction / jnp.where(concave, jnp.sqrt(-end.bend), 1), 0)
    sizes = blockwise(lambda x, d: jnp.maximum(abs(x), jnp.sqrt(abs(point.value)) * d), point.x, end.scale)
    reach = 1 / largest(abs(direction) / where(blockwise(lambda size: size > 0, sizes), sizes, end.scale))
    indefinite = concave & (vectors.norm(direction / end.scale) < 10)
    slope, sign = dot(site.grad, direction), -concave.astype(reach.dtype)
    return Survey(
        newton=where(vectors.max_norm(site.grad) > 0, end.step, 0),
        fall=jnp.maximum(-0.5 * dot(site.grad, end.step), 0),
        directions=jax.tree.map(lambda block: block[None], direction),
        lines=side_lines(site, slope[None], sign[None], reach[None], indefinite),
        indefinite=indefinite,
        variances=end.scale * end.scale,
        factor=None,
        tally=end.tally,
    )
