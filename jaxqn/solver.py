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

from jaxqn.algorithms import choice
from jaxqn.algorithms.base import Algorithm
from jaxqn.answer import Met
from jaxqn.arrays.manual_axes import vary, varying_axes, within_mesh
from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import check_part
from jaxqn.curvature import catalog
from jaxqn.curvature.constrained import Interior
from jaxqn.curvature.dense.method import with_factor
from jaxqn.curvature.method import Method, Model, without_arrays
from jaxqn.debugging import own_work
from jaxqn.drivers import loop
from jaxqn.line_search.base import LineSearch
from jaxqn.problem.bounds import Bounds, read_bounds
from jaxqn.problem.box import Box
from jaxqn.problem.constraints import Constraints, are_absent, listed, trace_constraints
from jaxqn.problem.functions import Functions
from jaxqn.problem.inputs import Constrained, Inputs
from jaxqn.problem.layout import Layout, describe
from jaxqn.problem.limits import Limits, read_limits
from jaxqn.problem.objective import Call, Extras, Objective, gradient_kind, trace_objective
from jaxqn.problem.penalty import read_weights
from jaxqn.problem.preconditioner import Initial, make_initial, read_units
from jaxqn.problem.program import Memo
from jaxqn.problem.residuals import ResidualCall, Residuals
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.sparsity import Probed, Sparsity
from jaxqn.problem.statistics import with_statistics
from jaxqn.problem.structure import Structure, Structures, read_sparsity
from jaxqn.results.saved import Saved
from jaxqn.results.state import State, SteppedState, adopt, check_version, is_factored, layout_of, saved_of, stores_like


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
    constraints: Any = None
    ctol: Any = None
    sparsity: Sparsity | bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraints", listed(self.constraints))
        catalog.choose_method(self.method, 0)
        check_part("line_search", self.line_search, LineSearch, "MoreThuente", optional=True)
        read_sparsity(self.sparsity)
        _limits(self)

    @own_work()
    def init(self, x0: PyTree, *args: Any, state: State | None = None) -> State:
        """Evaluates f at x0. With `state`, keeps its curvature: do this when `args` change."""
        _traces.pop(self, None)
        algorithm, inputs, fixed, _ = prepare(self, x0, args, state)
        stepped = algorithm.compiled(_open)(inputs)
        opened = algorithm.state(stepped.saved, fixed, inputs.initial)
        return opened if algorithm.functions is None else SteppedState(**vars(opened), **stepped.beyond_core)

    @own_work()
    def step(self, state: State, *args: Any) -> State:
        """Does one iteration, line search included. A state that is `done` stays as it is."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from `init` or `step`, not {type(state).__name__}.")
        algorithm, inputs = prepare_step(self, state, args)
        if isinstance(state, SteppedState) != (algorithm.functions is not None):
            raise ValueError("state comes from another kind of solve. Go on from it with `init(state.x, state=state)`.")
        stepped = algorithm.compiled(_iterate)(inputs, saved_of(state), getattr(state, "work", []))
        layout, x = layout_of(state), stepped.saved.core.point.x
        fixed = state.fixed and with_statistics(self.fun, layout, layout.unpack(x), state.fixed, args)
        more = stepped.beyond_core if isinstance(state, SteppedState) else {}
        return dataclasses.replace(state, fixed=fixed, **stepped.saved._asdict(), **more)


# Tracing may take longer than a step, so each solver keeps its last trace until the next `init`.
_traces: weakref.WeakKeyDictionary[Solver, Memo] = weakref.WeakKeyDictionary()


class Chosen(NamedTuple):
    method: Method
    structure: Structure | None = None
    is_named: bool = False
    line_search: LineSearch | None = None  # in place of the method's


class Fit(NamedTuple):
    """Makes a solver's function one of residuals."""

    loss: str
    f_scale: Any
    weights: Any
    choose: Callable[[Structures], Chosen | None] | None  # what to use in place of the solver's method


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

    @property
    def probed(self) -> Probed:
        objective, params, constraints, constrained = self.traced
        return Probed(
            objective, params, constraints, constrained.params if constrained else [], self.variables, self.bounds
        )


def _limits(solver: Solver) -> Limits:
    return read_limits(solver.gtol, solver.ftol, solver.xtol, solver.maxiter, solver.maxfev, solver.noise)


