"""Dense factorizations. Small ones are in plain operations: a call of LAPACK keeps a solve from being one kernel."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.loops import repeat
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import PyTree, diagonal_of, row, select

_PLAIN_UP_TO = 16  # rows, beyond which LAPACK gains more than that
_MOST_SWEEPS = 8  # of n² rotations; two or three are the rule


def _for_pivots(size: int, step: Callable[[Any, PyTree], PyTree], start: PyTree) -> PyTree:
    return lax.fori_loop(jnp.int32(0), jnp.int32(size - 1), step, vary_like(start, start))


def _eliminated(matrix: Array) -> tuple[Array, Array]:
    """Returns d and a unit triangular T with T·A·Tᵀ = diag(d). Only a definite A is sure to have them."""
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        pivots = row(both, k)
        shares = jnp.where(jnp.arange(size, dtype=jnp.int32) > k, pivots[:size] * (1 / row(pivots, k)), 0)
        return both - shares[:, None] * pivots[None]

    both = _for_pivots(size, eliminate, jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], 1))
    return diagonal_of(both[:, :size]), both[:, size:]


def inverse_cholesky(gram: Array) -> Array:
    """Returns F with FᵀF = gram⁻¹, or NaN."""
    if len(gram) > _PLAIN_UP_TO:
        return solve_triangular(jnp.linalg.cholesky(gram), jnp.eye(len(gram), dtype=gram.dtype), lower=True)
    pivots, rows = _eliminated(gram)
    return lax.rsqrt(pivots)[:, None] * rows


def inverse_root(rows: Array, damping: float) -> Array:
    """Returns F with FᵀF = (rows·rowsᵀ + damping·I)⁻¹, from a QR factorization."""
    size, identity = len(rows), jnp.eye(len(rows), dtype=rows.dtype)
    if size > _PLAIN_UP_TO:
        triangle = jnp.linalg.qr(jnp.concatenate([rows.T, damping**0.5 * identity]), mode="r")
        return solve_triangular(triangle.T, identity, lower=True)

    # Modified Gram–Schmidt. What it does to the rows, it does to the identity beside them.
    def orthogonalize(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, mixes = carry
        pivot, mix = (row(part, k)[None] for part in carry)
        products = jnp.sum(rows * pivot, 1) + damping * jnp.sum(mixes * mix, 1)
        shares = jnp.where(jnp.arange(size, dtype=jnp.int32) > k, products / row(products, k), 0)[:, None]
        return rows - shares * pivot, mixes - shares * mix

    rows, mixes = _for_pivots(size, orthogonalize, (rows, identity))
    return lax.rsqrt(jnp.sum(rows**2, 1) + damping * jnp.sum(mixes**2, 1))[:, None] * mixes


def diagonalized(matrix: Array, suffices: Callable[[Array, Array], Array] | None = None) -> tuple[Array, Array]:
    """Returns d and T with T·A·Tᵀ = diag(d) and |det T| = 1, for the symmetric part A.

    They are the eigenvalues and the eigenvectors, unless A is small and what elimination gives `suffices`.
    """
    if suffices is None or len(matrix) > _PLAIN_UP_TO:
        values, axes = jnp.linalg.eigh(matrix)
        return values, axes.T
    matrix = 0.5 * (matrix + matrix.T)
    quick = _eliminated(matrix)
    is_enough = suffices(*quick)
    return select(is_enough, quick, _by_rotations(matrix, ~is_enough))


def _by_rotations(matrix: Array, wanted: Array) -> tuple[Array, Array]:
    """Jacobi's method: each rotation annuls the largest entry off the diagonal."""
    size, index = len(matrix), jnp.arange(len(matrix), dtype=jnp.int32)
    on_diagonal, least = index[:, None] == index[None, :], jnp.finfo(matrix.dtype).eps / size

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, rest, rows = carry
        place = lax.argmax(jnp.where(on_diagonal, -1, abs(rest)).ravel(), 0, jnp.int32)
        p, q = lax.div(place, jnp.int32(size)), lax.rem(place, jnp.int32(size))
        off, gap = row(row(rest, p), q), 0.5 * (row(row(rest, q), q) - row(row(rest, p), p))
        root = jnp.sqrt(gap * gap + off * off)
        tangent = jnp.where((abs(off) > least) & (p != q), off / (gap + jnp.where(gap < 0, -root, root)), 0)
        cosine, is_p, is_q = lax.rsqrt(1 + tangent * tangent), (index == p)[:, None], (index == q)[:, None]

        def turned(part: Array) -> Array:
            other = jnp.where(is_p, -row(part, q)[None], row(part, p)[None])
            return jnp.where(is_p | is_q, cosine * (part + tangent * other), part)

        rest = jnp.where(((is_p & is_q.T) | (is_q & is_p.T)) & ~on_diagonal, 0, turned(turned(rest).T))
        return jnp.where(tangent == 0, 0, left - 1), rest, turned(rows)

    identity = (on_diagonal & wanted).astype(matrix.dtype)  # a sharded vmap takes no row from a constant
    start = jnp.where(wanted, jnp.int32(_MOST_SWEEPS * size * size), 0), matrix, identity
    _, rest, rows = repeat(lambda carry: carry[0] > 0, rotate, start)
    return diagonal_of(rest), rows
