"""What a curvature analysis proposes: Newton's step, and single directions along which f may fall."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Rows, Vector
from jaxqn.optimality.candidate import Candidate
from jaxqn.optimality.termination import is_explained
from jaxqn.optimality.undetermined import Valley

_VISIBLE = 8  # times the noise floor, that a first trial along negative curvature should gain


class Newton(NamedTuple):
    step: Vector
    relative_step: Array
    predicted: Array  # the reduction along it
    slope: Array  # at its start
    is_exact: Array  # then it keeps within the bounds too
    pivots: Array  # it changes the active set, by more than the rounding of x can account for
    is_last: Array  # it is so short, and gains so little, that it is tried once and no check need follow it

    @property
    def at_stake(self) -> Array:
        return jnp.where(self.is_last, 0, self.predicted)

    @classmethod
    def plain(cls, candidate: Candidate, step: Vector, predicted: Array, is_exact: bool) -> "Newton":
        relative = candidate.relative_step(step)
        return cls(step, relative, predicted, -2 * predicted, jnp.array(is_exact), *[jnp.array(False)] * 2)


class Lines(NamedTuple):
    """An entry for each direction."""

    directions: Rows
    signs: Array  # of the curvature, which is 1, −1 or 0
    length: Array  # of the first trial, whose sign leads downhill; with positive curvature, it is minus the slope
    predicted: Array  # the most that f may fall, downhill and the other way; infinite where only f can tell
    unexplained: Array  # the reduction that the slope predicts along a null direction

    @classmethod
    def along(
        cls, candidate: Candidate, directions: Rows, signs: Array, slopes: Array, extent: Array, indefinite: Array
    ) -> "Lines":
        """At its `extent`, a direction has changed x by its own size."""
        exists, null, concave = (extent > 0) & (extent < jnp.inf), signs == 0, signs < 0
        linear, quadratic = abs(slopes) * extent, jnp.where(concave, 0.5 * extent**2, 0)
        visible = jnp.minimum(jnp.maximum(jnp.sqrt(_VISIBLE * candidate.floor), candidate.eps**0.5 * extent), extent)
        length = jnp.where(null, extent, jnp.maximum(abs(slopes), jnp.where(concave, visible, 0)))
        predicted = jnp.stack([jnp.where(signs > 0, 0.5 * slopes**2, quadratic + linear), quadratic - linear], 1)
        # A quadratic says nothing about a plateau, or about where negative curvature ends.
        explores = (concave & indefinite) | (null & (slopes == 0))
        predicted = jnp.where(explores[:, None], jnp.inf, jnp.where(predicted > 0, predicted, 0))
        # If f does not fall down a steep slope, the gradient is wrong or f has a kink. The other way tells nothing.
        is_steep = ~is_explained(0.5 * slopes**2, candidate.point.value, candidate.floor)
        predicted = jnp.where(is_steep[:, None] & (jnp.arange(2) == 1)[None], 0, predicted)
        return cls(
            directions=directions,
            signs=jnp.where(exists, signs, 0),
            length=jnp.where(slopes > 0, -length, length),
            predicted=jnp.where(exists[:, None], predicted, 0),
            unexplained=jnp.where(exists & null, linear, 0),
        )


def sizes_of(candidate: Candidate, x: Array, units: Array) -> Array:
    """Each variable's own, or the change in it that should change f by its own size."""
    sizes = jnp.maximum(abs(x), jnp.sqrt(abs(candidate.point.value)) * units)
    return jnp.where(sizes > 0, sizes, units)


class Proposal(NamedTuple):
    newton: Newton
    lines: Lines
    indefinite: Array
    is_too_soft: Array  # along some combination of variables, for coarse slopes to show a reduction
    singular: Vector  # the variables that move along a direction with no curvature
    valley: Valley | None
    variances: Vector  # these two are for the model to go on with
    factor: Array | None
    nhev: Array  # beyond those of the analysis
