"""Real vectors that are stored as one array or as several.

Several arrays let each large leaf of x keep its own shape and sharding.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import long_rows

PyTree: TypeAlias = Any
Vector: TypeAlias = Any  # an Array or Blocks; both have + - * / and abs
Rows: TypeAlias = Any  # a Vector whose arrays have one more, leading, axis

# Below this many entries a fused multiply-and-sum beats a matrix product on a CPU.
_SMALL_PRODUCT = 4096


def _elementwise(op: Callable[[Any, Any], Any]) -> Callable[["Blocks", Any], "Blocks"]:
    def apply(self: "Blocks", other: Any) -> "Blocks":
        return blockwise(op, self, other)

    return apply


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Blocks:
    """A vector in several arrays."""

    blocks: tuple[Array, ...]

    __array_ufunc__ = None  # makes NumPy scalars defer to the operators below
    __add__ = __radd__ = _elementwise(operator.add)
    __mul__ = __rmul__ = _elementwise(operator.mul)
    __sub__ = _elementwise(operator.sub)
    __truediv__ = _elementwise(operator.truediv)
    __rsub__ = _elementwise(lambda a, b: b - a)
    __rtruediv__ = _elementwise(lambda a, b: b / a)

    def __neg__(self) -> "Blocks":
        return blockwise(operator.neg, self)

    def __abs__(self) -> "Blocks":
        return blockwise(abs, self)


def blockwise(fun: Callable[..., Any], *operands: Any) -> Vector:
    """Applies an elementwise function to vectors and scalars."""
    count = max((len(v.blocks) for v in operands if isinstance(v, Blocks)), default=0)
    if not count:
        return fun(*operands)
    columns = [v.blocks if isinstance(v, Blocks) else (v,) * count for v in operands]
    return Blocks(tuple(map(fun, *columns)))


def where(condition: Any, a: Any, b: Any) -> Vector:
    return blockwise(jnp.where, condition, a, b)


def select(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    """Chooses between two pytrees by one flag."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), a, b)


def _fold(combine: Callable[[Any, Any], Array], reduce: Callable[..., Array], *v: Vector) -> Array:
    return functools.reduce(combine, map(reduce, *map(jax.tree.leaves, v)))


def total(v: Vector) -> Array:
    return _fold(operator.add, jnp.sum, v)


def largest(v: Vector) -> Array:
    return _fold(jnp.maximum, jnp.max, v)


def dot(a: Vector, b: Vector) -> Array:
    """The inner product of two vectors, at full precision on every device."""
    return total(a * b)


def norm(v: Vector) -> Array:
    return jnp.sqrt(dot(v, v))


def max_norm(v: Vector) -> Array:
    return largest(abs(v))


def all_finite(v: Vector) -> Array:
    return _fold(operator.and_, lambda a: jnp.isfinite(a).all(), v)


def size(v: Vector) -> int:
    return sum(a.size for a in jax.tree.leaves(v))


def dtype(v: Vector) -> Any:
    return jax.tree.leaves(v)[0].dtype


def full_like(v: Vector, value: Any) -> Vector:
    return jax.tree.map(lambda a: jnp.full_like(a, value), v)


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def zero_rows(count: int, v: Vector) -> Rows:
    return jax.tree.map(lambda a: jnp.broadcast_to(jnp.zeros_like(a), (count, *a.shape)), v)


def row(rows: Rows, index: Any) -> Vector:
    read = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda a: read(a, index), rows)


def set_row(rows: Rows, index: Array, v: Vector, enabled: Any = True) -> Rows:
    """Overwrites one row if `enabled`. A loop of no or one trip does so in place; a branch would copy."""

    def write(block: Array, new: Array) -> Array:
        if block.size <= _SMALL_PRODUCT:  # under vmap a select is far cheaper than a scatter
            chosen = (jnp.arange(len(block)) == index) & enabled
            return jnp.where(chosen.reshape((-1,) + (1,) * new.ndim), new[None], block)

        def overwrite(_: Array, block: Array) -> Array:
            return lax.dynamic_update_index_in_dim(block, new, index, 0, allow_negative_indices=False)

        return lax.fori_loop(jnp.int32(0), jnp.int32(enabled), overwrite, block)

    return jax.tree.map(write, rows, v)


def changed_if(enabled: Array, change: Callable[..., Array], matrix: Array, *operands: PyTree) -> Array:
    """Returns `change(matrix, *operands)` if `enabled`; for a large matrix in place, as `set_row` does."""

    def selected(enabled: Array, matrix: Array, operands: PyTree) -> Array:
        return jnp.where(enabled, change(matrix, *operands), matrix)

    def trip(_: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        # If the operands stayed the same, XLA would store their outer products before the loop.
        return change(carry[0], *carry[1]), jax.tree.map(jnp.negative, carry[1])

    @jax.custom_jvp
    def in_place(enabled: Array, matrix: Array, operands: PyTree) -> Array:
        return lax.fori_loop(jnp.int32(0), jnp.int32(enabled), trip, (matrix, operands))[0]

    in_place.defjvp(functools.partial(jax.jvp, selected))  # the loop has no reverse mode
    return (selected if matrix.size <= _SMALL_PRODUCT else in_place)(enabled, matrix, operands)


def is_sharded(a: Array) -> bool:
    """Whether the array is split over an explicit mesh axis."""
    return any(axis is not None for axis in jax.typeof(a).sharding.spec)


def _contract(a: Array, b: Array) -> Array:
    """Sums over all axes of `a` but the first, paired with the last axes of `b`."""
    axes = tuple(range(1, a.ndim)), tuple(range(b.ndim - a.ndim + 1, b.ndim))
    whole = jax.NamedSharding(jax.typeof(a).sharding.mesh, jax.P()) if is_sharded(a) else None
    return lax.dot_general(a, b, (axes, ((), ())), lax.Precision.HIGHEST, out_sharding=whole)


def project(rows: Rows, v: Vector) -> Array:
    """The inner product of each row with v."""

    def product(block: Array, part: Array) -> Array:
        if block.size <= _SMALL_PRODUCT:
            return jnp.sum(block * part[None], axis=tuple(range(1, block.ndim)))
        return long_rows.project(block, part) if long_rows.suits(block) else _contract(block, part)

    return _fold(operator.add, product, rows, v)


def combine(weights: Array, rows: Rows) -> Vector:
    """The weighted sum of the rows."""

    def product(block: Array) -> Array:
        if block.size <= _SMALL_PRODUCT:
            return jnp.sum(weights.reshape((-1,) + (1,) * (block.ndim - 1)) * block, axis=0)
        if long_rows.suits(block):
            return long_rows.combine(weights, block)
        return jnp.tensordot(weights, block, 1, precision=lax.Precision.HIGHEST)

    return jax.tree.map(product, rows)
