"""Fits a resonance in hertz and volts, in float32, and draws its error band.

The five parameters span eleven orders of magnitude. None is rescaled, and no option is set.
"""

import jax.numpy as jnp
import numpy as np
from _options import save
from jax import Array
from matplotlib import pyplot

import jaxqn

hertz = np.linspace(4.85e6, 5.15e6, 61)


def volts(p: dict, hertz: Array) -> Array:
    return p["height"] / (1 + ((hertz - p["centre"]) / p["width"]) ** 2) + p["floor"] + p["tilt"] * (hertz / 5e6 - 1)


truth = {"height": 2e-4, "centre": 5.01e6, "width": 2e4, "floor": 5e-5, "tilt": 4e-4}
seen = volts(truth, hertz) + 1.5e-5 * np.random.default_rng(0).standard_normal(hertz.size)
guess = {"height": 1e-4, "centre": 5e6, "width": 5e4, "floor": 0, "tilt": 0}
fit = jaxqn.least_squares(lambda p: volts(p, hertz) - seen, guess, bounds={"width": (0, None)}, covariance=True)
print(fit)

fine = jnp.linspace(hertz[0], hertz[-1], 400)
curve, band = volts(fit.x, fine), 1.96 * fit.covariance.propagate(lambda p: volts(p, fine))
low, high = curve - band, curve + band

figure, ax = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
ax.fill_between(fine / 1e6, 1e6 * low, 1e6 * high, alpha=0.3, label="95% band")
ax.plot(fine / 1e6, 1e6 * curve, label="fit")
ax.plot(fine / 1e6, 1e6 * volts(truth, fine), "k--", linewidth=0.8, label="truth")
ax.plot(hertz / 1e6, 1e6 * seen, "k.", label="simulated data")
ax.set(xlabel="frequency, MHz", ylabel="signal, µV")
ax.legend()
save(figure, "spectrum")
