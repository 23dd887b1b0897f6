"""Counts the evaluations that solvers need on CUTEst, from outside the solvers.

    python -m benchmarks.evaluations                      jaxqn on all three sets
    python -m benchmarks.evaluations --sets small --solvers jaxqn jaxqn:lbfgs scipy:BFGS

A problem is solved at the first evaluated point whose value is the lowest so far (to rounding)
and whose projected gradient has 2-norm at most 1e-4. Solvers get 3000 iterations, a tighter
tolerance of their own, and otherwise their defaults. Peers that are not named come from
data/peers.jsonl, which holds their results under this rule; --peers runs them all again.
"""

import argparse
import collections
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import cutest
from benchmarks.common import HERE, Row, mean_ratio, performance_ratios, plot_profiles, print_table, read_rows, run_all

TOLERANCE, OWN_TOLERANCE, MAX_ITER = 1e-4, 1e-7, 3000


class Watch:
    """Wraps an objective and watches every evaluation of it."""

    def __init__(self, objective: Callable, bounds: Any) -> None:
        self.count, self.solved_at, self.best = 0, None, np.inf

        def evaluate(x: Array) -> tuple[Array, Array]:
            value, grad = jax.value_and_grad(objective)(x)
            residual = grad if bounds is None else jnp.clip(grad, x - bounds[1], x - bounds[0])
            jax.debug.callback(self.record, value, jnp.linalg.norm(residual))
            return value, grad

        def tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
            value, grad = evaluate(*primals)
            return value, jnp.vdot(grad, *tangents)

        self.fun = jax.custom_jvp(lambda x: evaluate(x)[0])
        self.fun.defjvp(tangent)

    def record(self, value: Any, residual: Any) -> None:
        self.count += 1
        value = float(value)
        if not np.isfinite(value):
            return
        self.best = min(self.best, value)
        lowest = value <= self.best + 1e-8 * (1 + abs(self.best))
        if self.solved_at is None and lowest and float(residual) <= TOLERANCE:
            self.solved_at = self.count


def run_jaxqn(fun: Callable, x0: Array, bounds: Any, method: str) -> Any:
    import jaxqn

    options = {"method": method} if method else {}
    if bounds is not None:
        options["bounds"] = bounds
    return jaxqn.minimize(fun, x0, gtol=OWN_TOLERANCE, maxiter=MAX_ITER, **options).x


def run_scipy(fun: Callable, x0: Array, bounds: Any, method: str) -> Any:
    import scipy.optimize

    compiled = jax.jit(jax.value_and_grad(fun))
    options = {"gtol": OWN_TOLERANCE, "maxiter": MAX_ITER}
    if method == "L-BFGS-B":
        options.update(ftol=0, maxfun=20 * MAX_ITER)
    return scipy.optimize.minimize(
        lambda x: tuple(np.asarray(part) for part in compiled(x)),
        np.asarray(x0),
        jac=True,
        method=method,
        bounds=bounds and scipy.optimize.Bounds(*bounds),
        options=options,
    ).x


def run_optax(fun: Callable, x0: Array, bounds: Any, method: str) -> Any:
    import optax

    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        update, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + update, state

    def going(carry: Any) -> Array:
        count, grad = (optax.tree.get(carry[1], key) for key in ("count", "grad"))
        return (count == 0) | ((count < MAX_ITER) & (jnp.abs(grad).max() > OWN_TOLERANCE))

    return jax.lax.while_loop(going, step, (x0, opt.init(x0)))[0]


def run_ssbroyden(fun: Callable, x0: Array, bounds: Any, method: str) -> Any:
    import ssbroyden_optimistix

    return run_optimistix(fun, x0, bounds, method, ssbroyden_optimistix)


def run_optimistix(fun: Callable, x0: Array, bounds: Any, method: str, solvers: Any = None) -> Any:
    import optimistix

    solver = getattr(solvers or optimistix, method)(rtol=1e-13, atol=1e-13)
    steps = 3 * MAX_ITER  # its steps are evaluations, not iterations
    return optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=steps, throw=False).value


