"""Times jaxqn beside its peers, in one run and under one stopping rule.

    python -m benchmarks.speed                 every workload
    python -m benchmarks.speed batch large     some of them

Workloads with a tolerance stop at max|g| <= gtol; the others run a fixed number
of iterations, to show the solver's own cost. Times are medians of interleaved
warm runs; `compile` is tracing, lowering and compiling. A solver that leaves
more than 5% of a workload unfinished is shown but not ranked.
"""

import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.common import median_seconds, print_table

warnings.simplefilter("ignore")


@dataclasses.dataclass
class Workload:
    fun: Callable  # fun(x, data)
    x0: jax.Array
    data: object
    solvers: tuple[str, ...]
    gtol: float = 0.0
    maxiter: int = 3000
    over: Callable | None = None  # maps a solve over the leading axis of x0 and data
    traffic: tuple[int, float] | None = None  # numbers stored, and how often an iteration must read or write each
    bounds: tuple[float, float] | None = None


LIMITED = ("optax", "optimistix:LBFGS", "jaxopt:LBFGS", "scipy:L-BFGS-B")
DENSE = ("optimistix:BFGS", "ssbroyden:SSBFGS", "jax:BFGS")


def rosenbrock(x: Array, _: Any) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def in_turn(solve: Callable) -> Callable:
    return lambda *batch: jax.lax.map(lambda one: solve(*one), batch)


def single() -> Workload:
    """Chained Rosenbrock, n = 20, from 32 random starts, one solve after another."""
    x0 = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (32, 20)))
    return Workload(rosenbrock, x0, None, ("jaxqn", *LIMITED[:3], *DENSE), 1e-6, over=in_turn)


def batch() -> Workload:
    """4096 fits of a peak on a baseline, n = 4, under vmap."""
    rng, t = np.random.default_rng(0), jnp.linspace(-3, 3, 32)

    def peak(x: Array) -> Array:
        return x[0] * jnp.exp(-0.5 * ((t - x[1]) * jnp.exp(-x[2])) ** 2) + x[3]

    truth = rng.uniform([1, -1, -0.7, -0.5], [3, 1, 0.2, 0.5], (4096, 4))
    data = jax.vmap(peak)(truth) + 0.05 * rng.standard_normal((4096, 32))
    x0 = jnp.tile(jnp.array([1.0, 0, 0, 0]), (4096, 1))
    solvers = ("jaxqn", "jaxqn:minimize_batch", *LIMITED[:3], *DENSE)
    return Workload(lambda x, y: jnp.mean((peak(x) - y) ** 2), x0, data, solvers, 1e-6, 200, jax.vmap)


def regressions(count: int, over: Callable) -> Workload:
    def loss(x: Array, data: Any) -> Array:
        return jnp.mean(jax.nn.softplus(-data[1] * (data[0] @ x))) + 5e-3 * x @ x

    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((count, 64, 12)) * np.geomspace(0.3, 3, 12)
    signs = np.sign(inputs @ rng.standard_normal(12) + 3 * rng.standard_normal((count, 64)))
    data = jnp.asarray(inputs), jnp.asarray(signs)
    return Workload(loss, jnp.zeros((count, 12)), data, ("jaxqn", *LIMITED[:3], *DENSE), 1e-6, 500, over)


def single_glm() -> Workload:
    """128 logistic regressions, n = 12, with a matrix product, one solve after another."""
    return regressions(128, in_turn)


def batch_glm() -> Workload:
    """2048 of those regressions under vmap."""
    return regressions(2048, jax.vmap)


def unaided(workload: Workload) -> Workload:
    peers = (solver for solver in workload.solvers if not solver.startswith("jaxqn"))
    return dataclasses.replace(workload, solvers=("jaxqn:default", *peers))


def single_default() -> Workload:
    """single_glm, where jaxqn gets no tolerance: it solves to rounding and checks its answer. The peers do not."""
    return unaided(single_glm())


def batch_default() -> Workload:
    """The same for batch."""
    return unaided(batch())


def batch_box() -> Workload:
    """1024 starts on a sum of 32 bumps in the unit cube, n = 6, under vmap."""
    rng = np.random.default_rng(0)
    centres, heights = jnp.asarray(rng.uniform(-0.1, 1.1, (32, 6))), jnp.asarray(rng.standard_normal(32))

    def loss(x: Array, _: Any) -> Array:
        return heights @ jnp.exp(-2 * jnp.sum((x - centres) ** 2, 1))

    x0 = jnp.asarray(rng.uniform(0, 1, (1024, 6)))
    return Workload(loss, x0, None, ("jaxqn", "jaxopt:LBFGSB"), 1e-6, 200, jax.vmap, bounds=(0.0, 1.0))


