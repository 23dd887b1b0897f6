"""Reads a problem and its options, and offers the solver one step at a time."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
from jax import Array

from jaxqn import catalog
from jaxqn.bounds import read_bounds
from jaxqn.checks import check_part
from jaxqn.implicit import Implicit
from jaxqn.initial import Initial, make_initial
from jaxqn.layout import Layout, describe
from jaxqn.line_search.base import LineSearch
from jaxqn.loop import Carry, Core, Loop
from jaxqn.manual_axes import vary, vary_like, varying_axes
from jaxqn.method import Method
from jaxqn.objective import trace_objective
from jaxqn.plan import Inputs, Plan
from jaxqn.state import State, adopt, stores_like
from jaxqn.stopping import Limits, read_limits
from jaxqn.vectors import PyTree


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

    def __post_init__(self) -> None:
        catalog.choose_method(self.method, 0)
        check_part("line_search", self.line_search, LineSearch, "MoreThuente", optional=True)
        self._limits()

    def init(self, x0: PyTree, *args: Any, state: State | None = None) -> State:
        """Evaluates f at x0. With `state`, keeps its curvature: do this when `args` change."""
        plan, inputs, fixed = self._prepare(x0, args, state)
        stamp, core = plan.compiled(_open)(inputs)
        return plan.state(stamp, core, fixed, inputs.initial)

    def step(self, state: State, *args: Any) -> State:
        """Does one iteration, line search included. A state that is `done` stays as it is."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from `init` or `step`, not {type(state).__name__}.")
        method, layout = self._choose(state._layout.size, state), state._layout
        if not stores_like(state, method):
            raise ValueError("state comes from another method. Pass a state from this solver's `init`.")
        variables = layout.unpack(state.core.point.x)
        plan, inputs = self._plan(method, layout, variables, state.fixed, args, state.initial)
        return dataclasses.replace(state, core=plan.compiled(_iterate)(inputs, state.core))

    def _limits(self) -> Limits:
        return read_limits(self.gtol, self.ftol, self.xtol, self.maxiter, self.maxfev)

    def _choose(self, size: int, state: Any) -> Method:
        if catalog.is_auto(self.method) and state is not None:
            for name in ("bfgs", "lbfgs"):  # a saved state outlives any change to the choice by size
                if stores_like(state, catalog.get_method(name)):
                    return catalog.choose_method(name, size)
        return catalog.choose_method(self.method, size, self.bounds is not None)

    def _prepare(self, x0: PyTree, args: tuple[Any, ...], state: Any) -> tuple[Plan, Inputs, list[Any]]:
        """Checks everything and traces the objective. Also returns the fixed arrays of x0."""
        layout, variables, fixed = describe(x0, self.frozen)
        method = self._choose(layout.size, state)
        layout = layout.flattened() if method.is_dense else layout
        plan, inputs = self._plan(
            method, layout, variables, fixed, args, make_initial(method.initial, layout, variables)
        )
        if state is not None:
            earlier = adopt(state, method, layout, lambda: jax.eval_shape(plan.compiled(Plan.start), inputs).core)
            inputs = inputs._replace(earlier=earlier)
            plan = dataclasses.replace(plan, loop=dataclasses.replace(plan.loop, resumed=True))
        return plan, inputs, fixed

    def _plan(
        self,
        method: Method,
        layout: Layout,
        variables: list[Array],
        fixed: list[Any],
        args: tuple[Any, ...],
        initial: Initial,
    ) -> tuple[Plan, Inputs]:
        bounds, limits = read_bounds(self.bounds, layout), self._limits()
        method._check_bounds(bounds, initial)
        objective, params = trace_objective(self.fun, layout, variables, fixed, args, self.has_aux, self.jac)
        # Inside shard_map, x will differ between devices if the problem does.
        if axes := (objective.varying_axes | varying_axes((bounds, limits, initial))) - varying_axes(variables):
            variables = vary(variables, axes)
            objective, params = trace_objective(self.fun, layout, variables, fixed, args, self.has_aux, self.jac)
        loop = Loop(method._without_arrays(), self.line_search or method.line_search, objective.eps)
        return Plan(objective, loop, Implicit()), Inputs(variables, params, limits, bounds, initial, None)


def _open(plan: Plan, inputs: Inputs) -> tuple[tuple[Array, Array], Core]:
    return plan.stamp(), plan.advance(inputs, plan.start(inputs), jax.numpy.int32(0)).core


def _iterate(plan: Plan, inputs: Inputs, core: Core) -> Core:
    carry = Carry(core, plan.loop.search_from(plan.context(inputs), core), None)
    return plan.advance(inputs, vary_like(carry, inputs.variables), core.progress.nit + 1).core
