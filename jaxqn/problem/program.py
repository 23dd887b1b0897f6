"""Turns a user's function into a program that takes all its arrays and numbers as arguments.

What the function closes over becomes an argument too. So it can be differentiated, batched and
sharded like any other, and a new function over new data is the same program, compiled once.
"""

import functools
import types
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from jaxqn.arrays import jaxprs
from jaxqn.arrays.vectors import PyTree
from jaxqn.problem.cache import Compiled, Recent
from jaxqn.problem.fingerprint import configuration, fingerprint
from jaxqn.problem.skeleton import Skeleton, is_array, is_numeric, is_traced, split

Caller = Callable[[Any, list[Array], Any], PyTree]
Memo = dict[Hashable, Any]

_MOST_NUMBERS = 256  # in a long unrolled function, more inputs than this would slow the compiler


def _evaluate(jaxpr: Any, inputs: Sequence[Array], params: Sequence[Array]) -> list[Array]:
    outputs = jax.core.eval_jaxpr(jaxpr, [], *inputs, *params)
    return [out if isinstance(out, Array) else jnp.asarray(out) for out in outputs]  # a constant is a plain number


@dataclass(frozen=True, eq=False)
class Program:
    """A traced function of `inputs`; `params` are all the other arrays that it needs."""

    jaxpr: Any
    output: Skeleton
    jitted: Compiled = field(default_factory=Compiled)

    @property
    def output_types(self) -> PyTree:
        return self.output.fill([var.aval for var in self.jaxpr.outvars])

    @property
    def has_effects(self) -> bool:
        return bool(self.jaxpr.effects)

    def __call__(self, inputs: Sequence[Array], params: Sequence[Array]) -> PyTree:
        return self.output.fill(_evaluate(self.jaxpr, inputs, params))

    @functools.cached_property
    def silent(self) -> "Program":
        return Program(jaxprs.silenced(self.jaxpr), self.output, self.jitted) if self.has_effects else self

    @property
    def compiled(self) -> Any:
        """The program under jit. It returns the arrays of `output`."""
        return self.jit(_evaluate, self.jaxpr)

    def jit(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        return self.jitted.jit(function, *statics)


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


_programs = Recent(lambda program: program.jitted.free())


def _shared(new: Program, inputs: int, kept: Callable[[Any], Any] = jaxprs.detached) -> Program:
    """The same program, if it was seen lately, with all that was compiled for it.

    It will serve later functions, so the jaxpr that is `kept` must not hold the arrays of this one.
    """
    key = fingerprint(new.jaxpr), new.output, inputs, configuration()
    return _programs.get(key, lambda: Program(kept(new.jaxpr), new.output))


def trace(
    call: Caller,
    fun: Any,
    inputs: Sequence[Any],
    extras: PyTree,
    *,
    memo: Memo | None = None,
) -> tuple[Program, list[Any]]:
    """Traces `call(fun, inputs, extras)` afresh. Returns the program and its params.

    A `memo` spares the trace for a plain function whose arguments hold nothing mutable.
    """
    tree = fun, extras
    _refuse_references(jax.tree.leaves(tree))

    def attempt(is_dynamic: Callable[[Any], bool]) -> tuple[Program, list[Any]]:
        arrays, skeleton = split(tree, is_dynamic)
        signature = call, skeleton, configuration(), *map(jax.typeof, (*inputs, *arrays))
        # A program that has left the cache must enter it again, or nothing would free it.
        if memo is not None and signature in memo and not memo[signature][0].jitted.is_empty:
            program, captured = memo[signature]
            return program, [*arrays, *captured]

        def flat(inputs: list[Array], arrays: list[Array]) -> PyTree:
            rebuilt, extras = skeleton.fill(arrays)
            return call(rebuilt, inputs, extras)

        new, params = _make_program(flat, list(inputs), arrays)
        program = _shared(new, len(inputs))
        if memo is not None and _is_immutable(skeleton) and not is_traced(params):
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
    return _shared(new, len(inputs), kept=lambda jaxpr: jaxpr), params


def _is_immutable(skeleton: Skeleton) -> bool:
    """Whether all that is not an array in a tree is a plain value or a plain function."""
    kinds = str | bytes | int | float | complex | frozenset | range | type | np.dtype | types.FunctionType
    return all(leaf is None or isinstance(leaf.value, kinds) for leaf in skeleton.leaves)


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
    def opens(eqn: Any) -> bool:
        is_whole = len(closed.eqns) == 1 and not eqn.params["name"].startswith(jaxprs.MARK)
        return opens_calls and (is_whole or bool(eqn.params["jaxpr"].consts))

    eqns, outputs, values = jaxprs.flatten(closed, opens)
    _refuse_references(values.values())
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


def _refuse_references(values: Iterable[Any]) -> None:
    if any(isinstance(value, jax.Ref) for value in values):
        raise TypeError(
            "fun uses a jax.Ref from outside, but a solve needs a function that cannot change while it runs. "
            "Read the value with ref[...] before the solve, and use that."
        )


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
