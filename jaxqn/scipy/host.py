"""Solves with functions that JAX cannot trace. The algorithms are the same; their loops run in Python, in float64."""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn.algorithms import choice
from jaxqn.algorithms.base import Algorithm, Run, Solution
from jaxqn.curvature.method import Method, Model, without_arrays
from jaxqn.debugging import own_work, users_work
from jaxqn.drivers import loop, python
from jaxqn.drivers.interpreter import Interpreter
from jaxqn.optimality.status import Status
from jaxqn.problem.bounds import Bounds, read_bounds
from jaxqn.problem.box import Box
from jaxqn.problem.cache import Compiled, Recent
from jaxqn.problem.constraints import Constraint, trace_constraints
from jaxqn.problem.functions import Functions
from jaxqn.problem.inputs import Constrained, Inputs
from jaxqn.problem.layout import describe
from jaxqn.problem.limits import Limits
from jaxqn.problem.objective import Call, Extras, trace_objective
from jaxqn.problem.preconditioner import Initial, make_initial

_OF_F, _OF_CONSTRAINTS = np.int32(0), np.int32(1)
_stand_ins = Recent(lambda entry: entry.compiled.free())


class Evaluation(NamedTuple):
    value: Any  # a float, or a vector of them with a row of `grad` for each
    grad: np.ndarray
    reported: Any  # what the user's function returned; `value` may be more precise
    eps: float
    by_differences: bool = False


@contextlib.contextmanager
def own_float64_work() -> Iterator[None]:
    """On the CPU, since each step goes back and forth between NumPy and JAX."""
    device = "cpu" if "cpu" in (jax.config.jax_platforms or "cpu") else None  # type: ignore[attr-defined]
    with jax.enable_x64(True), jax.default_device(device), jax.set_mesh(None), own_work():
        yield


def as_the_user_has_it(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, under today's settings even where it is called from our own work."""
    x64, device, mesh = jax.config.jax_enable_x64, jax.config.jax_default_device, jax.sharding.get_mesh()  # type: ignore[attr-defined]

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), jax.set_mesh(None if mesh.empty else mesh), users_work():
            return function(*args)

    return call


def _never(*_: Any) -> Any:
    raise AssertionError("The interpreter answers these callbacks itself.")


def _asked(which: np.int32, shape: tuple[int, ...], x: Array) -> tuple[Array, Array, Array]:
    """The value, its derivative and the reported value."""
    types = (jax.ShapeDtypeStruct(one, x.dtype) for one in (shape, (*shape, x.size), shape))
    return jax.pure_callback(_never, tuple(types), which, x)


def _f(x: Array) -> tuple[tuple[Array, Array], Array]:
    value, grad, reported = _asked(_OF_F, (), x)
    return (value, reported), grad


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constraints(count: int, x: Array) -> Array:
    return _asked(_OF_CONSTRAINTS, (count,), x)[0]


@_constraints.defjvp
def _constraints_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, jacobian, _ = _asked(_OF_CONSTRAINTS, (count,), *primals)
    return values, jacobian @ tangents[0]


class _StandIns(NamedTuple):
    """The same for all functions of one size, so that nothing is compiled for each."""

    objective: Any
    constraints: Any
    compiled: Compiled


def _stand_ins_for(size: int, count: int, is_dense: bool) -> _StandIns:
    def make() -> _StandIns:
        layout, variables, _ = describe(np.zeros(size))
        call, extras = Call(layout.flattened() if is_dense else layout, True, "returned"), Extras([], (), None)
        rows = Constraint(functools.partial(_constraints, count), 0.0)
        constraints = trace_constraints(rows, call, variables, extras, True)[0] if count else None
        return _StandIns(trace_objective(call, _f, variables, extras, differentiated=True)[0], constraints, Compiled())

    return _stand_ins.get((size, count, is_dense), make)


class HostInverse(NamedTuple):
    """The inverse Hessian of a finished solve."""

    method: Method
    curvature: Any
    initial: Initial

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        with own_float64_work():
            multiply = _stand_ins_for(len(columns), 0, self.method.is_dense).compiled.jit(_multiply, self.method)
            return np.array(multiply(self.curvature, self.initial, np.asarray(columns, float)))


def _multiply(method: Method, curvature: Any, initial: Any, columns: Array) -> Array:
    return jax.vmap(lambda v: Model(method, initial).apply(curvature, v), 1, 1)(columns)


