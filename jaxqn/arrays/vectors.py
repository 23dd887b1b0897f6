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
from jaxqn.arrays.kernels import loop_stride, quartered

PyTree: TypeAlias = Any
Vector: TypeAlias = Any  # an Array or Blocks; both have + - * / and abs
Rows: TypeAlias = Any  # a Vector whose arrays have one more, leading, axis

# Below this many entries a fused multiply-and-sum beats a matrix product on a CPU.
_SMALL_PRODUCT = 4096
_FEW_ROWS, _LANES = 16, 4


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
    return _fold(operator.add, lambda a: jnp.sum(quartered(jnp.add, a)), v)


def largest(v: Vector) -> Array:
    return _fold(jnp.maximum, lambda a: jnp.max(quartered(jnp.maximum, a)), v)


def dot(a: Vector, b: Vector) -> Array:
    """The inner product of two vectors, at full precision on every device."""
    return total(a * b)


def quotient(a: Array, b: Array) -> Array:
    """a/b, or 0 where b is. Unlike a masked 0/0, it has a reverse-mode derivative there."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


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


def full_like(v: Vector, value: Any, dtype: Any = None) -> Vector:
    return jax.tree.map(lambda a: jnp.full_like(a, value, dtype), v)


def _in_full_precision(product: Callable[..., Array], a: Array, b: Array) -> Array:
    """GPUs and TPUs round the operands unless told not to. A CPU never does, and if told so leaves its fast kernel."""
    highest = functools.partial(product, precision=lax.Precision.HIGHEST)
    if has_few_entries(a) and has_few_entries(b):
        return highest(a, b)
    return lax.platform_dependent(
        a, b, cpu=functools.partial(product, precision=lax.Precision.DEFAULT), default=highest
    )


def matmul(a: Array, b: Array) -> Array:
    if a.ndim > 1 and b.ndim > 1:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return _in_full_precision(jnp.matmul, a, b)


def products(left: Array, right: Array, in_lanes: bool = True) -> Array:
    """The inner product of each row of one with each row of the other. Lanes pay for rows of some length."""
    if not isinstance(left.size, int) or left.size >= _SMALL_PRODUCT or len(left) > _FEW_ROWS:
        return matmul(left, right.T)
    if not in_lanes:
        return jnp.sum(left[:, None] * right[None], 2)
    # Sums in lanes vectorize, if XLA is kept from joining the two steps.
    padding = (0, 0), (0, -left.shape[1] % _LANES)
    left, right = (jnp.pad(rows, padding).reshape(len(rows), -1, _LANES) for rows in (left, right))
    return lax.optimization_barrier(jnp.sum(left[:, None] * right[None], 2)).sum(2)


def diagonal_matrix(diagonal: Array) -> Array:
    """Unlike `jnp.diag`, this fuses into the pass that uses it."""
    index = jnp.arange(diagonal.size)
    return jnp.where(index[:, None] == index[None, :], diagonal[None, :], 0)


def diagonal_of(matrix: Array) -> Array:
    """Unlike `jnp.diagonal`, which gathers, this fits into one kernel."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), 0)


def zero_rows(count: int, v: Vector, zero: Any = 0) -> Rows:
    return jax.tree.map(lambda a: jnp.broadcast_to(jnp.zeros_like(a) + zero, (count, *a.shape)), v)


def zero_rows_twice(count: int, v: Vector) -> tuple[Rows, Rows]:
    """If XLA saw that the two are equal, it would fill one and copy it, on a single thread."""
    first, second = lax.optimization_barrier((jnp.zeros((), dtype(v)),) * 2)
    return zero_rows(count, v, first), zero_rows(count, v, second)


def row(rows: Rows, index: Any) -> Vector:
    read = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda a: read(a, index), rows)


def counted_loop(count: Array, most: int, body: Callable[..., PyTree], start: PyTree, *operands: PyTree) -> PyTree:
    """Runs `body(trip, carry, *operands)` `count` times. Unlike `fori_loop`, it has a reverse-mode derivative."""

    @jax.custom_jvp
    def loop(count: Array, start: PyTree, operands: PyTree) -> PyTree:
        return lax.fori_loop(0 * count, count, lambda trip, carry: body(trip, carry, *operands), start)

    def padded(count: Array, start: PyTree, operands: PyTree) -> PyTree:
        def maybe(carry: PyTree, trip: Array) -> tuple[PyTree, None]:
            return lax.cond(trip < count, lambda: body(trip, carry, *operands), lambda: carry), None

        return lax.scan(maybe, start, jnp.arange(most, dtype=jnp.int32))[0]

    loop.defjvp(functools.partial(jax.jvp, padded))
    return loop(count, start, operands)


