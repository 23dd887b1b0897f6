"""Turns a user's function into a program that takes all its arrays as arguments.

Arrays that the function closes over become arguments too, so that they can be
differentiated, batched and sharded like any other.
"""

import functools
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn.arrays.vectors import PyTree


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or type(leaf) in (int, float, complex)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Static:
    """Makes any value a cache key: by equality if it is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = type(value), value
        except TypeError:
            self._key = type(value), id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@jax.tree_util.register_static
@dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. It has no leaves, so it passes through jit."""

    treedef: Any
    leaves: tuple[Static | None, ...]

    def fill(self, arrays: Sequence[Any]) -> PyTree:
        supply = iter(arrays)
        return self.treedef.unflatten(next(supply) if leaf is None else leaf.value for leaf in self.leaves)


def split(tree: PyTree, is_dynamic: Callable[[Any], bool] = is_array) -> tuple[list[Any], Skeleton]:
    leaves, treedef = jax.tree.flatten(tree)
    statics = tuple(None if is_dynamic(leaf) else Static(leaf) for leaf in leaves)
    return [leaf for leaf in leaves if is_dynamic(leaf)], Skeleton(treedef, statics)


@dataclass(frozen=True, eq=False)
class Program:
    """A traced function of `inputs`; `params` are all the other arrays that it needs."""

    jaxpr: Any
    closed_count: int
    output: Skeleton
    _compiled: dict[Hashable, Any] = field(default_factory=dict)  # lives only as long as the program

    def __call__(self, inputs: Sequence[Array], params: Sequence[Array]) -> PyTree:
        closed, given = params[: self.closed_count], params[self.closed_count :]
        return self.output.fill(jax.core.eval_jaxpr(self.jaxpr, closed, *inputs, *given))

    def jit(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        """Returns `function(*statics, ...)` under jit, the same one each time."""
        key = function, statics
        if key not in self._compiled:
            self._compiled[key] = jax.jit(functools.partial(function, *statics))
        return self._compiled[key]


Caller = Callable[[Any, list[Array], Any], PyTree]
_CACHE_SIZE = 64
_by_function: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()
_by_value: dict[Hashable, Any] = {}


def trace(call: Caller, fun: Any, inputs: Sequence[Any], extras: PyTree) -> tuple[Program, list[Any]]:
    """Traces `call(fun, inputs, extras)`, once for each kind of arguments, like `jax.jit`.

    Python numbers in `extras` are traced, so that new values need no new program, unless
    `fun` needs them concrete. Returns the program and its params.
    """
    # Keying weakly on a plain function frees its closure and its programs along with it.
    plain = isinstance(fun, types.FunctionType)
    cache = _by_function.setdefault(fun, {}) if plain else _by_value
    tree = None if plain else fun, extras
    context = call, jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    has_numbers = any(is_numeric(leaf) and not is_array(leaf) for leaf in jax.tree.leaves(tree))

    def attempt(is_dynamic: Callable[[Any], bool], may_fail: bool) -> tuple[Program, list[Any]] | None:
        arrays, skeleton = split(tree, is_dynamic)
        key = context, jax.sharding.get_abstract_mesh(), skeleton, tuple(map(jax.typeof, (*inputs, *arrays)))

        def flat(inputs: list[Array], arrays: list[Array]) -> PyTree:
            rebuilt, extras = skeleton.fill(arrays)
            return call(fun if plain else rebuilt, inputs, extras)

        if key in cache:
            entry = cache.pop(key)
        else:
            try:
                entry = _make_program(flat, list(inputs), arrays)
            except Exception:
                if not may_fail:
                    raise
                entry = None
        if not is_traced(entry):  # a tracer in a closure is valid only now
            cache[key] = entry
            if len(cache) > _CACHE_SIZE:
                del cache[next(iter(cache))]
        return entry and (entry[0], [*entry[1], *arrays])

    traced = (has_numbers and attempt(is_numeric, may_fail=True)) or attempt(is_array, may_fail=False)
    assert traced
    return traced


def _make_program(fun: Callable[..., PyTree], inputs: list[Any], arrays: list[Any]) -> tuple[Program, list[Any]]:
    skeletons = []

    def arrays_only(*args: PyTree) -> list[Any]:
        arrays, skeleton = split(fun(*args))
        skeletons.append(skeleton)
        return arrays

    closed = jax.make_jaxpr(arrays_only)(inputs, arrays)
    consts = list(closed.consts)
    if not is_traced(consts):
        return Program(closed.jaxpr, len(consts), skeletons[0]), consts

    # Newer JAX keeps constants inside the jaxpr, where a tracer would outlive its trace.
    def with_consts(inputs: list[Array], consts: list[Array], arrays: list[Array]) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *inputs, *arrays)

    return Program(jax.make_jaxpr(with_consts)(inputs, consts, arrays).jaxpr, 0, skeletons[0]), consts
