"""Asks whether `success` tells the truth on the small CUTEst problems, with default options.

    python -m benchmarks.verdicts                      the table of docs/performance.md
    python -m benchmarks.verdicts float32:whole:0      dtype:solver:seed

Each answer is polished in float64, by Newton's method in a trust region and by BFGS. Its gap is how much
lower f goes, over max(1, |f|). A success with a gap above WRONG is false, and so is a failure with a gap
below RIGHT. A seed other than 0 states each variable in another unit, up to 65,536 times larger or smaller.
A product with the Hessian counts as an evaluation.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks import cutest
from benchmarks.common import Row, mean_ratio, print_table, run_all

RIGHT = {"float64": 1e-9, "float32": 1e-5}
WRONG = {"float64": 1e-4, "float32": 1e-2}
RUNS = "float64:scipy:0", "float64:jaxqn:0", "float32:jaxqn:0", "float64:boxed:1", "float32:jaxqn:1"


@dataclass(frozen=True)
class WholeForm(jaxqn.InverseForm):
    """Keeps H itself in float32 too: only the default form is swapped for a factor."""


OPTIONS = {"jaxqn": {}, "boxed": {"bounds": (-1e18, None)}, "whole": {"method": jaxqn.BFGS(form=WholeForm())}}


def on_host(fun: Callable) -> Callable:
    compiled = jax.jit(jax.value_and_grad(fun))
    return lambda x: tuple(np.asarray(part, float) for part in compiled(x))


def gap(fun: Callable, x: np.ndarray) -> float:
    evaluate, hessian = on_host(fun), jax.jit(jax.hessian(fun))
    value = lowest = float(evaluate(x)[0])
    for method, extra in (("trust-exact", {"hess": lambda x: np.asarray(hessian(x))}), ("BFGS", {})):
        try:
            end = scipy.optimize.minimize(
                evaluate, x, jac=True, method=method, options={"gtol": 1e-12, "maxiter": 300}, **extra
            )
        except (ValueError, np.linalg.LinAlgError):  # a Hessian that is not finite
            continue
        lowest = float(np.fmin(lowest, end.fun))
    return (value - lowest) / max(1, abs(lowest))


def judge(problem: Any, run: str) -> Row:
    def fun(x: Any) -> Any:
        return problem.objective(x, problem.args)

    (dtype, solver, seed), x0 = run.split(":"), np.asarray(problem.y0, float)
    # Powers of two, so that the change itself rounds nothing.
    powers = np.random.default_rng([int(seed), *problem.name.encode()]).integers(-16, 17, x0.shape)
    units = 2.0 ** (powers * (seed != "0"))
    with jax.enable_x64(dtype == "float64"):
        if solver == "scipy":
            result = scipy.optimize.minimize(on_host(lambda x: fun(x / units)), x0 * units, jac=True)
        else:
            result = jaxqn.minimize(lambda x: fun(x / units), jnp.asarray(x0 * units, dtype), **OPTIONS[solver])
    row = {
        "success": bool(result.success),
        "nfev": int(result.nfev + getattr(result, "nhev", 0)),
        "gap": gap(fun, np.asarray(result.x, float) / units),
    }
    jax.clear_caches()
    return row


def main() -> None:
    warnings.simplefilter("ignore")
    # The Hessians of the DMN fits take minutes to polish with.
    problems = {problem.name: problem for problem in cutest.load("small") if not problem.name.startswith("DMN")}
    table, costs = [], {}
    for run in sys.argv[1:] or RUNS:
        tasks = [{"problem": name, "run": run} for name in problems]
        rows, dtype = run_all("verdicts", tasks, lambda problem, run: judge(problems[problem], run)), run.split(":")[0]
        costs[run] = {row["problem"]: row["nfev"] for row in rows if row["gap"] <= WRONG[dtype]}
        boasts = [row["problem"] for row in rows if row["success"] and row["problem"] not in costs[run]]
        doubts = [row["problem"] for row in rows if not row["success"] and row["gap"] <= RIGHT[dtype]]
        ratio = mean_ratio(costs[run], costs.get(RUNS[0], {}))
        table.append([run, len(costs[run]), f"{len(boasts)} {' '.join(boasts)}", len(doubts), f"{ratio:.2f}"])
    print_table(
        ["run", f"at a minimum, of {len(problems)}", "false successes", "false failures", "evaluations against SciPy"],
        table,
    )


if __name__ == "__main__":
    main()
