"""Times what a person at a prompt waits for: plain calls with default options, compiling included.

Each solver runs in a new process. It fits one curve, then 20 more, each with a new closure over its own
data and its own Python number. SciPy gets `jax.jit(jax.value_and_grad(loss))`. Medians over three processes.
"""

import importlib
import json
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.common import print_table

SOLVES = {
    "jaxqn": lambda module, f, x0: module.minimize(f, x0).x,
    "scipy.optimize": lambda module, f, x0: module.minimize(jax.jit(jax.value_and_grad(f)), x0, jac=True).x,
    "optimistix": lambda module, f, x0: module.minimise(lambda x, _: f(x), module.BFGS(1e-8, 1e-8), x0).value,
    "jaxopt": lambda module, f, x0: module.LBFGS(f).run(x0).params,
}


def waits(library: str) -> tuple[float, float]:
    module, rng, t, seconds = importlib.import_module(library), np.random.default_rng(0), np.linspace(0, 5, 50), []
    jax.jit(jnp.sin)(1.0).block_until_ready()  # starts the backend
    for _ in range(21):
        size, life, offset = rng.uniform([1, 0.5, -1], [3, 1.5, 1])
        seen, weight = size * np.exp(-t / life) + offset, float(rng.uniform(1, 2))

        def loss(p: Array, seen: np.ndarray = seen, weight: float = weight) -> Array:
            return weight * jnp.sum((p[0] * jnp.exp(-t / p[1]) + p[2] - seen) ** 2)

        start = time.perf_counter()
        np.asarray(SOLVES[library](module, loss, jnp.array([1.0, 1.0, 0.0])))
        seconds.append(time.perf_counter() - start)
    return seconds[0], sum(seconds[1:])


def in_new_process(library: str) -> list[float]:
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.waiting", library]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(waits(sys.argv[1])))
    else:
        medians = np.median([[in_new_process(library) for library in SOLVES] for _ in range(3)], 0)
        print_table(
            ["solver", "first fit, s", "20 more, s"],
            ([name, *np.round(row, 2)] for name, row in zip(SOLVES, medians, strict=True)),
        )
