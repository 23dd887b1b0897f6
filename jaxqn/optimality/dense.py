"""The curvature analysis for a Hessian that is small enough to hold. At a plain minimum one round is all it takes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, combine, dot, project, row, set_row
from jaxqn.linalg import box_qp, conjugate
from jaxqn.linalg.conjugate import Factor
from jaxqn.linalg.equilibration import usable_scale
from jaxqn.optimality import undetermined
from jaxqn.optimality.candidate import Candidate, Oracle
from jaxqn.optimality.products import Measurement, Product, Request
from jaxqn.optimality.proposal import Lines, Newton, Proposal, sizes_of

_MOST_DIRECTIONS = 5  # that are searched, each to both sides
_PLAIN = 100  # a condition number that one round of coarse slopes measures
_SOFT_LENGTH = 0.03  # of √(vᵀHv), for a row that is left for a later round: it is softer than differences resolved
_LAST_STEP = 10  # in √ε of x: the error that a Newton step so short leaves is rounding
_SLOPE_ROUNDING = 30  # in ε·√f, of the slope along a row
CLEAR_PIVOT = 4  # times what the rounding of x accounts for, that another active set must gain


class _Rounds(NamedTuple):
    factor: Factor
    images: Array  # H times each row
    next: Array  # the row to multiply; past the last if the round is over
    unsteady: Array  # a curvature from coarse slopes has not been repeated


def _first(wanted: Array) -> Array:
    return jnp.min(jnp.where(wanted, jnp.arange(len(wanted), dtype=jnp.int32), len(wanted)))


@dataclass(frozen=True, eq=False)
class Dense:
    candidate: Candidate
    variances: Vector  # a guess

    def start(self) -> _Rounds:
        candidate = self.candidate
        scale = usable_scale(candidate.flat(self.variances), candidate.flat(candidate.point.x))
        factor = Factor.start(scale, candidate.flat_free)
        return _Rounds(factor, jnp.zeros_like(factor.rows), _first(factor.pending), jnp.array(False))

    def wants_product(self, state: _Rounds) -> Array:
        return self.candidate.due & (state.next < len(state.images))

    def request(self, state: _Rounds, is_new: Array) -> tuple[_Rounds, Request]:
        candidate, factor = self.candidate, state.factor
        length = jnp.where(factor.rounds > 0, _SOFT_LENGTH, jnp.ones_like(candidate.slack))
        v = candidate.on_free(candidate.unflat(row(factor.rows, state.next)))
        return state, Request(v, candidate.unflat(factor.units), length)

    def absorb(self, state: _Rounds, product: Product) -> _Rounds:
        candidate, factor, index = self.candidate, state.factor, state.next
        followed = jnp.where(candidate.flat_free, candidate.flat(product.of), row(factor.rows, index))
        later = jnp.arange(len(followed), dtype=jnp.int32) >= index + jnp.int32(product.done)
        return state._replace(
            factor=factor._replace(rows=set_row(factor.rows, index, followed, product.done)),
            images=set_row(state.images, index, candidate.flat(product.value)),
            next=_first(factor.pending & later),
        )

    def close_round(self, state: _Rounds) -> _Rounds:
        old, eps, unsteady = state.factor, self.candidate.eps, state.unsteady
        negligible = self.candidate.flat(self.candidate.grad), self.candidate.floor + self.candidate.last_reduction
        new = conjugate.refined(
            old, state.images, eps, conjugate.RESOLUTION * eps, None if self.candidate.has_coarse_slopes else negligible
        )
        if self.candidate.has_coarse_slopes:
            # They give a soft direction a curvature that is mere noise. So a factor counts once it is repeated.
            measured = old.pending[:, None] & old.pending[None]
            repeated = (old.rounds > 0) & conjugate.is_conjugate(old.rows, state.images, measured) & new.definite
            unsteady = conjugate.may_be_noise(new, _PLAIN) & ~repeated
            on_free = jnp.where(self.candidate.flat_free[None], new.rows / new.units[None], 0)
            new = new._replace(pending=new.pending | (unsteady & (jnp.sum(on_free**2, 1) > 0.5 * new.lengths**2)))
        # A round that the budget has cut short stays open.
        following = jnp.where(self.wants_product(state), state.next, _first(new.pending & new.may_go_on))
        return _Rounds(new, state.images, following, unsteady)

    def proposal(self, oracle: Oracle, measured: Measurement[_Rounds]) -> Proposal:
        candidate, factor = self.candidate, measured.state.factor
        x, null = candidate.flat(candidate.point.x), factor.signs == 0
        shortened = factor.rows / jnp.where(null, jnp.maximum(factor.lengths, 1), 1)[:, None]
        factor = factor._replace(rows=jnp.where(candidate.flat_free[None, :], shortened, 0))
        slopes = project(factor.rows, candidate.flat(candidate.grad))
        if candidate.free is None:
            c, nhev = jnp.where(null, 0, slopes), jnp.int32(0)
            newton = Newton.plain(candidate, candidate.unflat(-combine(c, factor.rows)), 0.5 * dot(c, c), is_exact=True)
        else:
            newton, nhev = _within_bounds(oracle, candidate, factor, measured.exact)

        extent = 1 / jnp.max(abs(factor.rows) / sizes_of(candidate, x, factor.units)[None, :], 1)
        lines = Lines.along(candidate, factor.rows, factor.signs, slopes, extent, factor.indefinite)
        is_last = (newton.relative_step <= _LAST_STEP * candidate.eps**0.5) & (
            newton.predicted <= candidate.last_reduction
        )
        lines = lines._replace(predicted=jnp.where((is_last & (factor.signs > 0))[:, None], 0, lines.predicted))
        lines = _most_promising(lines)
        singular = undetermined.moved_by(factor.rows / factor.units[None], factor.signs <= 0)
        return Proposal(
            newton=newton._replace(is_last=is_last),
            lines=lines._replace(directions=jax.vmap(candidate.unflat)(lines.directions)),
            indefinite=factor.indefinite,
            is_too_soft=measured.state.unsteady,
            singular=blockwise(lambda mark: mark > 0, candidate.unflat(singular.astype(x.dtype))),
            valley=undetermined.valley(candidate, factor, slopes, candidate.flat(newton.step), measured.exact),
            variances=candidate.unflat(factor.units**2),
            factor=shortened,
            nhev=nhev,
        )


def _most_promising(lines: Lines) -> Lines:
    """For so few this is cheaper than a sort."""
    if len(lines.signs) <= _MOST_DIRECTIONS:
        return lines
    index, values = jnp.arange(len(lines.signs)), lines.predicted[:, 0]
    earlier = index[None, :] < index[:, None]
    ranks = jnp.where(earlier, values[None, :] >= values[:, None], values[None, :] > values[:, None]).sum(1)
    chosen = ranks[None, :] == jnp.arange(_MOST_DIRECTIONS)[:, None]
    return jax.tree.map(
        lambda a: jnp.sum(jnp.where(chosen.reshape(chosen.shape + (1,) * (a.ndim - 1)), a[None], 0), 1), lines
    )


def _within_bounds(oracle: Oracle, candidate: Candidate, factor: Factor, exact: Array) -> tuple[Newton, Array]:
    """Newton's step goes to the least point of the quadratic. Also returns the products that this took."""
    point, free, eps, nhev = candidate.point, candidate.flat_free, candidate.eps, jnp.int32(0)
    inward, low, high = map(candidate.flat, candidate.region.released(point))
    quadratic = box_qp.Quadratic(candidate.flat(point.x), inward, low, high, free, factor.units)
    grad = jnp.where(free, quadratic.grad, 0)
    # Where f falls along a null row, as for a lasso with more free variables than data, the step runs to a bound.
    slopes = project(factor.rows, grad)
    ends = jnp.where(slopes[:, None] * factor.rows > 0, quadratic.low[None, :], quadratic.high[None, :])
    distance = jnp.min(jnp.where(factor.rows == 0, jnp.inf, abs(ends / factor.rows)), 1)
    runs = (abs(slopes) > _SLOPE_ROUNDING * eps * jnp.sqrt(abs(point.value))) & (eps * distance < abs(slopes)) & exact
    rows = jnp.where(factor.signs == 0, runs.astype(grad.dtype) / eps**0.5, 1)[:, None] * factor.rows
    start = box_qp.Step(jnp.zeros_like(grad), jnp.zeros_like(candidate.slack), rows, free)
    end = box_qp.to_least_point(quadratic, start, grad, candidate.due)

    if (with_product := oracle.with_product) is not None:

        def multiply(v: Array) -> Array:
            return candidate.flat(with_product(point.x, candidate.unflat(v))[1])

        due = candidate.due & exact & (factor.signs >= 0).all()
        end, nhev = box_qp.with_releases(quadratic, end, multiply, due, eps)
    step, slope = candidate.unflat(end.step), dot(jnp.where(end.step == 0, 0, quadratic.grad), end.step)
    pivots = exact & (end.free != free).any() & (end.reduction > CLEAR_PIVOT * box_qp.resolution(quadratic, eps))
    return Newton(
        step, candidate.relative_step(step), end.reduction, slope, jnp.array(True), pivots, jnp.array(False)
    ), nhev
