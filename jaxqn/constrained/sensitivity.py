"""Derivatives of a constrained solution.

With the rows that hold as equalities, (x, λ) is a stationary point of the Lagrangian. So the implicit function theorem
applies as without constraints, and only the linear solve differs.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Blocks, Vector, blockwise, dot, matmul, where
from jaxqn.constrained import minres
from jaxqn.constrained.functions import Functions, Operator, Params
from jaxqn.constrained.optimum import Along, Optimum, Tangent
from jaxqn.constrained.qualification import qualify
from jaxqn.derivatives.implicit import Found, Implicit, Sensitivity
from jaxqn.derivatives.linear import or_nan
from jaxqn.iteration.box_step import Box
from jaxqn.problem.constraints import Weighing
from jaxqn.problem.objective import Point

_IDLE = 2  # the side of a multiplier that stays at zero


def _joined(x: Vector, multipliers: Vector) -> Blocks:
    return Blocks((*jax.tree.leaves(x), *jax.tree.leaves(multipliers)))


@dataclass(frozen=True)
class _Lagrangian:
    """An objective of x and λ together. Its params are `Params` and the sides, and its aux is f's and ∇f."""

    functions: Functions
    shapes: tuple[Any, Any]  # the structures of the two vectors

    @property
    def gradient(self) -> str:
        both = self.functions.objective, self.functions.constraints
        return "forward" if any(one.gradient == "forward" for one in both) else "reverse"

    def parts(self, z: Blocks) -> tuple[Vector, Vector]:
        count = self.shapes[0].num_leaves
        return self.shapes[0].unflatten(z.blocks[:count]), self.shapes[1].unflatten(z.blocks[count:])

    def __call__(self, z: Blocks, both: tuple[Params, Vector]) -> Point:
        (x, multipliers), (params, sides) = self.parts(z), both
        f = self.functions.objective(x, params.of_f)
        weighed = self.functions.constraints(x, Weighing(params.of_constraints, multipliers))
        misses = blockwise(
            lambda side, c, low, high: jnp.where(side == 0, 0, jnp.where(side < 0, low, high) - c),
            sides, weighed.aux, *params.allowed,
        )  # fmt: skip
        return Point(z, f.value + dot(multipliers, misses), _joined(f.grad - weighed.grad, misses), [f.aux, f.grad])


@dataclass(frozen=True)
class _AtSaddle(Sensitivity):
    """The `hints` are the `Optimum`."""

    def _solve(self, found: Found, x: Vector, params: Any, held: Vector, b: Vector) -> Vector:
        lagrangian, options = self.objective, self.options
        assert isinstance(lagrangian, _Lagrangian)
        functions, (own, _), (variables, multipliers) = lagrangian.functions, params, lagrangian.parts(x)
        if lagrangian.gradient == "forward":
            product = jax.linearize(lambda z: lagrangian(z, params).grad, x)[1]
        else:
            pull = jax.vjp(lambda z: lagrangian(z, params).grad, x)[1]
            product = lambda v: pull(v)[0]  # noqa: E731
        ridge = _joined(vectors.full_like(variables, options.ridge), vectors.full_like(multipliers, 0))

        def multiply(v: Vector) -> Vector:
            return where(held, v, product(where(held, 0, v)) + ridge * v)

        def directly(multiply: Operator, b: Vector) -> Vector:
            layout, rows = functions.layout, functions.constraints.rows
            flat, flat_rows = layout.flattened(), rows.flattened()
            tangent = Tangent.of(functions, own, variables, found.hints)
            frame = Along.of(functions, tangent)
            measured = frame.conjugated(own, variables, multipliers, options.ridge)
            factor = frame.lifted(measured.rows)

            def lifted(step: Any, pulls: Any = None) -> Vector:
                pulls = vectors.full_like(multipliers, 0) if pulls is None else rows.convert(pulls, flat_rows)
                return _joined(layout.convert(step, flat), pulls)

            def refined(_: Any, z: Vector) -> Vector:
                """Across the constraints, along them, and then the multipliers."""
                force, changes = lagrangian.parts(b - multiply(z))
                z += lifted(tangent.reaching(-flat_rows.convert(changes, rows)))
                force = flat.convert(lagrangian.parts(b - multiply(z))[0], layout)
                z += lifted(matmul(matmul(factor, jnp.where(tangent.free, force, 0)), factor))
                force = flat.convert(lagrangian.parts(multiply(z) - b)[0], layout)
                return z + lifted(jnp.zeros_like(force), tangent.balancing(force))

            return or_nan(measured.regular, lax.fori_loop(0, 2, refined, where(held, b, 0)), b)

        def by_minres(multiply: Operator, b: Vector) -> Vector:
            scale = vectors.full_like(b, 1)
            if options.precondition:
                scale = minres.equilibrated(multiply, _joined(found.hints.sizes, vectors.full_like(multipliers, 1)))
            tol = options.tol or (1e-10 if functions.eps < 1e-10 else 1e-6)
            rank = vectors.size(variables) + min(vectors.size(variables), vectors.size(multipliers))
            z, residual = minres.solve(multiply, b, scale, tol, options.maxiter or max(20 * rank, 200))
            return or_nan(residual <= (1 if options.truncate else 10 * max(tol, functions.eps**0.5)), z, b)

        def solve(multiply: Operator, b: Vector) -> Vector:
            z = (directly if options.solver == "direct" else by_minres)(multiply, b)
            return or_nan(qualified, z, b)

        complementary, unambiguous = qualify(functions, own, found.hints)
        qualified = unambiguous & (complementary | options.truncate)
        return lax.custom_linear_solve(multiply, b, solve, symmetric=True)


def attach(
    functions: Functions, options: Implicit, optimum: Optimum, meaningful: jax.Array, params: Params, box: Box | None
) -> tuple[Point, Vector]:
    """Returns the point and the multipliers, as functions of the params and the box."""
    point, multipliers = optimum.point, optimum.multipliers
    lagrangian = _Lagrangian(functions, (jax.tree.structure(point.x), jax.tree.structure(multipliers)))
    z, nothing = _joined(point.x, multipliers), vectors.full_like(multipliers, 0)
    sides = _joined(optimum.on_bounds, blockwise(lambda side: jnp.where(side == 0, _IDLE, 0 * side), optimum.on_limits))
    found = Found(Point(z, point.value, vectors.full_like(z, 0), [point.aux, point.grad]), optimum, meaningful, sides)
    box = box and Box(*(_joined(end, nothing) for end in box))
    solution = _AtSaddle(lagrangian, options).attach(found, (params, optimum.on_limits), box)
    (x, multipliers), (aux, grad) = lagrangian.parts(solution.x), solution.aux
    return Point(x, solution.value, grad, aux), multipliers
