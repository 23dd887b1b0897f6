"""When a solve ends, and why."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.kernels import once
from jaxqn.iteration.status import Status
from jaxqn.problem.program import is_numeric, is_traced

DEFAULT_MAXITER = 10_000
_NO_LIMIT = 2**31 - 1


class Limits(NamedTuple):
    gtol: Any
    ftol: Any
    xtol: Any
    maxiter: Any
    maxfev: Any

    @property
    def is_default(self) -> bool:
        return self.gtol is None and self.ftol is None and self.xtol is None


def read_limits(gtol: Any, ftol: Any, xtol: Any, maxiter: Any, maxfev: Any) -> Limits:
    """Checks the options as far as they are concrete."""
    given = Limits(
        gtol, ftol, xtol, DEFAULT_MAXITER if maxiter is None else maxiter, _NO_LIMIT if maxfev is None else maxfev
    )
    checked = []
    for name, value, least in zip(Limits._fields, given, (0, 0, 0, 0, 1), strict=True):
        if value is not None and (not is_numeric(value) or np.ndim(value) or jnp.iscomplexobj(value)):
            raise TypeError(f"{name} must be a real scalar, not {value!r}.")
        if value is not None and not is_traced(value):
            value, is_count = float(value), name.startswith("max")
            if not value >= least:
                raise ValueError(f"{name} must be at least {least}, not {value:g}.")
            if is_count and value < _NO_LIMIT and not value.is_integer():
                raise ValueError(f"{name} must be a whole number, not {value:g}.")
            value = int(min(value, _NO_LIMIT)) if is_count else value
        checked.append(value)
    return Limits(*checked)


def least_noise(value: Array, eps: float) -> Array:
    """The rounding that any computed f is taken to have."""
    return 16 * eps * abs(value)


class Monitor(NamedTuple):
    """The scales of the problem as seen so far, and how the last steps went."""

    value_scale: Array  # the largest |f|
    grad_scale: Array  # the largest gradient
    step_scale: Array  # the longest step, up to 1
    least_grad: Array
    noise: Array  # rounding in f that the slopes gave away
    horizon: Array  # an x beyond this means that f is unbounded
    steps: Array  # over all calls
    calm: Array  # short steps in a row that left f level
    calm_grad: Array  # the gradient after the first of them
    idle: Array  # steps in a row that achieved nothing
    may_blame: Array  # there has been headway since the model was last blamed for a failure
    retrying: Array  # a search failed, and steepest descent is being tried
    in_valley: Array  # the retry met a slope far steeper than the one at x

    @classmethod
    def start(cls, x_norm: Array) -> "Monitor":
        zero, count, no = jnp.zeros_like(x_norm), jnp.int32(0), jnp.array(False)
        # Squares of such an x still fit the dtype.
        horizon = (1e30 if x_norm.dtype == jnp.float64 else 1e15) * jnp.maximum(1, x_norm)
        return cls(zero, zero, zero, zero + jnp.inf, zero, horizon, count, count, zero, count, no, no, no)

    def rounding(self, value: Array, eps: float) -> Array:
        """The change in f that cannot be told from rounding."""
        plausible = eps**0.5 * abs(value) + 100 * eps * self.value_scale
        return jnp.maximum(least_noise(value, eps), jnp.minimum(self.noise, plausible))

    def is_short(self, length: Array, x_norm: Array, eps: float) -> Array:
        return length <= eps**0.5 * jnp.maximum(x_norm, self.step_scale)


class Move(NamedTuple):
    """The sizes of a step, in the max-norm."""

    length: Array
    model_length: Array  # of the step that the model asked for
    old_value: Array
    value: Array
    grad_norm: Array
    x_norm: Array


def record_step(monitor: Monitor, move: Move, noise: Array, eps: float) -> tuple[Monitor, Array]:
    """Returns the monitor after a step, and whether the step made headway in x or f."""
    short = once(monitor.is_short(move.length, move.x_norm, eps))
    level = once(abs(move.value - move.old_value) <= noise)
    vanished = abs(move.value) <= eps**1.5 * monitor.value_scale
    calm = short & monitor.is_short(move.model_length, move.x_norm, eps) & (level | vanished)
    headway = ~(short & level)
    monitor = monitor._replace(
        step_scale=jnp.clip(move.length, monitor.step_scale, 1),
        # Noise may differ elsewhere. Forgetting it on the spot would make it look like headway.
        noise=jnp.where(short, monitor.noise, 0.9 * monitor.noise),
        steps=monitor.steps + 1,
        calm=jnp.where(calm, monitor.calm + 1, 0),
        calm_grad=jnp.where(monitor.calm == 0, move.grad_norm, monitor.calm_grad),
        idle=jnp.where(headway | (move.grad_norm < 0.9 * monitor.least_grad), 0, monitor.idle + 1),
        least_grad=jnp.where(headway, move.grad_norm, jnp.minimum(monitor.least_grad, move.grad_norm)),
    )
    return monitor, headway


def is_adrift(monitor: Monitor) -> Array:
    """Whether steps are accepted but lead nowhere. Long solves converge slowly, so they get longer."""
    return monitor.idle >= 10 + monitor.steps // 8


def first_that_holds(*cases: tuple[Any, Status]) -> Array:
    status = jnp.int32(Status.RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value), status)
    return status


def tolerance_cases(limits: Limits, monitor: Monitor, move: Move, regular: Array) -> list[tuple[Any, Status]]:
    """The tests for success. Only a `regular` step, one that its search accepted, can meet ftol or xtol."""
    cases = [(move.grad_norm <= (0 if limits.gtol is None else limits.gtol), Status.CONVERGED)]
    if limits.is_default:
        # Short steps alone may come from a poor H, and a level f from an offset. A gradient that
        # is small beside the first may come from a far start, so it must fall during the calm.
        cases.append(((monitor.calm >= 3) & (move.grad_norm <= 0.1 * monitor.calm_grad), Status.CONVERGED))
    if limits.ftol is not None:
        size = jnp.maximum(jnp.maximum(abs(move.value), abs(move.old_value)), 1)
        cases.append((regular & (abs(move.value - move.old_value) < limits.ftol * size), Status.FTOL_REACHED))
    if limits.xtol is not None:
        cases.append((regular & (move.length < limits.xtol * jnp.maximum(move.x_norm, 1)), Status.XTOL_REACHED))
    return cases


def stall_cases(
    limits: Limits, monitor: Monitor, stalled: Array, grad_norm: Array, worst: Array, eps: float
) -> list[tuple[Any, Status]]:
    """Why not even steepest descent gets any further. `worst` is f at its last trial.

    At a minimum the slope is tiny beside the slopes around it. At a kink, at the edge of the
    domain or with a wrong gradient, it is not.
    """
    stationary = monitor.in_valley | (grad_norm <= eps**0.75 * monitor.grad_scale)
    return [
        (stalled & (worst == -jnp.inf), Status.UNBOUNDED),
        (stalled & stationary, Status.CONVERGED if limits.is_default else Status.PRECISION_LIMIT),
        (stalled & ~jnp.isfinite(worst), Status.NON_FINITE),
        (stalled, Status.LINE_SEARCH_FAILED),
    ]
