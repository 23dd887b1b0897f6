"""f with a spring on one quantity q.

Wherever the sum is least, f is least among all x with that q. So each solve gives a point of the profile P, the force
of the spring there is P′, and no constraint is added to the problem.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import PyTree, Vector, blockwise, dot, project, row
from jaxqn.curvature.dense.factored import FactoredForm
from jaxqn.curvature.dense.method import BFGS
from jaxqn.curvature.limited.method import LimitedState
from jaxqn.curvature.method import Curvature, Method
from jaxqn.problem.objective import Objective, Point
from jaxqn.problem.quantities import Quantities

# Beside the curvature of the profile. A softer tether misses its target by more, and a stiffer one is slow to learn.
STIFFNESS = 30
RESOLVED = 0.625  # the power of ε to which it places q. For more, its force would drown f in rounding.


class Tether(NamedTuple):
    """It adds e·(stiffness·e/2 − force), where e = (q − target)/length. With no stiffness, f is free."""

    which: Array  # of q among the quantities
    target: Array
    length: Array  # signed: it points away from the minimum. In this unit nothing overflows.
    force: Array
    stiffness: Array

    def stretch(self, q: Array) -> Array:
        return (q - self.target) / self.length

    def slope(self, q: Array) -> Array:
        """Of the profile at a solution, away from the minimum."""
        return (self.force - self.stiffness * self.stretch(q)) / abs(self.length)

    def stiffened(self, method: Method, model: Curvature, slopes: Vector) -> Curvature:
        """The inverse Hessian with the spring in it (Sherman–Morrison), which would take a dozen steps to learn.

        `slopes` is the gradient of q in the free variables. A model for constraints stays as it is.
        """
        pull = jnp.sqrt(self.stiffness) / self.length * slopes
        if isinstance(model, LimitedState):
            return model._replace(scale=model.scale / (1 + model.scale * pull * pull))
        if not isinstance(method, BFGS):
            return model
        left = right = method.form.apply(model.matrix, pull, method.update)
        divisor = 1 + dot(pull, right)
        if isinstance(method.form, FactoredForm):
            left, divisor = project(model.matrix, pull), divisor + jnp.sqrt(divisor)
        change = jnp.outer(left / jnp.sqrt(divisor), right / jnp.sqrt(divisor))
        return model._replace(matrix=model.matrix - jnp.where(jnp.isfinite(change).all(), change, 0))


class TetheredParams(NamedTuple):
    of_f: PyTree
    of_quantities: list[Any]
    tether: Tether


@dataclass(frozen=True)
class Tethered(Objective):
    """Its params are `TetheredParams`, and its aux is f and q."""

    free: Objective
    quantities: Quantities

    @classmethod
    def of(cls, free: Objective, quantities: Quantities) -> "Tethered":
        loops = "while" in quantities.primitives and free.gradient == "reverse"
        return cls(free.program, free.layout, "forward" if loops else free.gradient, free, quantities)

    def quantity(self, x: Vector, params: TetheredParams) -> Array:
        return row(self.quantities(self.layout, x, params.of_quantities), params.tether.which)

    def slopes(self, x: Vector, params: TetheredParams) -> Vector:
        """The gradient of q."""
        return (jax.jacfwd if "while" in self.quantities.primitives else jax.grad)(self.quantity)(x, params)

    def value(self, x: Vector, params: Any) -> tuple[Array, Any]:
        f, (given, _) = replace(self.free, program=self.program, layout=self.layout).value(x, params.of_f)
        tether, q = params.tether, self.quantity(x, params)
        is_free = tether.stiffness == 0
        stretch = jnp.where(is_free, 0, tether.stretch(q))
        if given is not None:
            pull = (tether.stiffness * stretch - tether.force) / tether.length
            added = blockwise(lambda slope: jnp.where(is_free, 0, pull * slope), self.slopes(x, params))
            added = self.layout.unpack(added, work=True)
            given = [own + jnp.conj(more).astype(own.dtype) for own, more in zip(given, added, strict=True)]
        return f + stretch * (0.5 * tether.stiffness * stretch - tether.force), (given, [f, q])

    def blank(self, x: Vector) -> Point:
        point = super().blank(x)
        return point._replace(aux=[point.value, point.value])

    @property
    def _primitives(self) -> set[str]:
        return super()._primitives | self.quantities.primitives
