"""The scale of H₀ before any curvature is known."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.loops import branch
from jaxqn.arrays.vectors import Vector, blockwise, largest, max_norm, total, where
from jaxqn.curvature.method import Model, usable_factor

# Longer first steps land on more plateaus of data fits: at 1, the small CUTEst set reaches its
# lowest value on two problems fewer. Within bounds they save 5% of the evaluations.
FIRST_LENGTH, FIRST_LENGTH_IN_BOX = 0.3, 1.0
# From 1.0 to 1.2 this solves the same CUTEst problems; the margin keeps chance from deciding.
_EVENNESS_GAIN = 1.2


def fresh_scale(
    model: Model, x: Vector, grad: Vector, length: float, eps: float, wanted: Array, rescale: Array
) -> Vector:
    """The factor on H₀ at a start or a restart: a scalar, or a diagonal like x². Sums are taken only if `wanted`.

    The diagonal is for a restart that must `rescale`, and for variables that seem to be in different
    units. Then g·x, the change in f for a relative change in x, is more even than g: more of its
    components are of the largest size. With random starts, as for a neural network, it is less even.
    """
    stated = model.initial.units
    one = functools.partial(jnp.ones, (), vectors.dtype(x))
    if not model.scales_first_step:
        return one()
    rescale &= wanted  # a sharded vmap takes no constant into a branch

    def sizes(x_norm: Array) -> Vector:
        return blockwise(lambda a: jnp.where(a == 0, x_norm, abs(a)), x)

    def choose() -> tuple[Array, Array, Array]:
        if stated is not None:
            return usable_factor(length / max_norm(grad * stated)), one(), jnp.array(False)
        x_norm, grad_norm = max_norm(x), max_norm(grad)
        # The step must show in the variables that it moves. A huge one that it leaves alone has no say.
        first = jnp.fmax(length, eps**0.5 * max_norm(grad * x) / grad_norm)
        relative = sizes(x_norm) * abs(grad)
        differ = total(relative) / largest(relative) > _EVENNESS_GAIN * total(abs(grad)) / grad_norm
        diagonal = (differ | rescale) & (x_norm > 0) & model.guesses_units
        return usable_factor(jnp.where(diagonal, FIRST_LENGTH / largest(relative), first / grad_norm)), x_norm, diagonal

    factor, x_norm, diagonal = branch(wanted, choose, lambda: (one(), one(), jnp.array(False)), reads=x)
    # Outside the branch this fuses into the pass that uses it. As a result of the branch it would be stored.
    return where(diagonal, _squares(sizes(x_norm), factor), factor) if model.guesses_units else factor


def _squares(size: Vector, factor: Array) -> Vector:
    """factor·size², kept clear of underflow and overflow."""
    limits = jnp.finfo(factor.dtype)
    return blockwise(lambda a: jnp.clip(a * (a * factor), limits.tiny / limits.eps, limits.max * limits.eps), size)
