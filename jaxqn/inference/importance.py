"""Resampling by Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao & Gabry 2024)."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.loops import bisected
from jaxqn.arrays.vectors import dot

_LEAST_TAIL = 5  # weights. Fewer have no shape.
_PRIOR_SHAPE, _PRIOR_WEIGHTS = 0.5, 10  # the shape is shrunk as if so many more weights had shown this one
_LEAST_EFFECTIVE = 0.1  # of the draws that are asked for
_HALVINGS = 30


def pareto_fit(excess: Array) -> tuple[Array, Array]:
    """The shape and scale of a generalized Pareto distribution, for a sorted sample (Zhang & Stephens 2009)."""
    count, size = len(excess), 30 + math.isqrt(len(excess))
    quartile = jnp.maximum(excess[int(count / 4 + 0.5) - 1], jnp.finfo(excess.dtype).tiny ** 0.5)
    grid = 1 / excess[-1] + (1 - jnp.sqrt(size / (jnp.arange(size, dtype=excess.dtype) + 0.5))) / (3 * quartile)
    shapes = jnp.mean(jnp.log1p(-grid[:, None] * excess[None]), 1)
    likelihoods = count * (jnp.log(-grid / shapes) - shapes - 1)
    rate = dot(grid, jax.nn.softmax(jnp.where(jnp.isfinite(likelihoods), likelihoods, -jnp.inf)))
    shape = jnp.mean(jnp.log1p(-rate * excess))
    return (count * shape + _PRIOR_WEIGHTS * _PRIOR_SHAPE) / (count + _PRIOR_WEIGHTS), -shape / rate


def smoothed(log_weights: Array, rounding: Array) -> tuple[Array, Array]:
    """Replaces the largest weights by the quantiles of their Pareto tail. Also returns its shape k.

    k is 0 if they differ by no more than the `rounding` of their logarithms, and infinite if they are too few to tell.
    """
    count, logs = len(log_weights), log_weights - log_weights.max()
    size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    if size < _LEAST_TAIL:
        return logs, jnp.full((), jnp.inf, logs.dtype)
    top, places = (part[::-1] for part in lax.top_k(logs, size + 1))
    cutoff = jnp.exp(top[0])
    shape, scale = pareto_fit(jnp.exp(top[1:]) - cutoff)
    shares = (jnp.arange(size, dtype=logs.dtype) + 0.5) / size
    tail = jnp.log(jnp.minimum(cutoff + scale * jnp.expm1(-shape * jnp.log1p(-shares)) / shape, 1))
    is_even = -top[0] <= rounding
    fits = ~is_even & jnp.isfinite(shape) & jnp.isfinite(top[0]) & ~jnp.isnan(tail).any()
    return logs.at[places[1:]].set(jnp.where(fits, tail, top[1:])), jnp.where(
        fits, shape, jnp.where(is_even, 0, jnp.inf)
    )


def tempered(log_weights: Array, count: int) -> Array:
    """Weights that would leave a handful of distinct draws are raised to the largest power that leaves enough."""

    def at(power: Array) -> Array:
        return jnp.where(log_weights > -jnp.inf, power * log_weights, -jnp.inf)

    def is_enough(power: Array) -> Array:
        return _LEAST_EFFECTIVE * count * jnp.sum(jax.nn.softmax(at(power)) ** 2) <= 1

    one = jnp.ones((), log_weights.dtype)
    return at(jnp.where(is_enough(one), one, bisected(is_enough, one, _HALVINGS)))


def resampled(key: Array, log_weights: Array, count: int) -> Array:
    """Indices in a random order. Each comes as often as its weight says, to within one."""
    offset, order = jax.random.split(key)
    weights = jax.nn.softmax(log_weights)
    # The weights of 0 go first, where the rounding of the sums cannot pick them.
    ranked = jnp.argsort(weights)
    sums = jnp.cumsum(weights[ranked])
    marks = (jnp.arange(count, dtype=sums.dtype) + jax.random.uniform(offset, dtype=sums.dtype)) / count
    return jax.random.permutation(order, ranked[jnp.minimum(jnp.searchsorted(sums, marks, "right"), len(sums) - 1)])
