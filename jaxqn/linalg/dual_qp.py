"""The point nearest to a target within lower ≤ rows·u ≤ upper, by the dual method of Goldfarb and Idnani (1983).

It starts from the last active set, and lets go of the rows that no longer bind. Then it takes in the most violated
row, and on the way drops any whose multiplier would change sign. A row that cannot be met beside those is passed over.
The point is computed anew from the basis in each trip, so its rounding errors do not add up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import dot, matmul, norm, row
from jaxqn.linalg.basis import Basis, Normals

_MOST_ROWS = 100  # for each variable, that the trips allow for. Few of a long list of rows ever enter.


class Solution(NamedTuple):
    point: Array
    multipliers: Array
    sides: Array  # −1 for a row that its lower limit holds, +1 for its upper limit, else 0
    basis: Basis


class _Trip(NamedTuple):
    basis: Basis
    sides: Array  # also of the row that is on its way in
    entering: Array  # that row, or −1
    passed: Array
    warm: Array  # rows of the start may still have to go
    left: Array  # trips


def solve(normals: Normals, target: Array, lower: Array, upper: Array, slack: Array, sides: Array) -> Solution:
    """A row counts as met within its `slack`. `sides` are those of an earlier solution."""
    equal, indices = lower == upper, jnp.arange(len(lower), dtype=jnp.int32)
    lower, upper, slack = lower / normals.lengths, upper / normals.lengths, slack / normals.lengths
    sides = jnp.where(equal, -1, jnp.where(jnp.isfinite(jnp.where(sides < 0, lower, upper)), sides, 0))
    free_part = norm(target)

    def least(basis: Basis, sides: Array) -> tuple[Array, Array]:
        point = basis.along(target) + matmul(basis.by_slot(jnp.where(sides < 0, lower, upper)), basis.duals)
        return point, matmul(basis.duals, point - target)

    def trip(now: _Trip) -> _Trip:
        basis = now.basis
        point, multipliers = least(basis, now.sides)
        signs, may_go = -basis.by_slot(now.sides), basis.taken & ~basis.by_slot(equal)
        holds = jnp.where(may_go, signs * multipliers, jnp.inf)
        warm = now.warm & (holds.min() <= normals.errors.min() * free_part)

        at = matmul(normals.rows, point)
        misses = jnp.maximum(lower - at, at - upper)
        clear = jnp.where(basis.holds(at) | now.passed, 0, misses - slack - normals.errors * norm(point))
        index = jnp.where(now.entering < 0, jnp.argmax(clear).astype(jnp.int32), now.entering)
        enters = ~warm & ((now.entering >= 0) | (clear.max() > 0))
        side = jnp.where(row(at, index) < row(lower, index), -1, jnp.ones_like(free_part))
        sides = jnp.where((indices == index) & enters & (now.entering < 0), side, now.sides)

        # The multiplier of the entering row grows until that row is met, or another's is zero.
        split = basis.split(normals, index)
        rates = -row(sides, index) * signs * split.shares
        ratios = jnp.where(warm, holds, jnp.where(may_go & (rates > split.error), holds / rates, jnp.inf))
        full = jnp.where(split.is_new, row(misses, index) / split.rest, jnp.inf)
        # A row inherits the rounding of those that it nearly depends on.
        real = enters & (
            (now.entering >= 0)
            | (split.rest > 0.01)
            | (row(clear, index) > dot(abs(split.shares), basis.by_slot(slack)))
        )
        drops, adds = warm | (real & (ratios.min() < full)), real & (full <= ratios.min()) & (full < jnp.inf)
        leaving = drops & (jnp.arange(len(ratios)) == jnp.argmin(ratios))
        return _Trip(
            basis=basis.changed(split, index, adds | drops, leaving),
            sides=sides,
            entering=jnp.where(enters & drops, index, -1),
            passed=now.passed | ((indices == index) & enters & ~adds & ~drops),
            warm=warm,
            left=jnp.where(warm | enters, now.left - 1, 0),
        )

    basis = Basis.spanning(normals, jnp.where(equal, 2, abs(sides)))
    trips = jnp.int32(10 + 4 * min(len(lower), _MOST_ROWS * len(target)))
    start = _Trip(basis, sides, jnp.int32(-1), jnp.zeros_like(equal), jnp.array(True), trips)
    end = lax.while_loop(lambda now: now.left > 0, trip, vary_like(start, (normals, target, lower, upper)))
    point, multipliers = least(end.basis, end.sides)
    # One step of refinement, for rows that are nearly dependent.
    misses = end.basis.by_slot(jnp.where(end.sides < 0, lower, upper) - matmul(normals.rows, point))
    multipliers = end.basis.by_row(multipliers, lower) / normals.lengths
    multipliers = jnp.where(equal | (multipliers * end.sides < 0), multipliers, 0)
    sides = jnp.where(end.basis.holds(lower), end.sides, 0)
    return Solution(point + matmul(misses, end.basis.duals), multipliers, sides, end.basis)
