"""When a descent ends. No test here depends on the units of x, and none but the caller's own is a success."""

import jax.numpy as jnp
from jax import Array

from jaxqn.iteration import noise
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.progress import Progress
from jaxqn.iteration.status import Status, first_that_holds
from jaxqn.line_search.base import Trial, rise
from jaxqn.line_search.runner import Search

# A leg of the descent that lowers f by less than this share of it is a crawl.
CRAWL = 5e-8


def typical_fall(progress: Progress, value: Array) -> Array:
    """The scale of f, which neither an offset nor a far start inflates."""
    return jnp.minimum(abs(value), progress.decrease)


def vanishing(progress: Progress, eps: float) -> Array:
    """Ends the endless fall of an f that goes to zero. The cap keeps a far start from excusing anything."""
    return eps**2 * jnp.minimum(progress.decrease, 1)


def negligible(progress: Progress, search: Search, eps: float) -> Array:
    """A fall that is not worth a step. Slopes see through an offset in f, so its rounding counts only once x rests."""
    rounding = noise.rounding(search.line.value, eps)
    hidden = jnp.where(search.reach <= eps**0.5, rounding, jnp.minimum(rounding, eps**1.5 * progress.decrease))
    return search.line.noise - rounding + hidden + vanishing(progress, eps)


def last_fall(progress: Progress, eps: float) -> Array:
    """A fall that is left to the check's Newton step. In float32 it could be much of a good fit's misfit."""
    return (eps if eps < 1e-10 else 0) * jnp.minimum(progress.decrease, 1)


def after_step(
    progress: Progress, search: Search, value: Array, slope: Array, grad_norm: Array, eps: float
) -> Progress:
    line, step = search.line, search.step
    fall = jnp.maximum(-rise(line, line.value, line.slope, step, Trial(step, value, slope, search.trials)), 0)
    headway = abs(value - line.value) > line.noise
    small = (fall <= negligible(progress, search, eps)) | (step * search.reach <= eps**0.5)
    idle = small & ~headway & (grad_norm >= 0.9 * progress.least_grad)
    return progress._replace(
        nit=progress.nit + 1,
        steps=progress.steps + 1,
        decrease=progress.decrease + fall,
        noise=noise.faded(progress.noise, search, value, slope),
        idle_steps=jnp.where(idle, progress.idle_steps + 1, 0),
        least_grad=jnp.where(headway, grad_norm, jnp.minimum(progress.least_grad, grad_norm)),
        may_restart=progress.may_restart | headway,
    )


def is_idle(progress: Progress, limits: Limits) -> Array:
    """Where a check follows, ending early costs little. Else long solves, which converge slowly, may idle longer."""
    return progress.idle_steps >= (3 if limits.is_default else 10 + progress.steps // 8)


def is_flat(progress: Progress, search: Search, eps: float) -> Array:
    """Whether the relative gradient Σ|gᵢxᵢ|/|f| is tiny (Dennis & Schnabel), or f is zero within the rounding of x."""
    value = search.line.value
    zero = (value >= 0) & (value <= 30 * eps * search.sensitivity + vanishing(progress, eps))
    return zero | (search.sensitivity <= 0.1 * eps ** (1 / 3) * typical_fall(progress, value))


def failure(progress: Progress, blocked: Array, eps: float) -> Array:
    """Names a failure. A gradient that never became small points to a kink, or is wrong."""
    steep = progress.grad_norm > eps ** (1 / 3) * progress.largest_grad
    return first_that_holds((blocked, Status.NON_FINITE), (steep, Status.LINE_SEARCH_FAILED), (True, Status.STALLED))


def short_of_tolerance(progress: Progress, search: Search, eps: float) -> Array:
    """The status of a descent that is spent before it meets the caller's tolerance."""
    failed = failure(progress, search.blocked, eps)
    at_rounding = (failed == int(Status.STALLED)) & (search.reach <= eps**0.5)
    flat = ~search.blocked & is_flat(progress, search, eps)
    return jnp.where(flat | at_rounding, jnp.int32(Status.PRECISION_LIMIT), failed)


def tolerance_cases(
    limits: Limits, search: Search, value: Array, x_norm: Array, grad_norm: Array, accepted: Array
) -> list[tuple[Array, Status]]:
    """The caller's tests. Only a step that its search accepted can meet ftol or xtol."""
    if limits.is_default:
        return []
    flat = grad_norm <= (0 if limits.gtol is None else limits.gtol)
    short = step_cases(limits, search.line.value, value, search.step * search.length, x_norm, accepted)
    return [(flat, Status.CONVERGED), *short]


def step_cases(
    limits: Limits, before: Array, after: Array, length: Array, x_norm: Array, counts: Array | bool = True
) -> list[tuple[Array, Status]]:
    """ftol and xtol, for a step of that length between those two values of f."""
    cases = []
    if limits.ftol is not None:
        size = jnp.maximum(jnp.maximum(abs(after), abs(before)), 1)
        cases.append((counts & (abs(after - before) < limits.ftol * size), Status.FTOL_REACHED))
    if limits.xtol is not None:
        cases.append((counts & (length < limits.xtol * jnp.maximum(x_norm, 1)), Status.XTOL_REACHED))
    return cases


def budget_cases(limits: Limits, progress: Progress) -> list[tuple[Array, Status]]:
    return [
        (progress.nit >= limits.maxiter, Status.MAX_ITERATIONS),
        (progress.nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
    ]
