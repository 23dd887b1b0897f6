"""Vectors with no pattern that a problem could share. They compile faster than `jax.random`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector


def _from_bits(like: Vector, seed: Array | int, read: Callable[[Array, Array], Array]) -> Vector:
    leaves, treedef = jax.tree.flatten(like)

    def block(number: int, leaf: Array) -> Array:
        bits = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
        bits += jnp.uint32(0x9E3779B9) * jnp.asarray(1 + seed + 101 * number).astype(jnp.uint32)
        for _ in range(2):
            bits = (bits ^ (bits >> 16)) * jnp.uint32(0x45D9F3B)
        return read(bits, jnp.ones_like(leaf))

    return jax.tree.unflatten(treedef, [block(*both) for both in enumerate(leaves)])


def signs(like: Vector, seed: Array | int) -> Vector:
    """±1 for each variable."""
    return _from_bits(like, seed, lambda bits, ones: jnp.where(bits >> 31 == 0, ones, -1))


def scattered(like: Vector, seed: Array | int) -> Vector:
    """Uniform numbers of mean 0 and variance 1. Unlike signs, they do not cancel in a row of two equal entries."""
    return _from_bits(like, seed, lambda bits, ones: 3**0.5 * (bits.astype(ones.dtype) / 2.0**31 - ones))
