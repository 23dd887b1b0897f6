"""Feeds a curvature analysis with Hessian-vector products: by autodiff where it is sound, else by differences.

A trip takes one evaluation, at the point that `ask` names. So a compiled loop and a caller's own share all of this.
"""

import functools
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.kernels import shared
from jaxqn.arrays.loops import only_when, repeat
from jaxqn.arrays.probes import signs
from jaxqn.arrays.stages import in_stages
from jaxqn.arrays.vectors import Vector, all_finite, blockwise, dot, largest, max_norm, total, where
from jaxqn.optimality.candidate import Candidate, Oracle

S = TypeVar("S")
_TRIES = 3  # at a difference, each with a better step
_AGREEMENT = 0.1  # between autodiff and a difference, which is no more exact than that
# The step is taken again if it was ten times too long, met a wall, or was lost in rounding.
_TOO_LONG, _FROM_WALL, _FROM_ROUNDING = 0.1, 0.01, 1e3


class Request(NamedTuple):
    vector: Vector
    scale: Vector  # of each variable
    length: Array  # about √(vᵀHv)


class Product(NamedTuple):
    of: Vector  # the vector, as far as rounding and the bounds let a difference follow it
    value: Vector
    done: Array  # if not, it is to be ignored, and the same request comes again
    exact: Array  # autodiff has not failed yet


class Analysis(Protocol[S]):
    """It wants products in rounds. If it wants none after a round has closed, it is finished."""

    @property
    def candidate(self) -> Candidate: ...
    def start(self) -> S: ...
    def wants_product(self, state: S) -> Array: ...
    def request(self, state: S, is_new: Array) -> tuple[S, Request]: ...
    def absorb(self, state: S, product: Product) -> S: ...
    def close_round(self, state: S) -> S: ...


class Measurement(NamedTuple, Generic[S]):
    state: S
    nfev: Array
    nhev: Array
    exact: Array  # autodiff has not failed yet
    tries: Array  # at the current product
    step: Array  # of its next difference; 0 before the first


class _Trip(NamedTuple, Generic[S]):
    state: S
    request: Request
    relative: Array  # the largest |vᵢ/xᵢ|
    step: Array
    x: Vector


def start(oracle: Oracle, analysis: Analysis[S]) -> Measurement[S]:
    count, exact = jnp.int32(0), jnp.array(oracle.with_product is not None)
    return Measurement(analysis.start(), count, count, exact, count, jnp.zeros_like(analysis.candidate.slack))


def measure(oracle: Oracle, analysis: Analysis[S]) -> Measurement[S]:
    """Runs an analysis to its end, or to that of the budget."""
    reads = analysis.candidate.point.value

    def wanted(now: Measurement[S]) -> Array:
        return goes_on(oracle, analysis, now)

    def one_round(now: Measurement[S]) -> Measurement[S]:
        now = repeat(wanted, lambda now: _told(oracle, analysis, now), now, reads)
        return now._replace(state=analysis.close_round(now.state))

    return repeat(wanted, one_round, start(oracle, analysis), reads)


def ask(oracle: Oracle, analysis: Analysis[S], now: Measurement[S]) -> Vector:
    return _trip(oracle, analysis, now).x


def tell(oracle: Oracle, analysis: Analysis[S], now: Measurement[S]) -> Measurement[S]:
    """One trip of `measure`."""
    now = _told(oracle, analysis, now)
    return now._replace(state=only_when(~analysis.wants_product(now.state), analysis.close_round, now.state))


def goes_on(oracle: Oracle, analysis: Analysis[S], now: Measurement[S]) -> Array:
    return analysis.wants_product(now.state) & ~is_cut_short(oracle, analysis.candidate, now)


def is_cut_short(oracle: Oracle, candidate: Candidate, now: Measurement[S]) -> Array:
    """Whether the next product would take an evaluation, and none is left."""
    return (~now.exact | _tests_rules(oracle, now)) & (now.nfev >= candidate.budget)


def _tests_rules(oracle: Oracle, now: Measurement[S]) -> Array | bool:
    """Before rules that someone wrote are trusted, one product along all variables is compared with a difference."""
    return oracle.by_hand and now.exact & ((now.nhev == 0) | (now.tries > 0))


