"""Fits a classifier to handwritten digits, then thousands of curves at once."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _options import QUICK
from jax import Array
from sklearn.datasets import load_digits

import jaxqn

print("1. Softmax regression on scikit-learn's digits (650 parameters, float32, default options)")
pixels, labels = load_digits(return_X_y=True)
pixels = pixels / 16
train, test = slice(0, 1400), slice(1400, None)


def logits(model: dict, pixels: Array) -> Array:
    return pixels @ model["weights"] + model["bias"]


def loss(model: dict, pixels: Array, labels: Array) -> Array:
    misfit = optax.softmax_cross_entropy_with_integer_labels(logits(model, pixels), labels).mean()
    return misfit + 1e-4 * jnp.sum(model["weights"] ** 2)


untrained = {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}
result = jaxqn.minimize(loss, untrained, args=(pixels[train], labels[train]))
accuracy = np.mean(logits(result.x, pixels[test]).argmax(1) == labels[test])
print(f"   {result.message} {result.nit} iterations, {result.nfev} evaluations.")
print(f"   Training loss {result.fun:.4f}; {accuracy:.1%} of {len(labels[test])} unseen digits are read correctly.\n")

count = 600 if QUICK else 5000
print(f"2. {count} noisy decay curves a·exp(−t/τ) + c, fitted under vmap")
rng, t = np.random.default_rng(0), np.linspace(0, 5, 40)
truth = rng.uniform([1, 0.3, -1], [3, 1.5, 1], (count, 3))


def decay(p: Array) -> Array:
    return p[0] * jnp.exp(-t / p[1]) + p[2]


@jax.jit
@jax.vmap
def fit(curve: Array) -> jaxqn.Result:
    return jaxqn.least_squares(lambda p: decay(p) - curve, [1, 1, 0], covariance=True)


curves = jax.vmap(decay)(truth) + 0.02 * rng.standard_normal((count, len(t)))
jax.block_until_ready(fit(curves))
start = time.perf_counter()
fits = jax.block_until_ready(fit(curves))
print(f"   {fits.message}")
print(f"   {1e3 * (time.perf_counter() - start):.0f} ms once compiled; {fits.nfev.mean():.0f} evaluations a curve.")
errors, bars = abs(fits.x - truth), fits.covariance.stderr
for name, error, covered in zip("aτc", np.median(errors, 0), np.mean(errors < bars, 0), strict=True):
    print(f"   Median error in {name}: {error:.4f}; {covered:.0%} lie within one error bar, as 68% should.")
