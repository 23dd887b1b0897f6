"""Products with the Hessian of the free variables: by autodiff where it is sound, else by differences of gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, all_finite, blockwise, dot, full_like, largest, max_norm, total, where
from jaxqn.check.site import Oracle, Site
from jaxqn.problem.objective import Point

_TRIES = 3  # at a difference, each with a better step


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


class _Difference(NamedTuple):
    tries: Array  # that are left
    step: Array
    value: Vector  # by autodiff, while that is trusted
    tally: Tally


def multiply(oracle: Oracle, site: Site, v: Vector, scale: Vector, length: Array, tally: Tally) -> Product:
    """`scale` is that of each variable, and `length` is about √(vᵀHv). The first product tests custom rules."""
    if oracle.product is None:
        exact, differs = full_like(v, 0), jnp.array(True)
    else:
        exact = site.on_free(oracle.product(site.point.x, v))
        tally = tally._replace(nhev=tally.nhev + jnp.int32(tally.exact), exact=tally.exact & all_finite(exact))
        differs = ~tally.exact | ((tally.nhev == 1) & oracle.by_hand)

    def by_difference(now: _Difference) -> _Difference:
        there = oracle.evaluate(oracle.pure(_shifted)(site, v, now.step))
        return oracle.pure(_from_difference)(site, v, scale, there, now)

    affordable = tally.nfev < site.budget
    tally = tally._replace(cut_short=tally.cut_short | (differs & ~affordable))
    start = _Difference(
        _TRIES * jnp.int32(differs & affordable), oracle.pure(first_step)(site, v, length), exact, tally
    )
    end = oracle.repeat(lambda now: now.tries > 0, by_difference, start)
    return Product(oracle.pure(_followed)(site, v, end.step, end.tally), end.value, end.tally)


def _step(site: Site, v: Vector, length: Array) -> Array:
    """Long enough to stand out from the rounding of f and of x."""
    point, eps = site.point, site.eps
    relative = largest(blockwise(lambda x, v: jnp.where(v == 0, 0, abs(v / x)), point.x, v))
    return jnp.maximum(jnp.sqrt(eps**0.5 * abs(point.value) + site.level) / length, eps ** (2 / 3) / relative)


def first_step(site: Site, v: Vector, length: Array) -> Array:
    """Towards the side with more room."""
    step = _step(site, v, length)
    step = jnp.where((step > 0) & (step < jnp.inf), step, site.eps**0.5)
    if site.free is None:
        return step

    def stopped(step: Array) -> Vector:
        lost = _shifted(site, v, step) - (site.point.x + step * v)
        return blockwise(lambda lost, v: jnp.int32(abs(lost) > 0.1 * abs(step * v)), lost, v)

    return jnp.where(total(stopped(step) - stopped(-step)) > 0, -step, step)


def _shifted(site: Site, v: Vector, step: Array) -> Vector:
    return site.region.move(site.point.x, step * v)


def _followed(site: Site, v: Vector, step: Array, tally: Tally) -> Vector:
    return where(tally.exact, v, (_shifted(site, v, step) - site.point.x) / step)


def disagreement(by_difference: Vector, by_autodiff: Vector, scale: Vector = 1) -> Array:
    """Negative if the two agree to a tenth."""
    return max_norm(scale * (by_difference - by_autodiff)) - 0.1 * max_norm(scale * by_difference)


def _from_difference(site: Site, v: Vector, scale: Vector, there: Point, now: _Difference) -> _Difference:
    value = site.on_free(site.region.usable(there) - site.region.usable(site.point)) / now.step
    miss = disagreement(value, now.value, scale)
    agrees, refuted = now.tally.exact & (miss < 0), now.tally.exact & (miss > 0)
    # The model's scale may be far off: the step meets a wall, or is lost in rounding.
    bend, nfev = abs(dot(v, value)), now.tally.nfev + 1
    share = jnp.where(bend == 0, 1e3, jnp.where(bend < jnp.inf, _step(site, v, jnp.sqrt(bend)) / abs(now.step), 0.01))
    again = ~agrees & (share > 0) & ((share < 0.1) | (bend == 0)) & (now.tries > 1) & (nfev < site.budget)
    exact = now.tally.exact & (again | ~refuted)
    return _Difference(
        tries=jnp.where(again, now.tries - 1, 0),
        step=jnp.where(again, share * now.step, now.step),
        value=where(exact, now.value, value),
        tally=now.tally._replace(nfev=nfev, exact=exact),
    )