def large_box() -> Workload:
    """Deblurring a 256 x 256 image of spots with pixels in [0, 1], n = 65,536."""

    def blur(image: Array) -> Array:
        for axis in (0, 1):
            image = sum(w * jnp.roll(image, k - 2, axis) for k, w in enumerate((1 / 16, 1 / 4, 3 / 8, 1 / 4, 1 / 16)))
        return image

    def loss(x: Array, seen: Array) -> Array:
        return jnp.sum((blur(x.reshape(seen.shape)) - seen) ** 2) + 1e-3 * x @ x

    rng = np.random.default_rng(0)
    seen = blur(jnp.asarray(rng.random((256, 256)) < 0.1, float)) + 0.01 * rng.standard_normal((256, 256))
    return Workload(loss, jnp.full(seen.size, 0.5), seen, ("jaxqn", "scipy:L-BFGS-B"), 1e-4, bounds=(0.0, 1.0))


def logistic() -> Workload:
    """Softmax regression on scikit-learn's digits, unscaled, n = 640."""
    from sklearn.datasets import load_digits

    def loss(x: Array, data: Any) -> Array:
        logits = data[0] @ x.reshape(64, 10)
        return jnp.mean(jax.nn.logsumexp(logits, 1) - jnp.sum(logits * data[1], 1)) + 5e-4 * x @ x

    pixels, labels = load_digits(return_X_y=True)
    data = jnp.asarray(pixels), jax.nn.one_hot(labels, 10)
    return Workload(loss, jnp.zeros(640), data, ("jaxqn", "jaxqn:lbfgs", *LIMITED), 1e-6)


def raw_features() -> Workload:
    """Logistic regression on 300 features of scales 0.03 to 30, 2000 rows."""

    def loss(x: Array, data: Any) -> Array:
        return jnp.mean(jax.nn.softplus(-data[1] * (data[0] @ x)))

    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((2000, 300))
    signs = np.sign(inputs @ rng.standard_normal(300) + 17 * rng.standard_normal(2000))
    data = jnp.asarray(inputs * np.geomspace(0.03, 30, 300)), jnp.asarray(signs)
    return Workload(loss, jnp.zeros(300), data, ("jaxqn", "optax", "scipy:L-BFGS-B", *DENSE[:2]), 1e-6, 10_000)


def spread(n: int, solvers: tuple[str, ...], traffic: tuple[int, float]) -> Workload:
    x0, weights = jnp.cos(jnp.arange(n)), jnp.logspace(0, 5, n)
    return Workload(lambda x, w: jnp.sum(w * x**2 + x**4), x0, weights, solvers, 0.0, 40, traffic=traffic)


def large() -> Workload:
    """40 limited-memory iterations, n = 1e6, memory 10, on a cheap objective."""
    return spread(1_000_000, ("jaxqn:lbfgs", *LIMITED), (20_000_000, 2))


def dense() -> Workload:
    """40 full-memory iterations, n = 2000, on a cheap objective."""
    return spread(2000, ("jaxqn:bfgs", *DENSE[:2]), (2000**2, 3))


def minimized(w: Workload, method: str, x0: Array, data: Any) -> Any:
    import jaxqn

    options = {} if method == "default" else {"method": method or "auto", "gtol": w.gtol}
    return jaxqn.minimize(w.fun, x0, args=(data,), bounds=w.bounds, maxiter=w.maxiter, **options)


def solve_jaxqn(w: Workload, method: str, x0: Array, data: Any) -> Any:
    result = minimized(w, method, x0, data)
    return result.x, result.nit


def solve_optax(w: Workload, method: str, x0: Array, data: Any) -> Any:
    import optax

    opt, fun = optax.lbfgs(), lambda x: w.fun(x, data)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        update, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + update, state

    def going(carry: Any) -> Array:
        count, grad = (optax.tree.get(carry[1], key) for key in ("count", "grad"))
        return (count == 0) | ((count < w.maxiter) & (jnp.abs(grad).max() > w.gtol))

    x, state = jax.lax.while_loop(going, step, (x0, opt.init(x0)))
    return x, optax.tree.get(state, "count")


def solve_optimistix(w: Workload, method: str, x0: Array, data: Any, solvers: Any = None) -> Any:
    import optimistix

    class Solver(getattr(solvers or optimistix, method)):
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            steps, small = state.num_accepted_steps, jnp.abs(state.f_info.grad).max() <= w.gtol
            return (steps > w.maxiter) | ((steps > 0) & small), optimistix.RESULTS.successful

    solution = optimistix.minimise(w.fun, Solver(0, 0), x0, data, max_steps=30 * w.maxiter, throw=False)
    return solution.value, solution.state.num_accepted_steps - 1


def solve_ssbroyden(w: Workload, method: str, x0: Array, data: Any) -> Any:
    import ssbroyden_optimistix

    return solve_optimistix(w, method, x0, data, ssbroyden_optimistix)


def solve_jaxopt(w: Workload, method: str, x0: Array, data: Any) -> Any:
    import jaxopt

    solver = getattr(jaxopt, method)(w.fun, tol=w.gtol, maxiter=w.maxiter)  # unbounded, its test is on the 2-norm
    box = [tuple(jnp.full_like(x0, side) for side in w.bounds)] if w.bounds else []
    x, state = solver.run(x0, *box, data)
    return x, state.iter_num


def solve_jax(w: Workload, method: str, x0: Array, data: Any) -> Any:
    from jax.scipy.optimize import minimize

    result = minimize(w.fun, x0, (data,), method=method, options={"gtol": w.gtol, "maxiter": w.maxiter})
    return result.x, result.nit