def run_jax(fun: Callable, x0: Array, bounds: Any, method: str) -> Any:
    from jax.scipy.optimize import minimize

    return minimize(fun, x0, method=method, options={"gtol": OWN_TOLERANCE, "maxiter": MAX_ITER}).x


def run_jaxopt(fun: Callable, x0: Array, bounds: Any, method: str) -> Any:
    import jaxopt

    solver = getattr(jaxopt, method)(fun, tol=OWN_TOLERANCE, maxiter=MAX_ITER, implicit_diff=False)
    return (solver.run(x0) if bounds is None else solver.run(x0, bounds=bounds)).params


def judge(solver: str, problem: Any, seed: int) -> Row:
    """Runs `solver`, named as library[:method], on one problem."""
    library, _, method = solver.partition(":")
    bounds = getattr(problem, "bounds", None)
    x0 = jnp.asarray(problem.y0, float)
    if seed:
        x0 += 0.02 * (abs(x0) + 0.1 * (x0 == 0)) * np.random.default_rng(seed).standard_normal(x0.shape)
    if bounds is not None:
        bounds = tuple(jnp.asarray(side, float) for side in bounds)
        x0 = jnp.clip(x0, *bounds)
    watch = Watch(lambda x: problem.objective(x, problem.args), bounds)
    row = {"problem": problem.name, "solver": solver}
    try:
        jax.block_until_ready(globals()[f"run_{library}"](watch.fun, x0, bounds, method))
    except Exception as error:  # a crash is a result, not the end of the run
        row["error"] = f"{type(error).__name__}: {error}"[:200]
    jax.effects_barrier()
    jax.clear_caches()
    best = watch.best if np.isfinite(watch.best) else None
    return row | {"solved_at": watch.solved_at, "spent": watch.count, "best": best}


def report(rows: list[Row]) -> dict[str, np.ndarray]:
    """Prints the table of one set, and returns its performance ratios."""
    solved: dict[str, dict[str, int]] = {row["solver"]: {} for row in rows}
    floor = collections.defaultdict(lambda: np.inf)
    for row in rows:
        floor[row["problem"]] = min(floor[row["problem"]], np.inf if row["best"] is None else row["best"])
        if row["solved_at"]:
            solved[row["solver"]][row["problem"]] = row["solved_at"]
    lowest = collections.Counter(
        row["solver"]
        for row in rows
        if row["best"] is not None and np.isclose(row["best"], floor[row["problem"]], 1e-5, 1e-6)
    )
    scipy = solved.get("scipy:BFGS") or solved.get("scipy:L-BFGS-B", {})
    print_table(
        ["solver", f"solved of {len(floor)}", "lowest", "evaluations against SciPy"],
        ([name, len(counts), lowest[name], f"{mean_ratio(counts, scipy):.2f}"] for name, counts in solved.items()),
    )
    return performance_ratios(solved, list(floor))


def run_set(name: str, options: argparse.Namespace) -> list[Row]:
    problems = {problem.name: problem for problem in cutest.load(name)}
    stored = [row for row in read_rows(HERE / "data" / "peers.jsonl") if row["set"] == name]
    solvers = dict.fromkeys(options.solvers + [row["solver"] for row in stored if options.peers])
    if options.seed:  # the stored results are from other starts
        solvers["scipy:BFGS" if name == "small" else "scipy:L-BFGS-B"], stored = None, []
    tasks = [{"set": name, "problem": problem, "solver": solver} for problem in problems for solver in solvers]
    rows = run_all(
        f"evaluations-{options.seed}",
        tasks,
        lambda problem, solver, **_: judge(solver, problems[problem], options.seed),
    )
    return rows + [row for row in stored if row["solver"] not in solvers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sets", nargs="+", choices=cutest.SETS, default=list(cutest.SETS))
    parser.add_argument("--solvers", nargs="+", default=["jaxqn"], help="as library[:method]")
    parser.add_argument("--peers", action="store_true", help="run the peers too")
    parser.add_argument(
        "--seed", type=int, default=0, help="if not 0, moves each start by about 2%% and runs SciPy too"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    panels = {name: report(run_set(name, options)) for name in options.sets}
    if panels.keys() == cutest.SETS.keys() and not options.seed:
        plot_profiles(panels, "peers")


if __name__ == "__main__":
    main()
