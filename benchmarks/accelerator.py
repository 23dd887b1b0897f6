"""Checks and times jaxqn on JAX's default device, in a few minutes. Beside jaxqn it needs only Optimistix and SciPy.

Answers and derivatives are compared with NumPy's in float64. The objectives keep the device's default rounding of
products, so a tolerance is the larger of the dtype's and of what one such product is seen to lose. It exits with 1 if
any check fails. Please send the whole output with a report.
"""

import dataclasses
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxqn
from benchmarks import speed
from benchmarks.common import median_seconds, print_table

Comparison = tuple[str, Any, Any, Any]  # what is checked, whether it claims success, our answer and the true one


def rounding_of_products(dtype: Any) -> float:
    a = np.random.default_rng(0).standard_normal((256, 256)).astype(dtype)
    exact = a.astype(float) @ a.astype(float)
    return max(float(np.abs(jnp.matmul(a, a) - exact).max() / np.abs(exact).max()), float(np.finfo(dtype).eps))


def ridge(x: Array, a: Array, b: Array, weight: Array) -> Array:
    return 0.5 * jnp.sum((a @ x - b) ** 2) + 0.5 * weight * jnp.sum(x**2)


def regression(size: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(size)
    return (rng.standard_normal((3 * size, size)) / size**0.5).astype(dtype), rng.standard_normal(3 * size).astype(
        dtype
    )


def ridges(dtype: Any) -> Iterator[Comparison]:
    """The dense check with a direct derivative, and the Krylov check with an iterative one."""
    for size in (8, 1000):
        a, b = regression(size, dtype)

        def solve(weight: Array, a: Array, b: Array) -> tuple[Array, jaxqn.Result]:
            result = jaxqn.minimize(ridge, jnp.zeros(a.shape[1], dtype), (a, b, weight))
            return jnp.sum(result.x**2), result

        slope, result = jax.jit(jax.grad(solve, has_aux=True))(dtype(0.5), a, b)
        hessian = a.T.astype(float) @ a + 0.5 * np.eye(size)
        x = np.linalg.solve(hessian, a.T.astype(float) @ b)
        yield f"{size} variables", result.success, result.x, x
        yield "  their derivative", result.success, slope, -2 * x @ np.linalg.solve(hessian, x)


def bounded_batch(dtype: Any) -> Iterator[Comparison]:
    a, _ = regression(8, dtype)
    targets = np.random.default_rng(1).standard_normal((256, len(a))).astype(dtype)
    batch = jax.jit(jax.vmap(lambda b: jaxqn.minimize(ridge, jnp.zeros(8, dtype), (a, b, 0.0), bounds=(0, None))))(
        targets
    )
    yield "a batch with bounds", batch.success.all(), batch.x, [scipy.optimize.nnls(a, b)[0] for b in targets]


def fit_with_errors(dtype: Any) -> Iterator[Comparison]:
    a, b = regression(8, dtype)
    fit = jax.jit(lambda b: jaxqn.least_squares(lambda x: a @ x - b, jnp.zeros(8, dtype), covariance="absolute"))(b)
    yield "least squares", fit.success, fit.x, np.linalg.lstsq(a.astype(float), b.astype(float))[0]
    yield "  their covariance", fit.covariance.valid, fit.covariance.todense(), np.linalg.inv(a.T.astype(float) @ a)


def projections(dtype: Any) -> Iterator[Comparison]:
    """Onto the unit ball."""
    for method, size in (("sqp", 8), ("auglag", 500)):
        centre, ball = np.linspace(1, 2, size).astype(dtype), jaxqn.Constraint(lambda x, c: jnp.sum(x**2), upper=1)

        def solve(centre: Array, method: str = method, ball: Any = ball) -> tuple[Array, jaxqn.Result]:
            result = jaxqn.minimize(
                lambda x, c: jnp.sum((x - c) ** 2), 0 * centre, (centre,), constraints=ball, method=method
            )
            return result.x[0], result

        slopes, result = jax.jit(jax.grad(solve, has_aux=True))(centre)
        length = np.linalg.norm(centre.astype(float))
        yield method, result.success, result.x, centre / length
        yield "  its derivative", result.success, slopes, (np.eye(size)[0] - centre[0] * centre / length**2) / length


def checked(dtype: Any) -> Iterator[list[Any]]:
    with jax.enable_x64(dtype == np.float64):
        tolerance = 10 * rounding_of_products(dtype) ** 0.5
        for comparisons in (ridges, bounded_batch, fit_with_errors, projections):
            for name, success, ours, true in comparisons(dtype):
                error = np.abs(np.asarray(ours, float) - true).max() / np.abs(true).max()
                verdict = "ok" if success and error <= tolerance else "FAILED"
                yield [name, dtype.__name__, bool(success), f"{error:.0e}", f"{tolerance:.0e}", verdict]


def network() -> speed.Workload:
    """100 iterations on a network of 4,353 weights and 2,048 points."""
    rng = np.random.default_rng(0)
    inputs, shapes = jnp.asarray(rng.uniform(-1, 1, (2048, 2))), [(2, 64), (64,), (64, 64), (64,), (1,)]

    def loss(x: Array, data: Any) -> Array:
        parts = jnp.split(x, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        first, bias, second, last, offset = map(jnp.reshape, parts, shapes)
        return jnp.mean((jnp.tanh(jnp.tanh(data[0] @ first + bias) @ second) @ last + offset - data[1]) ** 2)

    x0, data = jnp.asarray(0.2 * rng.standard_normal(4353)), (inputs, jnp.sin(3 * inputs[:, 0]) * inputs[:, 1])
    return speed.Workload(loss, x0, data, ("jaxqn:lbfgs", "optax", "optimistix:LBFGS"), maxiter=100)


def timed(name: str, workload: speed.Workload) -> Iterator[list[Any]]:
    prepared = {solver: speed.prepare(workload, solver) for solver in workload.solvers}
    seconds = median_seconds({solver: run for solver, (run, _) in prepared.items()}, repeats=3)
    value: Callable[..., Array] = jax.vmap(workload.fun) if workload.over else workload.fun
    for solver, (run, compiling) in prepared.items():
        reached = np.mean(value(run()[0], workload.data))
        yield [name, solver, f"{1e3 * seconds[solver]:.1f}", f"{compiling:.1f}", f"{reached:.6g}"]


def main() -> bool:
    began, device = time.perf_counter(), jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.platform}: {device.device_kind}\n")
    checks = [row for dtype in (np.float32, np.float64) for row in checked(dtype)]
    print_table(["Check", "Precision", "Success", "Error", "Allowed", ""], checks)
    with jax.enable_x64(False):  # as accelerators are mostly used
        batch = dataclasses.replace(
            speed.batch(), gtol=1e-4, solvers=("jaxqn", "jaxqn:default", "optax", "optimistix:BFGS")
        )
        large = dataclasses.replace(speed.large(), solvers=("jaxqn:lbfgs", "optax", "optimistix:LBFGS"))
        workloads = {"4,096 curve fits": batch, "a million variables": large, "a network": network()}
        rows = [row for name, workload in workloads.items() for row in timed(name, workload)]
    print_table(["Workload, in float32", "Solver", "ms", "Compiling, s", "f reached"], rows)
    print(f"{time.perf_counter() - began:.0f} s in all")
    return all(row[-1] == "ok" for row in checks)


if __name__ == "__main__":
    sys.exit(not main())
