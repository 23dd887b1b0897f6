"""What the descent and the outer iteration hand each other, and what stays the same throughout a solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, where
from jaxqn.constrained.augmented.penalty import Parts
from jaxqn.constrained.functions import Params
from jaxqn.iteration import carry as plain
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.status import Status, is_lost, is_success
from jaxqn.iteration.trace import Records
from jaxqn.line_search.runner import Search


class Outer(NamedTuple):
    multipliers: Vector
    penalties: Vector  # all 0 until f has been evaluated
    misses: Vector  # at the last renewal
    anchor: Vector  # x there
    sizes: Vector
    tolerance: Vector  # of each constraint
    value: Array  # of the augmented Lagrangian, when stock was last taken
    until: Array  # the iteration at which it is taken next
    closing: Array  # x has just been projected, and `value` is the lower bound
    balanced: Array  # and the multipliers of the rows at their limits balance the gradient there
    closings: Array
    stalls: Array  # the raises in a row that did not lessen the violation
    returns: Array  # to the anchor, after x ran away
    legs: Array
    undetermined: Vector  # as the last check left it


class Carry(NamedTuple):
    """That of the descent, and then the outer iteration's."""

    core: plain.Core
    search: Search
    records: Records | None
    opening: Array
    afresh: Array
    pause: Array | None  # always None, because the outer iteration measures the units
    outer: Outer

    @property
    def inner(self) -> plain.Carry:
        return plain.Carry(*self[:-1])

    @property
    def running(self) -> Array:
        return self.inner.running

    @property
    def parts(self) -> Parts:
        return self.core.point.aux

    @property
    def is_due(self) -> Array:
        progress = self.core.progress
        ran_away = progress.status == int(Status.UNBOUNDED)
        return ran_away | (self.running & ~self.opening & (progress.spent | (progress.nit >= self.outer.until)))

    def with_progress(self, **changes: Array) -> "Carry":
        return self._replace(core=self.core._replace(progress=self.core.progress._replace(**changes)))


class Setting(NamedTuple):
    params: Params
    limits: Limits
    box: Box
    ctol: Array
    units: Vector | None


def inherited(multipliers: Vector, penalties: Vector, status: Array) -> tuple[Vector, Vector]:
    """From the state of a solve that ended so. Penalties only rise within a solve, so they fall between solves."""
    fails = is_lost(status) | (status == int(Status.STALLED))
    return where(fails, 0, multipliers), where(fails, 0, where(is_success(status), 0.1 * penalties, penalties))


def start(inner: plain.Carry, multipliers: Vector, penalties: Vector, ctol: Array) -> Carry:
    x, zeros, count = inner.core.point.x, vectors.full_like(multipliers, 0), jnp.int32(0)
    unknown = jnp.full_like(inner.core.point.value, jnp.inf)
    outer = Outer(
        multipliers=multipliers, penalties=penalties, misses=zeros + jnp.inf, anchor=x, sizes=vectors.full_like(x, 0),
        tolerance=zeros + ctol, value=unknown, until=count, closing=jnp.array(False), closings=count, stalls=count,
        returns=count, balanced=jnp.array(False), legs=count, undetermined=vectors.full_like(x, False, bool),
    )  # fmt: skip
    return Carry(*inner, outer)


def unmet(allowed: Box, values: Vector, tolerance: Vector) -> Vector:
    return blockwise(lambda excess, tolerance: ~(abs(excess) <= tolerance), allowed.excess(values), tolerance)
