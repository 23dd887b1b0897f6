"""Profile-likelihood intervals beside Minuit's MINOS.

python -m benchmarks.intervals likelihoods   every end of the real likelihoods with up to 20 variables
python -m benchmarks.intervals toys          2,000 toy experiments under vmap, against a loop of iminuit

Both start from jaxqn's fit, and Minuit has the jitted gradient. Its evaluations are its calls of f and of the gradient
in MINOS alone, and ours are all gradients and products. Where valid ends differ by over 1% of the width, SciPy scans
the profile at both.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jax import Array

import jaxqn
from benchmarks.common import median_seconds, print_table
from benchmarks.likelihoods.problems import Problem, problems

ONE_SIGMA = scipy.stats.chi2.cdf(1, 1)


def minuit_for(value: Callable, grad: Callable, start: Any, lower: Any, upper: Any) -> iminuit.Minuit:
    fit = iminuit.Minuit(lambda x: float(value(x)), start, grad=lambda x: np.asarray(grad(x)))
    fit.errordef, fit.limits = fit.LIKELIHOOD, list(zip(lower, upper, strict=True))
    return fit


def by_minos(problem: Problem, x: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The ends, NaN where they are not valid, and the calls of f and of its gradient."""
    value, grad = (jax.jit(f(lambda x: problem.fun(x, problem.X, problem.y))) for f in (lambda f: f, jax.grad))
    fit, ends = minuit_for(value, grad, x, problem.lower, problem.upper), np.full((2, len(x)), np.nan)
    fit.errors = np.where(errors > 0, errors, fit.errors)
    before = fit.migrad().hesse().nfcn, fit.ngrad
    for index, error in enumerate(fit.minos().merrors.values() if fit.valid else ()):
        for side, (offset, valid) in enumerate([(error.lower, error.lower_valid), (error.upper, error.upper_valid)]):
            ends[side, index] = error.min + offset if valid else np.nan
    return ends, fit.nfcn - before[0], fit.ngrad - before[1]


def scanned(problem: Problem, fit: jaxqn.Result, index: int, end: float) -> float:
    """The rise of the profile at `end`, by small steps from the fit. Each is solved in the fit's standard errors."""
    both = jax.jit(jax.value_and_grad(lambda x: problem.fun(x, problem.X, problem.y)))
    x, errors = np.array(fit.x), np.array(fit.covariance.stderr)
    units, others = np.where(errors > 0, errors, 1), np.arange(len(x)) != index

    def fun(u: np.ndarray) -> tuple[float, np.ndarray]:
        x[others] = u * units[others]
        value, grad = both(x)
        return float(value - fit.fun), (np.asarray(grad) * units)[others]

    box = scipy.optimize.Bounds(*((side / units)[others] for side in (problem.lower, problem.upper)))
    for value in np.linspace(x[index], end, 20):
        x[index] = value
        options = {"ftol": 0, "gtol": 1e-7, "maxcor": 40}
        found = scipy.optimize.minimize(fun, (x / units)[others], jac=True, bounds=box, options=options)
        fun(found.x)
    return found.fun


def likelihoods() -> None:
    rows = []
    for problem in (problem for problem in problems() if len(problem.x0) <= 20):
        data, bounds = (problem.X, problem.y), (problem.lower, problem.upper)
        options = {"bounds": bounds} if np.isfinite(bounds).any() else {}
        fit = jaxqn.minimize(problem.fun, problem.x0, data, covariance=True, **options)
        found = jaxqn.intervals(problem.fun, fit, data, level=ONE_SIGMA, **options)
        ours, (theirs, *calls) = (
            np.stack([found.lower, found.upper]),
            by_minos(problem, *jax.device_get((fit.x, fit.covariance.stderr))),
        )
        differ = np.argwhere(abs(ours - theirs) > 0.01 * (ours[1] - ours[0]))
        misses = [[abs(scanned(problem, fit, i, ends[side, i]) - 0.5) for ends in (ours, theirs)] for side, i in differ]
        right = sum(own < min(other, 0.005) for own, other in misses)
        valid = (np.sum(~np.isnan(ends)) for ends in (ours, theirs))
        rows.append([problem.name, ours.size, *valid, len(differ), right, int(found.nfev + found.nhev), *calls])
        print(*rows[-1], found.message, file=sys.stderr, flush=True)
    header = "likelihood", "ends", "valid", "in MINOS", "differ", "ours right", "evaluations", "MINOS: f", "gradients"
    print_table(header, [*rows, ["all", *np.sum([row[1:] for row in rows], 0)]])


def toys(count: int = 2000) -> None:
    """A peak over a falling background, in 40 bins. Each toy is fitted, and gets all three intervals."""
    mass, truth = np.linspace(0, 1, 40), np.array([500.0, 5000.0, 2.0])
    peak, lower, upper = np.exp(-0.5 * ((mass - 0.4) / 0.05) ** 2), np.zeros(3), np.full(3, np.inf)

    def expected(p: Array) -> Array:
        return p[0] * peak / peak.sum() + p[1] * jax.nn.softmax(-p[2] * mass)

    def fun(p: Array, seen: Array) -> Array:
        return jnp.sum(expected(p) - seen * jnp.log(expected(p)))

    @jax.jit
    @jax.vmap
    def ours(seen: Array) -> Array:
        fit = jaxqn.minimize(fun, truth, seen, bounds=(lower, upper))
        found = jaxqn.intervals(fun, fit, seen, level=ONE_SIGMA, bounds=(lower, upper))
        return jnp.stack([found.lower, found.upper])

    def minos(seen: Array) -> np.ndarray:
        fit = minuit_for(lambda p: value(p, seen), lambda p: grad(p, seen), truth, lower, upper).migrad().minos()
        return np.array([[one.min + one.lower, one.min + one.upper] for one in fit.merrors.values()]).T

    value, grad = jax.jit(fun), jax.jit(jax.grad(fun))
    data = jnp.asarray(np.random.default_rng(0).poisson(expected(truth), (count, len(mass))), float)
    seconds = {"jaxqn under vmap": median_seconds({"": lambda: ours(data)}, 3)[""]}
    each, _ = list(data), minos(data[0])
    ends = {"jaxqn under vmap": np.asarray(ours(data))}
    began = time.perf_counter()
    ends["a loop of iminuit"] = np.array([minos(seen) for seen in each])
    seconds["a loop of iminuit"] = time.perf_counter() - began
    covered = {name: np.mean((one[:, 0] <= truth) & (truth <= one[:, 1]), 0) for name, one in ends.items()}
    rows = [[name, f"{seconds[name]:.2f}", *(f"{share:.3f}" for share in covered[name])] for name in ends]
    print_table(["solver", "s", "signal covered", "background", "slope"], rows)
    print(f"The level is {ONE_SIGMA:.3f} ± {np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / count):.3f}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sys.argv[1:] or ("likelihoods", "toys"):
        {"likelihoods": likelihoods, "toys": toys}[study]()
