"""Reads and writes through tables of indices that we have made, so that none needs a check."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _reference(array: Array, indices: Any) -> Any:
    if isinstance(indices, np.ndarray):  # XLA would spend seconds on folding what it derives from a large constant
        indices = lax.optimization_barrier(jnp.asarray(np.asarray(indices, np.int32)))
    return array.at[indices]


def taken(array: Array, indices: Any) -> Array:
    return _reference(array, indices).get(mode="promise_in_bounds", wrap_negative_indices=False)


def added(array: Array, indices: Any, values: Array) -> Array:
    return _reference(array, indices).add(values, mode="promise_in_bounds", wrap_negative_indices=False)
