"""The scale of each variable, from six products with the Hessian.

For random signs v, the root mean square of DHDv estimates the norm of each row of DHD (Bradley & Murray 2011).
Each round divides D by the root of that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise
from jaxqn.check.conjugate import usable_scale
from jaxqn.check.products import Tally, multiply
from jaxqn.check.site import Oracle, Site, signs

PROBES, ROUNDS = 3, 2


class _Probing(NamedTuple):
    number: Array
    squares: Vector
    tally: Tally


def probe(site: Site, scale: Vector, number: Array) -> Vector:
    return site.on_free(scale * signs(scale, number))


def rescaled(scale: Vector, squares: Vector, wanted: Array | bool = True) -> Vector:
    """`squares` are summed over the probes of a round. A variable that has shown no curvature keeps its scale."""

    def entry(scale: Array, square: Array) -> Array:
        return jnp.where(wanted & (square > 0) & (square < jnp.inf), scale * (square / PROBES) ** -0.25, scale)

    return blockwise(entry, scale, squares)


def measure(oracle: Oracle, site: Site, variances: Vector) -> tuple[Vector, Tally]:
    """Returns better variances. They decide no verdict, so a product by autodiff needs no test."""

    def goes_on(now: _Probing, last: Array | int) -> Array:
        return site.due & (now.number < last) & ~now.tally.cut_short

    def one_round(carry: tuple[Vector, _Probing]) -> tuple[Vector, _Probing]:
        scale, first = carry

        def one_product(now: _Probing) -> _Probing:
            v, length = oracle.pure(_next_probe)(site, scale, now.number)
            if oracle.product is None:
                _, value, tally = multiply(oracle, site, v, scale, length, now.tally)
            else:
                value = site.on_free(oracle.product(site.point.x, v))
                tally = now.tally._replace(nhev=now.tally.nhev + 1)
            return oracle.pure(_take_in)(now._replace(tally=tally), scale, value)

        end = oracle.repeat(lambda now: goes_on(now, first.number + PROBES), one_product, first)
        return oracle.pure(_close_round)(scale, end)

    start = oracle.pure(_start)(site, variances, Tally.start(oracle))
    scale, end = oracle.repeat(lambda carry: goes_on(carry[1], PROBES * ROUNDS), one_round, start)
    return scale * scale, end.tally


def _start(site: Site, variances: Vector, tally: Tally) -> tuple[Vector, _Probing]:
    x = site.point.x
    return blockwise(usable_scale, variances, x), _Probing(jnp.int32(0), vectors.full_like(x, 0), tally)


def _next_probe(site: Site, scale: Vector, number: Array) -> tuple[Vector, Array]:
    v = probe(site, scale, number)
    return v, vectors.norm(v / scale)


def _take_in(now: _Probing, scale: Vector, product: Vector) -> _Probing:
    scaled = scale * product
    squares = now.squares + scaled * scaled
    # Never. But XLA would join a loop with no long sum into one kernel, on one thread.
    skips = jnp.int32(vectors.total(squares) < 0)
    return now._replace(number=now.number + 1 + skips, squares=squares)


def _close_round(scale: Vector, now: _Probing) -> tuple[Vector, _Probing]:
    return rescaled(scale, now.squares), now._replace(squares=vectors.full_like(scale, 0))
