"""Large problems that have a cheap factor. Times are seconds on the clock, compiling aside.

python -m benchmarks.large cart_poles    64 trajectories of 200 knots under vmap, against a loop of Ipopt
python -m benchmarks.large knots         a step of the interior point, and its memory, at ten times the knots
python -m benchmarks.large linear        a fit of 100,000 residuals and 1,000 variables with its errors, against NumPy
python -m benchmarks.large agreement     a smoother of 100,000 variables and a monotone fit, against direct solvers
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import jaxqn
from benchmarks.common import median_seconds, print_table


def swing_up(z: Any, pole: Any, m: Any) -> tuple[Any, list]:
    """The effort and the defects of the trapezoidal rule. `m` is `jax.numpy` or CasADi."""
    knots = z.shape[0] // 5
    rows, h = [z[k * knots : (k + 1) * knots] for k in range(5)], 2 / (knots - 1)
    _, angle, speed, turn, force = rows
    sin, cos = m.sin(angle), m.cos(angle)
    push = (force + pole * sin * (0.5 * turn**2 + 9.81 * cos)) / (1 + pole * sin**2)
    rates = speed, turn, push, -(9.81 * sin + cos * push) / 0.5
    defects = [y[1:] - y[:-1] - h / 2 * (d[1:] + d[:-1]) for y, d in zip(rows, rates, strict=False)]
    return h / 2 * m.sum(force[1:] ** 2 + force[:-1] ** 2), defects


def start_and_bounds(knots: int) -> tuple[np.ndarray, ...]:
    start = np.outer([1, np.pi, 0, 0, 0], np.linspace(0, 1, knots))
    lower, upper = (np.outer(side * np.array([2, np.inf, np.inf, np.inf, 20]), np.ones(knots)) for side in (-1, 1))
    lower[:4, [0, -1]] = upper[:4, [0, -1]] = start[:4, [0, -1]]
    return start.ravel(), lower.ravel(), upper.ravel()


def planner(knots: int) -> Callable[[Array], jaxqn.Result]:
    start, *bounds = start_and_bounds(knots)
    dynamics = jaxqn.Constraint(lambda z, pole: swing_up(z, pole, jnp)[1], 0, 0)
    return lambda pole: jaxqn.minimize(
        lambda z, pole: swing_up(z, pole, jnp)[0], start, pole, bounds=tuple(bounds), constraints=dynamics
    )


def cart_poles(count: int = 64, knots: int = 200) -> None:
    import casadi

    poles, (start, lower, upper) = np.linspace(0.2, 0.4, count), start_and_bounds(knots)
    z, pole = casadi.SX.sym("z", start.size), casadi.SX.sym("pole")
    effort, defects = swing_up(z, pole, casadi)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    ipopt = casadi.nlpsol("ipopt", "ipopt", {"x": z, "p": pole, "f": effort, "g": casadi.vertcat(*defects)}, quiet)
    ours = jax.jit(jax.vmap(planner(knots)))
    runs = {
        "jaxqn under vmap": lambda: ours(poles).fun,
        "a loop of Ipopt": lambda: [
            float(ipopt(x0=start, p=p, lbx=lower, ubx=upper, lbg=0, ubg=0)["f"]) for p in poles
        ],
    }
    seconds, efforts = median_seconds(runs, 1), {name: np.array(run()) for name, run in runs.items()}
    least = np.min(list(efforts.values()), 0)
    rows = [[name, f"{seconds[name]:.2f}", np.sum(efforts[name] < 1.000001 * least)] for name in runs]
    print_table(["solver", "s", f"at the lower effort, of {count}"], rows)


def knots() -> None:
    rows = []
    for count in 200, 2000:
        compiled = jax.jit(planner(count)).lower(0.3).compile()
        seconds, result = median_seconds({"": lambda run=compiled: run(0.3)}, 2)[""], compiled(0.3)
        megabytes, status = compiled.memory_analysis().temp_size_in_bytes / 1e6, jaxqn.Status(int(result.status)).name
        rows.append([count, status, result.nit, f"{1e3 * seconds / result.nit:.1f}", f"{megabytes:.1f}"])
    print_table(["knots", "status", "steps", "ms a step", "MB"], rows)


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
    began = time.perf_counter()
    return jax.block_until_ready(function(*args)), f"{time.perf_counter() - began:.2f}"


def _compiled_and_timed(function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
    return _timed(jax.jit(function).lower(*args).compile(), *jax.device_put(args))


def linear(count: int = 100_000, size: int = 1000) -> None:
    rng = np.random.default_rng(0)
    design = rng.standard_normal((count, size))
    seen = design @ rng.standard_normal(size) + rng.standard_normal(count)

    def ours(design: Array, seen: Array) -> tuple[Array, Array]:
        fit = jaxqn.least_squares(lambda x: design @ x - seen, jnp.zeros(size), covariance=True)
        return fit.x, fit.covariance.stderr

    def numpy() -> tuple[np.ndarray, np.ndarray]:
        x, squares, *_ = np.linalg.lstsq(design, seen)
        return x, np.sqrt(squares / (count - size) * np.diag(np.linalg.inv(design.T @ design)))

    (found, seconds), (right, theirs) = _compiled_and_timed(ours, design, seen), _timed(numpy)
    print_table(
        ["jaxqn, s", "NumPy, s", "x differs by", "errors differ by"], [[seconds, theirs, *map(_miss, found, right)]]
    )


def _miss(found: Array, right: np.ndarray) -> str:
    return f"{np.max(abs(found - right)) / np.max(abs(right)):.0e}"


def agreement(size: int = 100_000, stiffness: float = 1e6) -> None:
    from sklearn.isotonic import isotonic_regression

    rng, picked = np.random.default_rng(0), np.linspace(0, size - 1, 50).astype(int)
    seen = np.sin(np.linspace(0, 90, size)) + rng.standard_normal(size)
    bands = stiffness * np.stack(
        [np.convolve(np.ones(size - 2), k, "full") for k in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
    )
    bands[0] += 1
    solved = scipy.linalg.solveh_banded(
        bands, np.c_[seen, np.ones(size), np.arange(size)[:, None] == picked], lower=True
    )
    best, response, columns = solved[:, 0], solved[:, 1], solved[:, 2:]

    def smoother(x: Array, seen: Array) -> Array:
        return 0.5 * jnp.sum((x - seen) ** 2) + 0.5 * stiffness * jnp.sum(jnp.diff(x, 2) ** 2)

    def errors(seen: Array) -> Array:
        return jaxqn.minimize(smoother, jnp.zeros(size), seen, covariance=True).covariance.stderr[picked]

    def on_budget(seen: Array) -> Array:
        return jaxqn.minimize(
            smoother, jnp.zeros(size), seen, constraints=jaxqn.Constraint(lambda x, _: x.sum(), 1, 1)
        ).x

    def monotone(seen: Array) -> Array:
        return jaxqn.minimize(lambda x: jnp.sum((x - seen) ** 2), seen, constraints=jaxqn.Constraint(jnp.diff, 0)).x

    rising = np.linspace(0, 200, 10_000) + rng.standard_normal(10_000)
    rows = []
    for ours, data, right in [
        (errors, seen, np.sqrt(np.diag(columns[picked]))),
        (on_budget, seen, best + response * (1 - best.sum()) / response.sum()),
        (monotone, rising, isotonic_regression(rising)),
    ]:
        found, seconds = _compiled_and_timed(ours, data)
        rows.append([ours.__name__, len(data), seconds, _miss(found, right)])
    print_table(["problem", "n", "s", "differs by"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (cart_poles, knots, linear, agreement)}
    for name in sys.argv[1:] or studies:
        studies[name]()
