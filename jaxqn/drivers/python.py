"""Runs the loop from Python, with a program for each stage.

For a small solve that nothing traces, the stages then compile side by side. Exceptions and Ctrl-C in a callback
behave as usual. Large solves stay in one program, because each stage would hold a copy of their curvature.
"""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.algorithms.base import Algorithm, R, Run
from jaxqn.arrays.kernels import on_one_device
from jaxqn.drivers import compiled, loop
from jaxqn.drivers.watcher import Watcher, stopped, watched_iterations
from jaxqn.optimality.status import Status
from jaxqn.problem.face import DENSE_UP_TO
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.work import work

# Operations in a step. Below this, even code that is not optimized solves in less time than a plain call traces.
_TINY = 1000
_SECONDS_BETWEEN_REDRAWS = 0.1


def repeat(goes_on: Callable[[R], Any], body: Callable[[R], R], run: R) -> R:
    """`lax.while_loop`, for a condition on the run's scalars."""
    while goes_on(jax.tree.map(lambda leaf: leaf if leaf.ndim else np.asarray(leaf), run)):
        run = body(run)
    return run


def suits(algorithm: Algorithm[R], inputs: Inputs) -> bool:
    if jax.config.jax_disable_jit or is_traced((inputs, jnp.zeros(()))):  # type: ignore[attr-defined]
        return False
    is_plain = algorithm.functions is None and inputs.limits.is_default
    return is_plain and algorithm.objective.layout.size <= DENSE_UP_TO and on_one_device()


def solve(algorithm: Algorithm[R], inputs: Inputs, conclude: Callable[..., Any], *statics: Any) -> Any:
    """Returns `conclude(algorithm, *statics, inputs, run)`, which is compiled beside the stages."""
    # Each stage would send NumPy's arrays to the device anew.
    inputs = jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, inputs)
    jitted, wanted = (
        algorithm.objective.program.jitted,
        [(_init,), (compiled.steps,), (loop.verify,), (conclude, *statics)],
    )
    key = algorithm, jax.tree.structure(inputs), conclude, statics
    hasty = jitted.once(algorithm.objective.layout.size, lambda: _is_tiny(algorithm))
    init, steps, verify, end = stages = [jitted.jit(one, algorithm, *more, hasty=hasty) for one, *more in wanted]
    jitted.once(key, lambda: _compile(stages, inputs))
    run = loop.alternate(
        init(inputs), functools.partial(steps, inputs), functools.partial(verify, inputs), None, repeat
    )
    return end(inputs, run)


def _init(algorithm: Algorithm[R], inputs: Inputs) -> Run:
    return algorithm.init(inputs)


def _is_tiny(algorithm: Algorithm[R]) -> bool:
    step = work(algorithm.objective.program.jaxpr) + 4 * algorithm.objective.layout.size**2
    return jax.default_backend() == "cpu" and step < _TINY


def _compile(stages: list[Any], inputs: Inputs) -> None:
    """Each stage compiles in a thread while the next is traced. The jitted function finds the result."""
    (init, *others), x64 = stages, jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def compile_(lowered: Any) -> None:
        with jax.enable_x64(x64):
            lowered.compile()

    with ThreadPoolExecutor(len(stages)) as pool:
        started = pool.submit(compile_, init.lower(inputs))
        others[0].trace(inputs, init.eval_shape(inputs))
        started.result()
        run = init(inputs)  # its arrays say where they lie, which is part of a program
        for stage in others:
            pool.submit(compile_, stage.lower(inputs, run))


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
