"""Times what a solve inside `jax.jit` costs before it runs, beside the same program written with Optimistix.

Each is built in a new process, with default options unless it is named `gtol`. Times are CPU seconds for tracing,
lowering and compiling, the least of three builds. Optimistix has no bounds or constraints, so its `layer` stands in.
"""

import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.common import print_table

PROGRAMS = {
    "gtol": "4 variables, with a tolerance",
    "plain": "the same with the default rule",
    "batch": "256 of those under `vmap`",
    "layer": "the gradient of that batch",
    "fit": "256 least-squares fits",
    "network": "1,088 weights",
    "boxed": "`layer` with bounds",
    "constrained": "`layer` with a constraint",
}


def program(name: str, library: str) -> tuple[Callable[[Array], Any], Array]:
    module, t, data = importlib.import_module(library), jnp.linspace(-3, 3, 32), jnp.ones((256, 32))

    def misfit(x: Any, y: Array) -> Array:
        if name == "network":
            return jax.lax.erf(jnp.tanh(t[:, None] @ x["in"]) @ x["mid"]) @ x["out"] - y
        return x[0] * jax.lax.erf((t - x[1]) * x[2]) + x[3] - y

    def loss(x: Any, y: Array) -> Array:
        return jnp.sum(misfit(x, y) ** 2)

    weights = {"in": jnp.ones((1, 32)), "mid": jnp.ones((32, 32)), "out": jnp.ones(32)}
    x0 = weights if name == "network" else jnp.array([1.0, 0, 1, 0])

    def by_optimistix(y: Array) -> Any:
        if name == "fit":
            return module.least_squares(misfit, module.LevenbergMarquardt(1e-6, 1e-6), x0, y, throw=False).value
        solver = (module.LBFGS if name == "network" else module.BFGS)(1e-6, 1e-6)
        return module.minimise(loss, solver, x0, y, throw=False).value

    def by_jaxqn(y: Array) -> Any:
        if name == "fit":
            return module.least_squares(misfit, x0, (y,)).x
        ball = module.Constraint(lambda x, y: x @ x, upper=4)
        options = {"gtol": {"gtol": 1e-6}, "boxed": {"bounds": (-5, 5)}, "constrained": {"constraints": ball}}
        return module.minimize(loss, x0, (y,), **options.get(name, {})).x

    solve = by_jaxqn if library == "jaxqn" else by_optimistix
    if name in ("layer", "boxed", "constrained"):
        return jax.grad(lambda ys: jnp.sum(jax.vmap(solve)(ys) ** 2)), data
    return (jax.vmap(solve), data) if name in ("batch", "fit") else (solve, data[0])


def seconds(name: str, library: str) -> float:
    with jax.enable_x64(False):
        function, data = program(name, library)
        jax.jit(jnp.sin)(1.0).block_until_ready()  # starts the backend
        began = time.process_time()
        jax.jit(function).lower(data).compile()
        return time.process_time() - began


def in_new_process(name: str, library: str) -> float:
    command = [sys.executable, "-m", "benchmarks.compiling", "--build", name, library]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def row(name: str) -> list[str]:
    builds = [[in_new_process(name, library) for library in ("jaxqn", "optimistix")] for _ in range(3)]
    ours, theirs = map(min, zip(*builds, strict=True))
    return [f"`{name}`: {PROGRAMS[name]}", f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.1f}"]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--build"]:
        print(seconds(*sys.argv[2:]))
    else:
        print_table(["Program", "jaxqn, s", "Optimistix, s", "Ratio"], map(row, sys.argv[1:] or PROGRAMS))
