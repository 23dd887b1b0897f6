"""Rearranges a function of long vectors so that its sums share their passes over memory.

An iteration alternates between passes over vectors and a little algebra on their sums. Left alone, XLA makes
a pass for each sum. Merging them takes a fifth off an iteration of L-BFGS with a million variables.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Var, jaxpr_as_fun

from jaxqn.arrays import jaxprs, reductions
from jaxqn.arrays.kernels import on_one_device
from jaxqn.arrays.manual_axes import varying_axes
from jaxqn.arrays.vectors import PyTree

_LONG = 4096  # entries. Shorter vectors stay in the cache, where another pass costs little.


def in_stages(fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Returns `fun(*args)`. Each sum waits until nothing else can be done, and those of one shape then go together."""
    is_long = any(isinstance(leaf.size, int) and leaf.size >= _LONG for leaf in jax.tree.leaves(args))
    if not is_long or not on_one_device() or varying_axes(args) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return fun(*args)
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
    if closed.effects:  # a user's part prints or calls back, so the order must stay
        return fun(*args)
    flat = jaxprs.flatten(closed, lambda eqn: True)
    values = {**flat.consts, **dict(zip(closed.jaxpr.invars, jax.tree.leaves(args), strict=True))}

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [values[atom] if isinstance(atom, Var) else atom.val for atom in atoms]

    for others, sums in _stages(jaxprs.needed(flat.eqns, flat.outputs)):
        made = [var for eqn in others for var in eqn.outvars]
        stage, inputs = jaxprs.excerpt(closed, others, made)
        values.update(zip(made, jaxpr_as_fun(stage)(*read(inputs)), strict=True))
        for group in sums.values():
            results = reductions.together([eqn.primitive.name for eqn in group], read([eqn.invars[0] for eqn in group]))
            values.update(zip((eqn.outvars[0] for eqn in group), results, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), read(flat.outputs))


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
