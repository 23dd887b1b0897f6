"""Derivatives in x by central differences on five points, for a function that autodiff cannot follow.

The five values also show their own rounding and how far the function is from a parabola. So each variable finds
the step that suits its scale. Near a bound, the points shift to the side that has room.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.loops import branch
from jaxqn.arrays.manual_axes import vary_like, varying_axes
from jaxqn.arrays.tangents import Moving, is_inexact
from jaxqn.arrays.vectors import PyTree

Function = Callable[[Array, PyTree], PyTree]  # of a flat x, and of params that autodiff follows

# For each shift: the four other points, in steps, and what turns the rises there into the terms of a quartic.
_POINTS = np.array([[k for k in range(shift - 2, shift + 3) if k] for shift in range(-2, 3)], float)
_TERMS = np.linalg.inv(_POINTS[:, :, None] ** np.arange(1, 5))
_MOST_ROUNDS, _MOST_LEAPS = 8, 3


class Ground(NamedTuple):
    """Flat vectors."""

    lower: Array
    upper: Array
    units: Array  # 0 where none is stated


class _Stencil(NamedTuple):
    ground: Ground
    steps: Array


def by_differences(function: Function, ground_of: Callable[[PyTree], Ground], eps: float) -> Function:
    """`function`, with such derivatives. Its first output decides the steps."""
    whole = jax.custom_jvp(function)

    def first(x: Array, params: PyTree) -> Array:
        return jax.tree.leaves(function(x, params))[0]

    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        out = whole(*primals)

        def slopes() -> PyTree:
            (x, params), fixed = lax.stop_gradient((primals, out))
            stencil, found = _search(first, x, params, jax.tree.leaves(fixed)[0], ground_of(fixed), eps)
            leaves, treedef = jax.tree.flatten(_slopes(function, stencil, *primals))
            return jax.tree.unflatten(treedef, [_known(first, found, stencil, *primals), *leaves[1:]])

        return out, _tangent(function, slopes, primals, tangents)

    whole.defjvp(rule, symbolic_zeros=True)
    return whole


def _tangent(function: Function, slopes: Callable[[], PyTree], primals: Any, tangents: Any) -> PyTree:
    (x, params), (x_dot, params_dot) = primals, tangents
    moving = Moving.of(params, params_dot)
    # With no params to follow this gives zeros, and must not make a higher derivative follow x.
    direct = moving.jvp(functools.partial(function, x if moving.values else lax.stop_gradient(x)))
    if not Moving.of(x, x_dot).values:
        return direct

    def added(dot: Array, rows: Array) -> Array:
        may_follow_x = is_inexact(dot) and varying_axes(x) <= varying_axes(dot)
        return dot + _weighted(x_dot, rows) if may_follow_x else dot

    return jax.tree.map(added, direct, slopes())


def _weighted(weights: Array, rows: Array) -> Array:
    return jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision=lax.Precision.HIGHEST)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_stencil(function: Function, stencil: _Stencil, x: Array, params: PyTree) -> PyTree:
    """Higher derivatives keep the steps of the first."""
    return function(x, params)


@functools.partial(_on_stencil.defjvp, symbolic_zeros=True)
def _on_stencil_jvp(function: Function, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    slopes = functools.partial(_slopes, function, *primals)
    return _on_stencil(function, *primals), _tangent(function, slopes, primals[1:], tangents[1:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(function: Function, slopes: Array, stencil: _Stencil, x: Array, params: PyTree) -> Array:
    """`_slopes`, which the search for the steps has computed already."""
    return slopes


@functools.partial(_known.defjvp, symbolic_zeros=True)
def _known_jvp(function: Function, primals: Any, tangents: Any) -> tuple[Array, Array]:
    dots = Moving.of(primals[2:], tangents[2:]).jvp(lambda at: _slopes(function, primals[1], *at))
    return _known(function, *primals), dots


def _terms(function: Callable[[Array], PyTree], stencil: _Stencil, x: Array, centre: PyTree, index: Array) -> PyTree:
    """Of the quartic along one variable, in its steps, from the linear term on."""
    (lower, upper, _), fixed, step = stencil.ground, lax.stop_gradient(x), stencil.steps[index]
    below, above = (jnp.floor(jnp.fmin(room[index] / step, 2)) for room in (fixed - lower, upper - fixed))
    shift = jnp.arange(-2, 3, dtype=x.dtype) == above - below

    def at(point: Array) -> PyTree:
        moved = jnp.where(jnp.arange(len(x), dtype=index.dtype) == index, fixed + point * step, fixed)
        return function(jnp.clip(moved, lower, upper) + (x - fixed))

    def terms(values: Array, value: Array) -> Array:
        return _weighted(_weighted(shift, jnp.asarray(_TERMS)), values - value[None]) if is_inexact(value) else values

    return jax.tree.map(terms, lax.map(at, _weighted(shift, jnp.asarray(_POINTS, x.dtype))), centre)


def _per_step(term: Array, step: Array) -> Array:
    return term / jnp.where(step > 0, step, 1).astype(term.dtype) if is_inexact(term) else term


def _slopes(function: Function, stencil: _Stencil, x: Array, params: PyTree) -> PyTree:
    """Each output gets a leading axis, for the variables."""
    at = functools.partial(_on_stencil, function, stencil, params=params)

    def along(index: Array) -> PyTree:
        terms = _terms(at, stencil, x, centre, index)
        return jax.tree.map(lambda terms: _per_step(terms[0], stencil.steps[index]), terms)

    centre = at(x)
    return lax.map(along, jnp.arange(len(x)))


class _Tried(NamedTuple):
    """An entry for each variable."""

    step: Array
    slopes: Array
    sizes: Array  # of the four terms


def _search(
    function: Function, x: Array, params: PyTree, centre: Array, ground: Ground, eps: float
) -> tuple[_Stencil, Array]:
    """Returns the best steps that a few rounds find, and the slopes that they give."""

    def usable(steps: Array) -> Array:
        steps = jnp.minimum(jnp.maximum(steps, 4 * eps * abs(x)), (ground.upper - ground.lower) / 5)
        return jnp.where(steps > 0, jnp.ldexp(jnp.ones_like(x), jnp.frexp(steps)[1] - 1), 0)  # so x + step is exact

    def one_round(carry: tuple[Array, Array, Array, _Tried]) -> tuple[Array, Array, Array, _Tried]:
        number, steps, wanted, best = carry

        def tried(index: Array) -> _Tried:
            terms = _terms(lambda x: function(x, params), _Stencil(ground, steps), x, centre, index)
            sizes = abs(terms).reshape(4, -1).max(1).astype(x.dtype)
            return _Tried(steps[index], _per_step(terms[0], steps[index]), sizes)

        new = lax.map(lambda one: branch(one[0], lambda: tried(one[1]), lambda: one[2]), (wanted, indices, best))
        sensitivity = jnp.nansum(jnp.where(new.sizes[:, 0] < jnp.inf, abs(x) * new.sizes[:, 0] / new.step, 0))
        rounding = eps * (abs(centre).max().astype(x.dtype) + sensitivity)
        better = (_error(new, rounding) < _error(best, rounding)) | (number == 0)
        best = jax.tree.map(lambda a, b: jnp.where(better.reshape(-1, *(1,) * (a.ndim - 1)), a, b), new, best)
        proposed = usable(_proposed(new, rounding, eps, number < _MOST_LEAPS))
        return number + 1, proposed, wanted & (proposed != steps) & jnp.isfinite(centre).all(), best

    size, indices = jnp.maximum(abs(x), ground.units), jnp.arange(len(x))
    steps = usable(eps**0.25 * jnp.where(size > 0, size, 1))
    blank = _Tried(steps, jnp.zeros((len(x), *centre.shape), centre.dtype), jnp.zeros((len(x), 4), x.dtype))
    start = vary_like((jnp.int32(0), steps, steps > 0, blank), (x, centre))
    best = lax.while_loop(lambda carry: carry[2].any() & (carry[0] < _MOST_ROUNDS), one_round, start)[3]
    return _Stencil(ground, best.step), best.slopes


def _error(tried: _Tried, rounding: Array) -> Array:
    """Relative to the slopes. At 1 they say nothing, and at 2 they are not finite."""
    signal, rest = tried.sizes[:, :2].sum(1), tried.sizes[:, 2:].sum(1)
    return jnp.where(jnp.isfinite(signal + rest), jnp.fmin(rounding / signal + (5 * rest / signal) ** 2, 1), 2)


def _proposed(tried: _Tried, rounding: Array, eps: float, may_grow: Array) -> Array:
    """The next step to try. Rounding and truncation should each leave half of the digits."""
    linear, square, rest = tried.sizes[:, 0], tried.sizes[:, 1], tried.sizes[:, 2:].sum(1)
    signal, goal, smooth = linear + square, 10 * rounding / eps**0.5, 0.5 * eps**0.25
    shorter = jnp.where(rest < 0.1 * signal, jnp.sqrt(0.5 * smooth * signal / rest), 1 / 32) * tried.step
    longer = jnp.minimum(goal / linear, jnp.sqrt(goal / square)) * tried.step
    longer = jnp.where(signal > 4 * rounding, longer, jnp.maximum(tried.step / eps**0.5, eps**0.25))
    too_long = ~(rest <= smooth * signal + 8 * rounding) | ~jnp.isfinite(signal)
    return jnp.where(too_long, shorter, jnp.where(may_grow & (10 * signal <= goal), longer, tried.step))
