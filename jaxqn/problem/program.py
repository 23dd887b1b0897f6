"""Turns a user's function into a program that takes all its arrays and numbers as arguments.

What the function closes over becomes an argument too. So it can be differentiated, batched and
sharded like any other, and a new function over new data is the same program, compiled once.
"""

import collections
import functools
import threading
import types
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from jaxqn.arrays import jaxprs
from jaxqn.arrays.vectors import PyTree
from jaxqn.problem.fingerprint import content, fingerprint
from jaxqn.problem.skeleton import Skeleton, is_array, is_numeric, is_traced, split

Caller = Callable[[Any, list[Array], Any], PyTree]
Memo = dict[Hashable, Any]

# A compiled solve holds about 10 MB. Those that were used last stay.
MOST_PROGRAMS, _MOST_COMPILED = 16, 16
_MOST_NUMBERS = 256  # in a long unrolled function, more inputs than this would slow the compiler


class _Recent:
    """A cache that drops what was used longest ago."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            entry = self._entries[key] = self._entries.pop(key, None) or make()
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
            return entry


def _evaluate(jaxpr: Any, inputs: Sequence[Array], params: Sequence[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs, *params)


@dataclass(frozen=True, eq=False)
class Program:
    """A traced function of `inputs`; `params` are all the other arrays that it needs."""

    jaxpr: Any
    output: Skeleton
    _compiled: _Recent = field(default_factory=lambda: _Recent(_MOST_COMPILED))

    @property
    def output_types(self) -> PyTree:
        return self.output.fill([var.aval for var in self.jaxpr.outvars])

    @property
    def has_effects(self) -> bool:
        return bool(self.jaxpr.effects)

    def __call__(self, inputs: Sequence[Array], params: Sequence[Array]) -> PyTree:
        return self.output.fill(_evaluate(self.jaxpr, inputs, params))

    @property
    def compiled(self) -> Any:
        """The program under jit. It returns the arrays of `output`."""
        return self._compiled.get(None, lambda: jax.jit(functools.partial(_evaluate, self.jaxpr)))

    def jit(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        """Returns `function(*statics, ...)` under jit, the same one each time."""
        return self._compiled.get((function, statics), lambda: jax.jit(functools.partial(function, *statics)))


@dataclass(frozen=True, eq=False)
class Untraced:
    """Stands in for a `Program` under `jax.disable_jit`: each call runs the user's Python."""

    function: Callable[[list[Array]], PyTree]
    output_types: PyTree
    has_effects = True

    def __call__(self, inputs: Sequence[Array], params: Sequence[Array]) -> PyTree:
        return self.function(list(inputs))

    def jit(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        return functools.partial(function, *statics)


_programs = _Recent(MOST_PROGRAMS)


def trace(
    call: Caller,
    fun: Any,
    inputs: Sequence[Any],
    extras: PyTree,
    *,
    differentiated: bool = False,
    memo: Memo | None = None,
) -> tuple[Program, list[Any]]:
    """Traces `call(fun, inputs, extras)` afresh. Returns the program and its params.

    If the same program was seen lately, that one is returned, with all that was compiled for it.
    `differentiated` says that the caller may take higher derivatives even if no param is traced.
    A `memo` spares the trace for a plain function whose arguments hold nothing mutable.
    """
    tree = fun, extras

    def attempt(is_dynamic: Callable[[Any], bool]) -> tuple[Program, list[Any]]:
        arrays, skeleton = split(tree, is_dynamic)
        signature = call, skeleton, *map(jax.typeof, (*inputs, *arrays))
        if memo is not None and signature in memo:
            program, captured = memo[signature]
            return program, [*arrays, *captured]

        def flat(inputs: list[Array], arrays: list[Array]) -> PyTree:
            rebuilt, extras = skeleton.fill(arrays)
            return call(rebuilt, inputs, extras)

        new, params = _make_program(flat, list(inputs), arrays)
        program = _programs.get(_key(new, len(inputs), skeleton, differentiated or is_traced(params)), lambda: new)
        if memo is not None and is_immutable(skeleton) and not is_traced(params):
            memo.clear()
            memo[signature] = program, params[len(arrays) :]
        return program, params

    # Python numbers in `extras` are traced, so that they may change even inside a loop, unless `fun` needs them.
    try:
        return attempt(is_numeric)
    except Exception:
        if all(is_array(leaf) or not is_numeric(leaf) for leaf in jax.tree.leaves(tree)):
            raise
    return attempt(is_array)


def trace_solves(fun: Callable[[list[Array]], PyTree], inputs: Sequence[Any]) -> tuple[Program, list[Any]]:
    """As `trace`, for a function that only calls compiled solves. Those are keyed already, so they stay closed."""
    new, params = _make_program(lambda inputs, _: fun(inputs), list(inputs), [], opens_calls=False)
    return _programs.get((fingerprint(new.jaxpr).structure, new.output, len(inputs)), lambda: new), params


def is_immutable(skeleton: Skeleton) -> bool:
    """Whether all that is not an array in a tree is a plain value or a plain function."""
    kinds = str | bytes | int | float | complex | frozenset | range | type | np.dtype | types.FunctionType
    return all(leaf is None or isinstance(leaf.value, kinds) for leaf in skeleton.leaves)


def _key(program: Program, inputs: int, origin: Skeleton, differentiated: bool) -> Hashable:
    found = fingerprint(program.jaxpr)
    key: tuple[Hashable, ...] = found.structure, program.output, inputs
    if found.has_rules:
        key += (_derivative_key(program, inputs),)
    # What a callback does, or a rule's own derivative, no trace shows. So it must be the same function.
    if found.has_callbacks or (found.has_rules and differentiated):
        key += (origin if is_immutable(origin) else object(),)
    return key


def _derivative_key(program: Program, inputs: int) -> Hashable:
    """What the custom derivatives in a program compute."""

    def first_output(inputs: list[Array], params: list[Array]) -> Array:
        return _evaluate(program.jaxpr, inputs, params)[0].real.sum()

    avals = [var.aval for var in program.jaxpr.invars]
    for derivative in (jax.grad(first_output), lambda x, p: jax.jvp(lambda x: first_output(x, p), (x,), (x,))):
        try:
            closed = jax.make_jaxpr(derivative)(avals[:inputs], avals[inputs:])
        except Exception:  # this mode does not exist; the solve says so if it needs it
            continue
        return fingerprint(closed.jaxpr).structure, tuple(map(content, closed.consts))
    return None


def _make_program(
    fun: Callable[..., PyTree], inputs: list[Any], arrays: list[Any], opens_calls: bool = True
) -> tuple[Program, list[Any]]:
    skeletons = []

    def arrays_only(*args: PyTree) -> list[Any]:
        arrays, skeleton = split(fun(*args))
        skeletons.append(skeleton)
        return arrays

    closed = jax.make_jaxpr(arrays_only)(inputs, arrays)
    # A jitted closure keeps its data and its numbers inside the call.
    eqns, outputs, values = jaxprs.flatten(
        closed, lambda eqn: opens_calls and (len(closed.eqns) == 1 or eqn.params["jaxpr"].consts)
    )
    numbers: dict[Var, Any] = {}

    def lifted(eqn: Any, position: int, atom: Any) -> Any:
        if isinstance(atom, Var) or len(numbers) >= _MOST_NUMBERS or not _is_data(eqn, position, atom):
            return atom
        numbers[var := Var(atom.aval)] = atom.val
        return var

    eqns = [eqn.replace(invars=[lifted(eqn, *both) for both in enumerate(eqn.invars)]) for eqn in eqns]
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.invars, *values, *numbers], outvars=outputs, eqns=eqns
    )
    return Program(jaxpr, skeletons[0]), [*arrays, *values.values(), *numbers.values()]


def _is_data(eqn: Any, position: int, literal: Any) -> bool:
    """Whether a number in a program may be another in the next. XLA needs to see a simple exponent."""
    if eqn.primitive.name == "pow" and position == 1:
        return bool(np.iscomplexobj(literal.val) or 2 * float(literal.val) % 1)
    return jnp.issubdtype(literal.aval.dtype, jnp.inexact) or eqn.primitive.name == "convert_element_type"


def untraced(call: Caller, fun: Any, inputs: Sequence[Array], extras: PyTree) -> Untraced | None:
    """Calls the function as it is. Returns None if JAX is transforming something that it depends on."""
    if is_traced((fun, inputs, extras, jnp.zeros(()))):
        return None
    arrays, skeleton = split(call(fun, list(inputs), extras))
    if is_traced(arrays):
        return None
    return Untraced(lambda inputs: call(fun, inputs, extras), skeleton.fill(list(map(jax.typeof, arrays))))
