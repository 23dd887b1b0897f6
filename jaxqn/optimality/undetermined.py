"""The variables along which f is level at a minimum, so that their values mean nothing. No verdict rests on this.

Either the Hessian is singular, as with a redundant parameter, or f levels out as a variable runs off. Nothing else
in a solve reads these marks, so XLA drops all of this from a program that does not return them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.loops import only_when
from jaxqn.arrays.probes import signs
from jaxqn.arrays.vectors import Vector, blockwise, combine, dot, max_norm, row
from jaxqn.linalg.conjugate import Factor
from jaxqn.optimality.candidate import Candidate
from jaxqn.problem.face import is_dense
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point, WithProduct

_COLLINEAR = 1e3  # a variance so many times that of a variable alone belongs to a combination of several
_LEAST_SHARE = 0.03  # of a direction, that a variable needs to be named
_UNSTEADY = 0.05  # a change in a curvature that is more than the rounding of an exact product
_TAIL = 1e4  # f·w² over f, on a tail e⁻ʷ where a solve ends
_FAR = 1e-3  # of a variable: more than Newton's last step moves one that is determined
_STANDING = 0.2  # of a slope. Newton's step leaves 1/e of it on an exponential tail, and none at a minimum.
_BESIDE = 8  # units in the last place, by which x is shifted off the floor of a valley
_TOWARDS_ZERO = 0.1  # of a variable. Newton's step takes a third off one at the minimum of x⁴.


class Valley(NamedTuple):
    """Along a curved valley of minima, the curvature only tells how far beside it x lies. So it changes nearby."""

    direction: Array  # flat, of curvature 1 at x
    beside: Array  # where to measure it again
    marks: Array  # of the variables that move along it; none if there is no reason to look


class Undetermined(NamedTuple):
    marks: Vector
    valley: Valley | None = None
    sampled: Array | None = None  # no factor showed all of the curvature; None where one always does

    @classmethod
    def none(cls, x: Vector) -> "Undetermined":
        marks = vectors.full_like(x, False, bool)
        if not is_dense(x):
            return cls(marks, None, jnp.array(False))
        zeros = jnp.zeros(vectors.size(x), vectors.dtype(x))
        return cls(marks, Valley(zeros, zeros, zeros > 0))

    def resolved(self, with_product: WithProduct | None, layout: Layout) -> tuple[Vector, Array]:
        """The marks, with those of the valley if a product bears it out. Also returns the number of products."""
        if self.valley is None or with_product is None:
            return self.marks, jnp.int32(0)
        flat, due = layout.flattened(), self.valley.marks.any()

        def tested(valley: Valley) -> Valley:
            x, v = (layout.convert(part, flat) for part in (valley.beside, valley.direction))
            return valley._replace(marks=valley.marks & (abs(dot(v, with_product(x, v)[1]) - 1) > _UNSTEADY))

        found = layout.convert(only_when(due, tested, self.valley).marks.astype(layout.dtype), flat)
        return blockwise(lambda mark, more: mark | (more > 0), self.marks, found), jnp.int32(due)


def moved_by(rows: Array, chosen: Array) -> Array:
    """The variables that take part in any of the chosen rows, which are in the variables' own units."""
    return (chosen[:, None] & (abs(rows) > _LEAST_SHARE * jnp.max(abs(rows), 1, keepdims=True))).any(0)


def valley(candidate: Candidate, factor: Factor, slopes: Array, newton: Array, exact: Array) -> Valley | None:
    """The softest combination of the rows of a factor, if its curvature is faint enough for that."""
    if not is_dense(candidate.point.x):
        return None
    x, convex = candidate.flat(candidate.point.x), factor.signs > 0
    rows = jnp.where(convex[:, None], factor.rows / factor.units[None], 0)
    inflation = jnp.sum(rows**2, 0)
    v = combine(row(rows.T, jnp.argmax(inflation)), rows) / jnp.sqrt(inflation.max())
    extent = jnp.max(abs(v * x / factor.units)) / inflation.max()
    is_faint = (inflation.max() > _COLLINEAR) & (extent > 0) & candidate.is_faint(extent**2)
    shift = _BESIDE * candidate.eps * signs(x, 0) * x - 0.5 * combine(jnp.where(convex, slopes, 0), factor.rows)
    beside = candidate.region.move(candidate.point.x, candidate.on_free(candidate.unflat(shift)))
    marks = moved_by(v[None], (is_faint & exact & jnp.logical_not(candidate.regular))[None])
    return Valley(v * factor.units, candidate.flat(beside), marks & ~_heads_for_zero(x, newton))


def _heads_for_zero(x: Array, step: Array) -> Array:
    """As at the minimum of x⁴. Beside its own size such a variable seems free, but it is not."""
    return step * jnp.sign(x) < -_TOWARDS_ZERO * abs(x)


def runs_off(candidate: Candidate, step: Vector, variances: Vector, end: Point) -> Vector:
    """The variables that Newton's step moved far without levelling their slope, and whose whole size f cannot show."""
    least_step, is_zero = candidate.eps**0.5 * max_norm(candidate.point.x), candidate.is_zero(candidate.floor)
    floor = candidate.slope_floor(candidate.sensitivity) + candidate.last_reduction

    def entry(x: Array, step: Array, variance: Array, before: Array, after: Array) -> Array:
        is_far = (abs(step) > jnp.maximum(_FAR * abs(x), least_step)) & ~_heads_for_zero(x, step)
        is_hidden = is_zero | (x * (x / variance) <= _TAIL * floor)
        return is_far & is_hidden & (after * jnp.sign(before) > _STANDING * abs(before))

    return blockwise(entry, candidate.point.x, step, variances, candidate.grad, end.grad)
