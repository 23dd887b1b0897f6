"""Products with the Hessian of the free variables: by autodiff where it is sound, else by differences of gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, all_finite, blockwise, full_like, largest, max_norm, total, where
from jaxqn.check.site import Oracle, Site
from jaxqn.problem.objective import Point


class Tally(NamedTuple):
    nfev: Array
    nhev: Array
    exact: Array  # autodiff has not failed yet
    cut_short: Array  # an evaluation was due, and none was left

    @classmethod
    def start(cls, oracle: Oracle) -> "Tally":
        return cls(jnp.int32(0), jnp.int32(0), jnp.array(oracle.product is not None), jnp.array(False))


class Product(NamedTuple):
    of: Vector  # v, as far as rounding and the bounds let a difference follow it
    value: Vector
    tally: Tally


def multiply(oracle: Oracle, site: Site, v: Vector, scale: Vector, length: Array, tally: Tally) -> Product:
    """`scale` is that of each variable, and `length` is about √(vᵀHv). The first product tests custom rules."""
    if oracle.product is None:
        exact, differs = full_like(v, 0), jnp.array(True)
    else:
        exact = site.on_free(oracle.product(site.point.x, v))
        tally = tally._replace(nhev=tally.nhev + jnp.int32(tally.exact), exact=tally.exact & all_finite(exact))
        differs = ~tally.exact | ((tally.nhev == 1) & oracle.by_hand)
    step = oracle.pure(_step)(site, v, length)

    def by_difference(carry: tuple[Array, Vector, Tally]) -> tuple[Array, Vector, Tally]:
        there = oracle.evaluate(oracle.pure(_shifted)(site, v, step))
        return oracle.pure(_from_difference)(site, there, step, scale, *carry[1:])

    affordable = tally.nfev < site.budget
    tally = tally._replace(cut_short=tally.cut_short | (differs & ~affordable))
    _, value, tally = oracle.repeat(lambda carry: carry[0], by_difference, (differs & affordable, exact, tally))
    return Product(oracle.pure(_followed)(site, v, step, tally), value, tally)


def _step(site: Site, v: Vector, length: Array) -> Array:
    """Long enough to stand out from the rounding of f and of x, and towards the side with more room."""
    point, eps = site.point, site.eps
    relative = largest(blockwise(lambda x, v: jnp.where(v == 0, 0, abs(v / x)), point.x, v))
    step = jnp.maximum(jnp.sqrt(eps**0.5 * abs(point.value) + site.level) / length, eps ** (2 / 3) / relative)
    step = jnp.where((step > 0) & (step < jnp.inf), step, eps**0.5)
    if site.free is None:
        return step

    def stopped(step: Array) -> Vector:
        lost = _shifted(site, v, step) - (point.x + step * v)
        return blockwise(lambda lost, v: jnp.int32(abs(lost) > 0.1 * abs(step * v)), lost, v)

    return jnp.where(total(stopped(step) - stopped(-step)) > 0, -step, step)


def _shifted(site: Site, v: Vector, step: Array) -> Vector:
    return site.region.move(site.point.x, step * v)


def _followed(site: Site, v: Vector, step: Array, tally: Tally) -> Vector:
    return where(tally.exact, v, (_shifted(site, v, step) - site.point.x) / step)


def _from_difference(
    site: Site, there: Point, step: Array, scale: Vector, exact: Vector, tally: Tally
) -> tuple[Array, Vector, Tally]:
    value = site.on_free(site.region.usable(there) - site.region.usable(site.point)) / step
    agrees = tally.exact & ~(max_norm(scale * (value - exact)) > 0.1 * max_norm(scale * value))
    return jnp.array(False), where(agrees, exact, value), tally._replace(nfev=tally.nfev + 1, exact=agrees)
