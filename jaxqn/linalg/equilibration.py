"""Diagonal scaling of a matrix that is known only by its products (Bradley & Murray 2011).

For random v, the root mean square of D·A·D·v estimates the norm of each row of DAD. A round divides D by its root.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.probes import scattered
from jaxqn.arrays.vectors import Vector, blockwise
from jaxqn.linalg.operators import Operator

_ROUNDS = 6  # each halves the logarithm of what is left of a bad scale


def row_sizes(multiply: Operator, scale: Vector, probes: int = 8) -> Vector:
    """About the norm of each row of the operator times diag(scale)."""

    def probe(number: Array, sizes: Vector) -> Vector:
        return blockwise(jnp.hypot, sizes, multiply(scale * scattered(scale, number)))

    zeros = jax.tree.map(jnp.zeros_like, multiply(scale))
    return lax.fori_loop(jnp.int32(0), jnp.int32(probes), probe, zeros) / probes**0.5


def rescaled(scale: Vector, sizes: Vector) -> Vector:
    """One round, given the sizes of the rows of DAD. A row that has shown none keeps its scale."""
    return blockwise(lambda d, size: jnp.where((size > 0) & (size < jnp.inf), d * lax.rsqrt(size), d), scale, sizes)


def equilibrated(multiply: Operator, scale: Vector) -> Vector:
    """A D, from `scale`, with which the rows of DAD have about unit norm."""
    return lax.fori_loop(0, _ROUNDS, lambda _, d: rescaled(d, d * row_sizes(multiply, d)), scale)


def own_scale(x: Array) -> Array:
    """The size of each variable, where nothing better is known."""
    return jnp.where(x == 0, 1, abs(x))


def usable_scale(variances: Array, x: Array) -> Array:
    """Any scale does for a start, if products with it neither overflow nor underflow."""
    return jnp.where((variances > 0) & (variances < jnp.inf), jnp.sqrt(variances), own_scale(x))
