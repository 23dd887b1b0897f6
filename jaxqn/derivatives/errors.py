"""The covariance of a solution, from the true Hessian or from the Jacobian of a fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.vectors import Vector, matmul
from jaxqn.derivatives.factor import Conjugated, is_conjugate, measure, on_rows
from jaxqn.problem.objective import Objective
from jaxqn.problem.residuals import Residuals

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


def _root(measured: Conjugated, products: Array, free: Array) -> Root:
    """ZᵀHZ is all but the identity, so its Cholesky factor loses no digits. It brings in the derivative."""
    triangle = jnp.linalg.cholesky(matmul(products, measured.rows.T))
    factor = solve_triangular(triangle, measured.rows, lower=True)
    logdet = 2 * (measured.log_volume - jnp.sum(jnp.log(jnp.diagonal(triangle))))
    return Root(jnp.where(free[None, :], factor, 0), logdet, measured.regular)


def _on_free(multiply: Callable[[Array], Array], free: Array, rows: Array) -> Array:
    """A variable that is not free gets a curvature of 1, which keeps the matrix regular."""
    return jnp.where(free[None, :], multiply(jnp.where(free[None, :], rows, 0)), rows)


def from_hessian(
    objective: Objective, x: Vector, params: list[Array], free: Array, clip: Callable[[Vector], Vector]
) -> Root:
    layout, flat = objective.layout, objective.layout.flattened()

    @jax.jit
    def multiply(params: list[Array], x: Array, rows: Array) -> Array:
        return _on_free(on_rows(objective.hessian(layout.convert(x, flat), params), layout), free, rows)

    def beside(near: Array, rows: Array) -> Array:
        near = layout.convert(jnp.where(free, near, lax.stop_gradient(centre)), flat)
        return multiply(lax.stop_gradient(params), flat.convert(clip(near), layout), rows)

    centre = flat.convert(x, layout)
    measured = measure(beside, centre, objective.eps)
    root = _root(measured, multiply(params, centre, measured.rows), free)

    # Beside a singular minimum the Hessian looks regular, but it changes as the minimum is approached.
    rows, grad = measured.rows, flat.convert(objective(*lax.stop_gradient((x, params))).grad, layout)
    nearer = lax.stop_gradient(centre) - matmul(matmul(rows, jnp.where(free, grad, 0)), rows)
    return root._replace(valid=root.valid & is_conjugate(rows, beside(nearer, rows)))


def from_jacobian(objective: Residuals, x: Vector, params: list[Array], free: Array, absolute: bool) -> Root:
    squares, jacobian = objective.curvature_root(x, params)
    # The squares of a Jacobian in raw units may overflow.
    peaks = jnp.where(free, lax.stop_gradient(jnp.max(abs(jacobian), 1)), 1)
    jacobian /= peaks[:, None]

    def multiply(jacobian: Array, rows: Array) -> Array:
        return _on_free(lambda rows: matmul(matmul(rows, jacobian), jacobian.T), free, rows)

    measured = measure(lambda _, rows: multiply(lax.stop_gradient(jacobian), rows), peaks, objective.eps)
    root = _root(measured, multiply(jacobian, measured.rows), free)
    root = Root(root.factor / peaks[None, :], root.logdet - 2 * jnp.sum(jnp.log(peaks)), root.valid)
    if absolute:
        return root
    count = jnp.sum(free).astype(squares.dtype)
    variance = squares / (objective.count - count)
    valid = root.valid & (objective.count > count)
    return Root(jnp.sqrt(variance) * root.factor, root.logdet + count * jnp.log(variance), valid)
