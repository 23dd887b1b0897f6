"""The constraints that hold, known only through products with their Jacobian J."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, matmul, where
from jaxqn.constrained import minres
from jaxqn.constrained.functions import Functions, Operator, Params
from jaxqn.problem.constraints import Weighing
from jaxqn.problem.objective import traces

MOST_ENTRIES = 50_000_000  # of a dense Jacobian; several such arrays are alive at once


def linearized(functions: Functions, params: Params, x: Vector) -> tuple[Operator, Operator]:
    """The products with the Jacobian and with its transpose."""
    constraints, zeros = functions.constraints, vectors.full_like(params.allowed.lower, 0)

    def pull(weights: Vector) -> Vector:
        return constraints(x, Weighing(params.of_constraints, weights)).grad

    if constraints.gradient != "reverse":
        return jax.linearize(functools.partial(constraints.values, params=params.of_constraints), x)[1], pull
    if constraints.reverse_only and not traces(lambda x: jax.vjp(pull, zeros)[1](x), x):
        return _by_whole_jacobian(functions, params, x), pull
    push = jax.vjp(pull, zeros)[1]  # this also passes a custom_vjp
    return lambda v: push(v)[0], pull


def _by_whole_jacobian(functions: Functions, params: Params, x: Vector) -> Operator:
    """For a rule of reverse mode that JAX cannot transpose."""
    layout, flat, rows = functions.layout, functions.layout.flattened(), functions.constraints.rows
    if layout.size * rows.size > MOST_ENTRIES:
        raise ValueError(
            f"A constraint has only a reverse mode, so it needs its whole {rows.size:,}×{layout.size:,} Jacobian. "
            "That is too large. Give it a custom_jvp, or a backward rule that JAX can differentiate."
        )
    jacobian = functions.constraints.with_jacobian(flat.convert(x, layout), params.of_constraints)[1]
    return lambda v: rows.convert(matmul(jacobian, flat.convert(v, layout)), rows.flattened())


class HeldRows(NamedTuple):
    push: Operator
    pull: Operator
    scale: Vector  # S: the size of each variable, or 0 on a bound
    held: Vector
    spans: Vector  # about the norm of each row of JS
    eps: float

    def weights(self, changes: Vector, accuracy: Array | float) -> Vector:
        """The w with JS²Jᵀw = changes. Dependent rows contradict each other by rounding, which a ridge absorbs."""
        rows = blockwise(lambda held, span: jnp.where(held & (span > 0), 1 / span, 0), self.held, self.spans)

        def gram(w: Vector) -> Vector:
            return self.push(self.step(w)) + where(self.held, 10 * self.eps * w * self.spans * self.spans, 0)

        rank = jax.core.min_dim(vectors.size(changes), vectors.size(self.scale))
        return minres.solve(gram, changes, rows, accuracy, 200 + 4 * rank)[0]

    def step(self, weights: Vector) -> Vector:
        """The shortest that makes the changes which gave these weights."""
        return self.scale * (self.scale * self.pull(weights))

    def balancing(self, force: Vector, accuracy: Array | float) -> Vector:
        """The least multipliers that come nearest to adding up to it."""
        return self.weights(self.push(self.scale * (self.scale * force)), accuracy)
