"""Cholesky factors A = LLᵀ, dense and in sparse tiles. Both offer Z = L⁻ᵀ, and hold NaN if A is not definite."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.tables import added, taken
from jaxqn.arrays.vectors import PyTree, counted_loop, matmul, row
from jaxqn.linalg.tiling import Chunks, Tiling


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _inverse(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Identity:
    logdet = 0.0
    variances = 1.0

    def root(self, v: Array) -> Array:
        return v

    coordinates = root


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseTriangle:
    upper: Array  # Lᵀ, which is L in the order that LAPACK reads

    @classmethod
    def of(cls, matrix: Array) -> "DenseTriangle":
        return cls(_cholesky(matrix.T).T)

    def root(self, v: Array) -> Array:
        return solve_triangular(self.upper.T, v, lower=True, trans=1)

    def coordinates(self, b: Array) -> Array:
        """Zᵀb."""
        return solve_triangular(self.upper.T, b, lower=True)

    @property
    def logdet(self) -> Array:
        """Of A⁻¹."""
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self.upper)))

    @property
    def variances(self) -> Array:
        return jnp.sum(_inverse(self.upper.T) ** 2, 0)


def _over(chunks: Chunks, level: Array, body: Callable[..., Array], tiles: Array, *operands: PyTree) -> Array:
    """`body(tiles, chunk, indices, *operands)` for the chunks of one level."""
    first, end = (row(jnp.asarray(chunks.starts), level + step) for step in (0, 1))

    def one(trip: Array, tiles: Array, first: Array, *operands: PyTree) -> Array:
        return body(tiles, first + trip, row(jnp.asarray(chunks.operands), first + trip).T, *operands)

    return counted_loop(end - first, int(np.diff(chunks.starts).max()), one, tiles, first, *operands)


def _times(tiles: Array, parts: Array) -> Array:
    return jnp.sum(tiles * parts[:, None, :], 2)


def _transpose_times(tiles: Array, parts: Array) -> Array:
    return jnp.sum(tiles * parts[:, :, None], 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TiledTriangle:
    """L = U·G⁻¹, where G is block diagonal and U has identities there. So a sweep is one loop over U's tiles."""

    inverses: Array  # G
    below: Array  # U, in the shape of the chunks
    tiling: Tiling = field(metadata={"static": True})

    @classmethod
    def of(cls, tiling: Tiling, places: np.ndarray, entries: Array) -> "TiledTriangle":
        size, count = tiling.tile, tiling.diagonal
        unused = np.setdiff1d(np.arange(count * size), tiling.positions)
        places = np.r_[places, unused * size + unused % size].astype(np.int32)
        entries = jnp.concatenate([entries, jnp.ones(len(unused), entries.dtype)])
        tiles = added(jnp.zeros(tiling.count * size**2, entries.dtype), places, entries).reshape(-1, size, size)
        width = tiling.panels.operands.shape[1]

        def invert(tiles: Array, _: Array, indices: Array) -> Array:
            return tiles.at[indices[0]].set(_inverse(_cholesky(taken(tiles, indices[0]))))

        def divide(tiles: Array, chunk: Array, indices: Array) -> Array:
            start = count + chunk * width
            panel = matmul(lax.dynamic_slice_in_dim(tiles, start, width), taken(tiles, indices[1]).mT)
            return lax.dynamic_update_slice_in_dim(tiles, panel, start, 0)

        def update(tiles: Array, _: Array, indices: Array) -> Array:
            return added(tiles, indices[0], -matmul(taken(tiles, indices[1]), taken(tiles, indices[2]).mT))

        def eliminate(tiles: Array, level: Array) -> tuple[Array, None]:
            for chunks, body in (tiling.pivots, invert), (tiling.panels, divide), (tiling.updates, update):
                tiles = _over(chunks, level, body, tiles)
            return tiles, None

        tiles = lax.scan(eliminate, tiles, _levels(tiling))[0]
        inverses, columns = tiles[:count], tiling.panels.operands[..., 1]
        panels = tiles[count:-1].reshape(*columns.shape, size, size)
        return cls(inverses, lax.map(lambda one: matmul(one[0], taken(inverses, one[1])), (panels, columns)), tiling)

    def _spread(self, v: Array) -> Array:
        source = np.full(self.tiling.diagonal * self.tiling.tile, len(v), np.int32)
        source[self.tiling.positions] = np.arange(len(v))
        return taken(jnp.append(v, jnp.zeros_like(v[:1])), source).reshape(-1, self.tiling.tile)

    def _gathered(self, parts: Array) -> Array:
        return taken(parts.ravel(), self.tiling.positions)

    def _swept(self, parts: Array, backward: bool) -> Array:
        def one(parts: Array, chunk: tuple[Array, Any]) -> tuple[Array, None]:
            target, source = chunk[1].T[::-1] if backward else chunk[1].T
            change = (_transpose_times if backward else _times)(chunk[0], taken(parts, source))
            return added(parts, target, -change), None

        return lax.scan(one, parts, (self.below, self.tiling.panels.operands), reverse=backward)[0]

    def root(self, v: Array) -> Array:
        return self._gathered(self._swept(_transpose_times(self.inverses, self._spread(v)), backward=True))

    def coordinates(self, b: Array) -> Array:
        """Zᵀb."""
        return self._gathered(_times(self.inverses, self._swept(self._spread(b), backward=False)))

    @property
    def logdet(self) -> Array:
        """Of A⁻¹."""
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.inverses, 0, 1, 2)))

    @property
    def variances(self) -> Array:
        """The recurrence of Takahashi, Fagan and Chen (1973) gives A⁻¹ on the pattern of L, from the root down."""
        tiling, (count, width) = self.tiling, (len(self.inverses), self.below.shape[1])
        below = self.below.reshape(-1, tiling.tile, tiling.tile)
        unit = jnp.concatenate([jnp.zeros_like(self.inverses), below, jnp.zeros_like(below[:1])])

        def off_diagonal(tiles: Array, _: Array, indices: Array, unit: Array) -> Array:
            c, a, b = indices
            known = taken(tiles, c)
            mirrored = jnp.where((a != b)[:, None, None], matmul(known.mT, taken(unit, a)), 0)
            return added(tiles, jnp.append(a, b), -jnp.concatenate([matmul(known, taken(unit, b)), mirrored]))

        def on_diagonal(tiles: Array, chunk: Array, indices: Array, unit: Array) -> Array:
            left, right = (lax.dynamic_slice_in_dim(one, count + chunk * width, width) for one in (unit, tiles))
            return added(tiles, indices[1], -matmul(left.mT, right))

        def invert(tiles: Array, level: Array) -> tuple[Array, None]:
            tiles = _over(tiling.updates, level, off_diagonal, tiles, unit)
            return _over(tiling.panels, level, on_diagonal, tiles, unit), None

        start = jnp.zeros_like(unit).at[:count].set(matmul(self.inverses.mT, self.inverses))
        tiles = lax.scan(invert, start, _levels(tiling), reverse=True)[0]
        return self._gathered(jnp.diagonal(tiles[:count], 0, 1, 2))


def _levels(tiling: Tiling) -> Array:
    return jnp.arange(len(tiling.pivots.starts) - 1, dtype=jnp.int32)