def prepare(w: Workload, solver: str) -> tuple[Callable, float]:
    """Returns a function that runs the workload, and the seconds spent compiling it."""
    library, _, method = solver.partition(":")
    if solver == "jaxqn:minimize_batch":
        return prepare_batch(w)
    if library == "scipy":
        return prepare_scipy(w, method)
    solve = functools.partial(globals()[f"solve_{library}"], w, method)
    solve = w.over(solve) if w.over else solve
    __import__({"ssbroyden": "ssbroyden_optimistix"}.get(library, library))
    start = time.perf_counter()
    compiled = jax.jit(solve).lower(w.x0, w.data).compile()
    return lambda: jax.block_until_ready(compiled(w.x0, w.data)), time.perf_counter() - start


def prepare_scipy(w: Workload, method: str) -> tuple[Callable, float]:
    import scipy.optimize

    compiled = jax.jit(jax.value_and_grad(w.fun))
    options = {"gtol": w.gtol, "maxiter": w.maxiter} | ({"ftol": 0} if method == "L-BFGS-B" else {})

    def fun(x: np.ndarray) -> Any:
        return tuple(np.asarray(part) for part in compiled(x, w.data))

    def run() -> Any:
        box = w.bounds and scipy.optimize.Bounds(*w.bounds)
        result = scipy.optimize.minimize(fun, np.asarray(w.x0), jac=True, method=method, bounds=box, options=options)
        return result.x, result.nit

    return run, np.nan


def prepare_batch(w: Workload) -> tuple[Callable, float]:
    import jaxqn

    def run() -> Any:
        result = jaxqn.minimize_batch(w.fun, w.x0, (w.data,), gtol=w.gtol, maxiter=w.maxiter)
        return result.x, result.nit

    return run, np.nan


def objective_alone(w: Workload) -> Callable:
    """The floor: as many evaluations as jaxqn makes, and nothing else."""

    def count(x0: Array, data: Any) -> Array:
        return minimized(w, w.solvers[0].partition(":")[2], x0, data).nfev

    over = w.over or (lambda fun: fun)
    evaluations = round(float(jax.jit(over(count))(w.x0, w.data).mean()))

    def evaluate(x0: Array, data: Any) -> Array:
        def once(_: Array, x: Array) -> Array:
            value, grad = jax.value_and_grad(w.fun)(x, data)
            return x + 1e-200 * (grad + value)

        return jax.lax.fori_loop(0, evaluations, once, x0)

    return functools.partial(jax.jit(over(evaluate)), w.x0, w.data)


def memory_alone(w: Workload) -> Callable:
    """The other floor: as much traffic as the stored curvature needs, by passes that read and write in place."""
    numbers, touches = w.traffic
    passes = round(w.maxiter * touches / 2)
    return functools.partial(
        jax.jit(lambda c: jax.lax.fori_loop(0, passes, lambda _, a: c * a, jnp.full(numbers, c))), 1.01
    )


def measure(name: str) -> None:
    w, runs, facts = WORKLOADS[name](), {}, {}
    gradient = jax.vmap(jax.grad(w.fun)) if w.over else jax.grad(w.fun)
    for solver in w.solvers:
        runs[solver], compiling = prepare(w, solver)
        x, nit = runs[solver]()
        grad = gradient(x, w.data)
        grad = jnp.clip(grad, x - w.bounds[1], x - w.bounds[0]) if w.bounds else grad
        finished = jnp.abs(grad).max(-1) <= w.gtol if w.gtol else nit >= w.maxiter
        facts[solver] = compiling, float(np.mean(finished)), float(np.mean(nit)), int(np.max(nit))
    floors = {"the objective alone": objective_alone(w)} | ({"memory alone": memory_alone(w)} if w.traffic else {})
    seconds = median_seconds(runs | floors)
    print(f"{name}: {WORKLOADS[name].__doc__}")
    print_table(
        ["solver", "ms", "compile s", "finished", "mean iterations", "most"],
        (
            [s, f"{1e3 * seconds[s]:.1f}", f"{c:.2f}", f"{done:.1%}", f"{mean:.0f}", most]
            for s, (c, done, mean, most) in facts.items()
        ),
    )
    peer = min(seconds[s] for s in facts if facts[s][1] >= 0.95 and not s.startswith("jaxqn"))
    lead = f"lead over the fastest peer: {peer / seconds[w.solvers[0]]:.2f}x"
    print(lead, *(f"{floor}: {1e3 * seconds[floor]:.1f} ms" for floor in floors), sep="; ", end="\n\n", flush=True)


WORKLOADS = {
    build.__name__: build
    for build in (
        single, single_glm, single_default, batch, batch_glm, batch_default, batch_box,
        logistic, raw_features, large, large_box, dense,
    )
}  # fmt: skip

if __name__ == "__main__":
    jax.jit(jnp.sin)(1.0)  # the first compilation also starts the compiler
    for name in sys.argv[1:] or WORKLOADS:
        measure(name)
