"""The methods that take constraints, and what a constrained solve saves in the place of the curvature."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array

from jaxqn.arrays.vectors import Vector, combine, project
from jaxqn.curvature.dense.method import BFGS
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.curvature.method import Curvature, Method, Model, storage_name
from jaxqn.problem.preconditioner import Initial


@dataclass(frozen=True)
class SQP(BFGS):
    """`method="sqp"`. Without constraints it is BFGS."""


@dataclass(frozen=True)
class TallSQP(SQP):
    """SQP among so many constraints that its state has the tree of `auglag`."""


@dataclass(frozen=True)
class AugmentedLagrangian(LBFGS):
    """`method="auglag"`. Without constraints it is L-BFGS, whose options it takes."""


@dataclass(frozen=True)
class Interior(AugmentedLagrangian):
    """`method="interior"`. Without constraints it is L-BFGS."""


class Factored(NamedTuple):
    """The saved state of SQP."""

    factor: Array  # Zᵀ, with ZZᵀ the inverse Hessian of the Lagrangian
    multipliers: Array
    sides: Array  # for the constraints and then the bounds: −1 if the lower limit holds, +1 if the upper, else 0
    sizes: Array  # the largest that each variable has been, or a guess


@dataclass(frozen=True)
class StoresFactored(Method):
    is_dense: ClassVar[bool] = True

    @property
    def _storage(self) -> str:
        return "sqp"

    def _apply(self, state: Factored, v: Vector, initial: Initial) -> Vector:
        return combine(project(state.factor, v), state.factor)


class Penalized(NamedTuple):
    """The saved state of the augmented Lagrangian."""

    pairs: Curvature
    multipliers: Vector
    penalties: Vector


@dataclass(frozen=True)
class StoresPenalized(Method):
    inner: Method

    @property
    def _storage(self) -> str:
        return f"auglag+{storage_name(self.inner)}"

    def _apply(self, state: Penalized, v: Vector, initial: Initial) -> Vector:
        return Model(self.inner, initial).apply(state.pairs, v)
