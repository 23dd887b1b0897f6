"""Factors of the inverse of JᵀJ, in plain operations where it is small."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import PyTree, diagonal_of

_PLAIN_UP_TO = 16  # rows; a call of LAPACK would keep a small solve from being one kernel
_UNROLLED_UP_TO = 4  # that takes a tenth off a batch of such fits, and no longer to compile


def _for_pivots(size: int, step: Callable[[Any, PyTree], PyTree], start: PyTree) -> PyTree:
    if size <= _UNROLLED_UP_TO:
        return functools.reduce(lambda carry, k: step(k, carry), range(size - 1), start)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size - 1), step, start)


def inverse_cholesky(gram: Array) -> Array:
    """Returns F with FᵀF = gram⁻¹, or NaN."""
    size, identity = len(gram), jnp.eye(len(gram), dtype=gram.dtype)
    if size > _PLAIN_UP_TO:
        return solve_triangular(jnp.linalg.cholesky(gram), identity, lower=True)

    def eliminate(k: Array, both: Array) -> Array:
        row = lax.dynamic_index_in_dim(both, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        index = jnp.arange(size, dtype=jnp.int32)
        shares = jnp.where(index > k, row[:size] * (1 / pivot), 0)[:, None]
        return both - shares * row[None]

    both = _for_pivots(size, eliminate, jnp.concatenate([gram, identity], 1))
    return lax.rsqrt(diagonal_of(both[:, :size]))[:, None] * both[:, size:]


def inverse_root(rows: Array, damping: float) -> Array:
    """Returns F with FᵀF = (rows·rowsᵀ + damping·I)⁻¹, from a QR factorization."""
    size, identity = len(rows), jnp.eye(len(rows), dtype=rows.dtype)
    if size > _PLAIN_UP_TO:
        triangle = jnp.linalg.qr(jnp.concatenate([rows.T, damping**0.5 * identity]), mode="r")
        return solve_triangular(triangle.T, identity, lower=True)

    # Modified Gram–Schmidt. What it does to the rows, it does to the identity beside them.
    def orthogonalize(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, mixes = carry
        row, mix = (lax.dynamic_index_in_dim(part, k, allow_negative_indices=False) for part in carry)
        products = jnp.sum(rows * row, 1) + damping * jnp.sum(mixes * mix, 1)
        square = lax.dynamic_index_in_dim(products, k, keepdims=False, allow_negative_indices=False)
        index = jnp.arange(size, dtype=jnp.int32)
        shares = jnp.where(index > k, products / square, 0)[:, None]
        return rows - shares * row, mixes - shares * mix

    rows, mixes = _for_pivots(size, orthogonalize, vary_like((rows, identity), rows))
    return lax.rsqrt(jnp.sum(rows**2, 1) + damping * jnp.sum(mixes**2, 1))[:, None] * mixes
