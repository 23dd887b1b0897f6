"""Times 4096 fits of a peak on a baseline under vmap, and a lasso with a million variables."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

import jaxqn
from benchmarks.common import median_seconds, print_table

T, START = jnp.linspace(-3, 3, 32), jnp.array([1.0, 0, 0, 0])


def residuals(x: Array, seen: Array) -> Array:
    return x[0] * jnp.exp(-0.5 * ((T - x[1]) * jnp.exp(-x[2])) ** 2) + x[3] - seen


def by_optimistix(seen: Array) -> Array:
    method = optimistix.LevenbergMarquardt(1.5e-8, 1.5e-8)
    return optimistix.least_squares(residuals, method, START, seen, max_steps=3000, throw=False).value


SOLVES = {
    "jaxqn.least_squares": lambda seen: jaxqn.least_squares(residuals, START, (seen,)).x,
    "jaxqn.minimize": lambda seen: jaxqn.minimize(lambda x: jnp.sum(residuals(x, seen) ** 2), START).x,
    "Optimistix, Levenberg–Marquardt": by_optimistix,
}


def peaks() -> None:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, -0.7, -0.5], [3, 1, 0.2, 0.5], (4096, 4))
    data = jax.vmap(residuals)(truth, 0.05 * rng.standard_normal((4096, 32)))
    runs = {name: functools.partial(jax.jit(jax.vmap(solve)), data) for name, solve in SOLVES.items()}
    costs = {name: np.sum(jax.vmap(residuals)(run(), data) ** 2, 1) for name, run in runs.items()}
    seconds, enough = median_seconds(runs, 11), (1 + 1e-6) * np.nanmin(list(costs.values()), 0)
    rows = ([name, f"{1e3 * seconds[name]:.0f}", f"{np.mean(costs[name] <= enough):.1%}"] for name in runs)
    print_table(["solver", "ms", "at the lowest cost"], rows)


def spikes(n: int = 10**6) -> None:
    """Sparse deconvolution."""

    def blur(x: Array) -> Array:
        return x + 0.4 * (jnp.roll(x, 1) + jnp.roll(x, -1))

    rng = np.random.default_rng(0)
    seen = blur(rng.standard_normal(n) * (rng.random(n) < 0.01)) + 0.02 * rng.standard_normal(n)
    solve = jax.jit(lambda seen: jaxqn.minimize(lambda x: 0.5 * jnp.sum((blur(x) - seen) ** 2), jnp.zeros(n), l1=0.1))
    compiled = solve.lower(seen).compile()
    result, memory = compiled(seen), compiled.memory_analysis()
    seconds = median_seconds({"lasso": lambda: compiled(seen)}, 1)["lasso"]
    numbers = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8 / n
    row = [
        f"{n:,}",
        bool(result.success),
        int(result.nfev),
        f"{np.mean(result.x == 0):.1%}",
        f"{seconds:.1f}",
        f"{numbers:.0f} n",
    ]
    print_table(["n", "success", "evaluations", "zeros", "s", "peak memory, numbers"], [row])


if __name__ == "__main__":
    peaks()
    spikes()
