"""The scale of H₀ before any curvature is known."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import Vector, blockwise, largest, total, where
from jaxqn.curvature.method import usable_factor
from jaxqn.problem.objective import Point

# Longer first steps land on more plateaus of data fits: at 1, the small CUTEst set reaches its
# lowest value on two problems fewer. Within bounds they are safe, and save 7% of the evaluations.
FIRST_LENGTH, FIRST_LENGTH_IN_BOX = 0.3, 1.0
# From 1.0 to 1.2 this solves the same CUTEst problems; the margin keeps chance from deciding.
_EVENNESS_GAIN = 1.2


def with_units(scale: Array, point: Point, norms: tuple[Array, Array], wanted: Array) -> Vector:
    """Returns `scale`, or a diagonal like x² if the variables seem to be in different units.

    Then g·x, the change in f for a relative change in x, is more even than g: more of its
    components are of the largest size. With random starts, as for a neural network, it is less
    even. `norms` are the max-norms of x and g.
    """
    x_norm, grad_norm = norms

    def choose() -> Vector:
        size = blockwise(lambda a: jnp.where(a == 0, x_norm, abs(a)), point.x)
        relative = size * abs(point.grad)
        factor, least = usable_factor(FIRST_LENGTH / largest(relative)), -largest(-size)
        fits = jnp.isfinite(x_norm * (x_norm * factor) + 1 / (least * (least * factor)))
        differ = total(relative) / largest(relative) > _EVENNESS_GAIN * total(abs(point.grad)) / grad_norm
        return where(differ & fits, size * (size * factor), scale)

    return lax.cond(wanted, choose, lambda: blockwise(lambda a: jnp.full_like(a, scale), point.x))