def _choose(solver: Solver, size: int, state: Any) -> Method:
    if catalog.is_auto(solver.method) and state is not None:
        for name in ("bfgs", "lbfgs"):  # a saved state outlives any change to the choice by size
            if stores_like(state, catalog.get_method(name)):
                return catalog.choose_method(name, size)
    return catalog.choose_method(solver.method, size, solver.bounds is not None or solver.l1 is not None)


def _method(solver: Solver, problem: _Problem, structures: Structures, state: Any, fit: Fit | None = None) -> Chosen:
    layout, constraints = problem.traced.objective.layout, problem.traced.constraints
    if constraints is not None:
        resumes = functools.partial(stores_like, state)
        method = choice.choose(solver.method, solver.line_search, layout.size, constraints.rows.size, resumes)
        is_named = isinstance(method, Interior)
        is_free = catalog.is_auto(solver.method) and solver.line_search is None and not method.is_dense
        return Chosen(method, choice.for_interior(structures, is_named) if is_named or is_free else None, is_named)
    if of_fit := fit and fit.choose and fit.choose(structures):
        return of_fit if of_fit.structure or of_fit.method.is_dense else _checked(solver, structures, of_fit.method)
    is_plain = problem.bounds is None and problem.l1 is None
    return _checked(
        solver, structures, with_factor(_choose(solver, layout.size, state), layout.dtype == np.float32 and is_plain)
    )


def _checked(solver: Solver, structures: Structures, method: Method) -> Chosen:
    """With the factor for its check, if one will follow."""
    is_bounded = solver.bounds is not None or solver.l1 is not None
    return Chosen(method, structures.of_hessian(is_bounded) if _limits(solver).is_default else None)


def probed(solver: Solver, x0: PyTree, args: tuple[Any, ...], fit: Fit | None) -> Probed:
    return _read(solver, *describe(x0, solver.frozen), args, fit).probed


def prepare(
    solver: Solver, x0: PyTree, args: tuple[Any, ...], state: Any, fit: Fit | None = None
) -> tuple[Algorithm[Any], Inputs, list[Any], Structures]:
    """Checks everything and traces the objective. Also returns the fixed arrays of x0, and what factors there are."""
    layout, variables, fixed = describe(x0, solver.frozen)
    problem = _read(solver, layout, variables, fixed, args, fit)
    structures = Structures(problem.probed, solver.sparsity)
    chosen = _method(solver, problem, structures, state, fit)
    layout = layout.flattened() if chosen.method.is_dense else layout
    initial = make_initial(chosen.method.initial, layout, variables, solver.x_scale)
    algorithm, inputs = _algorithm(solver, problem, chosen, layout, initial)
    if state is not None:
        earlier = adopt(
            state, algorithm.stored, layout, lambda: jax.eval_shape(algorithm.compiled(_blank), inputs).core
        )
        inputs = inputs._replace(earlier=earlier)
    return algorithm, inputs, fixed, structures


def prepare_step(solver: Solver, state: State, args: tuple[Any, ...]) -> tuple[Algorithm[Any], Inputs]:
    """As `prepare`, for a state of this solver."""
    check_version(state.version)
    layout, initial = layout_of(state), state.initial
    variables = layout.unpack(state.core.point.x)
    problem = _read(solver, layout, variables, state.fixed, args, memo=_traces.setdefault(solver, {}))
    structures = Structures(problem.probed, solver.sparsity)
    if problem.traced.constraints is None:
        chosen = _checked(solver, structures, with_factor(_choose(solver, layout.size, state), is_factored(state)))
    else:
        method = (chosen := _method(solver, problem, structures, state)).method
        layout = layout.flattened() if method.is_dense else layout
        initial = make_initial(method.initial, layout, variables, solver.x_scale) if method.is_dense else initial
    algorithm, inputs = _algorithm(solver, problem, chosen, layout, initial)
    if not stores_like(state, algorithm.stored):
        raise ValueError("state comes from another method. Pass a state from this solver's `init`.")
    return algorithm, inputs


