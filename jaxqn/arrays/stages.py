"""Rearranges a function of vectors and scalars so that it compiles to few and short kernels.

An iteration alternates between passes over vectors and a little algebra on their sums. Left alone,
XLA makes a pass for each sum, and copies all the algebra that leads to a value into the kernel that
keeps it. Here the sums of a stage share a pass, and what its algebra hands on is computed once.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from jaxqn.arrays import jaxprs, kernels, old_xla, reductions
from jaxqn.arrays.vectors import PyTree

# A hinted kernel of fewer operations than this saves nothing.
_LEAST_PER_KERNEL = 4
# Kernels compile in parallel. One that also held the passes over vectors would take 25 to 70% longer in all.
_LONGEST_AXIS = 32
_ROLES = _PASSES, _SUMS, _ALGEBRA = range(3)  # the stages take these in turn


def directly(fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """What stands in for `in_stages` where that is not safe."""
    return fun(*args)


def in_stages(fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Returns `fun(*args)`. On JAX before 0.12 this must not be batched or differentiated."""
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
    if closed.effects:  # a user's part prints or calls back, so the order must stay
        return fun(*args)
    flat = jaxprs.flatten(closed, lambda eqn: True)
    values = {**flat.consts, **dict(zip(closed.jaxpr.invars, jax.tree.leaves(args), strict=True))}
    # Each stage makes its own constants. XLA could not see their values across a kernel, nor merge equal passes.
    constants, work = jaxprs.split_constants(jaxprs.needed(flat.eqns, flat.outputs))

    def run(eqns: list[Any], outputs: Sequence[Any], small: bool) -> list[Any]:
        eqns = jaxprs.needed([*constants, *eqns], outputs)
        made = {var for eqn in eqns for var in eqn.outvars}
        inputs = [var for var in dict.fromkeys([*jaxprs.read_by(eqns), *jaxprs.variables(outputs)]) if var not in made]
        info = closed.jaxpr.debug_info.with_unknown_names()
        part = closed.jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns, debug_info=info)
        call, given = functools.partial(jax.core.eval_jaxpr, part, []), [values[var] for var in inputs]
        if not (small and inputs and len(eqns) >= _LEAST_PER_KERNEL):
            return call(*given)
        return old_xla.as_one_kernel(call)(*given) if old_xla.HINTS_ARE_ON else lax.optimization_barrier(call(*given))

    stages = _stages(work, flat.outputs)
    for number, eqns in enumerate(stages):
        role = number % len(_ROLES)
        if role == _SUMS:
            _reduce(eqns, values)
            continue
        wanted = {
            *jaxprs.variables(flat.outputs),
            *(v for later in stages[number + 1 :] for v in jaxprs.read_by(later)),
        }
        outputs = [var for eqn in eqns for var in eqn.outvars if var in wanted]
        values.update(zip(outputs, run(eqns, outputs, small=role == _ALGEBRA), strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), run([], flat.outputs, small=False))


def _reduce(eqns: list[Any], values: dict[Any, Any]) -> None:
    """Carries out reductions, those of one shape together, and adds their results to `values`."""
    by_shape = collections.defaultdict(list)
    for eqn in eqns:
        by_shape[eqn.invars[0].aval.shape].append(eqn)
    for group in by_shape.values():
        results = reductions.together([eqn.primitive.name for eqn in group], [values[eqn.invars[0]] for eqn in group])
        values.update(zip((eqn.outvars[0] for eqn in group), results, strict=True))


def _role(eqn: Any) -> int:
    if old_xla.HINTS_ARE_ON and kernels.fits_kernel(eqn, _LONGEST_AXIS):
        return _ALGEBRA
    if reductions.can_merge(eqn) and jaxprs.variables(eqn.invars):
        return _SUMS
    is_scalar = not any(var.aval.shape for var in (*eqn.invars, *eqn.outvars))
    return _ALGEBRA if is_scalar and not old_xla.HINTS_ARE_ON and eqn.primitive.name != "cond" else _PASSES


def _stages(eqns: list[Any], outputs: Sequence[Any]) -> list[list[Any]]:
    """Sorts the operations into the fewest stages."""
    if old_xla.HINTS_ARE_ON and all(map(kernels.fits_kernel, eqns)):
        return [[], [], eqns]
    roles = list(map(_role, eqns))
    made_in: dict[Any, int] = {}
    for eqn, role in zip(eqns, roles, strict=True):
        number = max((made_in.get(var, 0) for var in jaxprs.variables(eqn.invars)), default=0)
        made_in.update(dict.fromkeys(eqn.outvars, number + (role - number) % len(_ROLES) + (role == _SUMS)))
    # Sums stay as early as can be. The later the rest runs, the fewer values cross from stage to stage.
    last = max(made_in.values(), default=0)
    due = dict.fromkeys(jaxprs.variables(outputs), last)
    stages: dict[int, list[Any]] = collections.defaultdict(list)
    for eqn, role in zip(reversed(eqns), reversed(roles), strict=True):
        number = made_in[eqn.outvars[0]] if role == _SUMS else min(due.get(var, last) for var in eqn.outvars)
        number -= (number - role) % len(_ROLES)
        stages[number].append(eqn)
        due.update({var: min(due.get(var, last), number) for var in jaxprs.variables(eqn.invars)})
    return [stages[number][::-1] for number in range(last + 1)]
