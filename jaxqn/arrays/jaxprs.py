"""Reads and rewrites traced programs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Var, jaxprs_in_params


class Flat(NamedTuple):
    """The operations of a jaxpr, with some of the calls in it replaced by their bodies."""

    eqns: list[Any]
    outputs: list[Any]
    consts: dict[Var, Any]


def is_plain_call(eqn: Any) -> bool:
    """Whether an operation is a `jit` that asks for nothing but its result."""
    if eqn.primitive.name != "jit" or eqn.effects:
        return False
    shardings = *eqn.params["in_shardings"], *eqn.params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def flatten(closed: Any, opens: Callable[[Any], bool]) -> Flat:
    """Inlines the plain calls that `opens` picks. The inputs stay those of `closed`."""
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
            if is_plain_call(eqn) and opens(eqn):
                names.update(zip(eqn.outvars, walk(eqn.params["jaxpr"], read(eqn.invars), True), strict=True))
            else:
                eqns.append(eqn.replace(invars=read(eqn.invars), outvars=list(map(define, eqn.outvars))))
        return read(jaxpr.outvars)

    return Flat(eqns, walk(closed, closed.jaxpr.invars, False), consts)


def variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def needed(eqns: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """Drops the operations that no output depends on."""
    wanted, kept = set(variables(outputs)), []
    for eqn in reversed(eqns):
        if wanted.intersection(eqn.outvars):
            wanted.update(variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def primitives(jaxpr: Any, hidden: bool = False) -> set[str]:
    """The names of all operations, at any depth. What a custom derivative hides counts only with `hidden`."""
    names = {eqn.primitive.name for eqn in jaxpr.eqns}
    opened = (eqn for eqn in jaxpr.eqns if hidden or not eqn.primitive.name.startswith("custom_"))
    return names.union(*(primitives(inner, hidden) for eqn in opened for inner in jaxprs_in_params(eqn.params)))


def live(jaxpr: Any) -> Any:
    """Without the equations that no output depends on, such as those that only feed a callback."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            kept.append(eqn)
    return jaxpr.replace(eqns=kept[::-1])
