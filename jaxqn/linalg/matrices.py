"""Symmetric matrices and Jacobians that have been measured. A dense and a sparse one have the same methods."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxqn.arrays.tables import added, taken
from jaxqn.arrays.vectors import diagonal_matrix, matmul
from jaxqn.linalg.tiling import Tiling, tiled
from jaxqn.linalg.triangles import DenseTriangle, TiledTriangle


@dataclass(frozen=True, eq=False)
class Shape:
    """Where a sparse symmetric matrix has its entries: first the diagonal, and then those below it, row by row."""

    rows: np.ndarray
    columns: np.ndarray
    tiling: Tiling

    @classmethod
    def of(cls, pattern: Any) -> "Shape | None":
        """None if its factor would be too large."""
        below = sparse.tril(abs(pattern) + abs(pattern.T), -1, "csr")
        below.sort_indices()
        tiling, diagonal = tiled(sparse.csr_array(below + below.T, dtype=float)), np.arange(pattern.shape[0])
        rows, columns = (np.r_[diagonal, part] for part in below.tocoo().coords)
        return None if tiling is None else cls(rows, columns, tiling)

    @property
    def size(self) -> int:
        return len(self.tiling.positions)

    def index(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of entries that it has, with rows ≥ columns."""
        keys = (self.rows * self.size + self.columns)[self.size :]
        below = self.size + np.searchsorted(keys, rows.astype(np.int64) * self.size + columns)
        return np.where(rows == columns, rows, below)


@dataclass(frozen=True, eq=False)
class _Entries:
    entries: Array

    @property
    def absolute(self) -> Self:
        return replace(self, entries=abs(self.entries))

    def __add__(self, other: "_Entries") -> Self:
        return replace(self, entries=self.entries + other.entries)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseMatrix(_Entries):
    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)

    def times(self, v: Array) -> Array:
        return matmul(self.entries, v)

    def factor(self, scale: Array, shift: Array) -> DenseTriangle:
        """Of SAS + diag(shift)."""
        return DenseTriangle.of(scale[:, None] * self.entries * scale[None] + diagonal_matrix(shift))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseMatrix(_Entries):
    shape: Shape = field(metadata={"static": True})

    @property
    def diagonal(self) -> Array:
        return self.entries[: self.shape.size]

    def times(self, v: Array) -> Array:
        rows, columns, below = (part[len(v) :] for part in (self.shape.rows, self.shape.columns, self.entries))
        return added(added(self.diagonal * v, rows, below * taken(v, columns)), columns, below * taken(v, rows))

    def factor(self, scale: Array, shift: Array) -> TiledTriangle:
        shape = self.shape
        entries = taken(scale, shape.rows) * self.entries * taken(scale, shape.columns)
        places = shape.tiling.places(shape.rows, shape.columns)
        return TiledTriangle.of(shape.tiling, places, entries + jnp.pad(shift, (0, len(entries) - len(shift))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseRows(_Entries):
    def push(self, v: Array) -> Array:
        return matmul(self.entries, v)

    def pull(self, weights: Array) -> Array:
        return matmul(weights, self.entries)

    def gram(self, weights: Array) -> tuple[DenseMatrix, None]:
        """JᵀWJ."""
        rows = jnp.sqrt(weights)[:, None] * self.entries
        return DenseMatrix(matmul(rows.T, rows)), None


@dataclass(frozen=True, eq=False)
class RowShape:
    """Where a sparse Jacobian has its entries. Long rows are held whole, since they would fill JᵀJ."""

    count: int
    rows: np.ndarray
    columns: np.ndarray
    long: np.ndarray
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray]  # two entries of a row, and where their product goes
    square: Shape

    @classmethod
    def of(cls, short: Any, long: np.ndarray, square: Shape) -> "RowShape":
        rows, columns = short.tocoo().coords
        earlier = np.arange(len(rows)) - short.indptr[rows] + 1
        left = np.repeat(np.arange(len(rows)), earlier)
        right = left - (np.arange(len(left)) - np.repeat(np.cumsum(earlier) - earlier, earlier))
        return cls(
            short.shape[0], rows, columns, long, (left, right, square.index(columns[left], columns[right])), square
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseRows(_Entries):
    """The entries of the short rows come first."""

    shape: RowShape = field(metadata={"static": True})

    @property
    def _parts(self) -> tuple[Array, Array]:
        short, long = jnp.split(self.entries, [len(self.shape.rows)])
        return short, long.reshape(-1, self.shape.square.size)

    def push(self, v: Array) -> Array:
        (short, long), shape = self._parts, self.shape
        terms = jnp.concatenate([short * taken(v, shape.columns), matmul(long, v)])
        return added(jnp.zeros(shape.count, v.dtype), np.r_[shape.rows, shape.long], terms)

    def pull(self, weights: Array) -> Array:
        (short, long), shape = self._parts, self.shape
        return added(matmul(taken(weights, shape.long), long), shape.columns, short * taken(weights, shape.rows))

    def gram(self, weights: Array) -> tuple[SparseMatrix, Array | None]:
        """JᵀWJ of the short rows, and the long ones times √W."""
        (short, long), shape, roots = self._parts, self.shape, jnp.sqrt(weights)
        (left, right, places), short = shape.pairs, short * taken(roots, shape.rows)
        entries = added(
            jnp.zeros(len(shape.square.rows), short.dtype), places, taken(short, left) * taken(short, right)
        )
        return SparseMatrix(entries, shape.square), taken(roots, shape.long)[:, None] * long if len(long) else None


Matrix: TypeAlias = DenseMatrix | SparseMatrix
Rows: TypeAlias = DenseRows | SparseRows


def squared(rows: Rows) -> Rows:
    """Entry by entry."""
    return replace(rows, entries=rows.entries**2)
