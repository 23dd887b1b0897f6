"""Negative log-likelihoods of the parameters p, for features X and responses y."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp, softplus
from jax.scipy.special import gammaln, log_ndtr
from jax.scipy.stats import gamma, norm, poisson


def _pick(table: Array, y: Array) -> Array:
    return jnp.take_along_axis(table, y.astype(int)[:, None], 1)[:, 0]


def _recur(step: Callable[[Array, Array], Array], first: Array, inputs: Array) -> Array:
    return jax.lax.scan(lambda last, new: (step(last, new),) * 2, first, inputs)[1]


def _gauss(misses: Array, spread: Array) -> Array:
    return -jnp.sum(norm.logpdf(misses, 0, spread))


def normal(p: Array, X: Array, y: Array) -> Array:
    return _gauss(y - X @ p[:-1], p[-1])


def logit(p: Array, X: Array, y: Array) -> Array:
    return jnp.sum(softplus((1 - 2 * y) * (X @ p)))


def ridge_logit(p: Array, X: Array, y: Array) -> Array:
    return logit(p, X, y) + 0.005 * p[1:] @ p[1:]


def probit(p: Array, X: Array, y: Array) -> Array:
    return -jnp.sum(log_ndtr((2 * y - 1) * (X @ p)))


def binomial(p: Array, X: Array, y: Array) -> Array:
    return y[:, 0] @ softplus(-X @ p) + y[:, 1] @ softplus(X @ p)


def softmax(p: Array, X: Array, y: Array, penalty: float = 0) -> Array:
    weights = p.reshape(X.shape[1], -1)
    scores = jnp.pad(X @ weights, ((0, 0), (1, 0)))
    return jnp.sum(logsumexp(scores, 1) - _pick(scores, y)) + 0.5 * penalty * jnp.sum(weights[1:] ** 2)


def ordered(p: Array, X: Array, y: Array) -> Array:
    below = jax.nn.sigmoid(jnp.pad(jnp.cumsum(p[-5:]), (1, 0)) - (X @ p[:-5])[:, None])
    return -jnp.sum(jnp.log(_pick(jnp.diff(below, prepend=0.0, append=1.0), y)))


def counts(p: Array, X: Array, y: Array) -> Array:
    return -jnp.sum(poisson.logpmf(y, jnp.exp(X @ p)))


def negative_binomial(p: Array, X: Array, y: Array) -> Array:
    size, odds = 1 / p[-1], X @ p[:-1] + jnp.log(p[-1])
    return -jnp.sum(gammaln(y + size) - gammaln(size) - gammaln(y + 1) + y * odds - (y + size) * softplus(odds))


def zero_inflated(p: Array, X: Array, y: Array) -> Array:
    count, odds = poisson.logpmf(y, jnp.exp(X @ p[:10])), X @ p[10:]
    return jnp.sum(softplus(odds) - jnp.where(y == 0, jnp.logaddexp(odds, count), count))


def skewed(p: Array, X: Array, y: Array) -> Array:
    return -jnp.sum(gamma.logpdf(y, p[-1], scale=jnp.exp(X @ p[:-1]) / p[-1]))


def weibull(p: Array, X: Array, y: Array) -> Array:
    z = p[-1] * (jnp.log(y[:, 0]) - X @ p[:-1])
    return jnp.exp(z).sum() - y[:, 1] @ (z + jnp.log(p[-1]))


def cox(p: Array, X: Array, y: Array) -> Array:
    return y[:, 1] @ (logsumexp(jnp.where(y[:, 0] >= y[:, :1], X @ p, -jnp.inf), 1) - X @ p)


def student(p: Array, X: Array, y: Array) -> Array:
    tails = (p[-1] + 1) / 2 * jnp.log1p(((y - X @ p[:-2]) / p[-2]) ** 2 / p[-1])
    return jnp.sum(tails + jnp.log(p[-2] * jnp.sqrt(p[-1])) + gammaln(p[-1] / 2) - gammaln((p[-1] + 1) / 2))


def local_level(p: Array, X: Array, y: Array) -> Array:
    def step(state: tuple[Array, Array], seen: Array) -> tuple[tuple[Array, Array], Array]:
        miss, spread = seen - state[0], state[1] + p[0] + p[1]
        gain = (state[1] + p[1]) / spread
        return (state[0] + gain * miss, gain * p[0]), norm.logpdf(miss, 0, jnp.sqrt(spread))

    return -jnp.sum(jax.lax.scan(step, (y[0], p[0]), y[1:])[1])


def arma(p: Array, X: Array, y: Array) -> Array:
    return _gauss(_recur(lambda last, miss: miss - p[-2] * last, 0 * y[0], y - X @ p[:-2]), p[-1])


def garch(p: Array, X: Array, y: Array) -> Array:
    shocks = y - p[0]
    variances = _recur(lambda last, shock: p[1] + p[2] * shock**2 + p[3] * last, jnp.var(shocks), shocks[:-1])
    return _gauss(y[1:] - p[0], jnp.sqrt(variances))


def mixture(p: Array, X: Array, y: Array) -> Array:
    return -logsumexp(norm.logpdf(y[:, None], p[:2], p[2:4]), 1, jnp.stack([p[4], 1 - p[4]])).sum()


def gaussian_process(p: Array, X: Array, y: Array) -> Array:
    root = jnp.linalg.cholesky(p[1] ** 2 * jnp.exp(-0.5 * ((X - X.T) / p[2]) ** 2) + jnp.diag(p[3] ** 2 + 0 * y))
    return jnp.sum(0.5 * jax.scipy.linalg.solve_triangular(root, y - p[0], lower=True) ** 2 + jnp.log(jnp.diag(root)))


def random_intercepts(p: Array, X: Array, y: Array) -> Array:
    miss, member, ratio = y[:, 0] - X @ p[:-2], y[:, 1:], p[-2] / p[-1]
    squares = miss @ miss - jnp.sum((miss @ member) ** 2 * ratio / (1 + member.sum(0) * ratio))
    return 0.5 * (squares / p[-1] + len(y) * jnp.log(p[-1]) + jnp.sum(jnp.log1p(member.sum(0) * ratio)))


def fixed_effects(p: Array, X: Array, y: Array) -> Array:
    return _gauss(y[:, 0] - X @ p[:1] - p[1:-1][y[:, 1].astype(int)], p[-1])
