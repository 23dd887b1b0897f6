"""When a descent has nothing more to offer. No test here depends on the units of x, and none gives a success."""

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector
from jaxqn.line_search.base import Trial, rise
from jaxqn.line_search.runner import Search
from jaxqn.optimality import noise
from jaxqn.optimality.progress import Progress
from jaxqn.optimality.status import Status, first_that_holds
from jaxqn.problem.face import DENSE_UP_TO, is_dense
from jaxqn.problem.limits import Limits

CRAWL = 5e-8  # a check interval that lowers f by less than this share of it is a crawl
_LEAST_INTERVAL = 100
_HEADWAY = 0.9  # of the least gradient so far, below which a step that leaves f as it was still counts
_STEPS_PER_PRODUCT = 10  # of a dense check, in an interval
_MOST_IDLE, _MOST_IDLE_UNCHECKED = 3, 10
_ZERO = 30  # times the rounding of x, within which an f counts as zero
_FLAT = 0.1  # of the relative gradient ε^⅓ at which Dennis and Schnabel stop


def check_interval(x: Vector) -> int:
    """The steps after which a descent is judged by its progress. They outweigh the products of a check."""
    return _LEAST_INTERVAL + _STEPS_PER_PRODUCT * vectors.size(x) if is_dense(x) else _LEAST_INTERVAL


def active_set_interval(x: Vector) -> int:
    """Within bounds a check comes sooner, since the steps find the active set slowly and the check at once."""
    return _LEAST_INTERVAL + 2 * min(vectors.size(x), DENSE_UP_TO)


def scale_of_f(progress: Progress, value: Array) -> Array:
    """Neither an offset nor a far start inflates it."""
    return jnp.minimum(abs(value), progress.decrease)


def negligible(progress: Progress, search: Search, eps: float) -> Array:
    """A reduction that is not worth a step. Slopes see through an offset in f, so that counts only once x rests."""
    rounding = noise.noise_floor(search.line.value, 0.0, eps)
    hidden = jnp.where(search.relative_step <= eps**0.5, rounding, jnp.minimum(rounding, eps**1.5 * progress.decrease))
    return search.line.noise - rounding + hidden + noise.vanishing(progress, eps**2)


def last_reduction(progress: Progress, eps: float) -> Array:
    """What is left to the check's Newton step. In float32 it could be much of a good fit's misfit."""
    return noise.vanishing(progress, eps if eps < 1e-10 else 0)


def after_step(
    progress: Progress, search: Search, value: Array, slope: Array, grad_norm: Array, eps: float
) -> Progress:
    line, step = search.line, search.step
    reduction = jnp.maximum(-rise(line, line.value, line.slope, step, Trial(step, value, slope, search.trials)), 0)
    headway = abs(value - line.value) > line.noise
    small = (reduction <= negligible(progress, search, eps)) | (step * search.relative_step <= eps**0.5)
    idle = small & ~headway & (grad_norm >= _HEADWAY * progress.least_grad)
    return progress._replace(
        nit=progress.nit + 1,
        steps=progress.steps + 1,
        decrease=progress.decrease + reduction,
        noise=noise.faded(progress.noise, search, value, slope),
        idle_steps=jnp.where(idle, progress.idle_steps + 1, 0),
        least_grad=jnp.where(headway, grad_norm, jnp.minimum(progress.least_grad, grad_norm)),
        may_restart=progress.may_restart | headway,
    )


def is_idle(progress: Progress, limits: Limits) -> Array:
    """Where a check follows, ending early costs little. Else long solves, which converge slowly, may idle longer."""
    return progress.idle_steps >= (_MOST_IDLE if limits.is_default else _MOST_IDLE_UNCHECKED + (progress.steps >> 3))


def is_flat(progress: Progress, search: Search, eps: float) -> Array:
    """Whether the relative gradient Σ|gᵢxᵢ|/|f| is tiny (Dennis & Schnabel), or f is zero within the rounding of x."""
    value = search.line.value
    zero = (value >= 0) & (value <= _ZERO * eps * search.sensitivity + noise.vanishing(progress, eps**2))
    return zero | (search.sensitivity <= _FLAT * eps ** (1 / 3) * scale_of_f(progress, value))


def _is_steep(progress: Progress, eps: float) -> Array:
    """A gradient that never became small points to a kink, or is wrong."""
    return progress.grad_norm > eps ** (1 / 3) * progress.largest_grad


def failure(progress: Progress, blocked: Array, eps: float) -> Array:
    steep = _is_steep(progress, eps)
    return first_that_holds((blocked, Status.NON_FINITE), (steep, Status.LINE_SEARCH_FAILED), otherwise=Status.STALLED)


def is_at_rounding(progress: Progress, search: Search, eps: float) -> Array:
    """Whether a descent that is stuck short of the caller's tolerance is as stationary as rounding allows."""
    rests = ~_is_steep(progress, eps) & (search.relative_step <= eps**0.5)
    return ~search.blocked & (is_flat(progress, search, eps) | rests)
