"""The lines along which f may fall, from the whole Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import Vector, combine, dot, project, row, set_row
from jaxqn.check import conjugate
from jaxqn.check.conjugate import Factor
from jaxqn.check.products import Product, Tally, multiply
from jaxqn.check.search import Survey, side_lines
from jaxqn.check.site import Oracle, Site, signs

_MOST_COLUMNS = 5  # that are searched, each to both sides


class _Round(NamedTuple):
    factor: Factor
    products: Array
    left: Array  # the rows still to be multiplied
    tally: Tally


def survey(oracle: Oracle, site: Site, variances: Vector) -> Survey:
    start = oracle.pure(_start)(site, variances)

    def one_product(now: _Round) -> _Round:
        tests = (now.tally.nhev == 0) & now.tally.exact & oracle.by_hand
        v, scale, length = oracle.pure(_next_vector)(site, now, tests)
        return oracle.pure(_store)(site, now, tests, multiply(oracle, site, v, scale, length, now.tally))

    def one_round(now: _Round) -> _Round:
        now = oracle.repeat(lambda now: now.left.any() & ~now.tally.cut_short, one_product, now)
        return oracle.pure(_refined)(site, now)

    def goes_on(now: _Round) -> Array:
        return site.due & now.factor.unfinished & ~now.tally.cut_short

    end = oracle.repeat(goes_on, one_round, _Round(start, start.rows, start.pending, Tally.start(oracle)))
    return oracle.pure(_lines)(site, end.factor, end.tally)


def _start(site: Site, variances: Vector) -> Factor:
    scale = conjugate.usable_scale(site.flat(variances), site.flat(site.point.x))
    return Factor.start(scale, _free(site))


def _free(site: Site) -> Array:
    return site.flat(site.on_free(jax.tree.map(jnp.ones_like, site.point.x))) > 0


def _next_vector(site: Site, now: _Round, tests: Array) -> tuple[Vector, Vector, Array]:
    """The next row. A product that `tests` the rules of autodiff moves all variables instead."""
    units = now.factor.units
    v = jnp.where(tests, units * signs(units, 0), row(now.factor.rows, jnp.argmax(now.left)))
    # A row that is left for a later round is softer than differences could resolve.
    length = jnp.where(now.factor.rounds > 0, 0.03, jnp.ones_like(site.slack))
    return site.on_free(site.unflat(v)), site.unflat(units), length


def _store(site: Site, now: _Round, tests: Array, product: Product) -> _Round:
    index, rows = jnp.argmax(now.left), now.factor.rows
    rows = set_row(rows, index, jnp.where(_free(site), site.flat(product.of), row(rows, index)), ~tests)
    products = set_row(now.products, index, site.flat(product.value), ~tests)
    return _Round(
        now.factor._replace(rows=rows), products, set_row(now.left, index, jnp.array(False), ~tests), product.tally
    )


def _refined(site: Site, now: _Round) -> _Round:
    factor = conjugate.refined(now.factor, now.products, site.eps, 300 * site.eps)
    return now._replace(factor=factor, left=factor.pending)


def _lines(site: Site, factor: Factor, tally: Tally) -> Survey:
    point, free, null = site.point, _free(site), factor.signs == 0
    x, grad = site.flat(point.x), site.flat(site.grad)
    shortened = factor.rows / jnp.where(null, jnp.maximum(factor.lengths, 1), 1)[:, None]
    rows = jnp.where(free[None, :], shortened, 0)
    newton, fall = _newton(site, jnp.where(null[:, None], 0, rows), grad)

    # How far each row goes until it has changed a variable by its own size, or by what should change f by its own.
    sizes = jnp.maximum(abs(x), jnp.sqrt(abs(point.value)) * factor.units)
    reach = 1 / jnp.max(abs(rows) / jnp.where(sizes > 0, sizes, factor.units)[None, :], 1)
    lines = side_lines(site, project(rows, grad), factor.signs, reach, factor.indefinite)
    last = (site.reach(site.unflat(newton)) <= 10 * site.eps**0.5) & (fall <= site.last_fall)
    lines = lines._replace(promise=jnp.where((last & (factor.signs > 0))[:, None], 0, lines.promise))
    chosen = _greatest(lines.promise[:, 0], min(len(rows), _MOST_COLUMNS))
    lines = jax.tree.map(lambda leaf: leaf[chosen], lines)
    return Survey(
        newton=site.unflat(newton),
        fall=jnp.where(last, jnp.minimum(fall, site.level), fall),
        directions=jax.vmap(site.unflat)(rows[chosen]),
        lines=lines,
        indefinite=factor.indefinite,
        variances=site.unflat(factor.units**2),
        factor=shortened,
        tally=tally,
    )


def _greatest(values: Array, count: int) -> Array:
    """Their indices, in order. For so few this is cheaper than a sort."""
    index = jnp.arange(len(values))
    ahead = (values[None, :] > values[:, None]) | (
        (values[None, :] == values[:, None]) & (index[None, :] < index[:, None])
    )
    return jnp.argmax(ahead.sum(1)[None, :] == jnp.arange(count)[:, None], 1)


def _newton(site: Site, rows: Array, grad: Array) -> tuple[Array, Array]:
    """Newton's step and its fall. A variable that meets a bound stays there, and the others go on without it."""
    room, c = site.region.room(site.point), project(rows, grad)
    if room is None:
        return -combine(c, rows), 0.5 * dot(c, c)
    low, high = map(site.flat, room)

    def to_next_bound(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, rows, c, step, fall = carry
        ahead = -combine(c, rows)
        shares = jnp.where(ahead == 0, jnp.inf, jnp.maximum((jnp.where(ahead < 0, low, high) - step) / ahead, 0))
        share, stops = jnp.minimum(shares.min(), 1), (jnp.arange(len(c)) == jnp.argmin(shares)) & (shares < 1)
        step = jnp.where(stops, jnp.where(ahead < 0, low, high), step + share * ahead)
        normal = project(rows, stops.astype(c.dtype))
        normal /= jnp.max(abs(normal))
        normal /= jnp.sqrt(dot(normal, normal))
        rows = jnp.where(stops[None, :], 0, rows - jnp.outer(normal, combine(normal, rows)))
        left = (1 - share) * (c - dot(normal, c) * normal)
        return stops.any(), rows, left, step, fall + share * (1 - 0.5 * share) * dot(c, c)

    start = vary_like((site.due, rows, c, jnp.zeros_like(c), jnp.zeros_like(site.slack)), c)
    return lax.while_loop(lambda carry: carry[0], to_next_bound, start)[3:]
