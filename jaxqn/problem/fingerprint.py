"""A key that is equal for two jaxprs only if they compute the same."""

import hashlib
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxqn.problem.skeleton import Static, is_array, is_traced

_RULE_HOLDERS = ("custom_jvp_call", "custom_vjp_call")
_BY_CONTENT_UP_TO = 10_000
_calls: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Fingerprint(NamedTuple):
    """A jaxpr may hold Python functions, which are new at each trace and cannot be compared."""

    structure: Hashable  # all but those functions
    has_rules: bool  # custom derivatives
    has_callbacks: bool  # any other function


def fingerprint(jaxpr: Any) -> Fingerprint:
    reader = _Reader()
    return Fingerprint(reader.jaxpr(jaxpr), reader.has_rules, reader.has_callbacks)


def content(value: Any) -> Hashable:
    """The key of a constant."""
    if is_traced(value) or (isinstance(value, Array) and value.size > _BY_CONTENT_UP_TO):
        return Static(value)  # it cannot change
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError):  # a random key, or an array on other hosts
        return Static(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _is_function(param: Any) -> bool:
    if isinstance(param, jax.sharding.Mesh):
        return False
    return (callable(param) and not isinstance(param, type)) or hasattr(param, "call_wrapped")


def _called(closed: Any) -> Hashable:
    """The key of a jitted function. JAX keeps its trace, so the functions in it are the same when that is."""
    if closed not in _calls:
        reader = _Reader()
        key = reader.param(closed, False)
        _calls[closed] = None if reader.has_rules or reader.has_callbacks else key
    return _calls[closed] or Static(closed)


class _Reader:
    def __init__(self) -> None:
        self.has_rules = self.has_callbacks = False

    def jaxpr(self, jaxpr: Any) -> Hashable:
        numbers: dict[Var, int] = {}

        def define(variables: Any) -> Hashable:
            numbers.update({var: len(numbers) + i for i, var in enumerate(variables)})
            return tuple(var.aval for var in variables)

        def read(atoms: Any) -> Hashable:
            return tuple(numbers[a] if isinstance(a, Var) else (a.aval, content(a.val)) for a in atoms)

        inputs = define([*jaxpr.constvars, *jaxpr.invars])
        body = tuple((e.primitive, read(e.invars), tuple(self._params(e)), define(e.outvars)) for e in jaxpr.eqns)
        return inputs, body, read(jaxpr.outvars)

    def _params(self, eqn: Any) -> Iterator[Hashable]:
        kind = eqn.primitive.name
        for name, param in eqn.params.items():
            yield name, _called(param) if (kind, name) == ("jit", "jaxpr") else self.param(param, kind in _RULE_HOLDERS)

    def param(self, param: Any, of_rule: bool) -> Hashable:
        if isinstance(param, Jaxpr | ClosedJaxpr):
            return self.jaxpr(getattr(param, "jaxpr", param)), tuple(map(content, getattr(param, "consts", ())))
        if isinstance(param, tuple | list):
            return type(param), *(self.param(item, of_rule) for item in param)
        if _is_function(param):
            self.has_rules |= of_rule
            self.has_callbacks |= not of_rule
            return None
        return content(param) if is_array(param) else Static(param)
