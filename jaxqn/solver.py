"""Reads a problem and its options, and offers the solver one step at a time."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn.arrays.manual_axes import vary, vary_like, varying_axes
from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import check_part
from jaxqn.curvature import catalog
from jaxqn.curvature.dense.method import with_factor
from jaxqn.curvature.method import Method, Model, without_arrays
from jaxqn.derivatives.implicit import Implicit
from jaxqn.drivers.plan import Inputs, Plan
from jaxqn.iteration.limits import Limits, read_limits
from jaxqn.iteration.loop import Carry, Loop
from jaxqn.line_search.base import LineSearch
from jaxqn.problem.bounds import read_bounds
from jaxqn.problem.layout import Layout, describe
from jaxqn.problem.objective import trace_objective
from jaxqn.problem.preconditioner import Initial, make_initial
from jaxqn.results.saved import Saved
from jaxqn.results.state import State, adopt, check_version, is_factored, layout_of, saved_of, stores_like


@dataclass(frozen=True, eq=False)
class Solver:
    """The solver of `minimize`, for your own loop. The options are those of `minimize`.

    `init` and `step` are pure and compiled, and work under `jit`, `vmap` and `scan`.

    Example:
        >>> solver = Solver(lambda x: (x - 2.0) ** 2)
        >>> state = solver.init(0.0)
        >>> while not state.done:
        ...     state = solver.step(state)
        >>> float(state.x)
        2.0
    """

    fun: Callable[..., Any]
    method: str | Method = "auto"
    _: KW_ONLY
    line_search: LineSearch | None = None
    bounds: Any = None
    has_aux: bool = False
    jac: Any = None
    gtol: Any = None
    ftol: Any = None
    xtol: Any = None
    maxiter: Any = None
    maxfev: Any = None
    frozen: Any = None
    x_scale: Any = None
    noise: Any = None

    def __post_init__(self) -> None:
        catalog.choose_method(self.method, 0)
        check_part("line_search", self.line_search, LineSearch, "MoreThuente", optional=True)
        _limits(self)

    def init(self, x0: PyTree, *args: Any, state: State | None = None) -> State:
        """Evaluates f at x0. With `state`, keeps its curvature: do this when `args` change."""
        plan, inputs, fixed = prepare(self, x0, args, state)
        return plan.state(plan.compiled(_open)(inputs), fixed, inputs.initial)

    def step(self, state: State, *args: Any) -> State:
        """Does one iteration, line search included. A state that is `done` stays as it is."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from `init` or `step`, not {type(state).__name__}.")
        layout = layout_of(state)
        method = with_factor(_choose(self, layout.size, state), is_factored(state))
        check_version(state.version)
        if not stores_like(state, method):
            raise ValueError("state comes from another method. Pass a state from this solver's `init`.")
        variables = layout.unpack(state.core.point.x)
        plan, inputs = _plan(self, method, layout, variables, state.fixed, args, state.initial)
        return dataclasses.replace(state, **plan.compiled(_iterate)(inputs, saved_of(state))._asdict())


def _limits(solver: Solver) -> Limits:
    return read_limits(solver.gtol, solver.ftol, solver.xtol, solver.maxiter, solver.maxfev, solver.noise)


def _choose(solver: Solver, size: int, state: Any) -> Method:
    if catalog.is_auto(solver.method) and state is not None:
        for name in ("bfgs", "lbfgs"):  # a saved state outlives any change to the choice by size
            if stores_like(state, catalog.get_method(name)):
                return catalog.choose_method(name, size)
    return catalog.choose_method(solver.method, size, solver.bounds is not None)


def prepare(solver: Solver, x0: PyTree, args: tuple[Any, ...], state: Any) -> tuple[Plan, Inputs, list[Any]]:
    """Checks everything and traces the objective. Also returns the fixed arrays of x0."""
    layout, variables, fixed = describe(x0, solver.frozen)
    method = _choose(solver, layout.size, state)
    method = with_factor(method, layout.dtype == np.float32 and read_bounds(solver.bounds, layout) is None)
    layout = layout.flattened() if method.is_dense else layout
    plan, inputs = _plan(
        solver, method, layout, variables, fixed, args, make_initial(method.initial, layout, variables, solver.x_scale)
    )
    if state is not None:
        earlier = adopt(state, method, layout, lambda: jax.eval_shape(plan.compiled(_blank), inputs).core)
        inputs = inputs._replace(earlier=earlier)
        plan = dataclasses.replace(plan, loop=dataclasses.replace(plan.loop, resumed=True))
    return plan, inputs, fixed


def _plan(
    solver: Solver,
    method: Method,
    layout: Layout,
    variables: list[Array],
    fixed: list[Any],
    args: tuple[Any, ...],
    initial: Initial,
) -> tuple[Plan, Inputs]:
    bounds, limits = read_bounds(solver.bounds, layout), _limits(solver)
    Model(method, initial).check_bounds(bounds)
    objective, params = trace_objective(solver.fun, layout, variables, fixed, args, solver.has_aux, solver.jac)
    # Inside shard_map, x will differ between devices if the problem does.
    if axes := (objective.varying_axes | varying_axes((bounds, limits, initial))) - varying_axes(variables):
        variables = vary(variables, axes)
        objective, params = trace_objective(solver.fun, layout, variables, fixed, args, solver.has_aux, solver.jac)
    loop = Loop(without_arrays(method), solver.line_search or method.line_search, objective.eps)
    return Plan(objective, loop, Implicit()), Inputs(variables, params, limits, bounds, initial, None)


def _blank(plan: Plan, inputs: Inputs) -> Saved:
    return plan.save(plan.start(inputs).core)


def _open(plan: Plan, inputs: Inputs) -> Saved:
    return plan.save(plan.advance(inputs, plan.start(inputs), jax.numpy.int32(0)).core)


def _iterate(plan: Plan, inputs: Inputs, saved: Saved) -> Saved:
    core = saved.read(plan.loop.method)
    carry = Carry(core, plan.loop.search_from(plan.context(inputs), core), None)
    return plan.save(plan.advance(inputs, vary_like(carry, inputs.variables), core.progress.nit + 1).core)
