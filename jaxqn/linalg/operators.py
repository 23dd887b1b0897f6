"""Hessians and Jacobians: as products by autodiff, and as matrices that are assembled from those."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree, Vector, mapped

Operator = Callable[[Vector], Vector]
PRODUCTS_AT_ONCE = 32  # each holds a copy of the function's intermediates


class Jacobian(NamedTuple):
    push: Operator  # v -> J·v
    pull: Operator  # w -> Jᵀw


def hessian(gradient: Operator, x: Vector, *, forward: bool) -> Operator:
    """It evaluates once, however many products follow. The Hessian is symmetric, so either mode serves."""
    if forward:
        return jax.linearize(gradient, x)[1]
    pull = jax.vjp(gradient, x)[1]  # this also passes a custom_vjp
    return lambda v: pull(v)[0]


def gradient_and_product(gradient: Operator, x: Vector, v: Vector, *, forward: bool) -> tuple[Vector, Vector]:
    """One product with the Hessian, which stores nothing. The gradient comes with it."""
    if forward:
        return jax.jvp(gradient, (x,), (v,))
    grad, pull = jax.vjp(gradient, x)
    return grad, pull(v)[0]


def linearized(function: Operator, x: Vector) -> Jacobian:
    """From reverse mode alone: the pullback is linear, and its own pullback is J."""
    values, pull = jax.vjp(function, x)
    push = jax.vjp(lambda weights: pull(weights)[0], jax.tree.map(jnp.zeros_like, values))[1]
    return Jacobian(lambda v: push(v)[0], lambda weights: pull(weights)[0])


def jacobian(
    function: Callable[[Array], tuple[Array, PyTree]], x: Array, *, forward: bool
) -> tuple[Array, PyTree, Array]:
    """Returns the flat values, their aux, and the matrix with a row for each value."""
    if forward:
        values, push, aux = jax.linearize(function, x, has_aux=True)
        return values, aux, over_units(push, x).T
    values, pull, aux = jax.vjp(function, x, has_aux=True)
    return values, aux, over_units(lambda unit: pull(unit)[0], values)


def over_units(linear: Callable[[Array], PyTree], like: Array, at_once: int = PRODUCTS_AT_ONCE) -> PyTree:
    """Row i is `linear` of the unit vector i."""

    def units(indices: Array) -> Array:
        return jnp.zeros_like(like)[None] + (indices[:, None] == jnp.arange(like.size)[None, :]).astype(like.dtype)

    return _in_chunks(lambda indices: mapped(linear, units(indices)), jnp.arange(like.size), at_once)


def over_rows(linear: Operator, rows: Array, at_once: int = PRODUCTS_AT_ONCE) -> Array:
    """Row i is `linear` of row i."""
    return _in_chunks(lambda chunk: mapped(linear, chunk), rows, at_once)


def _in_chunks(batched: Callable[[Array], PyTree], items: Array, at_once: int) -> PyTree:
    size, rest = len(items), items.shape[1:]
    chunks = -(-size // at_once)
    if chunks <= 1:
        return batched(items)
    width = -(-size // chunks)
    padded = jnp.concatenate([items, items[: chunks * width - size]])
    stacked = lax.map(batched, padded.reshape(chunks, width, *rest))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * width, *leaf.shape[2:])[:size], stacked)
