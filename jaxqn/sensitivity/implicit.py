"""Derivatives of a solution, by the implicit function theorem.

At a minimum the gradient g(x, θ) is zero on the free variables, so there H·ẋ = −(∂g/∂θ)·θ̇,
and a variable that rests on a bound moves with the bound. One that l1 holds at zero stays. The iterations play no part.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn.arrays import vectors
from jaxqn.arrays.loops import branch, only_when
from jaxqn.arrays.tangents import Moving, only_if, undefined_unless, zero_unless
from jaxqn.arrays.vectors import PyTree, Vector, blockwise, max_norm, where
from jaxqn.checks import check_choice, check_integer, check_range
from jaxqn.curvature.method import Method, Model
from jaxqn.linalg import cholesky, iterative
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.equilibration import own_scale
from jaxqn.linalg.iterative import Ending, Solution
from jaxqn.linalg.kkt import KKT
from jaxqn.linalg.null_space import FreeVariables
from jaxqn.linalg.operators import Operator
from jaxqn.optimality.factored import is_affordable
from jaxqn.problem.box import Box
from jaxqn.problem.face import DENSE_UP_TO, WHOLE, Face, are_few, may_gather
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point, needs_second_derivative
from jaxqn.problem.reversible import by_columns
from jaxqn.problem.structure import Structure


@dataclass(frozen=True, kw_only=True)
class Implicit:
    """Options for the linear solve behind a derivative of `result.x`, `.jac` or `.aux`.

    Attributes:
        solver: "direct", "cg" (matrix-free), or "auto": direct for up to 200 free variables, and after
            Gauss–Newton steps, unless it is to `truncate`.
        tol: The relative residual that CG must reach: by default 1e-10, or 1e-5 in float32.
        maxiter: The most CG iterations: by default 10 for each variable, from 200 to 10,000.
        ridge: Added to the diagonal of the Hessian, for a minimum that is not isolated.
        precondition: Whether CG uses the inverse Hessian that the solver has built; with constraints, whether
            MINRES scales its rows.
        truncate: Take the last iterate of CG in place of NaN, at `maxiter` or where it meets negative curvature.
    """

    solver: str = "auto"
    tol: float | None = None
    maxiter: int | None = None
    ridge: float = 0.0
    precondition: bool = True
    truncate: bool = False

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, "auto", "direct", "cg")
        check_range("ridge", self.ridge, 0, closed=True)
        if self.tol is not None:
            check_range("tol", self.tol, 0, 1)
        if self.maxiter is not None:
            check_integer("maxiter", self.maxiter)
        for name in ("precondition", "truncate"):
            check_choice(name, getattr(self, name), False, True)
        for name in ("tol", "maxiter", "precondition", "truncate") if self.solver == "direct" else ():
            if getattr(self, name) != getattr(Implicit, name):
                raise ValueError(f'{name} is an option of solver="cg". A direct solve has no iterations.')


def is_direct(options: Implicit, is_small: bool) -> bool:
    return options.solver == "direct" or (options.solver == "auto" and is_small and not options.truncate)


class Found(NamedTuple):
    """What the solver found. Nothing is differentiated through it."""

    point: Point
    hints: PyTree  # for the linear solve
    meaningful: Array  # false where no minimum is near, as after a non-finite start
    sides: Vector | None  # as from `Box.binding`; 0 for the free variables


@dataclass(frozen=True)
class Sensitivity:
    """The derivative of a stationary point."""

    objective: Any  # it gives a `Point` for x and the params, and names the mode of its `gradient`
    options: Implicit
    structure: Structure | None  # of the solve

    def attach(self, found: Found, params: PyTree, box: Box | None) -> Point:
        """Returns `found.point`, as a function of the params and the box."""
        return _solution(self, found, params, box)

    def _linearize(self, evaluate: Callable[[Any], PyTree], at: Any) -> Callable[[Any], PyTree]:
        if self.objective.gradient != "forward":
            return lambda tangent: jax.jvp(evaluate, (at,), (tangent,))[1]
        return by_columns(evaluate, at)

    def _solve(self, found: Found, x: Vector, params: PyTree, fixed: Vector, b: Vector) -> Vector:
        """Solves with the block of the Hessian that belongs to the free variables."""
        raise NotImplementedError

    def tangent(
        self, found: Found, point: Point, params: PyTree, params_dot: PyTree, box: Box | None, box_dot: Any
    ) -> Point:
        # What goes wrong with a member of a batch that has no solution must not flow back into what all share.
        moving = Moving.of(params, params_dot)
        x, theta = only_if(found.meaningful, (point.x, moving.values))
        theta_dot = zero_unless(found.meaningful, moving.tangents)

        def evaluate(x: Vector, theta: list[Array]) -> Point:
            return self.objective(x, moving.put(theta))

        fixed: Vector = False
        carried = vectors.full_like(point.x, 0)
        if found.sides is not None:
            fixed = blockwise(lambda side: side != 0, found.sides)
        if box is not None:
            ends = jax.tree.map(
                lambda t, like: jnp.zeros_like(like) if isinstance(t, SymbolicZero) else t, box_dot, box
            )
            carried = blockwise(
                lambda side, low, high: jnp.where(side == -1, low, jnp.where(side == 1, high, 0)),
                found.sides,
                *zero_unless(found.meaningful, ends),
            )

        along = self._linearize(lambda both: evaluate(*both), (x, theta))
        # Without moving the free variables. For f that is the whole derivative: g is zero on them.
        direct = along((carried, theta_dot))
        # JAX transposes a solve only if every block of its right-hand side depends on the tangents.
        force = where(fixed, jnp.where(False, vectors.total(direct.grad), 0), -direct.grad)
        x_dot = where(fixed, carried, self._solve(found, x, moving.put(theta), fixed, force))
        point_dot = along((x_dot, theta_dot))._replace(x=x_dot, value=direct.value)
        dots = [dot for dot in jax.tree.leaves((params_dot, box_dot)) if not isinstance(dot, SymbolicZero)]
        cause = sum((jnp.sum(dot.real).astype(point.value.dtype) for dot in dots), jnp.zeros_like(point.value))
        return Point(*(undefined_unless(found.meaningful, part, cause) for part in point_dot))


def or_nan(solution: Solution, b: Vector, options: Implicit) -> Vector:
    """A solve that fails gives NaN. But a zero cotangent means that x is not used, and must not spoil what is."""
    serves = solution.status <= int(Ending.UNFINISHED if options.truncate else Ending.SOLVED)
    return where(max_norm(b) == 0, 0, where(serves, solution.x, jnp.nan))


class _OnFace(NamedTuple):
    face: Face
    layout: Layout

    def split(self, z: Vector) -> tuple[Array, None]:
        return self.face.take(z, self.layout), None

    def joined(self, x: Array, multipliers: Array | None = None) -> Vector:
        return self.face.put(x, self.layout)


@dataclass(frozen=True)
class AtMinimum(Sensitivity):
    """The Hessian is positive definite. The `hints` are the method's curvature, its `Initial`, and `nfev`."""

    method: Method

    def _by_factor(self, x: Vector, params: PyTree, free: Vector, nfev: Array, otherwise: Operator) -> Operator:
        """The preconditioner. It is a factor wherever the solve could afford one."""
        objective, structure, layout = self.objective, self.structure, self.objective.layout
        if structure is None or not self.options.precondition or structure.measuring.order < layout.size:
            return otherwise

        @jax.jit
        def factor_at(at: Array) -> Cholesky:
            guess = WHOLE.take(free, layout) * own_scale(at)
            matrix, long, *_ = structure.curvature(objective, at, params, guess)
            scale = cholesky.equilibrating(matrix, guess)
            least = jnp.asarray(cholesky.ROUNDING * objective.eps, at.dtype)
            return cholesky.until_definite(
                lambda shift: Cholesky.of(matrix, scale, shift, long), least, jnp.array(True)
            )[0]

        at, due = WHOLE.take(x, layout), structure.measuring.is_fit | is_affordable(structure, nfev)
        factor = only_when(
            due, lambda carry: (carry[0], factor_at(carry[0])), (at, cholesky.blank(lambda: factor_at(at)))
        )[1]
        return lambda v: branch(
            due & factor.definite, lambda: WHOLE.put(factor.solve(WHOLE.take(v, layout)), layout), lambda: otherwise(v)
        )

    def _solve(self, found: Found, x: Vector, params: PyTree, fixed: Vector, b: Vector) -> Vector:
        curvature, initial, nfev = found.hints
        objective, options, layout = self.objective, self.options, self.objective.layout
        free = where(fixed, 0, vectors.full_like(x, 1))

        def hessian_at(near: Vector) -> Operator:
            hessian = objective.hessian(near, params)
            return lambda v: hessian(v) + options.ridge * v

        def directly(face: Face, multiply: Operator, b: Vector) -> Vector:
            def on_face(near: Array) -> Operator:
                hessian = hessian_at(where(blockwise(lambda one: one > 0, free), face.put(near, layout), x))
                return lambda v: face.take(hessian(face.put(v, layout)), layout)

            flat = _OnFace(face, layout)
            space = FreeVariables(face.take(free, layout) > 0)
            centre = face.take(x, layout)
            return or_nan(
                KKT(multiply, fixed).solve_directly(b, flat, space, on_face, centre, objective.eps), b, options
            )

        def by_cg(multiply: Operator, b: Vector) -> Vector:
            model = Model(self.method, initial)

            def by_model(v: Vector) -> Vector:
                return model.apply(curvature, v) if options.precondition and model.is_definite else v

            inverse = KKT(self._by_factor(x, params, free, nfev, by_model), fixed)
            tol = options.tol or (1e-10 if objective.eps < 1e-10 else 1e-5)
            maxiter = options.maxiter or min(max(10 * layout.size, 200), 10_000)
            found = iterative.solve(multiply, b, iterative.Definite(inverse.multiply), tol, maxiter, objective.eps)
            return or_nan(found, b, options)

        def solve(multiply: Operator, b: Vector) -> Vector:
            if is_direct(options, layout.size <= DENSE_UP_TO):
                return directly(WHOLE, multiply, b)
            if not is_direct(options, True) or found.sides is None or not may_gather(x):
                return by_cg(multiply, b)
            face, fits = Face.of(free, layout), are_few(blockwise(jnp.invert, fixed))
            return branch(fits, lambda: directly(face, multiply, b), lambda: by_cg(multiply, where(fits, 0, b)))

        return lax.custom_linear_solve(KKT(hessian_at(x), fixed).multiply, b, solve, symmetric=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(sensitivity: Sensitivity, found: Found, params: PyTree, box: Box | None) -> Point:
    return found.point


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(sensitivity: Sensitivity, primals: Any, tangents: Any) -> tuple[Point, Point]:
    found, params, box = primals
    point = _solution(sensitivity, *primals)  # not `found.point`, so that higher derivatives see x move
    with needs_second_derivative("A derivative of a solution"):
        return point, sensitivity.tangent(found, point, params, tangents[1], box, tangents[2])
