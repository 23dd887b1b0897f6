"""Two programs for one result, of which the platform that they are lowered for picks one.

`lax.platform_dependent` traces both. Here the second is traced only if it is picked.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jaxqn.arrays.vectors import PyTree

Choice = Callable[[str, bool], bool]  # of the platform, "cpu" or "other", and whether the program is exported


def either(usual: Callable[..., PyTree], other: Callable[..., PyTree], picks_other: Choice, *args: PyTree) -> PyTree:
    """The result must not be batched or differentiated."""
    closed, shapes = jax.make_jaxpr(usual, return_shape=True)(*args)
    leaves, treedef = jax.tree.flatten(args)

    def flat_other(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(other(*jax.tree.unflatten(treedef, leaves)))

    assert not any(isinstance(const, jax.core.Tracer) for const in closed.consts)
    programs = jaxpr_as_fun(closed), flat_other
    results = _either.bind(*leaves, programs=programs, picks_other=picks_other, types=tuple(closed.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _lowering(platform: str) -> Callable[..., Any]:
    def lower(context: Any, *args: Any, programs: Any, picks_other: Choice, types: Any) -> Any:
        is_other = picks_other(platform, context.module_context.lowering_parameters.for_export)
        return mlir.lower_fun(programs[is_other])(context, *args)

    return lower


_either = Primitive("jaxqn_either")
_either.multiple_results = True
_either.def_impl(lambda *args, programs, **_: programs[0](*args))
_either.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_either, _lowering("other"))
mlir.register_lowering(_either, _lowering("cpu"), platform="cpu")
