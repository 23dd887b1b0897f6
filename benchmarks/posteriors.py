"""Pathfinder beside BlackJAX's, on posteriors with a long run of NUTS as the reference.

python -m benchmarks.posteriors [NAME ...]

Both get the same four starts, uniform in ±2, and return 1,000 draws. The error of the means is in the reference's
standard deviations, and that of the spreads is of their logarithms; each is the RMS over all unconstrained variables
and five seeds. Times are of compiled runs. The references are kept in benchmarks/results.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import sklearn.datasets
import statsmodels.datasets
from jax import Array
from jax.nn import logsumexp, softplus
from jax.scipy.stats import norm, t
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS

import jaxqn
from benchmarks.common import print_table, run_all

PATHS, DRAWS, SEEDS = 4, 1000, 5


class Posterior(NamedTuple):
    size: int
    fun: Callable[[Array], Array]


def normal(x: Array, mean: Array | float = 0.0, log_spread: Array | float = 0.0) -> Array:
    return -jnp.sum(norm.logpdf(x, mean, jnp.exp(log_spread)))


def half_cauchy(log_x: Array, scale: float) -> Array:
    return softplus(2 * (log_x - np.log(scale))) - log_x


def posteriors() -> dict[str, Posterior]:
    rng = np.random.default_rng(0)
    effects, errors = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
    votes, firms = (getattr(statsmodels.datasets, name).load_pandas().data for name in ("anes96", "grunfeld"))
    voters = np.asarray(votes.drop(columns=["vote", "logpopul"]).assign(one=1), float)
    patients, progress = sklearn.datasets.load_diabetes(return_X_y=True)
    stack = statsmodels.datasets.stackloss.load_pandas()
    plant, loss = np.c_[stack.exog - stack.exog.mean(), np.ones(21)], np.asarray(stack.endog)
    spots = np.sqrt(np.asarray(statsmodels.datasets.sunspots.load_pandas().data.SUNACTIVITY))
    lags = np.c_[np.lib.stride_tricks.sliding_window_view(spots[:-1], 5), np.ones(len(spots) - 5)]
    firm, sizes = firms.firm.factorize()[0], np.log(np.asarray(firms[["value", "capital"]]))
    wide = rng.standard_normal((500, 1000)) / 30
    labels = rng.random(500) < 1 / (1 + np.exp(-wide @ rng.standard_normal(1000)))
    counts = rng.poisson(np.exp(2 + np.cumsum(0.2 * rng.standard_normal(100))))
    mixed = np.r_[rng.normal(-1, 0.5, 120), rng.normal(2, 1, 180)]

    def schools(p: Array, theta: Array) -> Array:
        return normal(effects, theta, np.log(errors)) + normal(p[0], 0, np.log(5)) + half_cauchy(p[1], 5)

    def logistic(scores: Array, seen: np.ndarray) -> Array:
        return jnp.sum(softplus((1 - 2.0 * seen) * scores))

    def diabetes(p: Array) -> Array:
        return normal(progress / 50, 20 * patients @ p[:10] + p[10], p[11]) + normal(p, 0, 1.0)

    def student(p: Array) -> Array:
        return normal(p, 0, 3.0) - jnp.sum(t.logpdf(loss, 4, plant @ p[:4], jnp.exp(p[4])))

    def intercepts(p: Array) -> Array:
        fitted = (sizes - sizes.mean(0)) @ p[:2] + p[5:][firm]
        prior = normal(p[5:], p[2], p[3]) + normal(p[:3], 0, 2.0) + half_cauchy(p[3], 1) + half_cauchy(p[4], 1)
        return normal(np.log(np.asarray(firms.invest)), fitted, p[4]) + prior

    def walk(p: Array) -> Array:
        return jnp.sum(jnp.exp(p) - counts * p) + normal(jnp.diff(p), 0, np.log(0.2))

    def mixture(p: Array) -> Array:
        means = jnp.stack([p[0], p[0] + jnp.exp(p[1])])
        logs = norm.logpdf(mixed[:, None], means, jnp.exp(p[2:4])) - softplus(jnp.stack([p[4], -p[4]]))
        return normal(p) - jnp.sum(logsumexp(logs, 1))

    return {
        "eight schools": Posterior(10, lambda p: schools(p, p[0] + jnp.exp(p[1]) * p[2:]) + normal(p[2:])),
        "logistic, raw units": Posterior(
            10, lambda p: logistic(voters @ p, np.asarray(votes.vote)) + normal(p, 0, 2.0)
        ),
        "logistic, wide": Posterior(1000, lambda p: logistic(wide @ p, labels) + normal(p)),
        "linear": Posterior(12, diabetes),
        "Student's errors": Posterior(5, student),
        "autoregression": Posterior(7, lambda p: normal(spots[5:], lags @ p[:6], p[6]) + normal(p, 0, 2.0)),
        "random intercepts": Posterior(16, intercepts),
        "Poisson random walk": Posterior(100, walk),
        "mixture": Posterior(5, mixture),
    }


def reference(name: str) -> dict[str, list[float]]:
    size, fun = posteriors()[name]
    kernel = NUTS(potential_fn=fun, dense_mass=size < 50, target_accept_prob=0.9)
    sampler = MCMC(kernel, num_warmup=1500, num_samples=20_000 if size < 1000 else 5000, progress_bar=False)
    sampler.run(jax.random.key(0), init_params=jnp.zeros(size))
    draws = np.asarray(sampler.get_samples())
    assert split_gelman_rubin(draws[None]).max() < 1.01, f"NUTS has not converged on {name}"
    return {"mean": draws.mean(0).tolist(), "spread": draws.std(0).tolist()}


def by_jaxqn(fun: Callable, starts: Array, key: Array) -> Array:
    return jaxqn.pathfinder(fun, starts[0], key, starts=starts, draws=DRAWS).draws


def by_blackjax(fun: Callable, starts: Array, key: Array) -> Array:
    algorithm, (first, second) = blackjax.multipathfinder(lambda x: -fun(x)), jax.random.split(key)
    return algorithm.sample(second, algorithm.init(first, starts, DRAWS)[0], DRAWS)


def judged(solver: Callable, posterior: Posterior, mean: np.ndarray, spread: np.ndarray) -> list[str]:
    like, misses, seconds = (jnp.zeros((PATHS, posterior.size)), jax.random.key(0)), [], []
    run = jax.jit(lambda *given: solver(posterior.fun, *given)).lower(*like).compile()
    for seed in range(SEEDS):
        starts = jnp.asarray(np.random.default_rng(seed).uniform(-2, 2, (PATHS, posterior.size)))
        began = time.perf_counter()
        draws = np.asarray(run(starts, jax.random.key(seed)))
        seconds.append(time.perf_counter() - began)
        misses.append([(draws.mean(0) - mean) / spread, np.log(np.maximum(draws.std(0) / spread, 1e-9))])
    errors = np.sqrt(np.mean(np.square(misses), (0, 2)))
    return [*(f"{error:.3g}" for error in errors), f"{1e3 * np.median(seconds):.0f}"]


def main(names: list[str]) -> None:
    rows, known = [], posteriors()
    for row in run_all("posteriors", [{"name": name} for name in names or known], reference):
        given = known[row["name"]], np.array(row["mean"]), np.array(row["spread"])
        ours, theirs = judged(by_jaxqn, *given), judged(by_blackjax, *given)
        print(row["name"], ours, theirs, file=sys.stderr, flush=True)
        rows.append([row["name"], given[0].size, *map(", ".join, zip(ours, theirs, strict=True))])
    print_table(["posterior", "n", "means: jaxqn, BlackJAX", "log spreads", "ms"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
