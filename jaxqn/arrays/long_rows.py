"""Products with a few very long rows, arranged for XLA's CPU backend.

At that length memory bandwidth is the whole cost. These two forms take a seventh off an
iteration of L-BFGS with a million variables.
"""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.kernels import on_one_device

_MOST_ROWS = 15  # XLA gives each thread eight rows of a matrix-vector product, so fewer leave cores idle
_LEAST_LENGTH = 200_000  # shorter rows stay in the cache, where the plain products are faster
_FOLD, _VECTOR_BYTES = 32, 32


def suits(block: Array) -> bool:
    length = math.prod(block.shape[1:])
    return isinstance(length, int) and length >= _LEAST_LENGTH and len(block) <= _MOST_ROWS and on_one_device()


def project(block: Array, v: Array) -> Array:
    """The inner product of each row with v, by partial sums that any number of threads can share."""
    block, v = block.reshape(len(block), -1), v.ravel()
    tile = _FOLD, _VECTOR_BYTES // v.dtype.itemsize
    whole = v.size - v.size % math.prod(tile)
    terms = block[:, :whole].reshape(len(block), -1, *tile) * v[:whole].reshape(1, -1, *tile)
    rest = jnp.pad(block[:, whole:] * v[None, whole:], ((0, 0), (0, whole + math.prod(tile) - v.size)))
    return _sum(terms, 2).sum((1, 2)) + _sum(rest.reshape(len(block), *tile), 1).sum(1)


def _sum(terms: Array, axis: int) -> Array:
    """XLA would hand a sum that it recognizes to a library, which is twice as slow here."""
    return lax.reduce(terms, jnp.zeros((), terms.dtype), lambda a, b: a - (-b), (axis,))


def combine(weights: Array, block: Array) -> Array:
    """The weighted sum of the rows, spelled out so that it fuses into the pass that uses it."""
    return functools.reduce(lax.add, map(lax.mul, jnp.unstack(weights), jnp.unstack(block)))
