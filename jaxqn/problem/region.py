"""Where x may go: anywhere, within a box, or within the orthants of a penalty."""

from typing import NamedTuple

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise
from jaxqn.problem.box import Box
from jaxqn.problem.objective import Point
from jaxqn.problem.orthants import Orthants


class Region(NamedTuple):
    """Its methods are those of a `Box`, with or without one."""

    box: Box | Orthants | None

    def projected(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.projected(point.x, point.grad)

    def active(self, point: Point) -> Vector:
        sides = vectors.full_like(point.x, 0) if self.box is None else self.box.binding(point.x, point.grad)
        return blockwise(lambda side: side != 0, sides)

    def along_path(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.along_path(point.x, point.grad)

    def usable(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.tamed(point.x, point.grad)

    def move(self, x: Vector, step: Vector) -> Vector:
        return x + step if self.box is None else self.box.move(x, step)

    def free(self, point: Point) -> Vector | None:
        """The variables that no strictly active bound holds; None without bounds."""
        return None if self.box is None else blockwise(lambda a, b: a < b, *self.box.step_bounds(point.x, point.grad))

    def released(self, point: Point) -> tuple[Vector, Vector, Vector]:
        assert self.box is not None
        return self.box.released(point.x, point.grad)