def _ctol(solver: Solver, layout: Layout) -> Any:
    """None if there are no constraints."""
    if solver.constraints is None and solver.ctol is not None:
        raise ValueError("ctol is the tolerance of constraints=, and there are none. Bounds always hold exactly.")
    if are_absent(solver.constraints):
        return None
    if solver.l1 is not None:
        raise ValueError("l1 does not go with constraints. Write x = p − q with p, q ≥ 0, and add λ·Σ(p + q) to f.")
    if layout.has_half_precision:
        raise ValueError("In half precision, x could not meet its constraints. Cast x0 to float32.")
    return choice.read_ctol(solver.ctol)


def _read(
    solver: Solver, layout: Layout, variables: list[Array], fixed: list[Any], args: tuple[Any, ...],
    fit: Fit | None = None, memo: Memo | None = None,
) -> _Problem:  # fmt: skip
    ctol = _ctol(solver, layout)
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
        if ctol is None:
            return _Traced(*trace_objective(call, solver.fun, variables, own, differentiated=moves, memo=memo))
        constraints, params, limits = trace_constraints(solver.constraints, call, variables, extras, moves)
        moves = moves or is_traced((params, limits))
        traced = trace_objective(call, solver.fun, variables, own, differentiated=moves, memo=memo)
        if isinstance(constraints.rows.size, int) and not constraints.rows.size:
            return _Traced(*traced)
        return _Traced(*traced, constraints, Constrained(params, limits, ctol))

    return _Problem(trace, trace(variables), variables, bounds, l1)


def _algorithm(
    solver: Solver, problem: _Problem, chosen: Chosen, layout: Layout, initial: Initial
) -> tuple[Algorithm[Any], Inputs]:
    trace, traced, variables, bounds, l1 = problem
    limits, method = _limits(solver), chosen.method
    Model(method, initial).check_bounds(bounds or l1)
    # Inside shard_map, x will differ between devices if the problem does.
    axes = traced.objective.varying_axes | varying_axes((bounds, limits, initial))
    if traced.constraints is not None:
        axes |= traced.constraints.varying_axes | varying_axes(traced.constrained)
    if axes := axes - varying_axes(variables):
        variables = vary(variables, axes)
        traced = trace(variables)
    objective = dataclasses.replace(traced.objective, layout=layout)
    functions = None
    if traced.constraints is not None:
        functions = Functions.of(objective, dataclasses.replace(traced.constraints, layout=layout))
    by_differences = objective.gradient == "differences" and not isinstance(objective, Residuals)
    search = solver.line_search or chosen.line_search or method.line_search
    algorithm = choice.algorithm(
        without_arrays(method),
        search,
        objective,
        functions,
        objective.eps,
        by_differences,
        chosen.structure,
        chosen.is_named,
    )
    return algorithm, Inputs(variables, traced.params, limits, bounds, initial, l1, traced.constrained)


class _Stepped(NamedTuple):
    saved: Saved
    work: list[Array]
    multipliers: PyTree = None
    violation: Array | None = None

    @property
    def beyond_core(self) -> dict[str, Any]:
        return {"work": self.work, "multipliers": self.multipliers, "violation": self.violation}

    @classmethod
    def of(cls, algorithm: Algorithm[Any], inputs: Inputs, run: Any) -> "_Stepped":
        (solution, work), functions = algorithm.save(inputs, run), algorithm.functions
        if functions is None or solution.optimum is None:
            return cls(solution.saved, work)
        met = Met.of(functions, inputs, solution.optimum, solution.optimum.multipliers)
        return cls(solution.saved, work, functions.constraints.rows.build_variables(met.multipliers), met.violation)


def _blank(algorithm: Algorithm[Any], inputs: Inputs) -> Saved:
    return algorithm.save(inputs, algorithm.init(inputs))[0].saved


def _open(algorithm: Algorithm[Any], inputs: Inputs) -> _Stepped:
    with within_mesh(inputs):
        return _Stepped.of(algorithm, inputs, loop.steps(algorithm, inputs, algorithm.init(inputs), jax.numpy.int32(0)))


def _iterate(algorithm: Algorithm[Any], inputs: Inputs, saved: Saved, work: list[Array]) -> _Stepped:
    with within_mesh(inputs):
        run = algorithm.restore(inputs, saved, work)
        return _Stepped.of(algorithm, inputs, loop.advance(algorithm, inputs, run, run.progress.nit + 1))
