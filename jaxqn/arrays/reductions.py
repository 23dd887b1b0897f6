"""Takes several sums and maxima of arrays of one shape in a single pass."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# For each primitive: how two partial results combine, and the result for no entries.
_KINDS = {"reduce_sum": (lax.add, 0.0), "reduce_max": (lax.max, -np.inf)}
# Partial results over tiles let threads share the work, and keep a sum's rounding small. Taller ones do not vectorize.
_TILE = 8, 4
_TILED_BEYOND = 1024  # entries


def can_merge(eqn: Any) -> bool:
    """Whether an operation of a jaxpr reduces a whole array of floats."""
    if eqn.primitive.name not in _KINDS or eqn.outvars[0].aval.shape:
        return False
    operand = eqn.invars[0].aval
    return jnp.issubdtype(operand.dtype, jnp.floating) and isinstance(math.prod(operand.shape), int)


def together(kinds: Sequence[str], arrays: Sequence[Array]) -> Sequence[Array]:
    """Reduces each array as its primitive in `kinds` would."""
    if len(arrays) == 1:
        return [jnp.sum(arrays[0]) if kinds[0] == "reduce_sum" else jnp.max(arrays[0])]
    combiners, empties = zip(*(_KINDS[kind] for kind in kinds), strict=True)
    starts = tuple(np.array(empty, a.dtype) for empty, a in zip(empties, arrays, strict=True))

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(op(a, b) for op, a, b in zip(combiners, left, right, strict=True))

    def tiled(a: Array, start: Any) -> Array:
        return lax.pad(a.ravel(), start, [(0, -a.size % math.prod(_TILE), 0)]).reshape(-1, *_TILE)

    while arrays[0].size > _TILED_BEYOND:
        arrays = lax.reduce(tuple(map(tiled, arrays, starts)), starts, combine, (1,))
    return lax.reduce(tuple(arrays), starts, combine, range(arrays[0].ndim))
