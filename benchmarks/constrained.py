"""Judges answers on 186 small CUTEst problems with general constraints, with default options.

    python -m benchmarks.constrained                 the table of docs/performance.md
    python -m benchmarks.constrained float32:2       dtype:seed

Answers are judged in float64 and in the problem's own units. The violation is the largest, each over
max(1, Σ|xⱼ ∂c/∂xⱼ|). The error is the first-order residual, with multipliers fitted here, or, if less, how far f is
from that of a stationary answer of any solver; both over max(1, |f|). Solved means a violation within FEASIBLE and an
error within WRONG. A seed other than 0 states each variable and each constraint in another unit, up to 65,536 times
larger or smaller. Evaluations are the distinct points at which f was asked for. The peers' results are stored;
`scipy:SLSQP:tight` has ftol=1e-12.
"""

import collections
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxqn
from benchmarks import cutest
from benchmarks.common import HERE, Row, mean_ratio, print_table, read_rows, run_all

FEASIBLE = {"float64": 1e-6, "float32": 1e-4}
WRONG = {"float64": 1e-4, "float32": 1e-2}
RUNS = "float64:0", "float64:1", "float32:0"


def stated(problem: Any, units: Any = 1.0, weights: Any = 1.0) -> tuple[Callable, Callable]:
    return (
        lambda x: problem.objective(x / units, problem.args),
        lambda x: ravel_pytree(problem.constraint(x / units))[0] * weights,
    )


def measure(problem: Any, x: np.ndarray, bounds: list[np.ndarray], equal: np.ndarray) -> Row:
    """f, the violation and the first-order residual. A multiplier pays for its constraint's slack."""
    fun, con = stated(problem)
    f, g, c, jac = map(np.asarray, jax.jit(lambda x: (*jax.value_and_grad(fun)(x), con(x), jax.jacfwd(con)(x)))(x))
    if not all(np.isfinite(part).all() for part in (x, f, g, c, jac)):
        return {"value": None, "violation": 1e99, "residual": 1e99}
    c = np.concatenate([c, -c[equal], x - bounds[0], bounds[1] - x])
    jac = np.vstack([jac, -jac[equal], np.eye(x.size), -np.eye(x.size)])
    c, jac, size = c[np.isfinite(c)], jac[np.isfinite(c)], np.maximum(1, abs(x))
    matrix, target = np.vstack([(jac * size).T, np.diag(np.maximum(c, 0))]), np.append(g * size, 0 * c)
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    residual = np.linalg.norm(matrix @ scipy.optimize.nnls(matrix, target, maxiter=50 * c.size)[0] - target)
    violation = np.max(-c / np.maximum(1, abs(jac) @ abs(x)), initial=0)
    return {"value": float(f), "violation": float(violation), "residual": float(residual / max(1, abs(f)))}


def judge(problem: Any, name: str, dtype: str, seed: int | None) -> Row:
    x0, seen = np.asarray(problem.y0, float), set()
    bounds = [np.asarray(side, float) for side in problem.bounds or (-np.inf, np.inf)]
    counts = [sum(leaf.size for leaf in jax.tree.leaves(part)) for part in jax.eval_shape(problem.constraint, x0)]
    equal, rng = np.repeat([True, False], counts), np.random.default_rng([seed or 0, *name.encode()])
    units, weights = (2.0 ** (rng.integers(-16, 17, size) * bool(seed)) for size in (x0.size, equal.size))
    fun, con = stated(problem, units, weights)

    def watched(x: Array) -> Array:
        jax.debug.callback(lambda x: seen.add(np.asarray(x).tobytes()), jax.lax.stop_gradient(x))
        return fun(x)

    with jax.enable_x64(dtype == "float64"):
        result = jaxqn.minimize(
            watched, jnp.asarray(x0 * units, dtype), bounds=jaxqn.Bounds(*(side * units for side in bounds)),
            constraints=jaxqn.Constraint(con, 0.0, np.where(equal, 0.0, np.inf)),
        )  # fmt: skip
    row = {"success": bool(result.success), **measure(problem, np.asarray(result.x, float) / units, bounds, equal)}
    jax.effects_barrier()
    jax.clear_caches()
    return row | {"nfev": len(seen)}


def print_verdicts(rows: list[Row]) -> None:
    stationary, groups = collections.defaultdict(list), collections.defaultdict(list)
    for row in rows:
        groups[row["dtype"], row["units"] or 0, row["solver"]].append(row)
        if row["violation"] <= 1e-8 and row["residual"] <= 1e-6:
            stationary[row["problem"]].append(row["value"])

    def is_solved(row: Row) -> bool:
        f = row["value"] or 0.0
        errors = [row["residual"], *(abs(f - other) / max(1, abs(f)) for other in stationary[row["problem"]])]
        return row["violation"] <= FEASIBLE[row["dtype"]] and min(errors) <= WRONG[row["dtype"]]

    costs = {key: {row["problem"]: row["nfev"] for row in group if is_solved(row)} for key, group in groups.items()}
    table = []
    for key, group in sorted(groups.items()):
        boasts = sum(row["success"] and row["problem"] not in costs[key] for row in group)
        ratio = mean_ratio(costs[key], costs.get((*key[:2], "scipy:SLSQP"), {}))
        table.append([*key, len(costs[key]), boasts, f"{ratio:.2f}"])
    print_table(["dtype", "units", "solver", "solved", "false successes", "evaluations against SLSQP"], table)


def main() -> None:
    warnings.simplefilter("ignore")
    problems, runs = cutest.load_constrained(), [run.split(":") for run in sys.argv[1:] or RUNS]
    tasks = [
        {"problem": name, "dtype": dtype, "units": int(seed) or None, "solver": "jaxqn"}
        for dtype, seed in runs
        for name in problems
    ]
    ours = run_all(
        "constrained", tasks, lambda problem, dtype, units, **_: judge(problems[problem], problem, dtype, units)
    )
    print_verdicts(read_rows(HERE / "data" / "constrained_peers.jsonl") + ours)


if __name__ == "__main__":
    main()
