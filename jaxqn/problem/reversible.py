"""Reverse mode for what has only a forward mode: its Jacobian as a matrix can be transposed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Var

from jaxqn.arrays import jaxprs
from jaxqn.arrays.tangents import Moving
from jaxqn.arrays.vectors import PyTree
from jaxqn.linalg import operators
from jaxqn.problem.layout import describe


def by_columns(function: Callable[[Any], PyTree], at: Any) -> Callable[[Any], PyTree]:
    """The linearization of `function`, from one forward pass for each entry of `at`."""
    flat = describe((at,))[0].flattened()

    columns = operators.over_units(
        lambda unit: jax.jvp(function, (at,), flat.build(flat.unpack(unit), []))[1], jnp.zeros(flat.size, flat.dtype)
    )

    def contract(weights: Array, block: Array) -> Any:
        if block.dtype == jax.dtypes.float0:
            return block[0]
        return jnp.tensordot(weights, block, 1, precision=lax.Precision.HIGHEST).astype(block.dtype)

    return lambda tangent: jax.tree.map(functools.partial(contract, flat.pack(jax.tree.leaves(tangent))), columns)


def reversibly(jaxpr: Any, arguments: Sequence[Any]) -> list[Array]:
    """Runs a jaxpr, so that reverse mode passes its `while` loops."""
    values = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [values[atom] if isinstance(atom, Var) else atom.val for atom in atoms]

    for eqn in jaxpr.eqns:
        inside, run = jaxprs.primitives(jaxpr.replace(eqns=[eqn])), functools.partial(jaxprs.evaluate, jaxpr, eqn)
        is_forward_only = "while" in inside and not jaxprs.has_reverse_rule(inside)
        values.update(zip(eqn.outvars, (_transposable(run) if is_forward_only else run)(read(eqn.invars)), strict=True))
    return list(map(jnp.asarray, read(jaxpr.outvars)))


def _transposable(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    whole = jax.custom_jvp(function)

    @functools.partial(whole.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        moving = Moving.of(primals, tangents)
        return whole(*primals), by_columns(lambda at: function(*moving.put(at)), moving.values)(moving.tangents)

    return whole
