"""The covariance of a solution, from the true Hessian or from the Jacobian of a fit."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.tangents import only_if
from jaxqn.arrays.vectors import PyTree, Vector, matmul
from jaxqn.linalg.conjugate import Factor, confirmed, is_conjugate
from jaxqn.linalg.null_space import FreeVariables
from jaxqn.linalg.operators import Operator, over_rows
from jaxqn.optimality.status import first_that_holds
from jaxqn.problem.box import Box
from jaxqn.problem.objective import Evaluates, Objective
from jaxqn.problem.residuals import Residuals, Scatter
from jaxqn.sensitivity.rise import rises

# The matrix then takes 200 MB in float64, and a few such are alive at once.
_MOST_VARIABLES, _MOST_JACOBIAN_ENTRIES = 5000, 100_000_000


class Flaw(enum.IntEnum):
    """Why errors are not valid."""

    NONE = 0
    UNSOLVED = 1
    NO_SCATTER = 2
    SINGULAR = 3
    NO_RISE = 4
    AMBIGUOUS = 5
    WRONG_PATTERN = 6
    OWN_PARAMETER = 7


class Root(NamedTuple):
    """The covariance is factorᵀ·factor, in the order of the flat layout, or ZZᵀ for a sparse factor."""

    factor: Any
    logdet: Array  # over the free variables
    flaw: Array
    freedom: Array | None = None  # of the scatter, if that scales the errors


def check_size(objective: Objective, constraints: int = 0) -> None:
    size = objective.layout.size
    if size > _MOST_VARIABLES:
        raise ValueError(
            f"covariance needs a {size:,}×{size:,} matrix, past the limit of {_MOST_VARIABLES:,} variables, and no "
            "sparse factor was found. Solve without it, then ask again from result.x with frozen= on all but the "
            "variables of interest."
        )
    count = objective.count if isinstance(objective, Residuals) and isinstance(objective.count, int) else None
    if count is not None and count + constraints < size:
        raise ValueError(
            f"There are fewer residuals ({count}) than variables ({size}), so the errors are not defined. "
            "Add data, freeze variables, or drop covariance=."
        )
    if constraints * size > _MOST_JACOBIAN_ENTRIES:
        raise ValueError(
            f"covariance needs the {constraints:,}×{size:,} Jacobian of the constraints, which is too large."
        )
    if count is not None and count * size > _MOST_JACOBIAN_ENTRIES:
        raise ValueError(
            f"covariance needs a {count:,}×{size:,} Jacobian, past the limit of {_MOST_JACOBIAN_ENTRIES:,} "
            "entries. jaxqn.minimize on the negative log-likelihood needs only its Hessian."
        )


class Estimate(NamedTuple):
    """What errors are asked for. The box is flat."""

    x: Vector
    params: PyTree
    box: Box | None
    solved: Array


# The null space again, with the derivatives that those of x and the params give it.
Following = Callable[[Vector, PyTree], FreeVariables]


class Curved(Evaluates, Protocol):
    def hessian(self, x: Vector, params: PyTree, /) -> Operator: ...


class Fitted(Evaluates, Protocol):
    def curvature_root(self, x: Vector, params: PyTree, /) -> Scatter: ...


def first_flaw(*cases: tuple[Array | bool, Flaw]) -> Array:
    """Each case says whether a test is passed."""
    return first_that_holds(*((jnp.logical_not(sound), name) for sound, name in cases), otherwise=Flaw.NONE)


def _root(measured: Factor, products: Array, flaw: Array) -> Root:
    """ZᵀHZ is all but the identity, so its Cholesky factor loses no digits. It brings in the derivative."""
    triangle = jnp.linalg.cholesky(matmul(products, measured.rows.T))
    factor = solve_triangular(triangle, measured.rows, lower=True)
    logdet = 2 * (measured.log_volume - jnp.sum(jnp.log(jnp.diagonal(triangle))))
    return Root(factor, logdet, jnp.where((flaw == 0) & jnp.isnan(logdet), jnp.int32(Flaw.SINGULAR), flaw))


def _in_variables(space: FreeVariables, root: Root) -> Root:
    factor = jnp.where(space.varies[None], space.lifted(root.factor), 0)
    return root._replace(factor=factor, logdet=root.logdet + 2 * space.log_volume)


def from_hessian(objective: Curved, estimate: Estimate, space: FreeVariables, following: Following) -> Root:
    layout, flat = objective.layout, objective.layout.flattened()
    x, params, box, solved = lax.stop_gradient(estimate)
    centre = flat.convert(x, layout)

    @jax.jit
    def multiply(x: Vector, params: PyTree, rows: Array) -> Array:
        hessian = objective.hessian(x, params)
        return over_rows(lambda v: flat.convert(hessian(layout.convert(v, flat)), layout), rows)

    def beside(near: Array, rows: Array) -> Array:
        near = jnp.where(space.free, near, centre)
        near = layout.convert(near if box is None else box.clip(near), flat)
        return space.reduced(functools.partial(multiply, near, params), rows)

    (measured, regular), one = confirmed(beside, centre, objective.eps), jnp.ones((), centre.dtype)
    nearer, rising = rises(objective, centre, params, space.varies, box, space.spread(measured), regular, one)
    # Beside a singular minimum the Hessian looks regular, but it changes as the minimum is approached.
    steady = is_conjugate(measured.rows, beside(nearer, measured.rows))
    flaw = first_flaw(
        (solved, Flaw.UNSOLVED), (regular, Flaw.SINGULAR), (rising, Flaw.NO_RISE), (steady, Flaw.SINGULAR)
    )
    moving = only_if(flaw == 0, estimate[:2])
    space = following(*moving)
    products = space.reduced(functools.partial(multiply, *moving), measured.rows)
    return _in_variables(space, _root(measured, products, flaw))


def from_jacobian(
    objective: Fitted, estimate: Estimate, space: FreeVariables, following: Following, kind: bool | str
) -> Root:
    x, params, box, solved = lax.stop_gradient(estimate)
    curvature_root, dimensions = jax.jit(objective.curvature_root), jnp.sum(space.open).astype(objective.layout.dtype)
    scatter, absolute = curvature_root(x, params), kind == "absolute"
    slopes, freedom = space.lowered(scatter.jacobian.T), scatter.counted - dimensions
    # The squares of a Jacobian in raw units may overflow.
    peaks = jnp.where(space.open, jnp.max(abs(slopes), 0), 1)

    def multiply(slopes: Array, rows: Array) -> Array:
        slopes /= peaks[None]
        return space.padded(matmul(matmul(rows, slopes.T), slopes), rows)

    def variance_of(scatter: Scatter) -> Array:
        return jnp.ones_like(freedom) if absolute else scatter.squares / freedom

    def root_of(space: FreeVariables, scatter: Scatter, flaw: Array) -> Root:
        slopes, variance = space.lowered(scatter.jacobian.T), variance_of(scatter)
        root = _root(measured, multiply(slopes, measured.rows), flaw)
        if kind == "robust":
            root = _sandwich(root, slopes / peaks[None], scatter.residuals * lax.rsqrt(variance), space, objective.eps)
        logdet = root.logdet - 2 * jnp.sum(jnp.log(peaks)) + dimensions * jnp.log(variance)
        return Root(jnp.sqrt(variance) * root.factor / peaks[None], logdet, root.flaw, None if absolute else freedom)

    measured, regular = confirmed(lambda _, rows: multiply(slopes, rows), peaks, objective.eps)
    spread = space.spread(measured._replace(rows=measured.rows / peaks[None], units=measured.units / peaks))
    centre = objective.layout.flattened().convert(x, objective.layout)
    flaw = first_flaw(
        (solved, Flaw.UNSOLVED),
        (absolute | (freedom > 0), Flaw.NO_SCATTER),
        (regular, Flaw.SINGULAR),
        (rises(objective, centre, params, space.varies, box, spread, regular, variance_of(scatter))[1], Flaw.NO_RISE),
    )
    if kind == "robust":  # its own flaw must hold the inputs still too
        flaw = root_of(space, scatter, flaw).flaw
    moving = only_if(flaw == 0, estimate[:2])
    space = following(*moving)
    return _in_variables(space, root_of(space, curvature_root(*moving), flaw))


def _sandwich(root: Root, slopes: Array, residuals: Array, space: FreeVariables, eps: float) -> Root:
    """From (JᵀJ)⁻¹ to HC3 (MacKinnon & White 1985). Each residual counts as it would in a fit without it."""
    basis, closed = matmul(root.factor, slopes.T), jnp.where(space.open[None], 0, root.factor)
    left = 1 - jnp.sum(basis**2, 0)
    rows = jnp.concatenate([basis * (residuals / left)[None], closed], 1)
    triangle = jnp.linalg.cholesky(matmul(rows, rows.T))
    logdet = root.logdet + 2 * jnp.sum(jnp.log(jnp.diagonal(triangle)))
    flaw = jnp.where(
        (root.flaw == 0) & ~((left > eps**0.5).all() & jnp.isfinite(logdet)), jnp.int32(Flaw.OWN_PARAMETER), root.flaw
    )
    return Root(matmul(triangle.T, root.factor), logdet, flaw)
