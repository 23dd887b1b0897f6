"""How the time of an iteration and the peak memory grow with n. It needs about 4 GB."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

import jaxqn
from benchmarks.common import median_seconds, print_table

SIZES = {
    "lbfgs": (10**6, 10**7),
    "lbfgs with bounds": (10**6, 10**7),
    "bfgs": (2000, 10_000),
    "bfgsR": (2000,),
    "bfgsZ": (2000,),
}
FEW, MANY = 4, 24  # iterations; the difference leaves out allocating the memory


def loss(x: Array, w: Array) -> Array:
    return jnp.sum(w * x**2 + x**4)


def measure(method: str, n: int) -> list[object]:
    problem = jnp.cos(jnp.arange(n)), jnp.logspace(0, 5, n)
    options = {"method": method.split()[0], "bounds": (-0.9, 2) if "bounds" in method else None, "gtol": 0}
    solve = jax.jit(lambda x, w, count: jaxqn.minimize(loss, x, (w,), maxiter=count, **options))
    compiled = solve.lower(*problem, FEW).compile()
    few, many = median_seconds({str(k): functools.partial(compiled, *problem, k) for k in (FEW, MANY)}, 3).values()
    seconds = (many - few) / (MANY - FEW)
    memory = compiled.memory_analysis()
    unit, label = (n, "n") if "lbfgs" in method else (n * n, "n²")
    numbers = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8
    return [
        method,
        f"{n:,}",
        f"{1e3 * seconds:.1f}",
        f"{1e9 * seconds / unit:.1f} ns · {label}",
        f"{numbers / unit:.2f} {label}",
    ]


if __name__ == "__main__":
    rows = [measure(method, n) for method, sizes in SIZES.items() for n in sizes]
    print_table(["method", "n", "ms an iteration", "that is", "peak memory, numbers"], rows)
