"""The loop driven from Python, for objectives that JAX cannot trace. It works in float64."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.kernels import on_one_device
from jaxqn.arrays.stages import directly, in_stages
from jaxqn.check.site import HostOracle
from jaxqn.curvature.method import Method, Model, without_arrays
from jaxqn.debugging import own_work, users_work
from jaxqn.iteration import loop, rescaling
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.carry import Carry, Context, Core
from jaxqn.iteration.descent import Descent
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.status import Status
from jaxqn.problem.bounds import read_bounds
from jaxqn.problem.cache import Compiled, Recent
from jaxqn.problem.layout import describe
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial, make_initial

_MOST_PIECES = 64  # of a solve and its check, for each precision of f
_pieces = Recent(Compiled.free)


def compiled_for(method: Method, size: int) -> Compiled:
    return _pieces.get((method, size), lambda: Compiled(_MOST_PIECES))


class Evaluation(NamedTuple):
    value: Any  # a float, or a vector of them with a row of `grad` for each
    grad: np.ndarray
    reported: Any  # what the user's function returned; `value` may be more precise
    eps: float
    by_differences: bool = False


class HostInverse(NamedTuple):
    """The inverse Hessian of a finished solve."""

    method: Method
    curvature: Any
    initial: Initial

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        multiply = compiled_for(self.method, len(columns)).jit(_multiply, self.method)
        with own_float64_work():
            return np.array(multiply(self.curvature, self.initial, np.asarray(columns, float)))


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


class HostSolve:
    """One solve of a vector problem. Only its own work runs with float64 switched on."""

    def __init__(self, method: Method, x0: np.ndarray, bounds: Any, limits: Limits) -> None:
        with own_float64_work():
            layout, variables, _ = describe(np.asarray(x0, float))
            sides = read_bounds(bounds, layout)
            initial = make_initial(method.initial, layout, variables)
            Model(method, initial).check_bounds(sides)
            box = None if sides is None else Box.of(sides, layout, variables)
            self._context, self._method = (
                jax.device_put(Context(limits.in_dtype(float), box, initial)),
                without_arrays(method),
            )
            self._layout, self._compiled = layout, compiled_for(self._method, layout.size)
            self.start = np.array(variables[0] if box is None else box.clip(variables[0]))

    def evaluations(self, evaluate: Callable[[np.ndarray], Evaluation], spare: Callable[[], int]) -> Iterator[Core]:
        """Solves, and yields after every trip and every check. A point's aux is its reported value.

        `spare()` is how many more points may be evaluated.
        """
        x, carry = self.start, None
        while carry is None or int(carry.core.progress.status) == Status.RUNNING:
            found = evaluate(x.copy())
            descent = Descent(self._method, self._method.line_search, found.eps, by_differences=found.by_differences)
            with own_float64_work():
                if carry is None:
                    carry = self._compiled.jit(_start, Descent(self._method, descent.line_search, 0.0))(
                        self._context, x
                    )
                carry, next_x, halted = self._compiled.jit(_take_in, descent)(self._context, carry, as_point(x, found))
            if halted and int(carry.core.progress.status) == Status.RUNNING:
                yield carry.core
                carry = self._judged(descent, carry, evaluate, spare())
                with own_float64_work():
                    next_x = self._compiled.jit(Descent.trial, descent)(self._context, carry)
            x = np.asarray(next_x)
            yield carry.core

    def _judged(
        self, descent: Descent, carry: Carry, evaluate: Callable[[np.ndarray], Evaluation], spare: int
    ) -> Carry:
        context = self._context
        oracle = HostOracle(as_the_user_has_it(lambda x: as_point(x, evaluate(np.array(x)))), compiled=self._compiled)
        with own_float64_work():
            is_spent = carry.core.progress.spent
            if is_spent and not context.limits.is_default:
                return oracle.pure(loop.judged_by_tolerance, descent)(carry)
            limits = context.limits._replace(maxfev=np.int32(int(carry.core.progress.nfev) + spare))
            stage = loop.checked if is_spent else rescaling.rescaled
            return stage(descent, self._layout, oracle, context._replace(limits=limits), carry)

    def inverse(self, core: Core) -> HostInverse:
        initial = Initial() if self._method.is_dense else self._context.initial
        return HostInverse(self._method, *jax.device_get((core.curvature, initial)))


def as_point(x: Any, found: Evaluation) -> Point:
    return Point(x, np.float64(found.value), np.asarray(found.grad, float), [np.float64(found.reported)])  # type: ignore[arg-type, list-item]


def _start(descent: Descent, context: Context, x: Array) -> Carry:
    return descent.start(context, Point(x, jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x), [jnp.zeros((), x.dtype)]))


def _take_in(descent: Descent, context: Context, carry: Carry, trial: Point) -> tuple[Carry, Array, Array]:
    carry = (in_stages if on_one_device() else directly)(descent.take_in, context, carry, trial)
    return carry, descent.trial(context, carry), ~carry.descending


def _multiply(method: Method, curvature: Any, initial: Any, columns: Array) -> Array:
    return jax.vmap(lambda v: Model(method, initial).apply(curvature, v), 1, 1)(columns)