class Rows(NamedTuple):
    """The constraints of a solve. The tolerances that are named `absolute` are so."""

    evaluate: Callable[[np.ndarray], Evaluation]
    allowed: Box
    ctol: float
    absolute: Collection[str]


class _Remembered:
    """A function with its last evaluation, which tells its precision."""

    def __init__(self, evaluate: Callable[[np.ndarray], Evaluation], x: np.ndarray) -> None:
        self._evaluate, self._x, self.last = as_the_user_has_it(evaluate), x, evaluate(x.copy())

    def __call__(self, x: np.ndarray) -> Evaluation:
        if not np.array_equal(x, self._x):
            self._x, self.last = x, self._evaluate(x.copy())
        return self.last


def solve(
    method: Method, x0: np.ndarray, bounds: Bounds | None, limits: Limits, rows: Rows | None,
    evaluate: Callable[[np.ndarray], Evaluation], spare: Callable[[], int], stops: Callable[[Run], bool],
) -> tuple[Solution, HostInverse]:  # fmt: skip
    """x0 lies within the bounds. `spare()` is how many more points may be evaluated, and `stops` sees every step."""
    count, stops = 0 if rows is None else rows.allowed.lower.size, as_the_user_has_it(stops)
    with own_float64_work():
        objective, constraints, compiled = _stand_ins_for(x0.size, count, method.is_dense)
        layout, variables = objective.layout, [jax.device_put(x0)]
        sides, initial = read_bounds(bounds, layout), make_initial(method.initial, layout, variables)
        Model(method, initial).check_bounds(sides)
        constrained = rows and Constrained([], Bounds(*([side] for side in rows.allowed)), np.float64(rows.ctol))
        inputs = jax.device_put(Inputs(variables, [], limits, sides, initial, None, constrained))
    functions = [_Remembered(one, x0) for one in (evaluate, *([] if rows is None else [rows.evaluate]))]

    def algorithm() -> Algorithm[Any]:
        eps, f = max(one.last.eps for one in functions), functions[0].last
        both = constraints and Functions(objective, constraints, eps, functions[1].last.by_differences)
        return choice.algorithm(without_arrays(method), method.line_search, objective, both, eps, f.by_differences)

    def answer(which: Array, x: Array) -> list[np.ndarray]:
        return [np.asarray(part, float) for part in functions[int(which)](np.array(x))[:3]]

    def limits_at(run: Run) -> Limits:
        nfev, point = int(run.progress.nfev), run.iterate
        now = limits._replace(maxfev=np.int32(min(nfev + spare() + (nfev == 0), 2**31 - 1)))
        for name in () if rows is None else rows.absolute:
            if (tolerance := getattr(limits, name)) is not None:
                size = np.abs(np.asarray(point.value if name == "ftol" else point.x)).max()
                now = now._replace(**{name: tolerance / np.fmax(size, 1)})
        return jax.tree.map(
            lambda limit: np.asarray(limit, np.int32 if isinstance(limit, int | np.integer) else float), now
        )

    def stage(method: Callable[..., Run], run: Run) -> Run:
        own, now = algorithm(), inputs._replace(limits=limits_at(run))
        key = method, own, jax.tree.structure(now), *map(np.shape, jax.tree.leaves(now))

        def trace() -> Any:
            with Interpreter(on_host=True) as interpreter:
                return interpreter.stage(functools.partial(method, own), now, run)[0]

        run = compiled.once(key, trace)(now, run, answer=answer)
        return run.with_progress(status=np.int32(Status.STOPPED)) if stops(run) else run

    def steps(run: Run) -> Run:
        return python.repeat(lambda run: run.stepping, functools.partial(stage, loop.step), run)

    def verify(run: Run) -> Run:
        return stage(loop.verify, run) if int(run.progress.status) == Status.RUNNING else run

    with own_float64_work():
        run = compiled.jit(type(algorithm()).init, algorithm())(inputs)
        run = loop.alternate(run, steps, verify, None, python.repeat)
        last = algorithm()
        solution = jax.device_get(compiled.jit(type(last).finalize, last)(inputs, run))
    initial = Initial() if method.is_dense else jax.device_get(initial)
    return solution, HostInverse(last.stored, solution.saved.core.curvature, initial)
