"""Rearranges a function of long vectors so that its sums share their passes over memory.

An iteration alternates between passes over vectors and a little algebra on their sums. Left alone, XLA makes
a pass for each sum. Merging them takes a fifth off an iteration of L-BFGS with a million variables.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Var, jaxpr_as_fun

from jaxqn.arrays import jaxprs, reductions
from jaxqn.arrays.vectors import PyTree


def directly(fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """What stands in for `in_stages` where that does not pay."""
    return fun(*args)


def in_stages(fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Returns `fun(*args)`. Each sum waits until nothing else can be done, and those of one shape then go together."""
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
    if closed.effects:  # a user's part prints or calls back, so the order must stay
        return fun(*args)
    flat = jaxprs.flatten(closed, lambda eqn: True)
    values = {**flat.consts, **dict(zip(closed.jaxpr.invars, jax.tree.leaves(args), strict=True))}

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [values[atom] if isinstance(atom, Var) else atom.val for atom in atoms]

    for others, sums in _stages(jaxprs.needed(flat.eqns, flat.outputs)):
        for eqn in others:
            values.update(zip(eqn.outvars, _run(closed.jaxpr, eqn, read(eqn.invars)), strict=True))
        for group in sums.values():
            results = reductions.together([eqn.primitive.name for eqn in group], read([eqn.invars[0] for eqn in group]))
            values.update(zip((eqn.outvars[0] for eqn in group), results, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), read(flat.outputs))


def _run(whole: Any, eqn: Any, operands: list[Any]) -> list[Any]:
    if eqn.primitive.name == "cond" and not any(var.aval.shape for var in (*eqn.invars, *eqn.outvars)):
        # A branch among scalars takes a kernel for each operand, and saves less than one.
        results = (jaxpr_as_fun(branch)(*operands[1:]) for branch in eqn.params["branches"])
        return [lax.select_n(operands[0], *cases) for cases in zip(*results, strict=True)]
    return jaxprs.evaluate(whole, eqn, operands)


def _stages(eqns: list[Any]) -> list[tuple[list[Any], dict[Any, list[Any]]]]:
    """For each stage, its other operations and then its sums by shape."""
    stages: dict[int, tuple[list[Any], dict[Any, list[Any]]]] = collections.defaultdict(lambda: ([], {}))
    ready_in: dict[Any, int] = {}
    for eqn in eqns:
        number = max((ready_in.get(var, 0) for var in jaxprs.variables(eqn.invars)), default=0)
        others, sums = stages[number]
        is_sum = reductions.can_merge(eqn)
        (sums.setdefault(eqn.invars[0].aval.shape, []) if is_sum else others).append(eqn)
        ready_in.update(dict.fromkeys(eqn.outvars, number + is_sum))
    return [stages[number] for number in sorted(stages)]
