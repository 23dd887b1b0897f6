"""How many standard errors hold a given share of the probability."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxqn.arrays.loops import bisected
from jaxqn.arrays.vectors import dot

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_WIDEST = 12  # standard errors, beyond which a density that is all but normal has nothing left
_HALVINGS = 50


def normal(level: Array) -> Array:
    return -ndtri(0.5 * (1 - level))


def student(level: Array, freedom: Array) -> Array:
    """With t = √ν·tan θ the density is cos θ to the power ν − 1, which is smooth, so a quadrature is exact.

    JAX has no inverse of the incomplete beta function, and in float32 that function loses its digits for a large ν.
    """
    nodes, weights = (jnp.asarray(part, level.dtype) for part in (0.5 * (_NODES + 1), _WEIGHTS))
    top = jnp.minimum(_WIDEST * lax.rsqrt(freedom), np.pi / 2)

    def tail(angle: Array) -> Array:
        logs = -0.5 * (freedom - 1) * jnp.log1p(jnp.tan(angle + (top - angle) * nodes) ** 2)
        return (top - angle) * dot(weights, jnp.exp(logs))

    def solve(excess: Callable[[Array], Array], _: Array) -> Array:
        return bisected(lambda angle: excess(angle) > 0, top, _HALVINGS)

    wanted = (1 - level) * tail(0 * top)
    angle = lax.custom_root(lambda angle: tail(angle) - wanted, 0 * top, solve, lambda line, y: y / line(0 * y + 1))
    return jnp.sqrt(freedom) * jnp.tan(angle)
