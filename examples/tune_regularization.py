"""Tunes one ridge penalty for each feature of the diabetes data, by hypergradient.

A grid over ten penalties is out of reach. The validation error is a smooth function of
them, through the inner fit, so one solve can sit inside another.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot
from sklearn.datasets import load_diabetes

import jaxqn

jax.config.update("jax_enable_x64", True)
data = load_diabetes()
features, target = data.data / data.data.std(0), (data.target - data.target.mean()) / data.target.std()
train, validation, test = slice(0, 40), slice(40, 240), slice(240, None)


def error(weights: Array, rows: slice) -> Array:
    return jnp.mean((features[rows] @ weights - target[rows]) ** 2)


def fit(log_penalties: Array) -> Array:
    return jaxqn.minimize(lambda w: error(w, train) + jnp.exp(log_penalties) @ w**2, jnp.zeros(10)).x


start = jnp.full(10, -4.0)
tuned = jaxqn.minimize(
    lambda p: error(fit(p), validation), start, bounds=(-8, 4), gtol=1e-6, maxiter=5 if QUICK else 200, trace=True
)
print(f"{tuned.message} {tuned.nfev} inner fits.")
for name, penalties in (("Before", start), ("After", tuned.x)):
    weights = fit(penalties)
    print(f"{name}: validation error {error(weights, validation):.3f}, test error {error(weights, test):.3f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(tuned.trace.fun)
left.set(xlabel="outer iteration", ylabel="validation error")
right.bar(data.feature_names, np.exp(tuned.x), log=True)
right.set(ylabel="tuned penalty")
save(figure, "tune_regularization")