def set_row(rows: Rows, index: Array, v: Vector, enabled: Any = True) -> Rows:
    """Overwrites one row if `enabled`. A loop of no or one trip does so in place; a branch would copy."""
    blocks, entries = jax.tree.leaves(rows), jax.tree.leaves(v)
    large = [i for i, block in enumerate(blocks) if not has_few_entries(block)]

    def overwrite(_: Array, blocks: list[Array], entries: list[Array], index: Array) -> list[Array]:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
        return list(map(write, blocks, entries))

    def selected(block: Array, new: Array) -> Array:  # under vmap this is far cheaper than a scatter
        chosen = (jnp.arange(len(block), dtype=jnp.result_type(index)) == index) & enabled
        return jnp.where(chosen.reshape((-1,) + (1,) * new.ndim), new[None], block)

    operands = [blocks[i] for i in large], [entries[i] for i in large], index
    written = iter(counted_loop(jnp.int32(enabled), 1, overwrite, *operands) if large else ())
    return jax.tree.unflatten(
        jax.tree.structure(rows),
        [next(written) if i in large else selected(block, entries[i]) for i, block in enumerate(blocks)],
    )


def changed_if(enabled: Array, change: Callable[..., Array], matrix: Array, *operands: PyTree) -> Array:
    """Returns `change(matrix, *operands)` if `enabled`; for a large matrix in place, as `set_row` does."""

    def selected(enabled: Array, matrix: Array, operands: PyTree) -> Array:
        return jnp.where(enabled, change(matrix, *operands), matrix)

    def trip(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        trips, matrix, operands = carry
        matrix = change(matrix, *operands)
        # If the operands stayed the same, XLA would store their outer products before the loop.
        return trips - loop_stride(matrix), matrix, jax.tree.map(jnp.negative, operands)

    @jax.custom_jvp
    def in_place(enabled: Array, matrix: Array, operands: PyTree) -> Array:
        return lax.while_loop(lambda carry: carry[0] > 0, trip, (jnp.int32(enabled), matrix, operands))[1]

    in_place.defjvp(functools.partial(jax.jvp, selected))  # the loop has no reverse mode
    if not has_few_entries(matrix):
        return in_place(enabled, matrix, operands)
    if jax.sharding.get_abstract_mesh().empty:  # on a mesh, the two branches might differ in type
        return lax.cond(enabled, change, lambda matrix, *_: matrix, matrix, *operands)  # a selection is not vectorized
    return selected(enabled, matrix, operands)


def has_few_entries(a: Array) -> bool:
    return isinstance(a.size, int) and a.size <= _SMALL_PRODUCT


def is_sharded(a: Array) -> bool:
    """Whether the array is split over an explicit mesh axis."""
    return any(axis is not None for axis in jax.typeof(a).sharding.spec)


def gathered(a: Array) -> Array:
    return jax.sharding.reshard(a, jax.NamedSharding(jax.typeof(a).sharding.mesh, jax.P())) if is_sharded(a) else a


def sharded_like(v: Vector, like: Vector) -> Vector:
    return jax.tree.map(lambda a, b: jax.sharding.reshard(a, jax.typeof(b).sharding) if is_sharded(b) else a, v, like)


def _contract(a: Array, b: Array) -> Array:
    """Sums over all axes of `a` but the first, paired with the last axes of `b`."""
    axes = tuple(range(1, a.ndim)), tuple(range(b.ndim - a.ndim + 1, b.ndim))
    whole = jax.NamedSharding(jax.typeof(a).sharding.mesh, jax.P()) if is_sharded(a) else None
    return _in_full_precision(
        functools.partial(lax.dot_general, dimension_numbers=(axes, ((), ())), out_sharding=whole), a, b
    )


def symmetric_product(matrix: Array, v: Array) -> Array:
    """matrix·v. A small one is read along its rows, which vectorizes."""
    return combine(v, matrix) if has_few_entries(matrix) else project(matrix, v)


def project(rows: Rows, v: Vector) -> Array:
    """The inner product of each row with v."""

    def product(block: Array, part: Array) -> Array:
        if has_few_entries(block):
            return jnp.sum(block * part[None], axis=tuple(range(1, block.ndim)))
        if long_rows.suits(block):
            return lax.platform_dependent(block, part, cpu=long_rows.project, default=_contract)
        return _contract(block, part)

    return _fold(operator.add, product, rows, v)


def combine(weights: Array, rows: Rows) -> Vector:
    """The weighted sum of the rows."""
    plain = functools.partial(_in_full_precision, functools.partial(jnp.tensordot, axes=1))

    def product(block: Array) -> Array:
        if has_few_entries(block):
            return jnp.sum(weights.reshape((-1,) + (1,) * (block.ndim - 1)) * block, axis=0)
        if long_rows.suits(block):
            return lax.platform_dependent(weights, block, cpu=long_rows.combine, default=plain)
        return plain(weights, block)

    return jax.tree.map(product, rows)


def mapped(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """`vmap`, or a loop for what has no rule for it: an exported function, or a callback in a custom rule."""
    try:
        return jax.jit(jax.vmap(function), inline=True)(items)  # a trace that fails then leaves nothing behind
    except NotImplementedError:
        return lax.map(function, items)
