"""f and the constraints together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, where
from jaxqn.derivatives.factor import Operator
from jaxqn.iteration.box_step import Box
from jaxqn.problem.constraints import Constraints, Weighing
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Objective, Point


def precision_of_slopes(eps: float, by_differences: bool) -> float:
    return eps ** (2 / 3) if by_differences else eps


class Evaluation(NamedTuple):
    """All that SQP needs at a point. The arrays are flat."""

    point: Point
    values: Array  # of the constraints
    jacobian: Array


class Params(NamedTuple):
    of_f: Sequence[Array]
    of_constraints: Sequence[Array]
    allowed: Box


@dataclass(frozen=True)
class Functions:
    """Static, as each of the two is."""

    objective: Objective
    constraints: Constraints

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @property
    def eps(self) -> float:
        return max(self.objective.eps, self.constraints.eps)

    @property
    def by_differences(self) -> bool:
        return self.constraints.gradient == "differences"

    @property
    def has_own_rules(self) -> bool:
        return self.objective.has_own_rules or self.constraints.has_own_rules

    def evaluate(self, x: Array, params: Params) -> Evaluation:
        return Evaluation(self.objective(x, params.of_f), *self.constraints.with_jacobian(x, params.of_constraints))

    def has_hessian(self, x: Vector, params: Params) -> bool:
        weighing = Weighing(params.of_constraints, params.allowed.lower)
        return self.objective.has_hessian(x, params.of_f) and self.constraints.has_hessian(x, weighing)

    def hessian(self, x: Vector, params: Params, multipliers: Vector, with_f: Array | bool = True) -> Operator:
        """The product with the Hessian of the Lagrangian. It evaluates once, however many products follow."""
        of_f = self.objective.hessian(x, params.of_f)
        of_constraints = self.constraints.hessian(x, Weighing(params.of_constraints, multipliers))
        return lambda v: where(jnp.asarray(with_f), of_f(v), 0) - of_constraints(v)
