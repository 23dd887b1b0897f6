"""What the descent and the outer iteration hand each other, and what stays the same throughout a solve."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from jaxqn.algorithms.auglag.penalty import Parts
from jaxqn.algorithms.descent import DescentRun
from jaxqn.arrays.vectors import Vector, blockwise
from jaxqn.problem.box import Box
from jaxqn.problem.functions import Params
from jaxqn.problem.limits import Limits
from jaxqn.problem.objective import Point


class Outer(NamedTuple):
    multipliers: Vector
    penalties: Vector  # all 0 until f has been evaluated
    misses: Vector  # at the last renewal
    anchor: Vector  # x there
    sizes: Vector
    tolerance: Vector  # of each constraint
    value: Array  # of the augmented Lagrangian, at the last assessment
    until: Array  # the iteration of the next
    closing: Array  # x has just been projected, and `value` is the lower bound
    balanced: Array  # and the multipliers of the rows at their limits balance the gradient there
    closings: Array
    stalls: Array  # the raises in a row that did not lessen the violation
    returns: Array  # to the anchor, after x ran away
    intervals: Array
    ran_away: Array  # the descent found the augmented Lagrangian unbounded


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AugmentedRun(DescentRun):
    """That of the descent, which never pauses: the outer iteration measures the scales."""

    outer: Outer

    @property
    def parts(self) -> Parts:
        return self.point.aux

    @property
    def iterate(self) -> Point:
        return self.parts.point(self.point.x)

    @property
    def values(self) -> Vector:
        return self.parts.values

    @property
    def stepping(self) -> Array:
        return super().stepping & ~self.outer.ran_away & (self.opening | (self.progress.nit < self.outer.until))


class Setting(NamedTuple):
    params: Params
    limits: Limits
    box: Box
    ctol: Array
    units: Vector | None


def unmet(allowed: Box, values: Vector, tolerance: Vector) -> Vector:
    return blockwise(lambda excess, tolerance: ~(abs(excess) <= tolerance), allowed.excess(values), tolerance)
