"""The scale of H₀ before any curvature is known."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.method import usable_factor
from jaxqn.vectors import Vector, blockwise, max_norm, total, where

# Longer first steps land on more plateaus of data fits: at 1, the small CUTEst set reaches its
# lowest value on two problems fewer. Within bounds they are safe, and save 7% of the evaluations.
FIRST_LENGTH, FIRST_LENGTH_IN_BOX = 0.3, 1.0
# From 1.0 to 1.2 this solves the same CUTEst problems; the margin keeps chance from deciding.
_EVENNESS_GAIN = 1.2


def _evenness(v: Vector) -> Array:
    """About how many components are of the largest size."""
    return total(abs(v)) / max_norm(v)


def with_units(scale: Array, x: Vector, grad: Vector, wanted: Array) -> Vector:
    """Returns `scale`, or a diagonal like x² if the variables seem to be in different units.

    Then g·x, the change in f for a relative change in x, is more even than g. With random
    starts, as for a neural network, it is less even.
    """

    def choose() -> Vector:
        largest = max_norm(x)
        size = blockwise(lambda a: jnp.where(a == 0, largest, abs(a)), x)
        relative = size * grad
        diagonal = size * (size * usable_factor(FIRST_LENGTH / max_norm(relative)))
        differ = (_evenness(relative) > _EVENNESS_GAIN * _evenness(grad)) & jnp.isfinite(
            total(diagonal) + total(1 / diagonal)
        )
        return where(differ, diagonal, scale)

    return lax.cond(wanted, choose, lambda: blockwise(lambda a: jnp.full_like(a, scale), x))
