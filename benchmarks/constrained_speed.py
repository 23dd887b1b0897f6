"""Times solves with constraints.

python -m benchmarks.constrained_speed portfolios    a batch under vmap, against a loop of SLSQP
python -m benchmarks.constrained_speed large         the default and auglag on 10,000 variables, and at ten times that
python -m benchmarks.constrained_speed limit         sqp against auglag as the problem grows
"""

import functools
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxqn
from benchmarks.common import median_seconds, print_table


def portfolios(count: int = 512, assets: int = 12) -> None:
    """Long-only, of least variance at a required return. Each has its own market."""
    rng = np.random.default_rng(0)
    loadings, means = 0.1 * rng.standard_normal((count, assets, 3)), rng.uniform(0.02, 0.15, (count, assets))
    covariances = loadings @ loadings.mT + rng.uniform(0.005, 0.04, (count, assets, 1)) * np.eye(assets)
    targets, start = np.quantile(means, 0.7, axis=1), np.full(assets, 1 / assets)

    def variance(w: Array, covariance: Array, *_: Array) -> Array:
        return w @ covariance @ w

    @jax.jit
    @jax.vmap
    def ours(covariance: Array, mean: Array, target: Array) -> tuple[Array, Array]:
        demands = [jaxqn.Constraint(jnp.sum, 1, 1), jaxqn.Constraint(lambda w: mean @ w, lower=target)]
        result = jaxqn.minimize(lambda w: variance(w, covariance), start, bounds=(0, 1), constraints=demands)
        return result.fun, result.success

    gradient = jax.jit(jax.value_and_grad(variance))

    def slsqp(**options: float) -> tuple[np.ndarray, np.ndarray]:
        results = [
            scipy.optimize.minimize(
                lambda w, c=covariance: tuple(map(np.asarray, gradient(w, c))), start, jac=True, method="SLSQP",
                bounds=scipy.optimize.Bounds(0, 1), options=options,
                constraints=[
                    {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
                    {"type": "ineq", "fun": lambda w, m=mean, t=target: m @ w - t, "jac": lambda w, m=mean: m},
                ],
            )
            for covariance, mean, target in zip(on_device, means, targets, strict=True)
        ]  # fmt: skip
        return np.array([result.fun for result in results]), np.array([result.success for result in results])

    on_device = list(jnp.asarray(covariances))
    runs: dict[str, Callable] = {
        "jaxqn under vmap": functools.partial(ours, *jax.device_put((covariances, means, targets))),
        "scipy SLSQP": slsqp,
        "scipy SLSQP, ftol=1e-12": functools.partial(slsqp, ftol=1e-12),
    }
    seconds, found = median_seconds(runs), {name: run() for name, run in runs.items()}
    least, own = np.min([values for values, _ in found.values()], 0), seconds["jaxqn under vmap"]
    print_table(
        ["solver", "ms", "against ours", f"successes of {count}", "worst excess of the variance"],
        [
            [
                name,
                f"{1e3 * seconds[name]:.0f}",
                f"{seconds[name] / own:.1f}",
                np.sum(success),
                f"{np.max(values / least - 1):.0e}",
            ]
            for name, (values, success) in found.items()
        ],
    )


def spins(size: int, dtype: type = float, **options: str) -> Callable[[], jaxqn.Result]:
    """A row of unit vectors in the plane, which follow their neighbours and a field that wanders."""
    angles = np.cumsum(0.3 * np.random.default_rng(0).standard_normal(size // 2))
    field = np.stack([np.cos(angles), np.sin(angles)], 1).astype(dtype)

    def energy(s: Array) -> Array:
        return 2 * jnp.sum(jnp.diff(s, axis=0) ** 2) - jnp.sum(field * s)

    lengths = jaxqn.Constraint(lambda s: jnp.sum(s * s, 1), 1, 1)
    return jax.jit(lambda: jaxqn.minimize(energy, 0.5 * field, constraints=lengths, **options))


def monotone(size: int, dtype: type = float, **options: str) -> Callable[[], jaxqn.Result]:
    """The rising curve that is nearest to noisy data."""
    rng = np.random.default_rng(0)
    data = (np.linspace(0, size / 50, size) + rng.standard_normal(size)).astype(dtype)
    rising = jaxqn.Constraint(jnp.diff, lower=0)
    return jax.jit(lambda: jaxqn.minimize(lambda x: jnp.sum((x - data) ** 2), data, constraints=rising, **options))


def chain(size: int, dtype: type = float, **options: str) -> Callable[[], jaxqn.Result]:
    """A hanging chain of rigid links. Its condition grows like the square of their number."""
    links = size // 2 + 1
    along = np.linspace(0, 1, links + 1)[1:-1]
    start, ends = np.stack([along, -2 * along * (1 - along)], 1).astype(dtype), np.array([[0, 0], [1, 0]], dtype)

    def squares(joints: Array) -> Array:
        return jnp.sum(jnp.diff(jnp.concatenate([ends[:1], joints, ends[1:]]), axis=0) ** 2, 1)

    rigid = jaxqn.Constraint(squares, (1.5 / links) ** 2, (1.5 / links) ** 2)
    return jax.jit(lambda: jaxqn.minimize(lambda joints: jnp.mean(joints[:, 1]), start, constraints=rigid, **options))


def _row(solve: Callable, size: int) -> list:
    compiled = solve.lower().compile()
    began, result = time.perf_counter(), jax.block_until_ready(compiled())
    seconds, memory = time.perf_counter() - began, compiled.memory_analysis()
    numbers = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / result.fun.dtype.itemsize
    status = jaxqn.Status(int(result.status)).name
    return [status, result.nfev, result.nhev, f"{result.violation:.0e}", f"{seconds:.3f}", f"{numbers / size:.0f}"]


_COLUMNS = ["status", "evaluations", "products", "violation", "s", "peak memory over n"]


def large() -> None:
    cases = [(problem, size, float) for problem in (spins, monotone) for size in (10_000, 100_000)]
    cases += [(spins, 10_000, np.float32), (chain, 800, float), (chain, 800, np.float32)]
    rows = [
        [problem.__name__, size, np.dtype(dtype), method, *_row(problem(size, dtype, method=method), size)]
        for problem, size, dtype in cases
        for method in ("auto", "auglag")
    ]
    print_table(["problem", "n", "dtype", "method", *_COLUMNS], rows)


def limit() -> None:
    cases = [(p, size, m) for p in (spins, monotone, chain) for size in (100, 200, 400) for m in ("sqp", "auglag")]
    rows = [[p.__name__, size, method, *_row(p(size, method=method), size)] for p, size, method in cases]
    print_table(["problem", "n", "method", *_COLUMNS], rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("portfolios", "large", "limit"):
        {"portfolios": portfolios, "large": large, "limit": limit}[name]()
