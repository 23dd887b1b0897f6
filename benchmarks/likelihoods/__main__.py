"""Judges the fits of each solver with its default options, in float64 and float32.

A fit is right within 0.01 of the least negative log-likelihood that Newton's method finds in float64 (0.5 in float32).
A success at a higher local minimum is not false. Errors are right if all match the inverse Hessian at the polished
answer to 1% (5% in float32); variables on a bound are left out. SciPy's errors are its `hess_inv`, taken as valid on
success, and its BFGS meets bounds through exp and the logistic function.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import print_table
from benchmarks.likelihoods.problems import Problem, problems

GAP, MATCH = {"float64": 0.01, "float32": 0.5}, {"float64": 0.01, "float32": 0.05}
KINDS = "right", "false successes", "false failures", "errors right", "errors wrong"


class Fit(NamedTuple):
    x: Any
    success: Any
    nfev: Any  # before the errors
    errors: Any
    valid: Any


@functools.cache
def compiled(fun: Callable) -> list[Callable]:
    return [jax.jit(f) for f in (fun, jax.value_and_grad(fun), jax.hessian(fun))]


def polish(problem: Problem, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Projected Newton steps. Returns f, and the errors: 0 on a bound, NaN unless that is a minimum."""
    value, slope, curvature = (functools.partial(f, X=problem.X, y=problem.y) for f in compiled(problem.fun))
    for _ in range(500):
        (f, g), hessian, step, errors = jax.device_get(slope(x)), np.asarray(curvature(x)), 0 * x, 0 * x
        if not np.isfinite(f + hessian.sum()):
            return np.inf, x * np.nan
        room, bend = np.where(g > 0, x - problem.lower, problem.upper - x), abs(np.diag(hessian)) + 1e-300
        free = ~(room * abs(g) < 1e-7) | (room * bend > abs(g))
        unit = bend[free] ** -0.5
        values, vectors = np.linalg.eigh(hessian[free][:, free] * unit * unit[:, None])
        step[free] = -unit * (vectors @ (vectors.T @ (unit * g[free]) / np.maximum(abs(values), 1e-14)))
        trials = (np.clip(x + step / 2.0**k, problem.lower, problem.upper) for k in range(60))
        if -g @ step < 1e-12 or (better := next((trial for trial in trials if value(trial) < f), None)) is None:
            break
        x = better
    errors[free] = unit * np.sqrt(vectors**2 @ (1 / values)) if values[0] > 0 and -g @ step < 1e-5 else np.nan
    return float(f), errors


def on_host(problem: Problem, dtype: str) -> Callable:
    data, slope = (jnp.asarray(problem.X, dtype), jnp.asarray(problem.y, dtype)), compiled(problem.fun)[1]
    return lambda x: tuple(np.asarray(part, float) for part in slope(np.asarray(x, dtype), *data))


def by_jaxqn(problem: Problem, dtype: str) -> Fit:
    x0, X, y, *bounds = (np.asarray(a, dtype) for a in (problem.x0, problem.X, problem.y, problem.lower, problem.upper))
    bounds = tuple(bounds) if np.isfinite(problem.lower).any() else None
    fit = jaxqn.minimize(problem.fun, x0, (X, y), bounds=bounds, covariance=True)
    return Fit(fit.x, fit.success, fit.nfev + fit.nhev, fit.covariance.stderr, fit.covariance.valid)


def by_minuit(problem: Problem, dtype: str) -> Fit:
    both = on_host(problem, dtype)
    fit = iminuit.Minuit(lambda x: float(both(x)[0]), problem.x0, grad=lambda x: both(x)[1])
    fit.errordef, fit.limits = fit.LIKELIHOOD, list(zip(problem.lower, problem.upper, strict=True))
    nfev = fit.migrad().nfcn
    fit.hesse()
    return Fit(np.array(fit.values), fit.valid, nfev, np.array(fit.errors), fit.valid and fit.accurate)


def by_lbfgsb(problem: Problem, dtype: str) -> Fit:
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
    fit = scipy.optimize.minimize(on_host(problem, dtype), problem.x0, jac=True, method="L-BFGS-B", bounds=bounds)
    return Fit(fit.x, fit.success, fit.nfev, np.diag(fit.hess_inv.todense()) ** 0.5, fit.success)


def by_bfgs(problem: Problem, dtype: str) -> Fit:
    x0, lower, upper, both = problem.x0, problem.lower, problem.upper, on_host(problem, dtype)
    cases, width = [np.isfinite(upper), np.isfinite(lower)], upper - lower

    def place(u: np.ndarray) -> np.ndarray:
        return np.select(cases, [lower + width / (1 + np.exp(-u)), lower + np.exp(u)], u)

    def stretch(u: np.ndarray) -> np.ndarray:
        return np.select(cases, [width / (2 + 2 * np.cosh(u)), np.exp(u)], 1)

    def fun(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(place(u))
        return value, grad * stretch(u)

    start = np.select(cases, [np.log((x0 - lower) / (upper - x0)), np.log(x0 - lower)], x0)
    fit = scipy.optimize.minimize(fun, start, jac=True)
    return Fit(place(fit.x), fit.success, fit.nfev, np.diag(fit.hess_inv) ** 0.5 * stretch(fit.x), fit.success)


SOLVERS = {"jaxqn": by_jaxqn, "Minuit": by_minuit, "SciPy's BFGS": by_bfgs, "SciPy's L-BFGS-B": by_lbfgsb}


def judge(solver: str, problem: Problem, least: float, dtype: str) -> tuple[list[bool], int]:
    """Returns which of `KINDS` hold, and the evaluations."""
    with jax.enable_x64(dtype == "float64"):
        fit = jax.device_get(SOLVERS[solver](problem, dtype))
    x = np.array(fit.x, float)
    value, (near, errors) = float(compiled(problem.fun)[0](x, X=problem.X, y=problem.y)), polish(problem, x)
    allowed = max(GAP[dtype], np.finfo(dtype).eps * abs(least))
    right, settled = value - min(near, least) <= allowed, value - near <= allowed and np.isfinite(errors).all()
    match = np.max(abs(np.array(fit.errors, float) / errors - 1)[errors != 0]) <= MATCH[dtype]
    verdicts = fit.success and not (right or settled), right and not fit.success
    return [right, *verdicts, right and fit.valid and match, fit.valid and not match], int(fit.nfev)


def main(dtypes: list[str]) -> None:
    warnings.simplefilter("ignore")
    cases = [(problem, polish(problem, problem.x0)[0]) for problem in problems()]
    for dtype in dtypes:
        rows = []
        for solver in SOLVERS:
            kinds, counts = zip(*(judge(solver, *case, dtype) for case in cases), strict=True)
            rows.append([solver, *np.sum(kinds, 0), round(np.exp(np.mean(np.log(counts))))])
        print_table([f"{dtype}, of {len(cases)}", *KINDS, "evaluations"], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or list(GAP))
