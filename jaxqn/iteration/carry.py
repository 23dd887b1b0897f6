"""What the descent and the check hand each other, and what stays the same throughout a solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, select
from jaxqn.curvature.method import Curvature
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.orthants import Orthants
from jaxqn.iteration.progress import Progress
from jaxqn.iteration.status import Status
from jaxqn.iteration.trace import Records
from jaxqn.line_search.runner import Search
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial


class Core(NamedTuple):
    """All that outlives an iteration. Users save it in the form that `results.saved` gives it."""

    point: Point
    best: Point | None  # only with a line search that may go uphill
    direction: Vector  # once the check has confirmed a minimum, 1 for each variable along which f is level there
    curvature: Curvature
    progress: Progress


class Carry(NamedTuple):
    core: Core
    search: Search
    records: Records | None
    opening: Array  # the next trial is x itself, which gives the model its first direction
    afresh: Array  # and restarts it
    pause: Array | None = None  # after so many steps the units are measured; None is never

    @property
    def running(self) -> Array:
        return self.core.progress.status == int(Status.RUNNING)

    @property
    def descending(self) -> Array:
        return self.running & ~self.core.progress.spent & ~self.paused

    @property
    def paused(self) -> Array:
        if self.pause is None:
            return jnp.array(False)
        progress = self.core.progress
        return self.running & ~(progress.spent | self.opening) & (progress.steps >= self.pause)

    def arrived(self, point: Point, progress: Progress, step: Array, new: Array) -> "Carry":
        """Takes the iterate and its scalars, and keeps the books if it is `new`."""
        best, records = self.core.best, self.records
        if best is not None:
            best = select((self.core.progress.nfev == 0) | (point.value < best.value), point, best)
        if records is not None:
            records = records.write(progress.nit, Records(point.value, progress.grad_norm, step, progress.nfev), new)
        return self._replace(core=self.core._replace(point=point, best=best, progress=progress), records=records)

    def with_model(self, curvature: Curvature, reopens: Array) -> "Carry":
        """If it `reopens`, the next trial is x itself, so that this model gives the direction."""
        core = self.core._replace(curvature=curvature, direction=vectors.where(reopens, 0, self.core.direction))
        search = self.search._replace(step=jnp.where(reopens, 0, self.search.step))
        return self._replace(core=core, search=search, opening=self.opening | reopens)


class Context(NamedTuple):
    """The arrays that stay the same throughout a solve. Its methods are those of a `Box`, with or without one."""

    limits: Limits
    box: Box | Orthants | None
    initial: Initial

    def projected(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.projected(point.x, point.grad)

    def held(self, point: Point) -> Vector:
        sides = vectors.full_like(point.x, 0) if self.box is None else self.box.binding(point.x, point.grad)
        return blockwise(lambda side: side != 0, sides)

    def along_path(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.along_path(point.x, point.grad)

    def usable(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.tamed(point.x, point.grad)

    def move(self, x: Vector, step: Vector) -> Vector:
        return x + step if self.box is None else self.box.move(x, step)

    def room(self, point: Point) -> tuple[Vector, Vector] | None:
        return None if self.box is None else self.box.room(point.x, point.grad)

    def opening(self, point: Point) -> tuple[Vector, Vector, Vector]:
        assert self.box is not None
        return self.box.opening(point.x, point.grad)
