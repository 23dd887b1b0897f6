"""The usual end of a solve: the Hessian is plainly positive definite, and Newton's step promises nothing visible.

That takes n products, a Cholesky factor and no search, so it compiles soon and fits one kernel. It can only confirm
a minimum. Whatever it doubts goes to the whole check.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import Vector, combine, diagonal_of, dot, project, where
from jaxqn.check import conjugate, products, undetermined
from jaxqn.check.site import Oracle, Site, signs
from jaxqn.curvature.factors import inverse_cholesky
from jaxqn.problem.objective import Point


class Glance(NamedTuple):
    minimum: Array
    polished: Array  # by Newton's step, which doubles the digits of x
    point: Point  # at its end
    undetermined: Vector
    nfev: Array
    nhev: Array


class _Trials(NamedTuple):
    left: Array  # the last is Newton's step; one before it tests the rules of autodiff
    trusted: Array
    point: Point
    nfev: Array


def glance(oracle: Oracle, site: Site, variances: Vector) -> Glance:
    free, guess = site.flat_free, conjugate.usable_scale(site.flat(variances), site.flat(site.point.x))
    rows, nhev = _products(oracle, site, guess)
    roots = jnp.where(free, jnp.sqrt(diagonal_of(rows) * guess), 1)
    units, rows = guess / roots, rows / roots[:, None]
    hessian = jnp.where(free[:, None] & free[None, :], rows * units[None, :], jnp.eye(len(free), dtype=rows.dtype))
    factor = inverse_cholesky(0.5 * (hessian + hessian.T))
    # The sum of its squares bounds one over the least eigenvalue, and n bounds the greatest.
    error = jnp.maximum(conjugate.RESOLUTION * site.eps, 3 * jnp.max(abs(hessian - hessian.T)))
    definite = len(free) * error * jnp.sum(factor**2) < 1
    definite &= ~undetermined.softest(site, factor, units)[1]

    c = project(factor, units * site.flat(site.grad))
    shares, fall = jnp.where(free, -combine(c, factor), 0), 0.5 * dot(c, c)
    step = site.unflat(units * shares)
    spent = ((fall <= site.level) | site.is_last(step, fall)) & ~site.is_large(fall, site.level)
    plain = site.due & definite & spent & (site.foreseen <= site.level + site.last_fall) & (site.budget >= 2)
    if site.free is not None:
        plain &= _keeps_active_set(site, units * shares, combine(shares, rows))

    end = _tried(oracle, site, plain, step, fall > 0, units, rows)
    change = end.point.value - site.point.value
    rise = dot(site.region.usable(end.point) - site.region.usable(site.point), step)
    left = project(factor, units * site.flat(site.on_free(site.region.projected(end.point))))
    is_spent = site.leaves_nothing(step, fall, end.point, 0.5 * dot(left, left))
    minimum = plain & end.trusted & (is_spent | ~site.slopes_decide(step, fall))
    polished = minimum & (fall > 0) & _improves(site, step, fall, change, rise)
    level = undetermined.runs_off(site, step, site.unflat(units**2), end.point)
    return Glance(minimum, polished, end.point, level, end.nfev, nhev)


def _products(oracle: Oracle, site: Site, units: Array) -> tuple[Array, Array]:
    """Row i is H times one unit of the free variable i, on all variables."""
    product, free, index = oracle.product, site.flat_free, jnp.arange(len(units), dtype=jnp.int32)
    assert product is not None
    ranks = index if site.free is None else jnp.sum(free[None, :] & (index[None, :] < index[:, None]), 1, jnp.int32)

    def one_row(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, number = carry
        chosen = free & (ranks == number)
        place = number if site.free is None else jnp.sum(jnp.where(chosen, index, 0), dtype=jnp.int32)
        value = product(site.point.x, site.unflat(jnp.where(chosen, units, 0)))
        return lax.dynamic_update_index_in_dim(rows, site.flat(value), place, 0), number + 1

    count = jnp.where(site.due, jnp.sum(free, dtype=jnp.int32), 0)
    return oracle.repeat(
        lambda carry: carry[1] < count, one_row, (jnp.zeros_like(jnp.outer(units, units)), jnp.int32(0))
    )


def _keeps_active_set(site: Site, step: Array, change: Array) -> Array:
    """Whether the step meets no bound, and the gradient at its end pulls no variable off one."""
    grad, low, high = map(site.flat, site.region.opening(site.point))
    pulled = jnp.where(grad + change < 0, high > 0, low < 0) | jnp.isnan(grad + change)
    return jnp.all(jnp.where(site.flat_free, (low <= step) & (step <= high), ~pulled | (low == high)))


def _tried(oracle: Oracle, site: Site, due: Array, step: Vector, moves: Array, units: Array, rows: Array) -> _Trials:
    """Evaluates the end of the step. Rules that someone wrote are first tested against one difference."""

    def plainly(now: _Trials) -> _Trials:
        return _Trials(now.left - 1, now.trusted, oracle.evaluate(site.region.move(site.point.x, step)), now.nfev + 1)

    def with_test(now: _Trials) -> _Trials:
        shares = jnp.where(site.flat_free, signs(units, 0), 0)
        v, predicted = site.unflat(units * shares), jnp.where(site.flat_free, units * combine(shares, rows), 0)
        shift, tests = products.first_step(site, v, jnp.sqrt(dot(shares, predicted))), now.left > jnp.int32(moves)
        there = oracle.evaluate(site.region.move(site.point.x, where(tests, shift * v, step)))
        found = units * site.flat(site.on_free(site.region.usable(there) - site.region.usable(site.point))) / shift
        trusted = ~tests | (products.disagreement(found, predicted) < 0)
        return _Trials(jnp.where(trusted, now.left - 1, 0), trusted, there, now.nfev + 1)

    left = jnp.where(due, jnp.int32(moves) + jnp.int32(oracle.by_hand), 0)
    start = _Trials(left, jnp.array(True), site.point, jnp.int32(0))
    return oracle.repeat(lambda now: now.left > 0, with_test if oracle.by_hand else plainly, start)


def _improves(site: Site, step: Vector, fall: Array, change: Array, rise: Array) -> Array:
    """Where a short step flattens the slope as foreseen, a rise in f is noise."""
    slope = abs(rise - 2 * fall)
    as_foreseen = (slope <= 0.2 * fall) & (site.reach(step) <= 1e-2)
    is_finite = jnp.isfinite(change) & jnp.isfinite(slope)
    return is_finite & (as_foreseen | (change < 0) | ((change <= site.level) & (slope <= fall)))
