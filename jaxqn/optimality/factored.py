"""The factor of a Hessian past 200 variables. It preconditions the Krylov analysis, which then ends in a few products.

So true products still have the last word, and a wrong pattern costs steps but never a verdict.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.loops import only_when
from jaxqn.arrays.vectors import Vector, blockwise, dot, total
from jaxqn.linalg import box_qp, cholesky, projected_qp
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.equilibration import usable_scale
from jaxqn.linalg.matrices import Matrix
from jaxqn.linalg.triangles import DenseTriangle
from jaxqn.optimality.candidate import Candidate, Oracle
from jaxqn.optimality.dense import CLEAR_PIVOT
from jaxqn.optimality.proposal import Newton
from jaxqn.problem.structure import Structure

_SAMPLING = 250  # evaluations: what the products of a Krylov analysis would cost without a factor
_NEWTON_STEPS = 10  # about so many factors solve a problem. A descent that has cost as much gives way to them.
_INTERVALS = 100, 2500  # of steps: the least, and a quarter of the default `maxiter`


def is_affordable(structure: Structure, nfev: Array) -> Array:
    """A factor may cost as much as the solve would without it."""
    return nfev >= int(min(structure.cost - _SAMPLING, 2**30))


def interval(structure: Structure) -> int:
    """The steps after which a descent is checked, however well it goes."""
    return int(max(min(_NEWTON_STEPS * structure.cost, _INTERVALS[1]), min(structure.cost, 2**30), _INTERVALS[0]))


class Factored(NamedTuple):
    candidate: Candidate  # with the variables that the factor covers
    factor: Cholesky
    used: Array
    is_true: Array  # its matrix gave the true product
    is_definite: Array  # that of the Hessian, within its rounding: no negative curvature is left to look for
    is_convex: Array  # or nearly so, and Newton's steps may follow each other
    pivoted: Newton | None  # the least point of the quadratic within the bounds
    nhev: Array

    def solve(self, b: Vector, scale: Vector) -> Vector:
        """A variable that the factor leaves out gets its `scale`."""
        candidate, flat = self.candidate, self.candidate.flat(b)
        own = jnp.where(self.factor.scale > 0, self.factor.solve(flat), candidate.flat(scale) ** 2 * flat)
        return candidate.unflat(own)

    def rows(self, variances: Array) -> Array | None:
        """Those of Zᵀ, for a dense method to go on with. Only a factor that takes as much memory anyway gives them."""
        is_whole = self.candidate.layout.flat and self.candidate.face.places is None
        if not is_whole or not isinstance(self.factor.triangle, DenseTriangle):
            return None
        rows = jax.vmap(self.factor.root)(jnp.eye(len(variances), dtype=variances.dtype))
        covered = self.used & (self.factor.scale > 0)
        return jnp.where(covered[None], rows, jnp.diag(jnp.sqrt(variances)))


def factored(structure: Structure, oracle: Oracle, candidate: Candidate, variances: Vector, nfev: Array) -> Factored:
    measuring, point, eps, with_product = structure.measuring, candidate.point, candidate.eps, oracle.with_product
    assert with_product is not None
    due = candidate.due & is_affordable(structure, nfev)
    if measuring.size < candidate.layout.size:
        candidate = replace(candidate, face=candidate.most_free(variances, measuring.size))
        due &= total(blockwise(jnp.int32, candidate.free)) <= measuring.size
    x, free = candidate.flat(point.x), candidate.flat_free
    guess = usable_scale(candidate.flat(variances), x)

    def measure(at: Vector) -> tuple[Matrix, Array, Array]:
        def multiply(v: Array) -> Array:
            return candidate.flat(with_product(at, candidate.unflat(v))[1])

        matrix, is_true = measuring.hessian(multiply, jnp.where(free, guess, 0), eps, structure.at_once)
        return matrix, is_true, cholesky.equilibrating(matrix, guess)

    measure = jax.jit(measure)
    blank = point.x, cholesky.blank(lambda: measure(point.x))
    matrix, is_true, scale = only_when(due, lambda carry: (carry[0], measure(carry[0])), blank)[1]
    least, pivoted = jnp.asarray(cholesky.ROUNDING * eps, x.dtype), None
    if candidate.free is None:
        factor, shift = cholesky.until_definite(lambda shift: Cholesky.of(matrix, scale, shift), least, due)
    else:
        inward, low, high = map(candidate.flat, candidate.region.released(point))
        quadratic = box_qp.Quadratic(x, inward, low, high, free, scale)
        end = projected_qp.least_point(matrix, quadratic, least, due, eps)
        factor, shift, step = end.factor, end.shift, candidate.unflat(end.step)
        pivots = is_true & (end.free != free).any() & (end.reduction > CLEAR_PIVOT * box_qp.resolution(quadratic, eps))
        slope, yes = dot(jnp.where(end.step == 0, 0, quadratic.grad), end.step), jnp.array(True)
        pivoted = Newton(step, candidate.relative_step(step), end.reduction, slope, yes, pivots, ~yes)
    used = due & factor.definite
    is_true &= used
    definite, convex = (is_true & (shift <= most) for most in (least, cholesky.raised(least)))
    return Factored(candidate, factor, used, is_true, definite, convex, pivoted, measuring.products * jnp.int32(due))
