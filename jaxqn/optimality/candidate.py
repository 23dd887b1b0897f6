"""What the check is given: a candidate for a minimum, and a way to ask about f around it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, total, where
from jaxqn.optimality.noise import noise_floor
from jaxqn.problem.face import WHOLE, Face
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point, WithProduct
from jaxqn.problem.region import Region

_NEARLY_NOISE = 8  # times the floor: such an f has no digit left
FAINT = 100  # times the change in f that the rounding of x makes
_LAST_DIGITS = 4  # in ε^1.5 of the decrease so far: following slopes beyond that would never end


class Oracle(NamedTuple):
    evaluate: Callable[[Vector], Point]
    with_product: WithProduct | None = None
    by_hand: bool = False  # that product rests on rules that someone wrote, and may be wrong


def sensitivity_at(region: Region, point: Point) -> Array:
    """Σ|gᵢxᵢ|: the change in f for a relative change in x."""
    return total(abs(region.projected(point) * point.x))


@dataclass(frozen=True, eq=False)
class Candidate:
    point: Point
    region: Region
    free: Vector | None  # None without bounds
    sensitivity: Array
    slack: Array  # a change in f that the caller does not care about
    decrease: Array  # of f since the start
    budget: Array  # the evaluations that the solve has left
    due: Array  # false for a member of a batch that needs no check
    layout: Layout
    eps: float
    by_differences: bool = False  # the gradient, of f itself and not of residuals
    last_reduction: Array | float = 0.0  # a short, exact Newton step that gains no more needs no further check
    model_reduction: Array | float = 0.0  # that the algorithm's own model is sure of
    regular: Array | bool = False  # that model is sure that no variable is redundant
    face: Face = WHOLE  # the variables that a dense analysis covers

    @property
    def has_coarse_slopes(self) -> bool:
        """Differences in float32 err in each variable apart, by more than the slope along a narrow valley."""
        return self.by_differences and self.eps > 1e-10

    @property
    def grad(self) -> Vector:
        return self.region.projected(self.point)

    def on_free(self, v: Vector) -> Vector:
        return v if self.free is None else where(self.free, v, 0)

    def _floor_at(self, value: Array, sensitivity: Array) -> Array:
        """The noise floor of a comparison, before any noise is measured. Both values err, and a step rounds x again."""
        return 2 * noise_floor(value, 2 * sensitivity, self.eps) + self.slack

    @property
    def floor(self) -> Array:
        return self._floor_at(self.point.value, self.sensitivity)

    def slope_floor(self, sensitivity: Array) -> Array:
        """That of a reduction which is read from slopes. They see through an offset in f."""
        return self._floor_at(jnp.zeros_like(sensitivity), sensitivity) + _LAST_DIGITS * self.eps**1.5 * self.decrease

    def is_zero(self, floor: Array) -> Array:
        """Whether f is little more than its noise."""
        return abs(self.point.value) <= _NEARLY_NOISE * floor

    def is_faint(self, curvature: Array) -> Array:
        """Whether a curvature, times the square of the size of x, may come from lying beside a ring of minima."""
        return curvature <= FAINT * (self.sensitivity + self.floor)

    def relative_step(self, step: Vector) -> Array:
        """Its length beside x, in no units."""
        return total(abs(self.grad * step)) / self.sensitivity

    def most_free(self, variances: Vector, size: int) -> Face:
        """The free variables, and those whose bounds hold most weakly."""

        def priority(free: Array, grad: Array, low: Array, high: Array, variance: Array) -> Array:
            hold = abs(grad) * jnp.sqrt(variance)
            return jnp.where(free, 1, jnp.where((low < high) & (hold >= 0), -hold, -jnp.inf))

        return Face.of(blockwise(priority, self.free, *self.region.released(self.point), variances), self.layout, size)

    @property
    def flat_free(self) -> Array:
        return self.flat(self.on_free(jax.tree.map(jnp.ones_like, self.point.x))) > 0

    def flat(self, v: Vector) -> Array:
        return self.face.take(v, self.layout)

    def unflat(self, v: Array) -> Vector:
        return self.face.put(v, self.layout)
