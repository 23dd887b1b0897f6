"""Fits a Gaussian process by maximum likelihood, from many starts under vmap.

The likelihood has rival explanations: a wiggly signal with little noise, or a smooth one
with much. A single start finds one of them by chance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot

import jaxqn

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x = np.sort(rng.uniform(0, 10, 50))
y = np.sin(0.6 * x) + 0.4 * np.sin(4 * x) + 0.1 * rng.standard_normal(50)


def kernel(logs: dict, a: Array, b: Array) -> Array:
    return jnp.exp(2 * logs["signal"] - 0.5 * ((a[:, None] - b) / jnp.exp(logs["length"])) ** 2)


def covariance(logs: dict) -> Array:
    return kernel(logs, x, x) + jnp.exp(2 * logs["noise"]) * jnp.eye(len(x))


def surprise(logs: dict) -> Array:
    return -jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), covariance(logs))


starts = {name: rng.uniform(-2, 1.5, 8 if QUICK else 64) for name in ("signal", "length", "noise")}
fits = jax.vmap(lambda start: jaxqn.minimize(surprise, start, gtol=1e-6))(starts)
print(fits.message)

figure, ax = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
ax.plot(x, y, "k.")
grid = np.linspace(0, 10, 400)
values, members, counts = np.unique(np.round(fits.fun, 2), return_index=True, return_counts=True)
for value, member, count in list(zip(values, members, counts, strict=True))[:3]:
    logs = {name: leaf[member] for name, leaf in fits.x.items()}
    story = f"length {np.exp(logs['length']):.2f}, noise {np.exp(logs['noise']):.2f}, log likelihood {-value}"
    print(f"{count:3} starts: {story}")
    ax.plot(grid, kernel(logs, grid, x) @ jnp.linalg.solve(covariance(logs), y), label=story)
ax.legend(fontsize="small")
save(figure, "gaussian_process")
