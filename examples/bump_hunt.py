"""A small peak over a falling background: its asymmetric errors, and how often they cover the truth."""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot

import jaxqn

mass = np.linspace(100, 160, 31)
truth = {"signal": 12.0, "background": 60.0, "slope": 0.03}
bounds = {"signal": (0, None), "background": (0, None)}


def expected(p: dict) -> Array:
    peak = jax.nn.softmax(-0.5 * ((mass - 126) / 2.5) ** 2)
    return p["signal"] * peak + p["background"] * jax.nn.softmax(-p["slope"] * mass)


def nll(p: dict, counts: Array) -> Array:
    return jnp.sum(expected(p) - counts * jnp.log(expected(p)))


def experiment(counts: Array) -> tuple[jaxqn.Result, jaxqn.Intervals]:
    fit = jaxqn.minimize(nll, truth, counts, bounds=bounds)
    return fit, jaxqn.intervals(nll, fit, counts, of=lambda p: p["signal"], bounds=bounds)


toys = jnp.asarray(np.random.default_rng(0).poisson(expected(truth), (100 if QUICK else 2000, len(mass))), float)
fits, ends = jax.jit(jax.vmap(experiment))(toys)
covers = (ends.lower <= truth["signal"]) & (truth["signal"] <= ends.upper)
print(ends.message)
print(f"{covers.mean():.1%} of {len(toys)} intervals cover the true signal, at a level of 68.3%.")

fit, (low, high) = jax.tree.map(lambda leaf: leaf[0], (fits, (ends.lower, ends.upper)))
best, signals = fit.x["signal"], np.linspace(0, 30, 61)
print(f"The first has a signal of {best:.1f} +{high - best:.1f} −{best - low:.1f}.")
curve = jaxqn.profile(nll, fit, toys[0], of=lambda p: p["signal"], at=signals, bounds=bounds)

figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.errorbar(mass, toys[0], np.sqrt(toys[0]), fmt="k.", linewidth=0.7)
left.plot(mass, expected(fit.x), label="fit")
left.plot(mass, expected(fit.x | {"signal": 0}), "--", label="background")
left.set(xlabel="mass, GeV", ylabel="simulated events")
left.legend()
middle.plot(signals, curve.rise)
middle.plot([low, high], [0.5, 0.5], "k|-")
middle.set(xlabel="signal", ylabel="rise of the profile", ylim=(0, 4))
right.vlines(np.arange(60), ends.lower[:60], ends.upper[:60], np.where(covers[:60], "C0", "C3"))
right.axhline(truth["signal"], color="k", linewidth=0.8)
right.set(xlabel="toy experiment", ylabel="signal", title=f"{covers.mean():.1%} of {len(toys)} cover the truth")
save(figure, "bump_hunt")
