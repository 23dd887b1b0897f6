"""Reads a problem and its options, and offers the solver one step at a time."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxqn.arrays.manual_axes import vary, vary_like, varying_axes
from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import check_part
from jaxqn.constrained import choice
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import TallSQP
from jaxqn.curvature.dense.method import with_factor
from jaxqn.curvature.method import Method, Model, without_arrays
from jaxqn.debugging import own_work
from jaxqn.derivatives.implicit import Implicit
from jaxqn.drivers.constrained import AugmentedPlan, SQPPlan, TallPlan
from jaxqn.drivers.plan import Constrained, Inputs, Plan
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.descent import Descent
from jaxqn.iteration.limits import Limits, read_limits
from jaxqn.line_search.base import LineSearch
from jaxqn.problem.bounds import Bounds, read_bounds
from jaxqn.problem.constraints import Constraints, are_absent, trace_constraints
from jaxqn.problem.layout import Layout, describe
from jaxqn.problem.objective import Call, Extras, Objective, gradient_kind, trace_objective
from jaxqn.problem.penalty import read_weights
from jaxqn.problem.preconditioner import Initial, make_initial, read_units
from jaxqn.problem.program import Memo
from jaxqn.problem.residuals import ResidualCall, Residuals
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.statistics import with_statistics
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
    l1: Any = None

    def __post_init__(self) -> None:
        catalog.choose_method(self.method, 0)
        check_part("line_search", self.line_search, LineSearch, "MoreThuente", optional=True)
        _limits(self)

    @own_work()
    def init(self, x0: PyTree, *args: Any, state: State | None = None) -> State:
        """Evaluates f at x0. With `state`, keeps its curvature: do this when `args` change."""
        _traces.pop(self, None)
        plan, inputs, fixed = prepare(self, x0, args, state)
        return plan.state(plan.compiled(_open)(inputs), fixed, inputs.initial)

    @own_work()
    def step(self, state: State, *args: Any) -> State:
        """Does one iteration, line search included. A state that is `done` stays as it is."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from `init` or `step`, not {type(state).__name__}.")
        layout = layout_of(state)
        method = with_factor(_choose(self, layout.size, state), is_factored(state))
        check_version(state.version)
        if not stores_like(state, method):
            raise ValueError("state comes from another method. Pass a state from this solver's `init`.")
        problem = _read(
            self, layout, layout.unpack(state.core.point.x), state.fixed, args, memo=_traces.setdefault(self, {})
        )
        plan, inputs = _plan(self, problem, method, layout, state.initial)
        saved = plan.compiled(_iterate)(inputs, saved_of(state))
        fixed = state.fixed and with_statistics(self.fun, layout, layout.unpack(saved.core.point.x), state.fixed, args)
        return dataclasses.replace(state, fixed=fixed, **saved._asdict())


# Tracing may take longer than a step, so each solver keeps its last trace until the next `init`.
_traces: weakref.WeakKeyDictionary[Solver, Memo] = weakref.WeakKeyDictionary()


class Fit(NamedTuple):
    """Makes a solver's function one of residuals."""

    loss: str
    f_scale: Any
    weights: Any
    choose: Callable[[Residuals], Method | None]  # the method to use in place of the solver's


class Demands(NamedTuple):
    """The options `constraints` and `ctol`."""

    constraints: Any
    ctol: Any


class _Traced(NamedTuple):
    objective: Objective
    params: list[Any]
    constraints: Constraints | None = None
    constrained: Constrained | None = None


class _Problem(NamedTuple):
    trace: Callable[[list[Array]], _Traced]
    traced: _Traced
    variables: list[Array]
    bounds: Bounds | None
    l1: list[Any] | None


def _limits(solver: Solver) -> Limits:
    return read_limits(solver.gtol, solver.ftol, solver.xtol, solver.maxiter, solver.maxfev, solver.noise)


def _choose(solver: Solver, size: int, state: Any) -> Method:
    if catalog.is_auto(solver.method) and state is not None:
        for name in ("bfgs", "lbfgs"):  # a saved state outlives any change to the choice by size
            if stores_like(state, catalog.get_method(name)):
                return catalog.choose_method(name, size)
    return catalog.choose_method(solver.method, size, solver.bounds is not None or solver.l1 is not None)


def prepare(
    solver: Solver, x0: PyTree, args: tuple[Any, ...], state: Any, fit: Fit | None = None,
    demands: Demands | None = None,
) -> tuple[Plan, Inputs, list[Any]]:  # fmt: skip
    """Checks everything and traces the objective. Also returns the fixed arrays of x0."""
    layout, variables, fixed = describe(x0, solver.frozen)
    problem = _read(solver, layout, variables, fixed, args, fit, demands=_checked(demands, solver, layout))
    objective, _, constraints, _ = problem.traced
    if constraints is not None:
        resumes = functools.partial(stores_like, state)
        method = choice.choose(solver.method, solver.line_search, layout.size, constraints.rows.size, resumes)
    else:
        of_fit = fit.choose(objective) if fit and isinstance(objective, Residuals) else None
        method = of_fit or _choose(solver, layout.size, state)
        method = with_factor(method, layout.dtype == np.float32 and problem.bounds is None and problem.l1 is None)
    layout = layout.flattened() if method.is_dense else layout
    plan, inputs = _plan(
        solver, problem, method, layout, make_initial(method.initial, layout, variables, solver.x_scale)
    )
    if state is not None:
        earlier = adopt(state, plan.stored, layout, lambda: jax.eval_shape(plan.compiled(_blank), inputs).core)
        inputs = inputs._replace(earlier=earlier)
        plan = dataclasses.replace(plan, descent=dataclasses.replace(plan.descent, resumed=True))
    return plan, inputs, fixed


