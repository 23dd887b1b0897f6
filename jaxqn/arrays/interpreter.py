"""Runs a traced program whose callbacks are made from Python, in the caller's thread. All between them is compiled.

So a function that JAX cannot trace may raise, be interrupted or call JAX itself, and the program is the same for all.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Var, jaxpr_as_fun

from jaxqn.arrays import jaxprs
from jaxqn.arrays.vectors import PyTree

Answer = Callable[..., Sequence[Any]]  # stands in for every `jax.pure_callback`
_Part = Callable[..., Sequence[Any]]  # of the answer and the arrays


def interpreted(function: Callable[..., PyTree], *like: PyTree) -> Callable[..., PyTree]:
    """Returns a function of an `Answer` and such arguments."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    whole, treedef = _program(closed), jax.tree.structure(shapes)
    return lambda answer, *args: treedef.unflatten(whole(answer, *jax.tree.leaves(args)))


def _calls_back(jaxpr: Any, eqn: Any) -> bool:
    return "pure_callback" in jaxprs.primitives(jaxpr.replace(eqns=[eqn]), hidden=True)


def _program(closed: Any) -> _Part:
    flat, parts = jaxprs.flatten(closed, functools.partial(_calls_back, closed.jaxpr)), []
    eqns = jaxprs.needed(flat.eqns, flat.outputs)
    last_use = {var: place for place, eqn in enumerate(eqns) for var in jaxprs.variables(eqn.invars)}
    last_use |= dict.fromkeys(jaxprs.variables(flat.outputs), len(eqns))
    for calls_back, group in itertools.groupby(enumerate(eqns), lambda both: _calls_back(closed.jaxpr, both[1])):
        places, own = zip(*group, strict=True)
        if calls_back:
            parts += [(_operation(eqn), eqn.invars, eqn.outvars) for eqn in own]
            continue
        made = dict.fromkeys(var for eqn in own for var in eqn.outvars)
        inputs = list(dict.fromkeys(var for eqn in own for var in jaxprs.variables(eqn.invars) if var not in made))
        outputs = [var for var in made if last_use.get(var, -1) > places[-1]]
        compiled = jax.jit(jaxpr_as_fun(jaxprs.excerpt(closed, own, inputs, outputs)))
        parts.append((lambda _, *args, compiled=compiled: compiled(*args), inputs, outputs))

    def run(answer: Answer, *args: Any) -> list[Any]:
        values = flat.consts | dict(zip(closed.jaxpr.invars, args, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [values[atom] if isinstance(atom, Var) else jaxprs.as_array(atom) for atom in atoms]

        for part, inputs, outputs in parts:
            values.update(zip(outputs, part(answer, *read(inputs)), strict=True))
        return read(flat.outputs)

    return run


def _operation(eqn: Any) -> _Part:
    name, params = eqn.primitive.name, eqn.params
    if name == "pure_callback":
        return lambda answer, *args: answer(*args)
    if name != "while":
        return _program(params["call_jaxpr"])  # of a custom derivative
    goes_on, body = _program(params["cond_jaxpr"]), _program(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(answer: Answer, *args: Any) -> Sequence[Any]:
        carry: Sequence[Any] = args[second:]
        while goes_on(answer, *args[:first], *carry)[0]:
            carry = body(answer, *args[first:second], *carry)
        return carry

    return loop
