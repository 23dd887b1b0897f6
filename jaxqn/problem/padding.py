"""Derivatives that pass by what a result does not depend on, even if that is NaN.

Forward mode does so by itself: `where` drops the tangent of a residual that is left out. Reverse mode sends a zero
back instead, and 0·NaN spoils the sum. So the factors of the linearized function are made finite.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var, jaxprs_in_params

from jaxqn.arrays import jaxprs
from jaxqn.arrays.tangents import Moving, is_inexact
from jaxqn.arrays.vectors import PyTree


def _number(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), 1, value)


def _factor(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _divisor(value: Array) -> Array:
    return jnp.where(jnp.isnan(value) | (value == 0), 1, value)


def _mend_for(eqn: Any, position: int) -> Callable[[Array], Array]:
    """What an operand of a linear operation needs. For a loop or a branch, that is what its body does with it."""
    name, from_end = eqn.primitive.name, position - len(eqn.invars)
    if name in ("mul", "dot_general"):
        return _factor
    if name == "div":
        return _divisor if position else _number
    needs = {
        _mend_for(inner, place)
        for body in jaxprs_in_params(eqn.params)
        if name in ("scan", "cond", "jit") and -from_end <= len(body.invars)
        for inner in body.eqns
        for place, atom in enumerate(inner.invars)
        if atom is body.invars[from_end]
    }
    return next((mend for mend in (_divisor, _factor) if mend in needs), _number)


def past_padding(function: Callable[[PyTree], PyTree], watches: bool = True) -> Callable[[PyTree], PyTree]:
    """`function`, with such derivatives of any order. If it `watches`, a true NaN in that of its first output stays."""
    guarded = jax.custom_jvp(function)

    @functools.partial(guarded.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        moving, arguments = Moving.of(primals, tangents), jax.tree.leaves(primals)

        def both(arguments: list[Array], dots: list[Array]) -> tuple[PyTree, PyTree]:
            at = Moving.of(jax.tree.unflatten(jax.tree.structure(primals), arguments), tangents)
            out, linear = jax.linearize(lambda values: function(*at.put(values)), at.values)
            return out, linear(dots)

        closed, shapes = jax.make_jaxpr(both, return_shape=True)(arguments, moving.values)
        split = _Split(closed, len(arguments), len(jax.tree.leaves(shapes[0])))
        out, factors = past_padding(split.known, watches=False)(arguments)
        dots = split.linear(factors, moving.tangents, mends=True)
        if watches:
            plain = split.linear(factors, list(map(jnp.ones_like, moving.values)), mends=False)[0]
            dots[0] *= jax.lax.stop_gradient(jnp.where(jnp.isfinite(plain), 1, plain))
        return jax.tree.unflatten(jax.tree.structure(shapes), [*out, *dots])

    return guarded


class _Split:
    """A traced (arguments, tangents) -> (outputs, their tangents), as the part that is linear and the rest."""

    def __init__(self, closed: Any, arguments: int, outputs: int) -> None:
        eqns, atoms, self._consts = jaxprs.flatten(closed, lambda _: True)
        self._like, self._outputs, self._output_dots = closed.jaxpr, atoms[:outputs], atoms[outputs:]
        self._arguments, self._dots = closed.jaxpr.invars[:arguments], closed.jaxpr.invars[arguments:]
        self._known: list[Any] = []
        self._linear: list[Any] = []
        self._moving = set(self._dots)
        for eqn in eqns:
            moves = not self._moving.isdisjoint(jaxprs.variables(eqn.invars))
            (self._linear if moves else self._known).append(eqn)
            self._moving.update(eqn.outvars if moves else ())
        used = jaxprs.variables([*(atom for eqn in self._linear for atom in eqn.invars), *self._output_dots])
        self._factors = [var for var in dict.fromkeys(used) if var not in self._moving]

    def _run(self, eqns: list[Any], inputs: dict[Var, Any], outputs: list[Any]) -> list[Array]:
        jaxpr = self._like.replace(constvars=[], invars=list(inputs), outvars=outputs, eqns=eqns)
        return jax.core.eval_jaxpr(jaxpr, [], *inputs.values())

    def known(self, arguments: list[Array]) -> tuple[list[Array], list[Array]]:
        inputs = self._consts | dict(zip(self._arguments, arguments, strict=True))
        values = self._run(self._known, inputs, [*self._outputs, *self._factors])
        return values[: len(self._outputs)], values[len(self._outputs) :]

    def linear(self, factors: list[Array], dots: list[Array], mends: bool) -> list[Array]:
        inputs = dict(zip([*self._factors, *self._dots], [*factors, *dots], strict=True))

        def mended(eqn: Any, position: int, atom: Any) -> Any:
            is_factor = mends and isinstance(atom, Var) and atom not in self._moving and is_inexact(atom.aval)
            if not is_factor:
                return atom
            inputs[var := Var(atom.aval)] = _mend_for(eqn, position)(inputs[atom])
            return var

        eqns = [eqn.replace(invars=[mended(eqn, *both) for both in enumerate(eqn.invars)]) for eqn in self._linear]
        return self._run(eqns, inputs, self._output_dots)
