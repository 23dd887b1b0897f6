"""The quasi-Newton model of the Lagrangian, as a factor Z of its inverse Hessian. The columns are stored as rows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.sqp.run import Evaluation, Setting, SQPRun
from jaxqn.arrays.vectors import dot, matmul, max_norm, quotient
from jaxqn.linalg.basis import row_norms
from jaxqn.linalg.elimination import inverse_root

_DAMPING = 0.2  # Powell's
_LEEWAY = 100  # a size may change a row by so many times its terms, or by one over this of its first scale


def first_sizes(setting: Setting, at: Evaluation, known: Array) -> Array:
    """A variable whose `known` size is 0 gets the change that alters f and the constraints by their own scale.

    One that is far smaller than that change, as just inside a bound, gets a part of it.
    """
    if setting.units is not None:
        return jnp.maximum(known, setting.units)
    slopes = abs(jnp.concatenate([at.point.grad[None], at.jacobian]))
    distances = jnp.minimum(*(abs(end - at.values) for end in setting.allowed))
    scales = jnp.concatenate([abs(at.point.value)[None], distances]) + matmul(slopes, known)
    widths = setting.box.upper - setting.box.lower

    def refined(_: Array, sizes: Array) -> Array:
        # A row that has no scale of its own still ties the sizes of its variables to each other.
        typical = _median((slopes * sizes[None]).T)
        guess = _median(jnp.concatenate([jnp.where(scales > 0, scales, typical)[:, None] / slopes, widths[None]]))
        return jnp.where(known > 0, jnp.clip(0.03 * guess, known, 1e6 * known), guess)

    sizes = lax.fori_loop(0, 3, refined, known)
    return jnp.where(sizes > 0, sizes, 1)


def later_sizes(run: SQPRun) -> Array:
    """If all of x has left a far start behind, they follow. A guess that the slopes now refute is cut as well."""
    x, slopes = abs(run.point.x), abs(run.jacobian)
    share = max_norm(x / run.model.sizes)
    sizes = run.model.sizes * jnp.where(share > 0, jnp.clip(10 * share, 1e-4, 1), 1)
    scales = _LEEWAY * (abs(run.values) + matmul(slopes, x)) + run.first_spans / _LEEWAY
    effects = jnp.max(quotient(slopes, scales[:, None]), 0, initial=0)
    return jnp.fmin(sizes, jnp.maximum(x, 1 / effects))


def _median(guesses: Array) -> Array:
    """Of each column, or 0. Not the mean, because a slope may be a zero that rounding has spoiled."""
    known = (guesses > 0) & (guesses < jnp.inf)
    middle = jnp.maximum(known.sum(0, keepdims=True) - 1, 0) // 2
    return jnp.where(
        known.any(0), jnp.take_along_axis(jnp.sort(jnp.where(known, guesses, jnp.inf), 0), middle, 0)[0], 0
    )


def steepness(sizes: Array, grad: Array) -> Array:
    """How much f would change if x did by its own size."""
    change = row_norms((sizes * grad)[None])[0]
    return jnp.where((change > 0) & (change < jnp.inf), change, 1)


def updated(factor: Array, u: Array, y: Array, first: Array) -> Array:
    """BFGS with Powell's damping, for a step u·Z. In these coordinates the model's Hessian is the identity."""
    w, length = matmul(factor, y), dot(u, u)
    # The first step sets the scale. Later ones may only lengthen, which BFGS alone does slowly.
    low, high = jnp.where(first, 1e-4, jnp.ones_like(length)), jnp.where(first, 1e4, jnp.full_like(length, 4))
    scale = jnp.sqrt(jnp.where(dot(w, u) > 0, jnp.clip(length / dot(w, u), low, high), 1))
    u, w, length = u / scale, scale * w, length / scale**2
    w += (u - w) * jnp.where(dot(w, u) < _DAMPING * length, (_DAMPING * length - dot(w, u)) / (length - dot(w, u)), 0)
    turn = u / (jnp.sqrt(length) * jnp.sqrt(dot(w, u))) - w / dot(w, u)
    new = scale * (factor + jnp.outer(turn, matmul(u, factor)))
    return jnp.where(jnp.isfinite(new).all(), new, factor)


def gauss_newton(jacobian: Array, sizes: Array, grad: Array, eps: float) -> Array:
    """For a fit. A little of the first model keeps it regular. The Jacobian has a row for each variable."""
    unit = sizes * lax.rsqrt(steepness(sizes, grad))
    return inverse_root(unit[:, None] * jacobian, eps**0.5) * unit[None]
