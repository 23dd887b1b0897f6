"""How a large Hessian or Jacobian is measured: whole, or by one product for each colour of its pattern.

A pattern is a guess, since `where` and `maximum` hide entries. So one more product tests each sparse matrix.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.probes import scattered
from jaxqn.arrays.tables import taken
from jaxqn.arrays.vectors import max_norm
from jaxqn.linalg import patterns
from jaxqn.linalg.matrices import DenseMatrix, DenseRows, RowShape, Shape, SparseMatrix, SparseRows
from jaxqn.linalg.operators import Jacobian, Operator, over_rows, over_units
from jaxqn.linalg.patterns import Pattern
from jaxqn.linalg.tiling import MOST_FILL

DENSE_FACTOR_UP_TO = 2000  # variables. The matrix takes 32 MB, and its factor a tenth of a second on two cores.
_MOST_PAIRS = 20_000_000  # of entries that share a row of a Jacobian; each takes three indices
_MOST_PRODUCTS = 1000  # for one matrix
_AGREEMENT = 0.4  # the power of ε within which a matrix must give the true product


def _finite(entries: Array) -> Array:
    """A variable on its bound may have infinite derivatives. It is not free, so they do not count."""
    return jnp.where(jnp.isfinite(entries), entries, 0)


@dataclass(frozen=True)
class Whole:
    size: int
    count: int = 0  # of the rows of the Jacobian
    forward: bool = True  # its mode
    is_fit: bool = False  # then no Hessian is measured

    @property
    def order(self) -> int:
        """Of the factor. With fewer residuals than variables it is that of JJᵀ."""
        return min(self.size, self.count) if self.is_fit else self.size

    @property
    def products(self) -> int:
        return self.size * (not self.is_fit) + (self.count and (self.size if self.forward else self.count))

    @property
    def entries(self) -> int:
        return self.order**2 + self.size * self.count

    @property
    def multiplications(self) -> float:
        return self.order * (self.order**2 / 6 + self.size * self.count)

    def hessian(self, multiply: Operator, scale: Array, eps: float, at_once: int) -> tuple[DenseMatrix, Array]:
        """Also returns whether it is the true one. `scale` is a guess at that of each variable, and 0 if fixed."""
        return DenseMatrix(_finite(over_units(multiply, scale, at_once))), jnp.array(True)

    def jacobian(self, true: Jacobian, scale: Array, eps: float, at_once: int) -> tuple[DenseRows, Array]:
        if self.forward:
            return DenseRows(_finite(over_units(true.push, scale, at_once).T)), jnp.array(True)
        return DenseRows(_finite(over_units(true.pull, jnp.zeros(self.count, scale.dtype), at_once))), jnp.array(True)


class _Recipe(NamedTuple):
    colours: np.ndarray
    sources: np.ndarray  # of each entry among the flat products; −1 for a zero

    def measured(self, multiply: Operator, test: Array, at_once: int) -> tuple[Array, Array]:
        """The entries, and the product with `test`."""
        seeds = jnp.arange(self.colours.max() + 1, dtype=jnp.int32)[:, None] == self.colours.astype(np.int32)[None]
        products = over_rows(multiply, jnp.concatenate([seeds.astype(test.dtype), test[None]]), at_once)
        flat = jnp.concatenate([jnp.zeros(1, test.dtype), products.ravel()])
        return _finite(taken(flat, self.sources + 1)), products[-1]


@dataclass(frozen=True, eq=False)
class Coloured:
    """It has the methods of `Whole`."""

    shape: Shape
    rows: RowShape | None
    of_hessian: _Recipe | None
    of_jacobian: _Recipe | None

    @classmethod
    def of(cls, hessian: Pattern | None, jacobian: Pattern | None) -> "Coloured | None":
        """For H + JᵀWJ. None if it takes too many products, or its factor is too large."""
        parts = [] if hessian is None else [hessian.entries]
        if jacobian is not None:
            if np.sum(np.diff(jacobian.entries.indptr) ** 2.0) > 2 * _MOST_PAIRS:
                return None
            parts.append(jacobian.entries.T @ jacobian.entries)
        if (shape := Shape.of(sum(parts[1:], parts[0]))) is None:
            return None
        rows, of_jacobian = None, None
        if jacobian is not None:
            rows, colours = RowShape.of(jacobian.entries, jacobian.long, shape), patterns.colours(jacobian.entries)
            of_jacobian = _Recipe(colours, colours[rows.columns] * rows.count + rows.rows)
        whole = cls(shape, rows, _symmetric_recipe(hessian, shape) if hessian else None, of_jacobian)
        longest = max(shape.size, rows.count if rows else 0)
        return whole if whole.products <= min(_MOST_PRODUCTS, MOST_FILL / longest) else None

    @property
    def size(self) -> int:
        return self.shape.size

    order = size

    @property
    def is_fit(self) -> bool:
        return self.of_hessian is None

    @property
    def products(self) -> int:
        return sum(int(recipe.colours.max()) + 2 for recipe in (self.of_hessian, self.of_jacobian) if recipe)

    @property
    def entries(self) -> int:
        return self.shape.tiling.count * self.shape.tiling.tile**2

    @property
    def multiplications(self) -> float:
        return self.shape.tiling.multiplications

    def hessian(self, multiply: Operator, scale: Array, eps: float, at_once: int) -> tuple[SparseMatrix, Array]:
        assert self.of_hessian is not None
        test = scale * scattered(scale, 7)
        entries, product = self.of_hessian.measured(multiply, test, at_once)
        matrix = SparseMatrix(entries, self.shape)
        miss = jnp.where(scale > 0, scale * (product - matrix.times(test)), 0)
        return matrix, max_norm(miss) <= eps**_AGREEMENT * max_norm(scale * matrix.absolute.times(scale))

    def jacobian(self, true: Jacobian, scale: Array, eps: float, at_once: int) -> tuple[SparseRows, Array]:
        assert self.of_jacobian is not None and self.rows is not None
        test = scale * scattered(scale, 7)
        entries, product = self.of_jacobian.measured(true.push, test, at_once)
        if len(self.rows.long):
            units = self.rows.long.astype(np.int32)[:, None] == jnp.arange(self.rows.count, dtype=jnp.int32)[None]
            entries = jnp.append(entries, _finite(over_rows(true.pull, units.astype(scale.dtype), at_once)))
        rows = SparseRows(entries, self.rows)
        spans = rows.absolute.push(scale)
        return rows, (abs(product - rows.push(test)) <= eps**_AGREEMENT * (spans + eps**0.5 * spans.mean())).all()


def _symmetric_recipe(pattern: Pattern, shape: Shape) -> _Recipe:
    """Each long row is read from its column, which has a colour of its own."""
    is_long = np.isin(np.arange(shape.size), pattern.long)
    short = np.flatnonzero(~is_long)
    colours = np.empty(shape.size, int)
    colours[short] = patterns.colours(pattern.entries[short][:, short])
    colours[is_long] = colours[short].max(initial=-1) + 1 + np.arange(len(pattern.long))
    i, j = pattern.entries.tocoo().coords
    i, j, sources = i[i >= j], j[i >= j], np.full(len(shape.rows), -1)
    sources[shape.index(i, j)] = np.where(is_long[i], colours[i] * shape.size + j, colours[j] * shape.size + i)
    return _Recipe(colours, sources)


Measuring: TypeAlias = Whole | Coloured
