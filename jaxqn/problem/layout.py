"""Maps between the user's pytree and the real vector that the solver works on."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import Blocks, PyTree, Vector, gathered
from jaxqn.problem.graphs import Graph, first_places
from jaxqn.problem.skeleton import Skeleton, Static, is_array, is_numeric, is_traced
from jaxqn.problem.subset import Subset
from jaxqn.problem.variables import broadcast_prefix, broadcasts, find_variables, is_flat_list

# Smaller leaves share one array: each array costs its own kernels, and these are too small to shard.
_POOLED_BELOW = 64
# Beyond so many, XLA is kept from fusing their places into the work on them: it compiles equal kernels only once.
_FEW_LEAVES = 16


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    sharding: jax.NamedSharding | None  # only over explicit mesh axes
    subset: Subset | None = None  # if only some entries are free; the shape is then theirs

    @classmethod
    def like(cls, aval: Any, subset: Subset | None = None) -> "Leaf":
        return cls(aval.shape, aval.dtype, aval.sharding if any(aval.sharding.spec) else None, subset)

    @property
    def whole_shape(self) -> tuple[int, ...]:
        return self.shape if self.subset is None else self.subset.shape

    def take(self, whole: Any) -> Any:
        return whole if self.subset is None else self.subset.take(whole)

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.complexfloating)

    @property
    def work_dtype(self) -> Any:
        """The dtype in which the objective sees this leaf."""
        return self.dtype if self.dtype.itemsize >= 4 else np.dtype(np.float32)


@dataclass(frozen=True)
class Layout:
    """The static description of x.

    The arrays of x are its variables and its fixed arrays. A variable gives one real piece,
    or two if it is complex. With `flat`, all pieces are joined into one 1-D array. An array
    that is partly frozen gives a variable of its free entries, and a fixed array too.
    """

    skeleton: Skeleton
    is_variable: tuple[bool, ...]  # for each array of the skeleton
    leaves: tuple[Leaf, ...]
    flat: bool = False
    ties: tuple[tuple[int, int], ...] = ()  # a leaf of x, and the earlier one that is the same variable
    graph: Graph | None = None  # only with ties
    apart: bool = False  # no pieces are joined

    @cached_property
    def _pieces(self) -> list[Leaf]:
        return [leaf for leaf in self.leaves for _ in range(1 + leaf.is_complex)]

    @cached_property
    def _pooled(self) -> list[bool]:
        return [not self.apart and (self.flat or math.prod(piece.shape) < _POOLED_BELOW) for piece in self._pieces]

    @cached_property
    def size(self) -> int:
        return sum(math.prod(piece.shape) for piece in self._pieces)

    @cached_property
    def dtype(self) -> Any:
        return max((jnp.finfo(leaf.work_dtype).dtype for leaf in self.leaves), key=lambda d: d.itemsize)

    @cached_property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.work_dtype).eps) for leaf in self.leaves)

    @property
    def has_half_precision(self) -> bool:
        return any(leaf.dtype != leaf.work_dtype for leaf in self.leaves)

    def flattened(self) -> "Layout":
        return dataclasses.replace(self, flat=True)

    def for_gradient(self) -> "Layout":
        """The transpose of taking many pieces out of one array would be a pass over it for each."""
        return dataclasses.replace(self, apart=True) if sum(self._pooled) > _FEW_LEAVES else self

    def pack(self, variables: Sequence[Any]) -> Vector:
        pieces = []
        for leaf, value in zip(self.leaves, variables, strict=True):
            parts = (jnp.real(value), jnp.imag(value)) if leaf.is_complex else (value,)
            pieces += [lax.convert_element_type(part, self.dtype) for part in parts]
        blocks = [piece for piece, pooled in zip(pieces, self._pooled, strict=True) if not pooled]
        pool = [lax.reshape(gathered(piece), (piece.size,)) for piece in itertools.compress(pieces, self._pooled)]
        if pool:
            blocks.append(_joined(pool))
        return blocks[0] if len(blocks) == 1 else Blocks(tuple(blocks))

    def unpack(self, vector: Vector, *, work: bool = False) -> list[Array]:
        """Returns the variables, in their own dtypes or those of the `work`."""
        blocks = jax.tree.leaves(vector)
        sizes = [math.prod(piece.shape) for piece in itertools.compress(self._pieces, self._pooled)]
        pool = iter(_parted(blocks.pop(), sizes) if sizes else ())
        own = iter(blocks)
        pieces = (
            _sharded_like(next(pool).reshape(piece.shape), piece) if pooled else next(own)
            for piece, pooled in zip(self._pieces, self._pooled, strict=True)
        )
        values = [lax.complex(next(pieces), next(pieces)) if leaf.is_complex else next(pieces) for leaf in self.leaves]
        return [v.astype(leaf.work_dtype if work else leaf.dtype) for v, leaf in zip(values, self.leaves, strict=True)]

    def convert(self, vector: Vector, source: "Layout") -> Vector:
        """Takes a vector of the same variables that is flat where this layout is not, or the reverse."""
        return (
            vector
            if (self.flat, self.apart) == (source.flat, source.apart)
            else self.pack(source.unpack(vector, work=True))
        )

    def fill(self, entries: Sequence[Any], variables: Sequence[Array]) -> Vector:
        """A vector with a real entry for each variable. Both parts of a complex one get it."""
        real = [
            jnp.zeros_like(v.real, self.dtype) + jnp.asarray(e, self.dtype)
            for e, v in zip(entries, variables, strict=True)
        ]
        return self.pack(
            [lax.complex(r, r) if leaf.is_complex else r for r, leaf in zip(real, self.leaves, strict=True)]
        )

    def build(self, variables: Sequence[Any], fixed: Sequence[Any]) -> PyTree:
        """Returns x."""
        free, held = iter(zip(variables, self.leaves, strict=True)), iter(fixed)

        def whole(value: Any, leaf: Leaf) -> Any:
            return value if leaf.subset is None else leaf.subset.put(value, next(held))

        arrays = (whole(*next(free)) if flag else next(held) for flag in self.is_variable)
        x = self._tree([next(arrays) if leaf is None else leaf.value for leaf in self.skeleton.leaves])
        return x if self.graph is None else self.graph.merged(x)

    def build_variables(self, variables: Sequence[Any]) -> PyTree:
        """Returns a pytree like x that has None for the leaves that stay fixed, and 0 for such entries."""
        supply = (
            v if leaf.subset is None else leaf.subset.put(v) for v, leaf in zip(variables, self.leaves, strict=True)
        )
        return self._tree([next(supply) if flag else None for flag in self.mask])

    def _tree(self, leaves: list[Any]) -> PyTree:
        for place, first in self.ties:
            leaves[place] = leaves[first]
        return self.skeleton.treedef.unflatten(leaves)

    @cached_property
    def mask(self) -> list[bool]:
        """For each leaf of x, whether it is a variable."""
        flags = iter(self.is_variable)
        return [leaf is None and next(flags) for leaf in self.skeleton.leaves]

    @property
    def fixed_places(self) -> list[int]:
        """For each fixed array, its index among the leaves of x."""
        places = (place for place, leaf in enumerate(self.skeleton.leaves) if leaf is None)
        leaves = iter(self.leaves)
        return [place for place in places if not self.mask[place] or next(leaves).subset is not None]

    @property
    def outline(self) -> PyTree:
        """A pytree like x, of zeros."""
        return self.skeleton.treedef.unflatten([0] * len(self.mask))

    def pick(self, name: str, tree: PyTree) -> list[Array]:
        """Picks the leaves with variables from a pytree like x, which may have anything for what stays fixed."""
        treedef = self.skeleton.treedef
        try:
            return list(map(jnp.asarray, itertools.compress(treedef.flatten_up_to(tree), self.mask)))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the structure of x0, {treedef}: {error}") from None

    def variables_of(self, name: str, tree: PyTree) -> list[Array]:
        """The variables of a pytree like x."""
        return self.checked(name, self.pick(name, tree))

    def checked(self, name: str, picked: Sequence[Array]) -> list[Array]:
        for value, leaf in zip(picked, self.leaves, strict=True):
            if value.shape != leaf.whole_shape:
                raise ValueError(f"{name} has shape {value.shape} where x0 has shape {leaf.whole_shape}.")
        return [leaf.take(value) for value, leaf in zip(picked, self.leaves, strict=True)]

    def spread(self, name: str, option: PyTree) -> list[Any]:
        """For each variable, what a pytree like x, or a prefix of it, says about its leaf."""
        given = broadcast_prefix(name, option, self.outline)
        for place, first in self.ties:
            given[first] = given[place] if given[first] is None else given[first]
        return list(itertools.compress(given, self.mask))

    def entries(self, name: str, option: PyTree, absent: float) -> list[Any]:
        """Reads real numbers given as a pytree like x or a prefix of it: an entry that broadcasts to each variable."""
        return [read_entry(name, *both, absent) for both in zip(self.spread(name, option), self.leaves, strict=True)]


def read_entry(name: str, entry: Any, leaf: Leaf, absent: float, root: str = "x0") -> Any:
    if isinstance(entry, tuple | list):
        entry = [absent if item is None else item for item in entry]
        entry = np.asarray(entry, float) if is_flat_list(entry) and not is_traced(entry) else jnp.asarray(entry)
    entry = absent if entry is None else entry
    if not is_numeric(entry) or jnp.iscomplexobj(entry):
        raise TypeError(f"{name} must hold real numbers or None, not {entry!r}.")
    shape, whole = np.shape(entry), leaf.whole_shape
    if not broadcasts(shape, whole):
        raise ValueError(f"{name} has shape {shape} where {root} has shape {whole}.")
    if not shape or (shape == whole and leaf.subset is None):
        return entry
    return leaf.take((jnp if is_traced(entry) else np).broadcast_to(entry, whole))


def _joined(pieces: list[Array]) -> Array:
    if len(pieces) <= _FEW_LEAVES:
        return jnp.concatenate(pieces)
    return shared(lax.concatenate(list(map(shared, pieces)), 0))


def _parted(pool: Array, sizes: list[int]) -> Sequence[Array]:
    if len(sizes) <= _FEW_LEAVES or not isinstance(pool.size, int):
        return lax.split(pool, sizes)
    pool, starts = shared(pool), map(shared, np.cumsum([0, *sizes[:-1]], dtype=np.uint32))
    return [lax.dynamic_slice(pool, (start,), (size,)) for start, size in zip(starts, sizes, strict=True)]


def _sharded_like(piece: Array, leaf: Leaf) -> Array:
    return piece if leaf.sharding is None else jax.sharding.reshard(piece, leaf.sharding)


def _as_variable(value: Any) -> Array:
    if not is_array(value):
        value = np.asarray(value, complex if isinstance(value, complex) else float)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        value = value.astype(float)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    # `jnp.asarray` would compile a kernel for each shape of a NumPy array, and keep it.
    return jnp.asarray(value, dtype) if isinstance(value, Array) else jax.device_put(np.array(value, dtype))


def describe(x: PyTree, frozen: Any = None) -> tuple[Layout, list[Array], list[Any]]:
    """Returns the layout of x, its variables and its fixed arrays."""
    if is_flat_list(x):
        x = jnp.stack([_as_variable(item) for item in x])
    leaves, treedef = jax.tree.flatten(x)
    ties = tuple((place, first) for place, first in enumerate(first_places(x)) if place != first)
    statics: list[Static | None] = []
    is_variable, facts, variables, fixed = [], [], [], []
    for place, (leaf, free) in enumerate(zip(leaves, find_variables(x, frozen), strict=True)):
        if ties and place in dict(ties):
            statics.append(Static(None))
        elif free.any():
            whole, subset = _as_variable(leaf), None if free.all() else Subset.of(free)
            v = whole if subset is None else subset.take(whole)
            statics.append(None)
            is_variable.append(True)
            variables.append(v)
            facts.append(Leaf.like(jax.typeof(v), subset))
            fixed += [] if subset is None else [whole]
        elif is_array(leaf):
            statics.append(None)
            is_variable.append(False)
            fixed.append(leaf)
        else:
            statics.append(Static(leaf))
    skeleton = Skeleton(treedef, tuple(statics))
    layout = Layout(skeleton, tuple(is_variable), tuple(facts), ties=ties, graph=Graph.of(x) if ties else None)
    return layout, variables, fixed


def over_batch(fun: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """Maps over the leading axes that `vmap` has given to a result."""
    for _ in range(rank):
        fun = jax.vmap(fun)
    return fun
