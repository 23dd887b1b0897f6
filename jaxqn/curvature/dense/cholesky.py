"""The Cholesky factor R of B = RᵀR, updated in O(n²) (bfgsR of Gill & Runnoe 2022)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.vectors import all_finite, diagonal_matrix, dot, project
from jaxqn.checks import check_range
from jaxqn.curvature.dense.form import DenseForm, Scale, sum_after, sum_before
from jaxqn.curvature.dense.updates import Update
from jaxqn.curvature.step import Step


@dataclass(frozen=True)
class CholeskyForm(DenseForm):
    """Stores the upper triangular R, so B stays positive definite whatever the rounding.

    Attributes:
        condition_limit: R is reset to √(yᵀy/sᵀy)·I when (max Rⱼⱼ/min Rⱼⱼ)², a lower bound on
            the condition of B, passes this. The default is 1e16, or 1/ε in float32.
    """

    condition_limit: float | None = None

    def __post_init__(self) -> None:
        if self.condition_limit is not None:
            check_range("condition_limit", self.condition_limit, 1, closed=True)

    def from_diagonal(self, diagonal: Array) -> Array:
        return diagonal_matrix(lax.rsqrt(diagonal))

    def from_inverse(self, inverse: Array) -> Array:
        return jnp.linalg.cholesky(jnp.linalg.inv(inverse), upper=True)

    def variances(self, matrix: Array) -> Array:
        return 1 / jnp.sum(matrix**2, 0)

    def apply(self, matrix: Array, v: Array, update: Update) -> Array:
        return _solve(matrix, _solve_transposed(matrix, v))

    def updated(self, matrix: Array, step: Step, update: Update, scale: Scale) -> Array:
        rs, e = project(matrix, step.s), step.y / jnp.sqrt(step.sy)
        w = _solve_transposed(matrix, e)
        root = jnp.sqrt(scale(dot(rs, rs) / step.sy, dot(w, w)))
        new = update_factor(matrix / root, rs / jnp.linalg.norm(rs), w * root, e)
        diagonal = jnp.diagonal(new)
        limit = self.condition_limit or (1e16 if e.dtype == jnp.float64 else 1 / float(jnp.finfo(e.dtype).eps))
        sound = all_finite(new) & (diagonal.min() > 0) & (diagonal.max() <= limit**0.5 * diagonal.min())
        return jnp.where(sound, new, diagonal_matrix(jnp.full_like(e, jnp.linalg.norm(e))))


# Both solves go through Rᵀ: LAPACK stores by columns, so it can read R in place that way.
def _solve_transposed(r: Array, v: Array) -> Array:
    return solve_triangular(r.T, v, lower=True)


def _solve(r: Array, v: Array) -> Array:
    return solve_triangular(r.T, v, lower=True, trans="T")


def update_factor(r: Array, u: Array, w: Array, e: Array) -> Array:
    """Returns the factor of Rᵀ(I − uuᵀ + wwᵀ)R, for a unit vector u and e = Rᵀw.

    The factor of the middle matrix is known in closed form from running sums of u and w. Its
    leading minors are written as sums of non-negative terms, so zero tails need no special
    case. Each row takes its minors from its own sums, and `ahead` stays e less a prefix:
    the alternatives, though equal on paper, lose two to four digits.
    """
    tail, head, overlap = sum_after(u * u), 1 + sum_before(w * w), sum_before(u * w)
    next_overlap = overlap + u * w
    minor = jnp.sqrt((tail + u * u) * head + overlap**2)
    next_minor = jnp.sqrt(tail * (head + w * w) + next_overlap**2)
    both = minor * next_minor
    own = (tail * head + overlap * next_overlap) / both
    from_below = (overlap * w - head * u) / both
    from_ahead = (next_overlap * u + tail * w) / both

    def upward(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        r_j, u_j, own_j, weight = row
        return below + u_j * r_j, own_j * r_j + weight * below

    def downward(ahead: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        r_j, partial, w_j, weight = row
        return ahead - w_j * r_j, partial + weight * ahead

    _, partial = lax.scan(upward, jnp.zeros_like(e), (r, u, own, from_below), reverse=True)
    _, rows = lax.scan(downward, e, (r, partial, w, from_ahead))
    return jnp.triu(rows, 1) + diagonal_matrix(next_minor / minor * jnp.diagonal(r))
