"""The factor of a damped least-squares problem."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.manual_axes import vary_like

_PLAIN_UP_TO = 16  # rows; a call of LAPACK would keep a small solve from being one kernel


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
        index = jnp.arange(size, dtype=k.dtype)
        shares = jnp.where(index > k, products / square, 0)[:, None]
        unit = jnp.where(index == k, lax.rsqrt(square), 1)[:, None]
        return rows - shares * row, unit * mixes - shares * mix

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), orthogonalize, vary_like((rows, identity), rows))[1]
