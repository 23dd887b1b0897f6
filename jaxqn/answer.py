"""Turns the solution of an algorithm into the arrays of a result, with their derivatives and errors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.base import Algorithm, Solution
from jaxqn.algorithms.trust_region import GaussNewton
from jaxqn.arrays.vectors import Vector, blockwise, full_like, max_norm, where
from jaxqn.linalg.null_space import FreeVariables
from jaxqn.optimality.optimum import Optimum
from jaxqn.optimality.status import is_lost, is_success
from jaxqn.problem.box import Box
from jaxqn.problem.functions import Functions
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point, needs_second_derivative
from jaxqn.problem.orthants import Orthants
from jaxqn.problem.residuals import Residuals
from jaxqn.problem.structure import Structure
from jaxqn.results.saved import Saved
from jaxqn.results.trace import Records
from jaxqn.sensitivity import constrained
from jaxqn.sensitivity.covariance import Estimate, Root, from_hessian, from_jacobian
from jaxqn.sensitivity.factored import from_factor
from jaxqn.sensitivity.implicit import AtMinimum, Found, Implicit, is_direct

_DIRECT_UP_TO = 500  # variables and constraints, for derivatives


class Met(NamedTuple):
    """How a solution meets its constraints."""

    multipliers: list[Array]
    violation: Array
    unmet: list[Array]  # each violation that is beyond the tolerance, else 0
    optimum: Optimum

    @classmethod
    def of(cls, functions: Functions, inputs: Inputs, optimum: Optimum, multipliers: Vector) -> "Met":
        excess = lax.stop_gradient(abs(inputs.of_functions(functions).allowed.excess(optimum.values)))
        unpack = functions.constraints.rows.unpack
        return cls(unpack(multipliers), max_norm(excess), unpack(where(optimum.unmet, excess, 0)), optimum)


class Answer(NamedTuple):
    variables: list[Array]
    value: Array
    grad: list[Array]
    aux: list[Array]
    success: Array
    nhev: Array
    saved: Saved
    records: Records | None
    undetermined: list[Array]  # for each variable, whether a success found f level along it
    met: Met | None
    sampled: Array | None


def answer_of(algorithm: Algorithm[Any], options: Implicit, inputs: Inputs, solution: Solution) -> Answer:
    objective, layout, functions = algorithm.objective, algorithm.objective.layout, algorithm.functions
    status, met = solution.saved.core.progress.status, None
    if functions is None:
        point = _differentiable(algorithm, options, inputs, solution)
    else:
        assert solution.optimum is not None
        if options.solver == "auto":
            is_small = layout.flat or max(layout.size, functions.constraints.rows.size) <= _DIRECT_UP_TO
            direct = Implicit(solver="direct", ridge=options.ridge)
            options = direct if is_direct(options, is_small) else dataclasses.replace(options, solver="cg")
        given = inputs.of_functions(functions), inputs.box(layout)
        point, multipliers = constrained.attach(
            functions, options, algorithm.structure, solution.optimum, ~is_lost(status), *given
        )
        met = Met.of(functions, inputs, solution.optimum, multipliers)

    # A success has no NaN. Unlike constants, these marks take the sharding of x.
    marks, nhev, success = blockwise(jnp.isnan, solution.point.x), solution.nhev, is_success(status)
    if (undetermined := solution.undetermined) is not None:
        params = lax.stop_gradient(inputs.params)
        with_product = undetermined.valley and objective.with_product(solution.point.x, params)
        marks, more = undetermined.resolved(with_product, layout)
        nhev += more
    marks = blockwise(lambda mark: (mark & success).astype(layout.dtype), marks)
    named = [leaf != 0 for leaf in layout.unpack(marks, work=True)]
    grad = list(map(jnp.conj, layout.unpack(point.grad)))
    variables = layout.unpack(point.x)
    sampled = None if undetermined is None or undetermined.sampled is None else success & undetermined.sampled
    return Answer(
        variables, point.value, grad, point.aux, success, nhev, solution.saved, solution.records, named, met, sampled
    )


def _differentiable(algorithm: Algorithm[Any], options: Implicit, inputs: Inputs, solution: Solution) -> Point:
    layout, core = algorithm.objective.layout, solution.saved.core
    if isinstance(algorithm.stored, GaussNewton) and is_direct(options, True):
        options = Implicit(solver="direct", ridge=options.ridge)  # CG would square the condition of a fit's Jacobian
    hints = core.curvature, lax.stop_gradient(inputs.initial), core.progress.nfev
    sides = _sides(layout, inputs, solution.point, core.progress.status)
    found = Found(solution.point, hints, ~is_lost(core.progress.status), sides)
    point = AtMinimum(algorithm.objective, options, algorithm.structure, algorithm.stored).attach(
        found, inputs.params, inputs.box(layout)
    )
    region = inputs.region(layout).box
    return point._replace(grad=region.subgradient(point.x, point.grad)) if isinstance(region, Orthants) else point


def _sides(layout: Layout, inputs: Inputs, point: Point, status: Array) -> Vector | None:
    """At a minimum all that lies on a bound or at zero is active, though rounding may make its gradient pull away."""
    region = lax.stop_gradient(inputs).region(layout).box
    if region is None:
        return None
    pressed, resting = (region.binding(point.x, grad) for grad in (point.grad, full_like(point.x, 0)))
    return where(blockwise(lambda side: (side == 0) & is_success(status), pressed), resting, pressed)


def errors_of(
    algorithm: Algorithm[Any], kind: bool | str, structure: Structure | None, inputs: Inputs, answer: Answer
) -> Root:
    with needs_second_derivative("covariance"):
        root = _root(algorithm, kind, structure, inputs, answer)
    # NaN is made only when errors are read, so that an invalid member does not trip `jax.debug_nans`.
    factor, logdet = jax.tree.map(lambda part: jnp.where(root.flaw == 0, part, 0), root[:2])
    return root._replace(factor=factor, logdet=logdet)


def _root(
    algorithm: Algorithm[Any], kind: bool | str, structure: Structure | None, inputs: Inputs, answer: Answer
) -> Root:
    objective, layout, functions = algorithm.objective, algorithm.objective.layout, algorithm.functions
    flat, box, core = layout.flattened(), inputs.box(layout), answer.saved.core
    box = box and Box(*(flat.convert(end, layout) for end in box))
    estimate = Estimate(layout.pack(answer.variables), inputs.params, box, answer.success)
    if functions is not None and answer.met is not None:
        both = inputs.of_functions(functions), functions.constraints.rows.pack(answer.met.multipliers)
        return constrained.errors(functions, estimate._replace(params=both), answer.met.optimum, kind)
    sides = lax.stop_gradient(_sides(layout, inputs, core.point, core.progress.status))
    space = FreeVariables(jnp.ones(layout.size, bool) if sides is None else flat.convert(sides, layout) == 0)
    if structure is not None:
        return from_factor(objective, structure, estimate, space.free, kind == "absolute")
    if isinstance(objective, Residuals):
        return from_jacobian(objective, estimate, space, lambda *_: space, kind)
    return from_hessian(objective, estimate, space, lambda *_: space)
