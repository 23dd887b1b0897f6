"""The loop driven from Python, for objectives that JAX cannot trace. It works in float64."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.kernels import on_one_device
from jaxqn.arrays.stages import directly, in_stages
from jaxqn.curvature.method import Method, Model, without_arrays
from jaxqn.debugging import own_work
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.loop import Carry, Context, Core, Loop
from jaxqn.iteration.status import Status
from jaxqn.problem.bounds import read_bounds
from jaxqn.problem.layout import describe
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial, make_initial


class Evaluation(NamedTuple):
    value: float
    grad: np.ndarray
    reported: float  # what the user's function returned; `value` may be more precise
    eps: float


class HostInverse(NamedTuple):
    """The inverse Hessian of a finished solve."""

    method: Method
    curvature: Any
    initial: Initial

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        with _own_work():
            return np.array(_multiply(*self, np.asarray(columns, float)))


@contextlib.contextmanager
def _own_work() -> Iterator[None]:
    with jax.enable_x64(True), own_work():
        yield


class HostSolve:
    """One solve of a vector problem. Only its own work runs with float64 switched on."""

    def __init__(self, method: Method, x0: np.ndarray, bounds: Any, limits: Limits) -> None:
        with _own_work():
            layout, variables, _ = describe(np.asarray(x0, float))
            sides = read_bounds(bounds, layout)
            initial = make_initial(method.initial, layout, variables)
            Model(method, initial).check_bounds(sides)
            box = None if sides is None else Box.of(sides, layout, variables)
            self._context, self._method = (
                jax.device_put(Context(limits.in_dtype(float), box, initial)),
                without_arrays(method),
            )
            self.start = np.array(variables[0] if box is None else box.clip(variables[0]))

    def evaluations(self, evaluate: Callable[[np.ndarray], Evaluation]) -> Iterator[Core]:
        """Solves, and yields after every evaluation. A point's aux is its reported value."""
        x, carry = self.start, None
        while carry is None or int(carry.core.progress.status) == Status.RUNNING:
            found = evaluate(x.copy())
            loop = Loop(self._method, self._method.line_search, found.eps)
            with _own_work():
                carry = _start(dataclasses.replace(loop, eps=0.0), self._context, x) if carry is None else carry
                trial = Point(x, np.float64(found.value), np.asarray(found.grad, float), [np.float64(found.reported)])  # type: ignore[arg-type, list-item]
                carry, next_x = _take_in(loop, self._context, carry, trial)
            x = np.asarray(next_x)
            yield carry.core

    def inverse(self, core: Core) -> HostInverse:
        initial = Initial() if self._method.is_dense else self._context.initial
        return HostInverse(self._method, *jax.device_get((core.curvature, initial)))


@functools.partial(jax.jit, static_argnums=0)
def _start(loop: Loop, context: Context, x: Array) -> Carry:
    return loop.start(context, Point(x, jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x), [jnp.zeros((), x.dtype)]))


@functools.partial(jax.jit, static_argnums=0)
def _take_in(loop: Loop, context: Context, carry: Carry, trial: Point) -> tuple[Carry, Array]:
    carry = (in_stages if on_one_device() else directly)(loop.take_in, context, carry, trial)
    return carry, loop.trial(context, carry)


@functools.partial(jax.jit, static_argnums=0)
def _multiply(method: Method, curvature: Any, initial: Any, columns: Array) -> Array:
    return jax.vmap(lambda v: Model(method, initial).apply(curvature, v), 1, 1)(columns)
