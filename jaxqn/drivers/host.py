"""The loop driven from Python, for objectives that JAX cannot trace. It works in float64."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.kernels import on_one_device
from jaxqn.arrays.stages import directly, in_stages
from jaxqn.curvature.method import Method, Model, without_arrays
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.loop import Carry, Context, Core, Loop
from jaxqn.iteration.status import Status
from jaxqn.problem.bounds import read_bounds
from jaxqn.problem.layout import describe
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import make_initial


class HostSolve:
    """One solve of a vector problem. Only its own work runs with float64 switched on."""

    def __init__(self, method: Method, x0: np.ndarray, bounds: Any, limits: Limits) -> None:
        with jax.enable_x64(True):
            layout, variables, _ = describe(np.asarray(x0, float))
            sides = read_bounds(bounds, layout)
            initial = make_initial(method.initial, layout, variables)
            Model(method, initial).check_bounds(sides)
            box = None if sides is None else Box.of(sides, layout, variables)
            self._context, self._method = jax.device_put(Context(limits, box, initial)), without_arrays(method)
            self.start = np.array(variables[0] if box is None else box.clip(variables[0]))
        self.core: Core

    def iterations(self, evaluate: Callable[[np.ndarray], tuple[Any, Any]]) -> Iterator[Core]:
        """Solves, and yields after every iteration. The end is left in `self.core`."""
        x, nit = self.start, 0
        value, grad = evaluate(x.copy())
        eps = np.finfo(np.float32 if np.asarray(value).dtype == np.float32 else float).eps
        loop = Loop(self._method, self._method.line_search, float(eps))
        with jax.enable_x64(True):
            carry = _start(loop, self._context, x)
        while True:
            with jax.enable_x64(True):
                trial = Point(x, np.float64(value), np.asarray(grad, float), [])  # type: ignore[arg-type]
                carry, next_x = _take_in(loop, self._context, carry, trial)
            self.core, x = carry.core, np.asarray(next_x)
            if int(self.core.progress.nit) > nit:
                nit += 1
                yield self.core
            if int(self.core.progress.status) != Status.RUNNING:
                return
            value, grad = evaluate(x.copy())

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        """The inverse Hessian times a matrix."""
        with jax.enable_x64(True):
            return np.array(
                _multiply(self._method, self.core.curvature, self._context.initial, np.asarray(columns, float))
            )


@functools.partial(jax.jit, static_argnums=0)
def _start(loop: Loop, context: Context, x: Array) -> Carry:
    return loop.start(context, Point(x, jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x), []))


@functools.partial(jax.jit, static_argnums=0)
def _take_in(loop: Loop, context: Context, carry: Carry, trial: Point) -> tuple[Carry, Array]:
    carry = (in_stages if on_one_device() else directly)(loop.take_in, context, carry, trial)
    return carry, loop.trial(context, carry)


@functools.partial(jax.jit, static_argnums=0)
def _multiply(method: Method, curvature: Any, initial: Any, columns: Array) -> Array:
    return jax.vmap(lambda v: Model(method, initial).apply(curvature, v), 1, 1)(columns)
