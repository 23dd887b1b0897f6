"""The covariance of a constrained solution: that of the Lagrangian, along the constraints that hold."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import Vector
from jaxqn.constrained.functions import Functions, Operator, Params
from jaxqn.constrained.optimum import Along, Optimum, Tangent
from jaxqn.constrained.qualification import qualify
from jaxqn.derivatives.errors import Estimate, Flaw, Root, from_hessian, from_jacobian
from jaxqn.problem.constraints import Weighing
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Residuals

Both = tuple[Params, Vector]  # with the multipliers


@dataclass(frozen=True)
class _Tilted:
    """f less the pull of the constraints. Along a tangent it rises as f does along them."""

    functions: Functions
    values: Vector  # of the constraints at the solution

    @property
    def layout(self) -> Layout:
        return self.functions.layout

    @property
    def eps(self) -> float:
        return self.functions.eps

    def __call__(self, x: Vector, both: Both) -> Point:
        params, multipliers = both
        f = self.functions.objective(x, params.of_f)
        weighed = self.functions.constraints(x, Weighing(params.of_constraints, multipliers))
        change = sum(map(jnp.sum, jax.tree.leaves(multipliers * (weighed.aux - self.values))))
        return Point(x, f.value - change, f.grad - weighed.grad, [])

    def hessian(self, x: Vector, both: Both) -> Operator:
        return self.functions.hessian(x, *both)

    def curvature_root(self, x: Vector, both: Both) -> tuple[Array, Array, Array]:
        assert isinstance(self.functions.objective, Residuals)
        return self.functions.objective.curvature_root(x, both[0].of_f)


def along_constraints(functions: Functions, estimate: Estimate, optimum: Optimum, absolute: bool) -> Root:
    """The params of the estimate are `Both`."""
    x, (params, _) = lax.stop_gradient(estimate[:2])
    tangent, tilted = Tangent.of(functions, params, x, optimum), _Tilted(functions, optimum.values)
    frame = Along.of(functions, tangent)
    if isinstance(functions.objective, Residuals):
        root = from_jacobian(tilted, estimate, frame, absolute)
    else:
        root = from_hessian(tilted, estimate, frame)
    is_ambiguous = estimate.solved & ~qualify(functions, params, optimum).unambiguous
    return root._replace(flaw=jnp.where(is_ambiguous, jnp.int32(Flaw.AMBIGUOUS), root.flaw))
