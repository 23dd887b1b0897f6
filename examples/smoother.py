"""A rate that changes smoothly, from 20,000 made-up counts with a gap in them, and its error band.

The Hessian is a band. Its sparse factor gives the steps, the verdict and the errors, and no dense matrix is built.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot

import jaxqn

jax.config.update("jax_enable_x64", True)
times = np.linspace(0, 1, 2500 if QUICK else 20_000)
truth = np.sin(9 * times) + 0.5 * np.sin(31 * times**2) - 1
counts, watched = np.random.default_rng(0).poisson(np.exp(truth)), abs(times - 0.45) > 0.05


def surprise(log_rate: Array) -> Array:
    """Poisson counts, and a prior under which the slope wanders at random."""
    roughness = jnp.mean((jnp.diff(log_rate, 2) / times[1] ** 2) ** 2)
    return jnp.sum(watched * (jnp.exp(log_rate) - counts * log_rate)) + 0.5 * roughness / 60**2


result = jaxqn.minimize(surprise, np.zeros_like(times), covariance=True)
assert result.success and result.covariance.valid
errors = result.covariance.stderr
covered = np.mean(abs(result.x - truth) < 2 * errors)
print(f"{result.nit} steps. The truth lies within two errors at {covered:.0%} of the times.")

figure, ax = pyplot.subplots(figsize=(8, 3.2), layout="constrained")
ax.fill_between(times, np.exp(result.x - 2 * errors), np.exp(result.x + 2 * errors), alpha=0.3, label="two errors")
ax.plot(times, np.exp(result.x), label="fit")
ax.plot(times, np.exp(truth), "k:", label="truth")
ax.set(xlabel="time", ylabel="counts in a bin")
ax.legend()
save(figure, "smoother")
