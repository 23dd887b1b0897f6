"""f and the constraints together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jax import Array

from jaxqn.arrays.vectors import Vector, where
from jaxqn.linalg.operators import Operator
from jaxqn.problem.box import Box
from jaxqn.problem.constraints import Constraints, Weighing
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Objective, Point, WithProduct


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
    eps: float  # of the coarser
    by_differences: bool  # the Jacobian

    @classmethod
    def of(cls, objective: Objective, constraints: Constraints) -> "Functions":
        return cls(objective, constraints, max(objective.eps, constraints.eps), constraints.gradient == "differences")

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    def flattened(self) -> "Functions":
        flat = self.layout.flattened()
        return replace(
            self, objective=replace(self.objective, layout=flat), constraints=replace(self.constraints, layout=flat)
        )

    @property
    def slope_eps(self) -> float:
        """The precision of the Jacobian."""
        return self.eps ** (2 / 3) if self.by_differences else self.eps

    @property
    def has_own_rules(self) -> bool:
        return self.objective.has_own_rules or self.constraints.has_own_rules

    def evaluate(self, x: Array, params: Params) -> Evaluation:
        return self.objective.program.jit(Functions._users_evaluation, self)(x, params)

    def _users_evaluation(self, x: Array, params: Params) -> Evaluation:
        return Evaluation(self.objective(x, params.of_f), *self.constraints.with_jacobian(x, params.of_constraints))

    def with_product(self, x: Vector, params: Params, multipliers: Vector, with_f: Array) -> WithProduct | None:
        """Of the Lagrangian, or without f of the constraints alone."""
        of_f = self.objective.silent.with_product(x, params.of_f)
        of_constraints = self.constraints.silent.with_product(x, Weighing(params.of_constraints, multipliers))

        def both(x: Vector, v: Vector) -> tuple[Vector, Vector]:
            (grad, product), (pull, turn) = of_f(x, v), of_constraints(x, v)  # type: ignore[misc]
            return where(with_f, grad, 0) - pull, where(with_f, product, 0) - turn

        return of_f and of_constraints and both

    def hessian(self, x: Vector, params: Params, multipliers: Vector) -> Operator:
        """The product with the Hessian of the Lagrangian. It evaluates once, however many products follow."""
        of_f = self.objective.hessian(x, params.of_f)
        of_constraints = self.constraints.hessian(x, Weighing(params.of_constraints, multipliers))
        return lambda v: of_f(v) - of_constraints(v)