def _checked(demands: Demands | None, solver: Solver, layout: Layout) -> Demands | None:
    """None if there are no constraints."""
    if demands is not None and demands.constraints is None and demands.ctol is not None:
        raise ValueError("ctol is the tolerance of constraints=, and there are none. Bounds always hold exactly.")
    if demands is None or are_absent(demands.constraints):
        return None
    if solver.l1 is not None:
        raise ValueError("l1 does not go with constraints. Write x = p − q with p, q ≥ 0, and add λ·Σ(p + q) to f.")
    if layout.has_half_precision:
        raise ValueError("In half precision, x could not meet its constraints. Cast x0 to float32.")
    return demands._replace(ctol=choice.read_ctol(demands.ctol))


def _read(
    solver: Solver, layout: Layout, variables: list[Array], fixed: list[Any], args: tuple[Any, ...],
    fit: Fit | None = None, memo: Memo | None = None, demands: Demands | None = None,
) -> _Problem:  # fmt: skip
    bounds, l1 = read_bounds(solver.bounds, layout), read_weights(solver.l1, layout)
    kind = layout, bool(solver.has_aux), gradient_kind(solver.jac)
    call = Call(*kind) if fit is None else ResidualCall(*kind, fit.loss)
    extras = Extras(fixed, args, solver.jac if callable(solver.jac) else None, l1)
    if call.gradient == "differences":
        units = None if solver.x_scale is None else read_units(solver.x_scale, layout)
        extras = extras._replace(bounds=lax.stop_gradient(bounds), units=units)
    own = extras if fit is None else extras._replace(f_scale=fit.f_scale, weights=fit.weights)

    def trace(variables: list[Array]) -> _Traced:
        if bounds is not None and jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            variables = layout.unpack(Box.of(bounds, layout, variables).clip(layout.pack(variables)))  # a real call
        moves = is_traced(bounds)
        if demands is None:
            return _Traced(*trace_objective(call, solver.fun, variables, own, differentiated=moves, memo=memo))
        constraints, params, limits = trace_constraints(demands.constraints, call, variables, extras, moves)
        traced = trace_objective(call, solver.fun, variables, own, differentiated=moves or is_traced((params, limits)))
        if isinstance(constraints.rows.size, int) and not constraints.rows.size:
            return _Traced(*traced)
        return _Traced(*traced, constraints, Constrained(params, limits, demands.ctol))

    return _Problem(trace, trace(variables), variables, bounds, l1)


def _plan(solver: Solver, problem: _Problem, method: Method, layout: Layout, initial: Initial) -> tuple[Plan, Inputs]:
    trace, traced, variables, bounds, l1 = problem
    limits = _limits(solver)
    Model(method, initial).check_bounds(bounds or l1)
    # Inside shard_map, x will differ between devices if the problem does.
    axes = traced.objective.varying_axes | varying_axes((bounds, limits, initial))
    if traced.constraints is not None:
        axes |= traced.constraints.varying_axes | varying_axes(traced.constrained)
    if axes := axes - varying_axes(variables):
        variables = vary(variables, axes)
        traced = trace(variables)
    objective, eps = dataclasses.replace(traced.objective, layout=layout), traced.objective.eps
    inputs = Inputs(variables, traced.params, limits, bounds, initial, None, l1, traced.constrained)
    by_differences = objective.gradient == "differences" and not isinstance(objective, Residuals)
    search = solver.line_search or method.line_search
    descent = functools.partial(Descent, without_arrays(method), search, by_differences=by_differences)
    if traced.constraints is None:
        return Plan(objective, descent(eps), Implicit()), inputs
    constraints = dataclasses.replace(traced.constraints, layout=layout)
    kind = TallPlan if isinstance(method, TallSQP) else SQPPlan if method.is_dense else AugmentedPlan
    return kind(objective, descent(max(eps, constraints.eps)), Implicit(), constraints), inputs


def _blank(plan: Plan, inputs: Inputs) -> Saved:
    return plan.save(plan.ending(inputs, plan.start(inputs))[0])


def _open(plan: Plan, inputs: Inputs) -> Saved:
    carry = plan.descend(inputs, plan.start(inputs), jax.numpy.int32(0))
    return plan.save(carry.core)


def _iterate(plan: Plan, inputs: Inputs, saved: Saved) -> Saved:
    core = saved.read(plan.descent.method)
    carry = plan.descent.resume(plan.context(inputs), core)
    return plan.save(plan.advance(inputs, vary_like(carry, inputs.variables), core.progress.nit + 1).core)
