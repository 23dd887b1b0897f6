"""The factor Z, with ZZᵀ = A⁻¹, of a large matrix that may be dense or sparse. Its users see no difference."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxqn.arrays.loops import repeat
from jaxqn.arrays.vectors import matmul
from jaxqn.linalg.matrices import Matrix
from jaxqn.linalg.triangles import DenseTriangle, Identity, TiledTriangle

ROUNDING = 4  # in ε of an equilibrated matrix: the shift that lets a singular one be factored
T = TypeVar("T")


class LongRows(NamedTuple):
    """Adds RᵀR to a matrix that is factored already, by its Schur complement."""

    rows: Array  # V = R·Z
    lower: Array  # the Cholesky factor of I + VVᵀ


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cholesky:
    triangle: DenseTriangle | TiledTriangle | Identity
    scale: Array  # 0 for a variable that is fixed
    long: LongRows | None

    @classmethod
    def of(cls, matrix: Matrix, scale: Array, shift: Array | float, long: Array | None = None) -> "Cholesky":
        """Of A + shift/scale² + longᵀ·long."""
        triangle = matrix.factor(scale, jnp.where(scale == 0, 1, jnp.zeros_like(scale) + shift))
        if long is None:
            return cls(triangle, scale, None)
        rows = jax.vmap(triangle.coordinates)(long * scale[None])
        lower = jnp.linalg.cholesky(jnp.eye(len(rows), dtype=rows.dtype) + matmul(rows, rows.T))
        return cls(triangle, scale, LongRows(rows, lower))

    @classmethod
    def of_rows(cls, rows: Array, gram: Array, scale: Array, shift: Array) -> "Cholesky":
        """Of RᵀR + shift/scale² for few rows, given as R·scale with their Gram matrix. All of them are long."""
        lower = jnp.linalg.cholesky(jnp.eye(len(rows), dtype=rows.dtype) + gram / shift, symmetrize_input=False)
        return cls(Identity(), scale * lax.rsqrt(shift), LongRows(rows * lax.rsqrt(shift), lower))

    def fitted(self, targets: Array) -> Array:
        """A⁻¹Rᵀ·targets for the long rows, without the cancellation of `solve`."""
        assert self.long is not None
        return self.scale * self.triangle.root(matmul(cho_solve((self.long.lower, True), targets), self.long.rows))

    def scaled(self, factor: Array) -> "Cholesky":
        """Z times a number."""
        return replace(self, scale=factor * self.scale)

    @property
    def definite(self) -> Array:
        return jnp.isfinite(self.logdet)

    @property
    def logdet(self) -> Array:
        """Of A⁻¹, over the variables that are not fixed."""
        own = self.triangle.logdet + 2 * jnp.sum(jnp.log(jnp.where(self.scale == 0, 1, self.scale)))
        return own if self.long is None else own - 2 * jnp.sum(jnp.log(jnp.diagonal(self.long.lower)))

    def _without_long(self, v: Array, added: float) -> Array:
        """v − VᵀL⁻ᵀ(L + added·I)⁻¹V·v: the inverse of I + VᵀV for 0, and a root of that for 1 (Andrews 1968)."""
        if self.long is None:
            return v
        rows, lower = self.long
        shares = solve_triangular(lower + added * jnp.eye(len(rows), dtype=v.dtype), matmul(rows, v), lower=True)
        return v - matmul(solve_triangular(lower, shares, lower=True, trans=1), rows)

    def solve(self, b: Array) -> Array:
        return self.scale * self.triangle.root(self._without_long(self.triangle.coordinates(self.scale * b), 0))

    def root(self, v: Array) -> Array:
        return self.scale * self.triangle.root(self._without_long(v, 1))

    @property
    def variances(self) -> Array:
        own = self.triangle.variances
        if self.long is not None:
            own -= jnp.sum(jax.vmap(self.triangle.root)(solve_triangular(*self.long[::-1], lower=True)) ** 2, 0)
        return self.scale**2 * own


def equilibrating(matrix: Matrix, guess: Array, added: Array | float = 0.0) -> Array:
    """The scale with which A + diag(added) has a norm of about 1. A row of zeros keeps its `guess`, as a 0 does."""
    diagonal = abs(matrix.diagonal) + added
    scale = jnp.where((diagonal > 0) & (guess > 0), lax.rsqrt(diagonal), guess)
    sums = scale * (matrix.absolute.times(scale) + added * scale)
    return jnp.where(sums > 0, scale * lax.rsqrt(sums), scale)


def blank(make: Callable[[], T]) -> T:
    """Zeros in the shapes of a result, for a loop that has yet to compute it."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(make))


def raised(shift: Array | float) -> Array:
    """The next shift to try. Few tries lead from the rounding to 1, and those near 1 lie close together."""
    return jnp.maximum(10 * shift, 0.1 * jnp.sqrt(shift))


def until_definite(
    attempt: Callable[[Array], Cholesky], shift: Array, due: Array, following: Callable[[Array], Array] = raised,
    most: float = 1e3,
) -> tuple[Cholesky, Array]:  # fmt: skip
    """Returns the first factor that exists, and its shift. Unless it is `due`, it is not definite."""
    attempt = jax.jit(attempt)  # it is traced once

    def again(carry: tuple[Array, Cholesky, Array]) -> tuple[Array, Cholesky, Array]:
        factor = attempt(carry[2])
        fails = ~factor.definite & (carry[2] < most)
        return fails, factor, jnp.where(fails, following(carry[2]), carry[2])

    return repeat(lambda carry: carry[0], again, (due, blank(lambda: attempt(shift)), shift))[1:]
