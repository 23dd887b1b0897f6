"""Why a solve ended."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Compare with `result.status`. The values from 0 to 3 are successes."""

    RUNNING = -1
    CONVERGED = 0
    PRECISION_LIMIT = 1
    FTOL_REACHED = 2
    XTOL_REACHED = 3
    MAX_ITERATIONS = 4
    MAX_EVALUATIONS = 5
    LINE_SEARCH_FAILED = 6
    NON_FINITE = 7
    UNBOUNDED = 8
    STOPPED = 9
    INVALID_BOUNDS = 10
    STALLED = 11
    INFEASIBLE = 12

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The solve has not ended.",
    Status.CONVERGED: "Converged to a stationary point.",
    Status.PRECISION_LIMIT: "Stationary to the precision that f allows; the tolerance is tighter than that.",
    Status.FTOL_REACHED: "The last step changed f by less than ftol.",
    Status.XTOL_REACHED: "The last step changed x by less than xtol.",
    Status.MAX_ITERATIONS: "Reached maxiter. Raise it, or go on with state=result.state.",
    Status.MAX_EVALUATIONS: "Reached maxfev. Raise it, or go on with state=result.state.",
    Status.LINE_SEARCH_FAILED: "The line search found no lower point. f may be noisy or not smooth, "
    "or its gradient may be wrong.",
    Status.NON_FINITE: "f or its gradient is non-finite (NaN or infinite) at x or right beside it. "
    'If f is finite there and only its derivative is not, pass jac="differences".',
    Status.UNBOUNDED: "f appears to be unbounded below.",
    Status.STOPPED: "Stopped by the callback or by an interrupt.",
    Status.INVALID_BOUNDS: "The bounds are invalid: crossed or NaN. Or the limits of a constraint are, "
    "or a weight of l1 is negative or NaN.",
    Status.STALLED: "No step makes progress, but x cannot be shown to be a minimum. Try float64 "
    '(jax.config.update("jax_enable_x64", True)), then x_scale= for the units of x, or noise= if f is noisy.',
    Status.INFEASIBLE: "The constraints are not met, and no step lessens their violation. They may contradict "
    "each other or the bounds; if they do not, try another start.",
}
LEVEL_NOTE = (
    " But f is level along some direction, so x is not determined: a parameter may be redundant, have no effect here, "
    "or run off to infinity."
)


def is_success(status: Array) -> Array:
    return (status >= int(Status.CONVERGED)) & (status <= int(Status.XTOL_REACHED))


def is_among(status: Array, *names: Status) -> Array:
    return jnp.isin(status, jnp.array(names, jnp.int32))


def is_lost(status: Array) -> Array:
    """Whether no minimum is near, so that x has no derivative and the model is of no use."""
    return is_among(status, Status.NON_FINITE, Status.UNBOUNDED, Status.INVALID_BOUNDS, Status.INFEASIBLE)


def first_that_holds(*cases: tuple[Array | bool, Array | int], otherwise: int = Status.RUNNING) -> Array:
    status = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        status = status if holds is False else jnp.where(holds, jnp.int32(value), status)
    return status
