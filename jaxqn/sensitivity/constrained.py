"""Derivatives and errors of a constrained solution.

With the active rows as equalities, (x, λ) is a stationary point of the Lagrangian. So the implicit function theorem
applies as without constraints, and only the linear solve differs.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Blocks, Vector, blockwise, dot, where
from jaxqn.linalg import iterative
from jaxqn.linalg.condensed import Condensed
from jaxqn.linalg.equilibration import equilibrated
from jaxqn.linalg.iterative import Ending, Solution
from jaxqn.linalg.kkt import KKT
from jaxqn.linalg.null_space import NullSpace
from jaxqn.linalg.operators import Operator, hessian
from jaxqn.optimality.optimum import Optimum
from jaxqn.problem.box import Box
from jaxqn.problem.constraints import Weighing
from jaxqn.problem.face import WHOLE
from jaxqn.problem.functions import Functions, Params
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Residuals, Scatter
from jaxqn.problem.structure import Structure
from jaxqn.sensitivity.covariance import Estimate, Flaw, Root, from_hessian, from_jacobian
from jaxqn.sensitivity.implicit import Found, Implicit, Sensitivity, or_nan
from jaxqn.sensitivity.qualification import qualify

_IDLE = 2  # the side of a multiplier that stays at zero
_MOST_REFINEMENTS = 100  # of a solve that a factor preconditions


def _joined(x: Vector, multipliers: Vector) -> Blocks:
    return Blocks((*jax.tree.leaves(x), *jax.tree.leaves(multipliers)))


@dataclass(frozen=True)
class _PrimalDual:
    """The Lagrangian as an objective of (x, λ). Its params are `Params` and the sides, and its aux is f's and ∇f."""

    functions: Functions
    shapes: tuple[Any, Any]  # the structures of the two vectors

    @property
    def gradient(self) -> str:
        both = self.functions.objective, self.functions.constraints
        return "forward" if any(one.gradient == "forward" for one in both) else "reverse"

    def parts(self, z: Blocks) -> tuple[Vector, Vector]:
        count = self.shapes[0].num_leaves
        return self.shapes[0].unflatten(z.blocks[:count]), self.shapes[1].unflatten(z.blocks[count:])

    def split(self, z: Blocks) -> tuple[Array, Array]:
        (x, multipliers), layout, rows = self.parts(z), self.functions.layout, self.functions.constraints.rows
        return layout.flattened().convert(x, layout), rows.flattened().convert(multipliers, rows)

    def joined(self, x: Array, multipliers: Array | None = None) -> Blocks:
        layout, rows = self.functions.layout, self.functions.constraints.rows
        multipliers = jnp.zeros(rows.size, x.dtype) if multipliers is None else multipliers
        return _joined(layout.convert(x, layout.flattened()), rows.convert(multipliers, rows.flattened()))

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

    def _solve(self, found: Found, x: Vector, params: Any, fixed: Vector, b: Vector) -> Vector:
        lagrangian, options = self.objective, self.options
        functions, (own, _), (variables, multipliers) = lagrangian.functions, params, lagrangian.parts(x)
        layout, flat = functions.layout, functions.layout.flattened()
        product = hessian(lambda z: lagrangian(z, params).grad, x, forward=lagrangian.gradient == "forward")
        ridge = _joined(vectors.full_like(variables, options.ridge), vectors.full_like(multipliers, 0))

        def hessian_at(near: Array) -> Operator:
            of_x = functions.hessian(layout.convert(near, flat), own, multipliers)
            return lambda v: flat.convert(of_x(layout.convert(v, flat)), layout) + options.ridge * v

        def directly(multiply: Operator, b: Vector) -> Solution:
            space, centre = _null_space(functions, own, variables, found.hints), flat.convert(variables, layout)
            return KKT(multiply, fixed).solve_directly(b, lagrangian, space, hessian_at, centre, functions.eps)

        def by_minres(multiply: Operator, b: Vector) -> Solution:
            scale = vectors.full_like(b, 1)
            if options.precondition:
                scale = equilibrated(multiply, _joined(found.hints.sizes, vectors.full_like(multipliers, 1)))
            tol = options.tol or (1e-10 if functions.eps < 1e-10 else 1e-6)
            rank = vectors.size(variables) + min(vectors.size(variables), vectors.size(multipliers))
            maxiter = options.maxiter or max(20 * rank, 200)
            return iterative.solve(multiply, b, iterative.Indefinite(scale), tol, maxiter, functions.eps)

        def by_factor(multiply: Operator, b: Vector) -> Solution:
            """As a step of the interior point on its active set."""
            assert self.structure is not None
            rows, eps, sizes = functions.constraints.rows, functions.eps, WHOLE.take(found.hints.sizes, layout)
            free, active = (part == 0 for part in lagrangian.split(where(fixed, 1, vectors.full_like(x, 0))))
            given = (
                own._replace(allowed=None),
                WHOLE.take(multipliers, rows),
                jnp.array(True),
                jnp.where(free, sizes, 0),
            )
            derivatives = self.structure.derivatives(functions.flattened(), WHOLE.take(variables, layout), *given)
            slopes = jnp.where(free, abs(WHOLE.take(found.hints.point.grad, layout)), 0)
            of_f = jnp.mean(sizes * (slopes + derivatives.rows.absolute.pull(abs(given[1]))))
            typical, added = jnp.where(of_f > 0, of_f, eps) / sizes**2, jnp.full_like(sizes, options.ridge)
            system = Condensed.of(derivatives, typical, free, active, jnp.zeros_like(given[1]), eps)
            (first, second), factor = lagrangian.split(b), system.factor(added)
            tol, maxiter = options.tol or eps**0.7, options.maxiter or _MOST_REFINEMENTS
            p, q, left = system.solve(factor, added, (first, -second), tol, maxiter)
            solved = factor.definite & (left <= 10 * max(tol, eps**0.4))
            return Solution.of(where(fixed, b, lagrangian.joined(p, q)), solved, factor.definite)

        def solve(multiply: Operator, b: Vector) -> Vector:
            iterates = by_factor if self.structure is not None and options.precondition else by_minres
            z, status = (directly if options.solver == "direct" else iterates)(multiply, b)
            return or_nan(Solution(z, jnp.where(qualified, status, jnp.int32(Ending.FAILED))), b, options)

        complementary, unambiguous = qualify(functions, own, found.hints)
        qualified = unambiguous & (complementary | options.truncate)
        return lax.custom_linear_solve(KKT(lambda v: product(v) + ridge * v, fixed).multiply, b, solve, symmetric=True)


