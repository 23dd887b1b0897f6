"""Reads and rewrites traced programs."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun, jaxprs_in_params

MARK = "_jaxqn_"  # begins the name of a call that must stay one


class Flat(NamedTuple):
    """The operations of a jaxpr, with some of the calls in it replaced by their bodies."""

    eqns: list[Any]
    outputs: list[Any]
    consts: dict[Var, Any]


def is_plain_call(eqn: Any) -> bool:
    """Whether an operation is a `jit` that asks for no sharding."""
    if eqn.primitive.name != "jit":
        return False
    shardings = *eqn.params["in_shardings"], *eqn.params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def flatten(closed: Any, opens: Callable[[Any], bool], *, effects: bool = False) -> Flat:
    """Inlines the plain calls that `opens` picks, if need be those with `effects`. The inputs stay the same."""
    eqns = []
    consts: dict[Var, Any] = {}

    def walk(closed: Any, arguments: Sequence[Any], rename: bool) -> list[Any]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [names[atom] if isinstance(atom, Var) else atom for atom in atoms]

        def define(var: Var) -> Var:
            names[var] = type(var)(var.aval) if rename else var  # a body may be inlined many times
            return names[var]

        consts.update(zip(map(define, jaxpr.constvars), closed.consts, strict=True))
        for eqn in jaxpr.eqns:
            if is_plain_call(eqn) and (effects or not eqn.effects) and opens(eqn):
                names.update(zip(eqn.outvars, walk(eqn.params["jaxpr"], read(eqn.invars), True), strict=True))
            else:
                eqns.append(eqn.replace(invars=read(eqn.invars), outvars=list(map(define, eqn.outvars))))
        return read(jaxpr.outvars)

    return Flat(eqns, walk(closed, closed.jaxpr.invars, False), consts)


def variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def needed(eqns: Sequence[Any], outputs: Sequence[Any], *, effects: bool = True) -> list[Any]:
    """Drops the operations that no output depends on, unless they have `effects`."""
    wanted, kept = set(variables(outputs)), []
    for eqn in reversed(eqns):
        if (effects and eqn.effects) or wanted.intersection(eqn.outvars):
            wanted.update(variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def primitives(jaxpr: Any, hidden: bool = False) -> set[str]:
    """The names of all operations, at any depth. What a custom derivative hides counts only with `hidden`."""
    names = {eqn.primitive.name for eqn in jaxpr.eqns}
    opened = (eqn for eqn in jaxpr.eqns if hidden or not eqn.primitive.name.startswith("custom_"))
    return names.union(*(primitives(inner, hidden) for eqn in opened for inner in jaxprs_in_params(eqn.params)))


def has_reverse_rule(names: Iterable[str]) -> bool:
    """Whether one of these operations has a rule for reverse mode, and so no forward mode."""
    return any(name.startswith("custom_vjp") for name in names)


def excerpt(whole: Any, eqns: Sequence[Any], outputs: Sequence[Any]) -> tuple[Any, list[Var]]:
    """Some operations of the jaxpr `whole`, as a closed one of their own. Also returns what they read."""
    jaxpr, made = getattr(whole, "jaxpr", whole), {var for eqn in eqns for var in eqn.outvars}
    inputs = list(dict.fromkeys(var for eqn in eqns for var in variables(eqn.invars) if var not in made))
    own = jaxpr.replace(
        constvars=[], invars=inputs, outvars=outputs, eqns=list(eqns), debug_info=jaxpr.debug_info.with_unknown_names(),
        effects=set().union(*(eqn.effects for eqn in eqns)),
    )  # fmt: skip
    return ClosedJaxpr(own, []), inputs


def silenced(jaxpr: Any) -> Any:
    """Without its prints and other effects, as far as no result needs them."""
    flat = flatten(ClosedJaxpr(jaxpr, []), lambda eqn: eqn.effects and not eqn.params["jaxpr"].consts, effects=True)
    eqns = needed(flat.eqns, flat.outputs, effects=False)
    return jaxpr.replace(eqns=eqns, outvars=flat.outputs, effects=set().union(*(eqn.effects for eqn in eqns)))


def evaluate(whole: Any, eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """Runs one operation of the jaxpr `whole`."""
    alone = eqn.replace(invars=[Var(atom.aval) for atom in eqn.invars])
    return jaxpr_as_fun(excerpt(whole, [alone], eqn.outvars)[0])(*operands)


def as_array(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def detached(jaxpr: Any) -> Any:
    """The same program with its own copy of each array that it holds, at any depth. What holds none is not rebuilt."""
    rebuilt: dict[int, Any] = {}

    def each(items: Any) -> Any:
        new = list(map(own, items))
        if all(a is b for a, b in zip(new, items, strict=True)):
            return items
        return type(items)(*new) if hasattr(items, "_fields") else type(items)(new)

    def of_eqn(eqn: Any) -> Any:
        invars, params = each(eqn.invars), each(values := list(eqn.params.values()))
        if invars is eqn.invars and params is values:
            return eqn
        return eqn.replace(invars=invars, params=dict(zip(eqn.params, params, strict=True)))

    def of_jaxpr(old: Any) -> Any:
        inner, consts = getattr(old, "jaxpr", old), getattr(old, "consts", ())
        eqns, outvars = list(map(of_eqn, inner.eqns)), each(inner.outvars)
        if not consts and outvars is inner.outvars and all(a is b for a, b in zip(eqns, inner.eqns, strict=True)):
            return old
        new = inner.replace(eqns=eqns, outvars=outvars, debug_info=inner.debug_info)
        return old.replace(jaxpr=new, consts=list(map(_copied, consts))) if isinstance(old, ClosedJaxpr) else new

    def own(part: Any) -> Any:
        if isinstance(part, Jaxpr | ClosedJaxpr):
            if id(part) not in rebuilt:
                rebuilt[id(part)] = of_jaxpr(part)
            return rebuilt[id(part)]
        if isinstance(part, Literal):
            return part if isinstance(part.val, int | float | complex) else Literal(_copied(part.val), part.aval)
        return each(part) if isinstance(part, tuple | list) else part

    return own(jaxpr)


def _copied(array: Any) -> Any:
    """On the host, if NumPy can hold its type."""
    aval = jax.typeof(array)
    is_plain = isinstance(aval.dtype, np.dtype) and aval.dtype == jax.dtypes.canonicalize_dtype(aval.dtype)
    if aval.weak_type or not aval.sharding.mesh.empty or not is_plain:
        with jax.ensure_compile_time_eval():
            return copy.deepcopy(array)
    return np.array(array)
