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
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, where
from jaxqn.check import conjugate, units
from jaxqn.check.products import Product, Tally, multiply
from jaxqn.check.search import Newton, Survey, side_lines
from jaxqn.check.site import Oracle, Site, signs

_LEAST_STEPS, _SHARE = 14, 5  # beyond these, one step for every so many evaluations of the solve
_NAMED_UP_TO = 100_000  # variables, of which those with no curvature are marked. Beyond, memory counts for more.


class _Iterate(NamedTuple):
    number: Array  # of the next step; negative while the scale is measured
    step: Vector  # it takes over the memory of the descent's direction
    residual: Vector  # while the scale is measured, the sum of the squares
    direction: Vector
    energy: Array
    first_energy: Array
    fall: Array
    bend: Array  # the curvature along the direction
    tally: Tally


def survey(oracle: Oracle, site: Site, variances: Vector, precondition: Callable[[Vector], Vector]) -> Survey:
    """The rounds of probes and the steps share one loop, so that the product is compiled once."""

    def one_round(carry: tuple[Vector, Vector, _Iterate]) -> tuple[Vector, Vector, _Iterate]:
        scale, flat, first = carry

        def one_product(now: _Iterate) -> _Iterate:
            now, length = oracle.pure(_directed)(site, scale, now, precondition(now.residual))
            return oracle.pure(_stepped)(scale, now, multiply(oracle, site, now.direction, scale, length, now.tally))

        def in_round(now: _Iterate) -> Array:
            return oracle.pure(_goes_on)(site, now) & ((first.number >= 0) | (now.number < first.number + units.PROBES))

        return oracle.pure(_rescaled)(site, scale, flat, oracle.repeat(in_round, one_product, first))

    start = oracle.pure(_start)(site, variances, Tally.start(oracle))
    end = oracle.repeat(lambda carry: oracle.pure(_goes_on)(site, carry[2]), one_round, start)
    return oracle.pure(_lines)(site, *end)


def _names_flat(x: Vector) -> bool:
    return isinstance(vectors.size(x), int) and vectors.size(x) <= _NAMED_UP_TO


def _start(site: Site, variances: Vector, tally: Tally) -> tuple[Vector, Vector, _Iterate]:
    scale, zeros = blockwise(conjugate.usable_scale, variances, site.point.x), vectors.full_like(site.point.x, 0)
    zero = jnp.zeros_like(site.slack)
    flat = blockwise(lambda zero: zero > 0, zeros) if _names_flat(scale) else jnp.array(False)
    return (
        scale,
        flat,
        _Iterate(
            jnp.int32(-units.PROBES * units.ROUNDS), site.direction, zeros, zeros, zero, zero, zero, zero + 1, tally
        ),
    )


def _goes_on(site: Site, now: _Iterate) -> Array:
    # Once a fall is certain, the descent gets more from an evaluation.
    most = _LEAST_STEPS + jnp.where(now.fall > 100 * site.level, 0, site.earned // _SHARE)
    unsolved = (now.number <= 0) | (now.energy > site.eps * now.first_energy)
    return site.due & ~now.tally.cut_short & (now.bend > 0) & unsolved & (now.number < most)


def _directed(site: Site, scale: Vector, now: _Iterate, preconditioned: Vector) -> tuple[_Iterate, Array]:
    z = site.on_free(preconditioned + scale * (scale * now.residual))
    energy = dot(now.residual, z)
    direction = z + jnp.where(now.number > 0, energy / now.energy, 0) * now.direction
    direction = where(now.number < 0, units.probe(site, scale, now.number), direction)
    first_energy = jnp.where(now.number == 0, energy, now.first_energy)
    return now._replace(direction=direction, energy=energy, first_energy=first_energy), vectors.norm(direction / scale)


def _stepped(scale: Vector, now: _Iterate, product: Product) -> _Iterate:
    bend, probes, scaled = dot(now.direction, product.value), now.number < 0, scale * product.value
    length = jnp.where((bend > 0) & ~probes, now.energy / bend, 0)
    return now._replace(
        number=now.number + 1,
        step=where(probes, 0, now.step + length * now.direction),
        residual=now.residual + where(probes, scaled * scaled, -length * product.value),
        fall=now.fall + jnp.where(probes, 0, 0.5 * length * now.energy),
        bend=jnp.where(probes, 1, bend),
        tally=product.tally,
    )


def _rescaled(site: Site, scale: Vector, flat: Vector, now: _Iterate) -> tuple[Vector, Vector, _Iterate]:
    """Closes a round of probes. After the last, the residual is that of a step of zero."""
    if _names_flat(scale):
        idle = blockwise(lambda square: (square == 0) & (now.number == 0), now.residual)
        flat = blockwise(lambda old, new, free: old | (new & free), flat, idle, site.free is None or site.free)
    scale = units.rescaled(scale, now.residual, now.number <= 0)
    # At a saddle that symmetry led to, g has no part along the way down. A little noise gives it one.
    size = vectors.norm(scale * site.grad)
    size = 0.01 * jnp.where(size > 0, size, jnp.sqrt(site.level) + site.eps**2) / vectors.size(scale) ** 0.5
    residual = site.on_free(size * signs(scale, now.number) / scale - site.grad)
    return scale, flat, now._replace(residual=where(now.number == 0, residual, 0))


def _lines(site: Site, scale: Vector, flat: Vector, end: _Iterate) -> Survey:
    concave, point = end.bend < 0, site.point
    direction = where(end.bend <= 0, end.direction / jnp.where(concave, jnp.sqrt(-end.bend), 1), 0)
    sizes = blockwise(lambda x, d: jnp.maximum(abs(x), jnp.sqrt(abs(point.value)) * d), point.x, scale)
    reach = 1 / largest(abs(direction) / where(blockwise(lambda size: size > 0, sizes), sizes, scale))
    indefinite = concave & (vectors.norm(direction / scale) < 10)
    slope, sign = dot(site.grad, direction), -concave.astype(reach.dtype)
    fall = jnp.where(end.number > 0, jnp.maximum(-0.5 * dot(site.grad, end.step), 0), 0)
    return Survey(
        newton=Newton.plain(end.step, fall, is_exact=False),
        directions=jax.tree.map(lambda block: block[None], direction),
        lines=side_lines(site, slope[None], sign[None], reach[None], indefinite),
        indefinite=indefinite,
        is_too_soft=jnp.array(False),
        singular=flat,
        variances=scale * scale,
        factor=None,
        tally=end.tally,
    )