def _step(candidate: Candidate, relative: Array, length: Array) -> Array:
    """Long enough to stand out from the rounding of f and of x."""
    eps, size = candidate.eps, abs(candidate.point.value)
    return jnp.maximum(jnp.sqrt(eps**0.5 * size + candidate.floor) / length, eps ** (2 / 3) / relative)


def _towards_room(candidate: Candidate, v: Vector, step: Array) -> Array:
    """The sign of the step at which the bounds stop fewer variables."""

    def stopped(step: Array) -> Vector:
        lost = candidate.region.move(candidate.point.x, step * v) - (candidate.point.x + step * v)
        return blockwise(lambda lost, v: jnp.int32(abs(lost) > _AGREEMENT * abs(step * v)), lost, v)

    return step if candidate.free is None else jnp.where(total(stopped(step) - stopped(-step)) > 0, -step, step)


def _trip(oracle: Oracle, analysis: Analysis[S], now: Measurement[S]) -> _Trip[S]:
    candidate, tests = analysis.candidate, _tests_rules(oracle, now)
    state, (v, scale, length) = analysis.request(now.state, now.tries == 0)
    if oracle.by_hand:
        v = where(tests, candidate.on_free(scale * signs(scale, 0)), v)
    x = candidate.point.x
    relative = largest(blockwise(lambda x, v: jnp.where(v == 0, 0, abs(v / x)), x, v))
    first = _step(candidate, relative, length)
    first = _towards_room(candidate, v, jnp.where((first > 0) & (first < jnp.inf), first, candidate.eps**0.5))
    step = jnp.where(now.step == 0, first, now.step)
    there = where(~now.exact | tests, candidate.region.move(x, step * v), x)
    return _Trip(state, Request(v, scale, length), relative, step, there)


def _told(oracle: Oracle, analysis: Analysis[S], now: Measurement[S]) -> Measurement[S]:
    trip = in_stages(functools.partial(_trip, oracle, analysis), now)
    if oracle.with_product is None:
        found = oracle.evaluate(trip.x).grad, None
    else:
        found = shared(oracle.with_product(shared(trip.x), shared(trip.request.vector)))
    return in_stages(functools.partial(_taken_in, oracle, analysis), now, trip, *found)


def _taken_in(
    oracle: Oracle, analysis: Analysis[S], now: Measurement[S], trip: _Trip[S], grad: Vector, by_autodiff: Vector | None
) -> Measurement[S]:
    candidate, tests = analysis.candidate, _tests_rules(oracle, now)
    (state, (v, scale, _), relative, step, x), region, differs = trip, candidate.region, ~now.exact | tests
    there = candidate.point._replace(x=x, grad=grad)
    value = by_difference = candidate.on_free(region.usable(there) - region.usable(candidate.point)) / step

    # The model's scale may be far off, and the step with it.
    curvature, nfev = abs(dot(v, by_difference)), now.nfev + jnp.int32(differs)
    share = jnp.where(curvature < jnp.inf, _step(candidate, relative, jnp.sqrt(curvature)) / abs(step), _FROM_WALL)
    share = jnp.where(curvature == 0, _FROM_ROUNDING, share)
    again = differs & (((share > 0) & (share < _TOO_LONG)) | (curvature == 0))
    again &= (now.tries < _TRIES - 1) & (nfev < candidate.budget)
    exact = now.exact
    if by_autodiff is not None:
        by_autodiff = candidate.on_free(by_autodiff)
        value, sound = where(now.exact, by_autodiff, by_difference), all_finite(by_autodiff)
        if oracle.by_hand:
            miss = max_norm(scale * (by_difference - by_autodiff)) - _AGREEMENT * max_norm(scale * by_difference)
            again &= ~(tests & (miss < 0))
            sound = jnp.where(tests, again | ~(miss > 0), sound)
        exact &= sound
    done = ~again & (exact == now.exact) & jnp.logical_not(tests)
    product = Product(where(now.exact, v, (x - candidate.point.x) / step), value, done, exact)
    return Measurement(
        state=analysis.absorb(state, product),
        nfev=nfev,
        nhev=now.nhev + jnp.int32(now.exact & (now.tries == 0)),
        exact=exact,
        tries=jnp.where(done | (tests & ~again), 0, now.tries + 1),
        step=jnp.where(again, share * step, 0),
    )
