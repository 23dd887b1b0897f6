"""What the parts of a method learn from: one accepted step."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from jax import Array

from jaxqn.arrays.vectors import Vector, dot


@dataclass(frozen=True, eq=False)
class Step:
    """A step from one iterate to the next.

    Vectors are real and have `+ - * /` and `abs`; `jaxqn.dot` is their inner product.

    Attributes:
        s: The change in x.
        y: The change in the gradient.
        bs: B·s, the change in the gradient that the model predicted. It is y where a bound or
            a later optax transform bent the step, because B·s is then unknown.
        sbs: sᵀB·s.
        length: The step length α that the line search chose.
        x, value, grad: The new iterate, and f and its gradient there.
        old_value, old_grad: The same at the iterate before.
        eps: The relative precision of the objective.
        y_is_difference: Whether y is grad − old_grad, known while tracing. A form then saves a product.
        on_model: Whether s is −length·H·old_grad.
    """

    s: Vector
    y: Vector
    bs: Vector
    sbs: Array
    length: Array
    x: Vector
    value: Array
    grad: Vector
    old_value: Array
    old_grad: Vector
    eps: float
    y_is_difference: bool = True
    on_model: Array | bool = True

    @cached_property
    def sy(self) -> Array:
        """sᵀy, the curvature along the step."""
        return dot(self.s, self.y)

    def with_y(self, y: Vector) -> "Step":
        return dataclasses.replace(self, y=y, y_is_difference=False)


class Request(NamedTuple):
    """What the loop asks of a method after an evaluation. All flags may be false."""

    learn: Array  # the step is new: update the curvature with it
    restart: Array  # forget the curvature instead
    renew: Array  # the gradient or the curvature changed, so a new direction is due
    scale: Vector  # after a restart H₀ is this scalar or diagonal times the initial inverse Hessian
