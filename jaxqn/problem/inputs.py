"""All the arrays of a solve. What is static about it is in its algorithm."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import PyTree
from jaxqn.problem.bounds import Bounds
from jaxqn.problem.box import Box
from jaxqn.problem.functions import Functions, Params
from jaxqn.problem.layout import Layout
from jaxqn.problem.limits import Limits
from jaxqn.problem.orthants import Orthants
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.region import Region


class Constrained(NamedTuple):
    params: list[Array]
    limits: Bounds  # with an entry for each array that the constraints return
    ctol: Any


class Inputs(NamedTuple):
    variables: list[Array]
    params: PyTree
    limits: Limits
    bounds: Bounds | None
    initial: Initial
    l1: list[Array] | None
    constraints: Constrained | None = None
    earlier: PyTree = None  # the saved state of a solve whose curvature this one inherits

    def box(self, layout: Layout) -> Box | None:
        return None if self.bounds is None else Box.of(self.bounds, layout, self.variables)

    def whole_box(self, layout: Layout) -> Box:
        """An infinite one, if there are no bounds."""
        x = layout.pack(self.variables)
        return self.box(layout) or Box(vectors.full_like(x, -jnp.inf), vectors.full_like(x, jnp.inf))

    def region(self, layout: Layout) -> Region:
        if self.l1 is None:
            return Region(self.box(layout))
        # Rounded as the objective rounds them.
        weights = [jnp.asarray(w).astype(leaf.work_dtype) for w, leaf in zip(self.l1, layout.leaves, strict=True)]
        return Region(Orthants(layout.fill(weights, self.variables), self.box(layout)))

    def of_functions(self, functions: Functions) -> Params:
        assert self.constraints is not None
        like = functions.constraints.zeros(functions.layout.pack(self.variables))
        allowed = Box.of(self.constraints.limits, functions.constraints.rows, like)
        return Params(self.params, self.constraints.params, allowed)

    def ctol(self, layout: Layout) -> Array:
        assert self.constraints is not None
        return jnp.asarray(self.constraints.ctol).astype(layout.dtype)
