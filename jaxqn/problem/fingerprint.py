"""A key that is equal for two jaxprs only if they compute the same, and so do all their derivatives.

No trace shows what a Python function inside a jaxpr will do, be it a callback or a custom derivative. So it is
compared as the object that it is. A custom rule is a new object at each trace, unless `jit` has kept that trace.
"""

import hashlib
import inspect
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.scipy.special
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxqn.arrays import jaxprs
from jaxqn.problem.skeleton import Static, is_array, is_traced

_calls: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _source(function: Any) -> str | None:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code and f"{code.co_filename}:{code.co_firstlineno}"


# These rules, such as that of `relu`, never change. So the function that has one stands for it.
_WITH_FIXED_RULES = {
    _source(function)
    for module in (jax.nn, jax.scipy.special)
    for function in vars(module).values()
    if isinstance(function, jax.custom_jvp)
}


def fingerprint(jaxpr: Any) -> Hashable:
    return _Reader().jaxpr(jaxpr)


@jax.tree_util.register_static
class _Token:
    """Equal only to itself."""


_new_token = jax.jit(lambda: _Token())


def configuration() -> Hashable:
    """The same for as long as `jit` would keep a trace: it stands for all settings that key `jit`."""
    return _new_token.eval_shape()


def _content(value: Any) -> Hashable:
    """The key of a constant."""
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return Static(value)
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):  # type: ignore[attr-defined]
        with jax.ensure_compile_time_eval():
            return value.dtype, _content(jax.random.key_data(value))
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _is_function(param: Any) -> bool:
    if isinstance(param, jax.sharding.Mesh):
        return False
    return (callable(param) and not isinstance(param, type)) or hasattr(param, "call_wrapped")


def _fixed_rule(eqn: Any) -> str | None:
    if eqn.primitive.name != "custom_jvp_call":
        return None
    body = eqn.params["call_jaxpr"].jaxpr
    source = (body.debug_info.func_src_info or "").partition(" at ")[2]
    # A rule that someone put around such a function has its name too.
    return source if source in _WITH_FIXED_RULES and eqn.primitive.name not in jaxprs.primitives(body) else None


def _called(closed: Any) -> Hashable:
    """The key of a jitted function. One that holds functions is its own key, since those might keep it alive."""
    if closed not in _calls:
        reader = _Reader()
        key = reader.param(closed)
        if reader.saw_arrays and not reader.saw_functions:  # they may change before the next call
            return key
        _calls[closed] = None if reader.saw_functions else key
    return _calls[closed] or Static(closed)


class _Reader:
    def __init__(self) -> None:
        self.saw_functions = self.saw_arrays = False

    def jaxpr(self, jaxpr: Any) -> Hashable:
        numbers: dict[Var, int] = {}

        def define(variables: Any) -> Hashable:
            numbers.update({var: len(numbers) + i for i, var in enumerate(variables)})
            return tuple(var.aval for var in variables)

        def read(atoms: Any) -> Hashable:
            return tuple(numbers[a] if isinstance(a, Var) else (a.aval, _content(a.val)) for a in atoms)

        inputs = define([*jaxpr.constvars, *jaxpr.invars])
        body = tuple((e.primitive, e.ctx, read(e.invars), *self._params(e), define(e.outvars)) for e in jaxpr.eqns)
        return inputs, body, read(jaxpr.outvars)

    def _params(self, eqn: Any) -> Iterator[Hashable]:
        rule = _fixed_rule(eqn)
        for name, param in eqn.params.items():
            if (eqn.primitive.name, name) == ("jit", "jaxpr"):
                yield _called(param)
                self.saw_arrays |= param not in _calls
            else:
                yield name, rule if rule and _is_function(param) else self.param(param)

    def param(self, param: Any) -> Hashable:
        if isinstance(param, Jaxpr | ClosedJaxpr):
            consts = getattr(param, "consts", ())
            self.saw_arrays |= not all(isinstance(const, Array) for const in consts)
            return self.jaxpr(getattr(param, "jaxpr", param)), tuple(map(_content, consts))
        if isinstance(param, tuple | list):
            return type(param), *map(self.param, param)
        self.saw_functions |= _is_function(param)
        return _content(param) if is_array(param) else Static(param)
