"""The covariance of a solution, from the true Hessian or from the Jacobian of a fit."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.tangents import only_if
from jaxqn.arrays.vectors import Vector, matmul
from jaxqn.derivatives.factor import Conjugated, is_conjugate, measure, on_rows
from jaxqn.derivatives.rise import rises
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.status import first_that_holds
from jaxqn.problem.objective import Objective
from jaxqn.problem.residuals import Residuals

# The matrix then takes 200 MB in float64, and a few such are alive at once.
_MOST_VARIABLES, _MOST_JACOBIAN_ENTRIES = 5000, 100_000_000


class Flaw(enum.IntEnum):
    """Why errors are not valid."""

    NONE = 0
    UNSOLVED = 1
    NO_SCATTER = 2
    SINGULAR = 3
    NO_RISE = 4


class Root(NamedTuple):
    """The covariance is factorᵀ·factor, in the order of the flat layout."""

    factor: Array
    logdet: Array  # over the free variables
    flaw: Array


def check_size(objective: Objective, constraints: int = 0) -> None:
    size = objective.layout.size
    if size > _MOST_VARIABLES:
        raise ValueError(
            f"covariance needs a {size:,}×{size:,} matrix, past the limit of {_MOST_VARIABLES:,} variables. "
            "Solve without it, then ask again from result.x with frozen= on all but the variables of interest."
        )
    if isinstance(objective, Residuals) and objective.count + constraints < size:
        raise ValueError(
            f"There are fewer residuals ({objective.count}) than variables ({size}), so the errors are not defined. "
            "Add data, freeze variables, or drop covariance=."
        )
    if constraints * size > _MOST_JACOBIAN_ENTRIES:
        raise ValueError(
            f"covariance needs the {constraints:,}×{size:,} Jacobian of the constraints, which is too large."
        )
    if isinstance(objective, Residuals) and objective.count * size > _MOST_JACOBIAN_ENTRIES:
        raise ValueError(
            f"covariance needs a {objective.count:,}×{size:,} Jacobian, past the limit of {_MOST_JACOBIAN_ENTRIES:,} "
            "entries. jaxqn.minimize on the negative log-likelihood needs only its Hessian."
        )


class Estimate(NamedTuple):
    """What errors are asked for. The mask and the box are flat."""

    x: Vector
    params: list[Array]
    free: Array
    box: Box | None
    solved: Array


def first_flaw(*cases: tuple[Array | bool, Flaw]) -> Array:
    """Each case says whether a test is passed."""
    return first_that_holds(*((jnp.logical_not(sound), name) for sound, name in cases), otherwise=Flaw.NONE)


def root_of(measured: Conjugated, products: Array, free: Array, flaw: Array) -> Root:
    """ZᵀHZ is all but the identity, so its Cholesky factor loses no digits. It brings in the derivative."""
    triangle = jnp.linalg.cholesky(matmul(products, measured.rows.T))
    factor = solve_triangular(triangle, measured.rows, lower=True)
    logdet = 2 * (measured.log_volume - jnp.sum(jnp.log(jnp.diagonal(triangle))))
    flaw = jnp.where((flaw == 0) & jnp.isnan(logdet), jnp.int32(Flaw.SINGULAR), flaw)
    return Root(jnp.where(free[None, :], factor, 0), logdet, flaw)


def _on_free(multiply: Callable[[Array], Array], free: Array, rows: Array) -> Array:
    """A variable that is not free gets a curvature of 1, which keeps the matrix regular."""
    return jnp.where(free[None, :], multiply(jnp.where(free[None, :], rows, 0)), rows)


def from_hessian(objective: Objective, estimate: Estimate) -> Root:
    layout, flat = objective.layout, objective.layout.flattened()
    x, params, free, box, solved = lax.stop_gradient(estimate)
    centre = flat.convert(x, layout)

    @jax.jit
    def multiply(x: Vector, params: list[Array], rows: Array) -> Array:
        return _on_free(on_rows(objective.hessian(x, params), layout), free, rows)

    def beside(near: Array, rows: Array) -> Array:
        near = jnp.where(free, near, centre)
        return multiply(layout.convert(near if box is None else box.clip(near), flat), params, rows)

    measured = measure(beside, centre, objective.eps)
    nearer, rising = rises(objective, centre, params, free, box, measured, jnp.ones((), centre.dtype))
    # Beside a singular minimum the Hessian looks regular, but it changes as the minimum is approached.
    steady = is_conjugate(measured.rows, beside(nearer, measured.rows))
    flaw = first_flaw(
        (solved, Flaw.UNSOLVED), (measured.regular, Flaw.SINGULAR), (rising, Flaw.NO_RISE), (steady, Flaw.SINGULAR)
    )
    return root_of(measured, multiply(*only_if(flaw == 0, estimate[:2]), measured.rows), free, flaw)


def from_jacobian(objective: Residuals, estimate: Estimate, absolute: bool) -> Root:
    x, params, free, box, solved = lax.stop_gradient(estimate)
    curvature_root, variables = jax.jit(objective.curvature_root), jnp.sum(free).astype(objective.layout.dtype)
    squares, count, jacobian = curvature_root(x, params)
    # The squares of a Jacobian in raw units may overflow.
    peaks = jnp.where(free, jnp.max(abs(jacobian), 1), 1)

    def multiply(jacobian: Array, rows: Array) -> Array:
        jacobian /= peaks[:, None]
        return _on_free(lambda rows: matmul(matmul(rows, jacobian), jacobian.T), free, rows)

    def variance(squares: Array) -> Array:
        return jnp.ones_like(squares) if absolute else squares / (count - variables)

    measured = measure(lambda _, rows: multiply(jacobian, rows), peaks, objective.eps)
    unscaled = measured._replace(rows=measured.rows / peaks[None, :], units=measured.units / peaks)
    centre = objective.layout.flattened().convert(x, objective.layout)
    flaw = first_flaw(
        (solved, Flaw.UNSOLVED),
        (absolute | (count > variables), Flaw.NO_SCATTER),
        (measured.regular, Flaw.SINGULAR),
        (rises(objective, centre, params, free, box, unscaled, variance(squares))[1], Flaw.NO_RISE),
    )
    squares, _, jacobian = curvature_root(*only_if(flaw == 0, estimate[:2]))
    root = root_of(measured, multiply(jacobian, measured.rows), free, flaw)
    logdet = root.logdet - 2 * jnp.sum(jnp.log(peaks)) + variables * jnp.log(variance(squares))
    return Root(jnp.sqrt(variance(squares)) * root.factor / peaks[None, :], logdet, root.flaw)
