"""Gathers the small operations that lie between a function's large ones into a few kernels.

Solving a large problem, an iteration alternates between passes over long vectors and a little
algebra on their sums. Left alone, each value of that algebra is compiled and launched by itself.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Var

from jaxqn.arrays import kernels
from jaxqn.arrays.vectors import PyTree

# A kernel of fewer operations than this saves nothing.
_LEAST_PER_KERNEL = 4
# Kernels compile in parallel. One that also held the passes over vectors would take 25 to 70% longer in all.
_LONGEST_AXIS = 32


def in_stages(fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Returns `fun(*args)`. As for `kernels.hinted`, this must not be batched or differentiated."""
    if not kernels.HINTS_ARE_ON:
        return fun(*args)
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
    jaxpr = closed.jaxpr
    if jaxpr.effects:  # a user's part prints or calls back, so the order must stay
        return fun(*args)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *jax.tree.leaves(args)], strict=True))

    def run(eqns: list[Any], outputs: Sequence[Any], small: bool) -> list[Any]:
        made = {var for eqn in eqns for var in eqn.outvars}
        inputs = [var for var in dict.fromkeys([*_read_by(eqns), *_variables(outputs)]) if var not in made]
        part = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)
        call = functools.partial(jax.core.eval_jaxpr, part, [])
        worthwhile = small and inputs and len(eqns) >= _LEAST_PER_KERNEL
        return (kernels.hinted(call) if worthwhile else call)(*(values[var] for var in inputs))

    stages = _stages(_needed(jaxpr.eqns, jaxpr.outvars))
    for number, eqns in enumerate(stages):
        wanted = {*_variables(jaxpr.outvars), *(var for later in stages[number + 1 :] for var in _read_by(later))}
        outputs = [var for eqn in eqns for var in eqn.outvars if var in wanted]
        values.update(zip(outputs, run(eqns, outputs, small=number % 2 == 1), strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), run([], jaxpr.outvars, small=False))


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _read_by(eqns: Sequence[Any]) -> list[Var]:
    return [var for eqn in eqns for var in _variables(eqn.invars)]


def _needed(eqns: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """Drops unused operations. XLA could not, once they feed a kernel."""
    wanted, kept = set(_variables(outputs)), []
    for eqn in reversed(eqns):
        if wanted.intersection(eqn.outvars):
            wanted.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _stages(eqns: list[Any]) -> list[list[Any]]:
    """Puts each operation into the first stage that has its inputs. Odd stages hold the small ones."""
    if all(map(kernels.fits_kernel, eqns)):
        return [[], eqns]
    stages: dict[int, list[Any]] = collections.defaultdict(list)
    made_in: dict[Var, int] = {}
    for eqn in eqns:
        number = max((made_in.get(var, 0) for var in _variables(eqn.invars)), default=0)
        number += number % 2 != kernels.fits_kernel(eqn, _LONGEST_AXIS)
        stages[number].append(eqn)
        made_in.update(dict.fromkeys(eqn.outvars, number))
    return [stages[number] for number in range(max(stages, default=0) + 1)]
