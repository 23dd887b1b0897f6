"""`pointwise`: a vmap whose Jacobian takes one pass over the points, and not one for each of them.

In a traced program it is a call with a name. Only where a Jacobian is built does that call get another derivative
rule, so gradients and all else are those of `vmap`. The call holds the function of one point, which nothing uses.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxqn.arrays import jaxprs
from jaxqn.arrays.tangents import Moving, is_inexact
from jaxqn.arrays.vectors import PyTree
from jaxqn.problem.face import is_on_mesh
from jaxqn.problem.skeleton import is_array, is_traced

_NAME = jaxprs.MARK + "pointwise"


def pointwise(fun: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Returns `jax.vmap(fun, (None, 0, ...))`, with a Jacobian in its first argument that is cheap for `least_squares`.

    Use it for residuals at many points that share all the variables, as those of a network do.

    Example:
        >>> line = pointwise(lambda p, t, y: p[0] + p[1] * t - y)
        >>> line(jnp.array([1.0, 2.0]), jnp.arange(3.0), jnp.ones(3)).tolist()
        [0.0, 2.0, 4.0]
    """
    if not callable(fun):
        raise TypeError(f"pointwise takes a function fun(shared, *point), not {fun!r}.")

    @functools.wraps(fun)
    def mapped(shared: PyTree, *points: PyTree, **named: PyTree) -> PyTree:
        of_point, leaves = functools.partial(fun, shared), jax.tree.leaves((points, named))
        lengths = {leaf.shape[0] if is_array(leaf) and leaf.ndim else 0 for leaf in leaves}
        is_regular = len(lengths) == 1 and all(isinstance(length, int) and length for length in lengths)
        if not is_regular or not is_traced(jax.tree.leaves((shared, jnp.zeros(())))) or is_on_mesh(leaves):
            return jax.vmap(of_point)(*points, **named)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), (points, named))
        closed, shapes = jax.make_jaxpr(of_point, return_shape=True)(*one[0], **one[1])
        return jax.tree.unflatten(jax.tree.structure(shapes), _marked(closed, leaves))

    return mapped


def _named(function: Callable[..., Any], name: str) -> Any:
    def call(*args: Any) -> Any:
        return function(*args)

    call.__name__ = call.__qualname__ = name
    return jax.jit(call)


def _name(shared: int, inputs: Sequence[Any], outputs: Sequence[Any]) -> str:
    """A transformation keeps the name of a call, and changes these."""
    return f"{_NAME}_{shared}_" + "_".join("x".join(map(str, one.shape)) for one in (*inputs, *outputs))


def _marked(closed: Any, points: list[Array]) -> list[Array]:
    shared = len(closed.consts)

    def of_point(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs[:shared], *inputs[shared:])

    def whole(*inputs: Array) -> list[Array]:
        if not closed.effects:
            _named(of_point, _NAME)(*inputs[:shared], *(leaf[0] for leaf in inputs[shared:]))
        return jax.vmap(of_point, (None,) * shared + (0,) * len(points))(*inputs)

    outputs = [jax.ShapeDtypeStruct((len(points[0]), *aval.shape), aval.dtype) for aval in closed.out_avals]
    inputs = *closed.consts, *points
    return _named(whole, _name(shared, list(map(jax.typeof, inputs)), outputs))(*inputs)


def _point_function(eqn: Any) -> tuple[int, Any] | None:
    """For a call from `pointwise` that is still as it was made: how many inputs are shared, and that function."""
    if eqn.primitive.name != "jit" or not (name := eqn.params["name"]).startswith(_NAME + "_"):
        return None
    shared = int(name.removeprefix(_NAME).split("_")[1])
    inner = [one for one in eqn.params["jaxpr"].eqns if one.params.get("name") == _NAME]
    avals = [[var.aval for var in side] for side in (eqn.invars, eqn.outvars)]
    is_real = not any(is_inexact(aval) and jnp.iscomplexobj(aval) for aval in itertools.chain(*avals))
    is_intact = inner and name == _name(shared, *avals) and len(inner[0].outvars) == len(eqn.outvars)
    return (shared, inner[0].params["jaxpr"]) if is_intact and is_real and all(map(is_inexact, avals[1])) else None


def with_rows(jaxpr: Any) -> Any | None:
    """The same program, whose derivatives go through each point's own gradient. None if it has no `pointwise`."""
    opened = jaxprs.flatten(
        ClosedJaxpr(jaxpr, []), lambda eqn: not eqn.params["name"].startswith(_NAME) and not eqn.params["jaxpr"].consts
    )
    found = list(map(_point_function, opened.eqns))
    if not any(found):
        return None
    eqns = [
        eqn.replace(params={**eqn.params, "jaxpr": _by_rows(eqn.params["jaxpr"], *one)}) if one else eqn
        for eqn, one in zip(opened.eqns, found, strict=True)
    ]
    return jaxpr.replace(eqns=eqns, outvars=opened.outputs)


def _by_rows(whole: Any, shared: int, point: Any) -> Any:
    def over_points(fixed: list[Array], points: list[Array]) -> list[Array]:
        return jax.vmap(lambda point_: jaxpr_as_fun(point)(*fixed, *point_))(points)

    mapped = jax.custom_jvp(over_points)

    @functools.partial(mapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        (fixed, points), moving = primals, Moving.of(primals[0], tangents[0])

        def twice(values: list[Array], at: list[Array]) -> Any:
            return (jaxpr_as_fun(point)(*moving.put(values), *at),) * 2

        rows, values = jax.vmap(jax.jacrev(twice, has_aux=True), (None, 0))(moving.values, points)
        dots = Moving.of(points, tangents[1]).jvp(functools.partial(over_points, fixed))
        for number, blocks in enumerate(rows):
            for block, tangent in zip(blocks, moving.tangents, strict=True):
                change = jnp.tensordot(block, tangent, jnp.ndim(tangent), precision="highest")
                dots[number] += change.astype(dots[number].dtype)
        return values, dots

    return jax.make_jaxpr(lambda *inputs: mapped(list(inputs[:shared]), list(inputs[shared:])))(*whole.in_avals)
