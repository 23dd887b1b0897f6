"""Runs the loop from Python.

For a small solve that nothing traces, the stages then compile side by side. The check runs in NumPy, or is compiled
once for all objectives of one size. Large solves stay in one program, because each stage would hold a copy of their
curvature. With a callback, exceptions and Ctrl-C behave as usual.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.algorithms.base import Algorithm, R
from jaxqn.arrays.kernels import on_one_device
from jaxqn.arrays.vectors import PyTree
from jaxqn.drivers import compiled, loop
from jaxqn.drivers.interpreter import Interpreter
from jaxqn.drivers.watcher import Watcher, stopped, watched_iterations
from jaxqn.optimality.status import Status
from jaxqn.problem.face import DENSE_UP_TO
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.work import work

# Operations in a step. Below this, even code that is not optimized solves in less time than a plain call traces.
_TINY = 1000
# XLA takes many times as long over a program of so many operations inside a loop, so Python makes that loop too.
_LONG_PROGRAM = 2000
_NUMPY_UP_TO = 32  # variables, whose check NumPy runs in about 10 ms. XLA would first compile for over a second.
_MOST_COPIED = 100_000  # variables, up to which that gains more than a copy of the curvature in each step loses
_SECONDS_BETWEEN_REDRAWS = 0.1


def repeat(goes_on: Callable[[R], Any], body: Callable[[R], R], run: R) -> R:
    """`lax.while_loop`, for a condition on the run's scalars."""
    while goes_on(_on_host(run)):
        run = body(run)
    return run


def _on_host(run: R) -> R:
    """Its counts and flags, so that a test of them compiles nothing."""
    return jax.tree.map(lambda leaf: leaf if leaf.ndim or leaf.dtype.kind == "f" else np.asarray(leaf), run)


def suits(algorithm: Algorithm[R], inputs: Inputs) -> bool:
    if jax.config.jax_disable_jit or is_traced((inputs, jnp.zeros(()))):  # type: ignore[attr-defined]
        return False
    size = algorithm.objective.layout.size
    if not on_one_device() or (algorithm.functions is not None and not algorithm.stored.is_dense):
        return False
    return (size <= DENSE_UP_TO and inputs.limits.is_default) or (size <= _MOST_COPIED and _is_long(algorithm))


def solve(algorithm: Algorithm[R], inputs: Inputs, conclude: Callable[..., Any], *statics: Any) -> Any:
    """Returns `conclude(algorithm, *statics, inputs, run)`, which is compiled beside the stages."""
    inputs = _on_device(inputs)  # or each stage would send them anew
    leaves, treedef = jax.tree.flatten(inputs)
    key = algorithm, conclude, statics, treedef, *map(jax.typeof, leaves)
    compile_ = functools.partial(_stages, algorithm, inputs, functools.partial(conclude, algorithm, *statics))
    init, steps, verify, end = (
        functools.partial(one, inputs) for one in algorithm.objective.program.jitted.once(key, compile_)
    )
    with np.errstate(all="ignore"):
        return _on_device(end(loop.alternate(init(), steps, verify, None, repeat)))


def _on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def _is_long(algorithm: Algorithm[R]) -> bool:
    return len(algorithm.objective.program.jaxpr.eqns) > _LONG_PROGRAM


def _stages(algorithm: Algorithm[R], inputs: Inputs, conclude: Callable[..., Any]) -> list[Any]:
    size, on_cpu = algorithm.objective.layout.size, jax.default_backend() == "cpu"
    hasty = on_cpu and work(algorithm.objective.program.jaxpr) + 4 * size**2 < _TINY
    # A step among constraints outweighs a call from Python. Any other stays in one program with its objective.
    whole = algorithm.functions is None and not _is_long(algorithm)
    with Interpreter(hasty=hasty, uses_numpy=on_cpu and whole and size <= _NUMPY_UP_TO) as interpreter:
        init, run = interpreter.stage(algorithm.init, inputs)
        steps = interpreter.stage(
            functools.partial(compiled.steps if whole else loop.steps, algorithm), inputs, run, whole=whole
        )[0]
        verify = interpreter.stage(functools.partial(loop.verify, algorithm), inputs, run)[0] if run.may_halt else steps
        return [init, steps, verify, interpreter.stage(conclude, inputs, run)[0]]


def solve_watched(algorithm: Algorithm[R], inputs: Inputs, run: R, watcher: Watcher) -> R:
    iterate, iterations = algorithm.compiled(watched_iterations), 1
    try:
        run, report = jax.block_until_ready(iterate(inputs, run, 0, watcher.shown))
        while not watcher(report) and int(report.progress.status) == Status.RUNNING:
            began = time.perf_counter()
            run, report = jax.block_until_ready(iterate(inputs, run, iterations, watcher.shown))
            if watcher.shown is None:  # a bar alone need not see every iteration
                quick = time.perf_counter() - began < _SECONDS_BETWEEN_REDRAWS
                iterations = 2 * iterations if quick else max(1, iterations // 2)
    except KeyboardInterrupt:
        pass
    finally:
        watcher.close()
    return stopped(run, True)
