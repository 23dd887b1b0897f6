"""The covariance of a solution, from the true Hessian or from the Jacobian of a fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.vectors import Vector, matmul
from jaxqn.derivatives.linear import as_matrix
from jaxqn.problem.objective import Objective
from jaxqn.problem.residuals import Residuals

# A singular matrix comes out of rounding with a least eigenvalue, or singular value, of a few ε.
_RANK_MARGIN = 16
_MOST_DRIFT = 0.25
# The matrix then takes 200 MB in float64, and a few such are alive at once.
_MOST_VARIABLES, _MOST_JACOBIAN_ENTRIES = 5000, 100_000_000


class Root(NamedTuple):
    """The covariance is factorᵀ·factor, in the order of the flat layout."""

    factor: Array
    logdet: Array  # over the free variables
    valid: Array


def check_size(objective: Objective) -> None:
    size = objective.layout.size
    if size > _MOST_VARIABLES:
        raise ValueError(
            f"covariance needs a {size:,}×{size:,} matrix, past the limit of {_MOST_VARIABLES:,} variables. "
            "Solve without it, then ask again from result.x with frozen= on all but the variables of interest."
        )
    if isinstance(objective, Residuals) and objective.count < size:
        raise ValueError(
            f"There are fewer residuals ({objective.count}) than variables ({size}), so the errors are not defined. "
            "Add data, freeze variables, or drop covariance=."
        )
    if isinstance(objective, Residuals) and objective.count * size > _MOST_JACOBIAN_ENTRIES:
        raise ValueError(
            f"covariance needs a {objective.count:,}×{size:,} Jacobian, past the limit of {_MOST_JACOBIAN_ENTRIES:,} "
            "entries. jaxqn.minimize on the negative log-likelihood needs only its Hessian."
        )


def _root(triangle: Array, scale: Array, free: Array, most_trace: float) -> Root:
    """`triangle` is the lower factor of a precision matrix with a unit diagonal."""
    inverse = solve_triangular(triangle, jnp.eye(len(scale), dtype=scale.dtype), lower=True)
    logdet = 2 * jnp.sum(jnp.where(free, jnp.log(scale / abs(jnp.diagonal(triangle))), 0))
    inverse = jnp.where(free[None, :], inverse, 0)
    # The trace of the inverse bounds the least eigenvalue. A pivot alone need not show it.
    return Root(inverse * scale[None, :], logdet, jnp.sum(inverse**2) < most_trace)


def from_hessian(
    objective: Objective, x: Vector, params: list[Array], free: Array, clip: Callable[[Vector], Vector]
) -> Root:
    layout, flat = objective.layout, objective.layout.flattened()

    @jax.jit
    def hessian(x: Vector, params: list[Array]) -> Array:
        matrix = as_matrix(objective.hessian(x, params), x, layout)
        return jnp.where(free[:, None] & free[None, :], 0.5 * (matrix + matrix.T), jnp.eye(flat.size, dtype=flat.dtype))

    matrix = hessian(x, params)
    scale = lax.rsqrt(jnp.diagonal(matrix))
    triangle = jnp.linalg.cholesky(scale[:, None] * matrix * scale[None, :])
    root = _root(triangle, scale, free, 1 / (_RANK_MARGIN * objective.eps))

    # Beside a singular minimum the Hessian looks regular, but it changes as the minimum is approached.
    x, params, factor, matrix = lax.stop_gradient((x, params, root.factor, matrix))
    grad = jnp.where(free, flat.convert(objective(x, params).grad, layout), 0)
    nearer = clip(x - layout.convert(matmul(matmul(factor, grad), factor), flat))
    drift = matmul(matmul(factor, hessian(nearer, params) - matrix), factor.T)
    return root._replace(valid=root.valid & (jnp.sqrt(jnp.sum(drift**2)) < _MOST_DRIFT))


def from_jacobian(objective: Residuals, x: Vector, params: list[Array], free: Array, absolute: bool) -> Root:
    squares, jacobian = objective.curvature_root(x, params)
    # Each variable that is not free gets a residual of its own, which keeps the matrix regular.
    rows = jnp.concatenate([jnp.where(free[:, None], jacobian, 0), jnp.diag((~free).astype(jacobian.dtype))], 1)
    peaks = lax.stop_gradient(jnp.max(abs(rows), 1))
    scale = 1 / (peaks * jnp.linalg.norm(rows / peaks[:, None], axis=1))
    triangle = jnp.linalg.qr((scale[:, None] * rows).T)[1].T
    root = _root(triangle, scale, free, (_RANK_MARGIN * objective.eps) ** -2)
    if absolute:
        return root
    count = jnp.sum(free).astype(squares.dtype)
    variance = squares / (objective.count - count)
    valid = root.valid & (objective.count > count)
    return Root(jnp.sqrt(variance) * root.factor, root.logdet + count * jnp.log(variance), valid)