def _flat_jacobian(functions: Functions, params: Params, x: Vector) -> Array:
    flat = functions.layout.flattened().convert(x, functions.layout)
    return functions.constraints.with_jacobian(flat, params.of_constraints)[1]


def _null_space(functions: Functions, params: Params, x: Vector, optimum: Optimum) -> NullSpace:
    layout, rows = functions.layout, functions.constraints.rows
    on_bounds, sizes = (layout.flattened().convert(v, layout) for v in (optimum.on_bounds, optimum.sizes))
    active, jacobian = rows.flattened().convert(optimum.on_limits, rows) != 0, _flat_jacobian(functions, params, x)
    return NullSpace.of(jacobian, active, on_bounds == 0, sizes, functions.eps, functions.slope_eps)


def attach(
    functions: Functions,
    options: Implicit,
    structure: Structure | None,
    optimum: Optimum,
    meaningful: jax.Array,
    params: Params,
    box: Box | None,
) -> tuple[Point, Vector]:
    """Returns the point and the multipliers, as functions of the params and the box."""
    point, multipliers = optimum.point, optimum.multipliers
    lagrangian = _PrimalDual(functions, (jax.tree.structure(point.x), jax.tree.structure(multipliers)))
    z, nothing = _joined(point.x, multipliers), vectors.full_like(multipliers, 0)
    sides = _joined(optimum.on_bounds, blockwise(lambda side: jnp.where(side == 0, _IDLE, 0 * side), optimum.on_limits))
    found = Found(Point(z, point.value, vectors.full_like(z, 0), [point.aux, point.grad]), optimum, meaningful, sides)
    box = box and Box(*(_joined(end, nothing) for end in box))
    solution = _AtSaddle(lagrangian, options, structure).attach(found, (params, optimum.on_limits), box)
    (x, multipliers), (aux, grad) = lagrangian.parts(solution.x), solution.aux
    return Point(x, solution.value, grad, aux), multipliers


@dataclass(frozen=True)
class _Lagrangian:
    """For fixed multipliers. In the null space it rises as f does along the constraints."""

    functions: Functions
    values: Vector  # of the constraints at the solution

    @property
    def layout(self) -> Layout:
        return self.functions.layout

    @property
    def eps(self) -> float:
        return self.functions.eps

    @property
    def work(self) -> float:
        return self.functions.objective.work + self.functions.constraints.work

    def __call__(self, x: Vector, both: tuple[Params, Vector]) -> Point:
        params, multipliers = both
        f = self.functions.objective(x, params.of_f)
        weighed = self.functions.constraints(x, Weighing(params.of_constraints, multipliers))
        change = sum(map(jnp.sum, jax.tree.leaves(multipliers * (weighed.aux - self.values))))
        return Point(x, f.value - change, f.grad - weighed.grad, [])

    def hessian(self, x: Vector, both: tuple[Params, Vector]) -> Operator:
        return self.functions.hessian(x, *both)

    def curvature_root(self, x: Vector, both: tuple[Params, Vector]) -> Scatter:
        assert isinstance(self.functions.objective, Residuals)
        return self.functions.objective.curvature_root(x, both[0].of_f)


def errors(functions: Functions, estimate: Estimate, optimum: Optimum, kind: bool | str) -> Root:
    """The covariance is that of the Lagrangian in the null space. The estimate's params come with the multipliers."""
    x, (params, _) = lax.stop_gradient(estimate[:2])
    space, lagrangian = _null_space(functions, params, x, optimum), _Lagrangian(functions, optimum.values)

    def following(x: Vector, both: tuple[Params, Vector]) -> NullSpace:
        return space.following(_flat_jacobian(functions, both[0], x))

    if isinstance(functions.objective, Residuals):
        root = from_jacobian(lagrangian, estimate, space, following, kind)
    else:
        root = from_hessian(lagrangian, estimate, space, following)
    is_ambiguous = estimate.solved & ~qualify(functions, params, optimum).unambiguous
    return root._replace(flaw=jnp.where(is_ambiguous, jnp.int32(Flaw.AMBIGUOUS), root.flaw))
