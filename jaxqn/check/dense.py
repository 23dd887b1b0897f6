"""The lines along which f may fall, from the whole Hessian."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, combine, dot, matmul, project, row, select, set_row, where
from jaxqn.check import conjugate, undetermined
from jaxqn.check.active_set import Quadratic, Step, grain, to_least_point, with_releases
from jaxqn.check.conjugate import Factor
from jaxqn.check.products import Product, Tally, multiply
from jaxqn.check.search import Newton, Survey, side_lines
from jaxqn.check.site import Oracle, Site, signs

_MOST_COLUMNS = 5  # that are searched, each to both sides
_UNSTEADY = 0.05  # a change in a curvature that is more than the rounding of an exact product
_PLAIN = 100  # a condition number that one round of coarse slopes measures


class _Round(NamedTuple):
    factor: Factor
    products: Array
    left: Array  # the rows still to be multiplied
    tally: Tally
    beside: Array  # a step from x to where the softest direction is multiplied once more; 0 in any other round
    unsteady: Array  # a curvature that was measured again came out otherwise


def survey(oracle: Oracle, site: Site, variances: Vector) -> Survey:
    start = oracle.pure(_start)(site, variances)

    def one_product(now: _Round) -> _Round:
        tests = (now.tally.nhev == 0) & now.tally.exact & oracle.by_hand
        there, v, scale, length = oracle.pure(_next_vector)(site, now, tests)
        return oracle.pure(_store)(site, now, tests, multiply(oracle, there, v, scale, length, now.tally))

    def one_round(now: _Round) -> _Round:
        now = oracle.repeat(lambda now: now.left.any() & ~now.tally.cut_short, one_product, now)
        return oracle.pure(_confirmed if site.has_coarse_slopes else _refined)(site, now)

    def goes_on(now: _Round) -> Array:
        return site.due & (now.factor.unfinished | now.beside.any()) & ~now.tally.cut_short

    first = _Round(start, start.rows, start.pending, Tally.start(oracle), jnp.zeros_like(start.units), jnp.array(False))
    end = oracle.repeat(goes_on, one_round, first)
    return oracle.pure(_lines, oracle.product)(site, end.factor, end.tally, end.unsteady)


def _start(site: Site, variances: Vector) -> Factor:
    scale = conjugate.usable_scale(site.flat(variances), site.flat(site.point.x))
    return Factor.start(scale, site.flat_free)


def _next_vector(site: Site, now: _Round, tests: Array) -> tuple[Site, Vector, Vector, Array]:
    """The next row. A product that `tests` the rules of autodiff moves all variables instead."""
    units = now.factor.units
    v = jnp.where(tests, units * signs(units, 0), row(now.factor.rows, jnp.argmax(now.left)))
    v = jnp.where(now.beside.any(), _softest(site, now.factor)[0], v)
    # A row that is left for a later round is softer than differences could resolve.
    length = jnp.where(now.factor.rounds > 0, 0.03, jnp.ones_like(site.slack))
    x = where(now.beside.any(), site.region.move(site.point.x, site.on_free(site.unflat(now.beside))), site.point.x)
    there = dataclasses.replace(site, point=site.point._replace(x=x))
    return there, site.on_free(site.unflat(v)), site.unflat(units), length


def _store(site: Site, now: _Round, tests: Array, product: Product) -> _Round:
    index, rows = jnp.argmax(now.left), now.factor.rows
    rows = set_row(
        rows, index, jnp.where(site.flat_free, site.flat(product.of), row(rows, index)), ~tests & ~now.beside.any()
    )
    products = set_row(now.products, index, site.flat(product.value), ~tests)
    left = set_row(now.left, index, jnp.array(False), ~tests)
    return now._replace(factor=now.factor._replace(rows=rows), products=products, left=left, tally=product.tally)


def _confirmed(site: Site, now: _Round) -> _Round:
    """Coarse slopes give a soft direction a curvature that is mere noise. So a factor counts once it is repeated."""
    old, free = now.factor, site.flat_free
    drift = matmul(now.products, old.rows.T) - jnp.eye(len(free), dtype=old.rows.dtype)
    repeated = (old.rounds > 0) & conjugate.is_slight(jnp.where(old.pending[:, None] & old.pending[None], drift, 0))
    new = conjugate.refined(old, now.products, site.eps, conjugate.RESOLUTION * site.eps)
    unsteady = conjugate.may_be_noise(new, _PLAIN) & ~(repeated & (new.signs > 0).all())
    moves_free = jnp.sum(jnp.where(free[None], new.rows / new.units[None], 0) ** 2, 1) > 0.5 * new.lengths**2
    new = new._replace(pending=new.pending | (unsteady & moves_free))
    return now._replace(factor=new, left=new.pending, unsteady=unsteady)


def _refined(site: Site, now: _Round) -> _Round:
    """Along a curved valley of minima, the curvature only tells how far beside it x lies. So it changes nearby."""
    was_beside = now.beside.any()
    factor = conjugate.refined(now.factor, now.products, site.eps, conjugate.RESOLUTION * site.eps)
    factor = select(was_beside, now.factor, factor)
    (v, is_faint), rows = _softest(site, factor), factor.rows
    unsteady = was_beside & (abs(dot(v, now.products[0]) - 1) > _UNSTEADY)

    goes_beside = is_faint & ~factor.unfinished & ~was_beside & now.tally.exact
    x, slopes = site.flat(site.point.x), jnp.where(factor.signs > 0, project(rows, site.flat(site.grad)), 0)
    beside = jnp.where(goes_beside, 8 * site.eps * signs(x, 0) * x - 0.5 * combine(slopes, rows), 0)
    left = jnp.where(goes_beside, jnp.arange(len(rows)) == 0, factor.pending)
    return _Round(factor, now.products, left, now.tally, beside, unsteady)


def _softest(site: Site, factor: Factor) -> tuple[Array, Array]:
    rows = jnp.where(factor.signs[:, None] > 0, factor.rows / factor.units[None], 0)
    v, is_faint = undetermined.softest(site, rows, factor.units)
    return v * factor.units, is_faint


def _lines(
    product: Callable[[Vector, Vector], Vector] | None, site: Site, factor: Factor, tally: Tally, unsteady: Array
) -> Survey:
    point, free, null = site.point, site.flat_free, factor.signs == 0
    x, grad = site.flat(point.x), site.flat(site.grad)
    shortened = factor.rows / jnp.where(null, jnp.maximum(factor.lengths, 1), 1)[:, None]
    rows = jnp.where(free[None, :], shortened, 0)
    if site.free is None:
        c = jnp.where(null, 0, project(rows, grad))
        newton = Newton.plain(site.unflat(-combine(c, rows)), 0.5 * dot(c, c), is_exact=True)
    else:
        newton, tally = _within_bounds(product, site, factor._replace(rows=rows), tally)

    # How far each row goes until it has changed a variable by its own size, or by what should change f by its own.
    sizes = jnp.maximum(abs(x), jnp.sqrt(abs(point.value)) * factor.units)
    reach = 1 / jnp.max(abs(rows) / jnp.where(sizes > 0, sizes, factor.units)[None, :], 1)
    lines = side_lines(site, project(rows, grad), factor.signs, reach, factor.indefinite)
    last = site.is_last(newton.step, newton.fall)
    lines = lines._replace(promise=jnp.where((last & (factor.signs > 0))[:, None], 0, lines.promise))
    chosen = _greatest(lines.promise[:, 0], min(len(rows), _MOST_COLUMNS))
    lines = jax.tree.map(lambda leaf: leaf[chosen], lines)
    singular = undetermined.moved_by(rows / factor.units[None], factor.signs <= 0)
    in_valley = undetermined.moved_by((_softest(site, factor)[0] / factor.units)[None], unsteady[None])
    singular |= in_valley & ~undetermined.heads_for_zero(x, site.flat(newton.step))
    return Survey(
        newton=newton._replace(fall=jnp.where(last, jnp.minimum(newton.fall, site.level), newton.fall)),
        directions=jax.vmap(site.unflat)(rows[chosen]),
        lines=lines,
        indefinite=factor.indefinite,
        is_too_soft=unsteady,
        singular=blockwise(lambda mark: mark > 0, site.unflat(singular.astype(x.dtype))),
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


def _within_bounds(
    product: Callable[[Vector, Vector], Vector] | None, site: Site, factor: Factor, tally: Tally
) -> tuple[Newton, Tally]:
    point, free, eps = site.point, site.flat_free, site.eps
    inward, low, high = map(site.flat, site.region.opening(point))
    quadratic = Quadratic(site.flat(point.x), inward, low, high, free, factor.units)
    grad = jnp.where(free, quadratic.grad, 0)
    # Where f falls along a null row, as for a lasso with more free variables than data, the step runs to a bound.
    slopes = project(factor.rows, grad)
    ends = jnp.where(slopes[:, None] * factor.rows > 0, quadratic.low[None, :], quadratic.high[None, :])
    distance = jnp.min(jnp.where(factor.rows == 0, jnp.inf, abs(ends / factor.rows)), 1)
    runs = (abs(slopes) > 30 * eps * jnp.sqrt(abs(point.value))) & (eps * distance < abs(slopes)) & tally.exact
    rows = jnp.where(factor.signs == 0, runs.astype(grad.dtype) / eps**0.5, 1)[:, None] * factor.rows
    end = to_least_point(quadratic, Step(jnp.zeros_like(grad), jnp.zeros_like(site.slack), rows, free), grad, site.due)

    if product is not None:
        due = site.due & tally.exact & (factor.signs >= 0).all()
        end, count = with_releases(quadratic, end, lambda v: site.flat(product(point.x, site.unflat(v))), due, eps)
        tally = tally._replace(nhev=tally.nhev + count)
    slope = dot(jnp.where(end.step == 0, 0, quadratic.grad), end.step)
    pivots = tally.exact & (end.free != free).any() & (end.fall > 4 * grain(quadratic, eps))
    return Newton(site.unflat(end.step), end.fall, slope, jnp.array(True), pivots), tally
