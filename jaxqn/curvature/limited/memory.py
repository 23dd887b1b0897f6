"""How many pairs the default method holds while it runs. It saves the newest ten, whatever it held."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.curvature.limited.compact import Products
from jaxqn.curvature.limited.method import LBFGS, LimitedState
from jaxqn.curvature.limited.ring import Ring

_MOST_PAIRS = 100  # the algebra among them grows with the square of their number
_MOST_ENTRIES = 10_000_000  # in a whole batch; what ten pairs take at a million variables


def affordable(method: LBFGS, size: int, work: float, members: int) -> int:
    """The pairs whose four passes take half the `work` of the objective, or about a sixth of that of its gradient."""
    return max(method.memory, int(min(work / (8 * size), _MOST_PAIRS, _MOST_ENTRIES / max(size * members, 1), size)))


def resized(state: LimitedState, memory: int) -> LimitedState:
    """The compact form in a ring of another length, with the newest pairs that fit."""
    ring, (u_inverse, s_grad, s_y) = state.ring, state.products
    kept = min(memory, len(ring.sy))
    slots = ring.slot(jnp.arange(kept - 1, -1, -1, dtype=jnp.int32))

    def moved(rows: Array) -> Array:
        newest = lax.map(functools.partial(vectors.row, rows), slots)
        return lax.pad(newest, jnp.zeros((), rows.dtype), [(0, memory - kept, 0)] + [(0, 0, 0)] * (rows.ndim - 1))

    # U is triangular in order of age, so the inverse of its newest block is that block of its inverse.
    products = Products(moved(moved(u_inverse).T).T, moved(s_grad), moved(s_y))
    s, y, sy = jax.tree.map(moved, (ring.s, ring.y, ring.sy))
    ring = Ring(s, y, sy, jnp.int32(kept % memory), jnp.minimum(ring.stored, kept))
    return state._replace(ring=ring, products=products)
