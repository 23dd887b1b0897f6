"""Runs a method under a paper's own stopping rule."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import Row


def compile_objective(fun: Callable, x0: Any) -> Callable:
    return jax.jit(jax.value_and_grad(fun)).lower(np.asarray(x0, float)).compile()


def solve(objective: Callable, x0: Any, method: Any, is_done: Callable[[np.ndarray, float, np.ndarray], bool]) -> Row:
    """Iterates until `is_done(x, f, g)`, for at most 3000 iterations.

    The loop is driven from Python, so one compiled method serves all problems of a size.
    """
    last: list[Any] = []

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        last[:] = x, *jax.device_get(objective(x))
        return last[1], last[2]

    def check(_: np.ndarray) -> None:
        if is_done(*last):  # an accepted point is the last one evaluated
            raise StopIteration

    start = time.process_time()
    x0, options = np.asarray(x0, float), {"method": method, "gtol": 0, "maxiter": 3000}
    if is_done(x0, *evaluate(x0)):
        options["maxiter"] = 0
    end = scipy.optimize.minimize(evaluate, x0, jac=True, method=jaxqn.scipy.method, callback=check, options=options)
    return {
        "done": bool(is_done(end.x, end.fun, end.jac)),
        "nit": end.nit,
        "nfev": end.nfev,
        "f": end.fun,
        "gradient": float(np.linalg.norm(end.jac)),
        "seconds": time.process_time() - start,
    }
