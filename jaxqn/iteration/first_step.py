"""The scale of H₀ before any curvature is known."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import branch
from jaxqn.arrays.vectors import Vector, blockwise, largest, max_norm, total, where
from jaxqn.curvature.method import Model, usable_factor
from jaxqn.curvature.step import Step

# Longer first steps land on more plateaus of data fits: at 1, the small CUTEst set reaches its
# lowest value on two problems fewer. Within bounds they save 5% of the evaluations.
FIRST_LENGTH, FIRST_LENGTH_IN_BOX = 0.3, 1.0
# From 1.0 to 1.2 this solves the same CUTEst problems; the margin keeps chance from deciding.
_EVENNESS_GAIN = 1.2
# The share of the tolerance that a cleared variable is expected to gain. From 0.03 to 1 it matters little.
_LEFT_IN_CLEARED = 0.1


def fresh_scale(
    model: Model, x: Vector, grad: Vector, length: float, eps: float,
    *, wanted: Array, rescale: Array, last: Step, follow: Array, tolerance: Array, least_sizes: Vector | None,
) -> Vector:  # fmt: skip
    """The factor on H₀ at a start or a restart: a scalar, or a diagonal like x².

    The diagonal is for a restart that must `rescale`, and for variables that seem to be in different
    units. Then g·x, the change in f for a relative change in x, is more even than g: more of its
    components are of the largest size. With random starts, as for a neural network, it is less even.

    The first step is as long as the last one if it is to `follow` that, a probe. Along the variables that the probe
    cleared, f could fall by at most `tolerance`, which bounds their scale. That tells a narrow line's position
    from its size. `least_sizes` are those that the probe measured. Sums are taken only if `wanted`.
    """
    stated, last_step = model.initial.units, last.s
    one = functools.partial(jnp.ones, (), vectors.dtype(x))
    if not model.scales_first_step:
        return one()

    def sizes(x_norm: Array) -> Vector:
        own = abs(x) if least_sizes is None else blockwise(jnp.maximum, abs(x), least_sizes)
        return where(blockwise(lambda a: a == 0, own), x_norm, own)

    def cleared() -> Vector:
        return blockwise(lambda s, g: follow & (s == 0) & (g != 0), last_step, grad)

    def choose() -> tuple[Array, Array, Array]:
        if stated is not None:
            first = jnp.where(follow, max_norm(last_step / stated), length)
            return usable_factor(first / max_norm(grad * stated)), one(), jnp.array(False)
        x_norm, grad_norm = max_norm(x), max_norm(grad)
        # The step must show in the variables that it moves. A huge one that it leaves alone has no say.
        visible = eps**0.5 * max_norm(grad * x) / grad_norm
        first = jnp.where(follow, max_norm(last_step), jnp.fmax(length, visible))
        relative = where(cleared(), 0, sizes(x_norm) * abs(grad))
        share = jnp.where(follow, jnp.minimum(max_norm(last_step / sizes(x_norm)), FIRST_LENGTH), FIRST_LENGTH)
        differ = total(relative) / largest(relative) > _EVENNESS_GAIN * total(abs(grad)) / grad_norm
        diagonal = (differ | rescale) & (x_norm > 0) & model.guesses_units
        return usable_factor(jnp.where(diagonal, share / largest(relative), first / grad_norm)), x_norm, diagonal

    factor, x_norm, diagonal = branch(wanted, choose, lambda: (one(), one(), jnp.array(False)))
    if not model.guesses_units:
        return factor
    # Outside the branch this fuses into the pass that uses it. As a result of the branch it would be stored.
    most = blockwise(lambda g: jnp.sqrt(_LEFT_IN_CLEARED * tolerance / factor) / abs(g), last.old_grad)
    size = where(cleared(), blockwise(jnp.fmin, sizes(x_norm), most), sizes(x_norm))
    return where(diagonal, squares(size, factor), factor)


def squares(size: Vector, factor: Array) -> Vector:
    """factor·size², kept clear of underflow and overflow."""
    limits = jnp.finfo(factor.dtype)
    return blockwise(lambda a: jnp.clip(a * (a * factor), limits.tiny / limits.eps, limits.max * limits.eps), size)
