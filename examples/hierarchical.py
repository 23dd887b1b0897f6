"""Rates of infection in 30 simulated clinics, by Pathfinder and by NUTS that starts from it."""

import jax
import numpy as np
import numpyro
from _options import QUICK, save
from matplotlib import pyplot
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import jaxqn

rng = np.random.default_rng(0)
patients = rng.integers(40, 400, 30)
infected = rng.binomial(patients, 1 / (1 + np.exp(-rng.normal(-2, 0.7, 30))))


def model(patients: np.ndarray, infected: np.ndarray) -> None:
    """It is centred, so its density grows without limit as the spread goes to 0, and has no mode to fit."""
    typical = numpyro.sample("typical", distributions.Normal(0, 3))
    spread = numpyro.sample("spread", distributions.HalfNormal(2))
    with numpyro.plate("clinics", len(patients)):
        odds = numpyro.sample("log odds", distributions.Normal(typical, spread))
        numpyro.sample("infected", distributions.Binomial(patients, logits=odds), obs=infected)


found = jaxqn.numpyro.pathfinder(model, jax.random.key(0), patients, infected)
print(found)

kernel = NUTS(model, inverse_mass_matrix=found.inverse_mass_matrix, adapt_mass_matrix=False)
sampler = MCMC(kernel, num_warmup=50, num_samples=200 if QUICK else 5000, progress_bar=False)
sampler.run(jax.random.key(1), patients, infected, init_params=found.init_params)

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained", width_ratios=[1, 1, 2])
order = np.argsort(infected / patients)
for shift, (name, draws) in enumerate({"Pathfinder": found.draws, "NUTS": sampler.get_samples()}.items()):
    for ax, site in zip(axes, ("typical", "spread"), strict=False):
        ax.hist(draws[site], 20, density=True, alpha=0.5)
        ax.set(xlabel=site, yticks=[])
    low, high = np.percentile(draws["log odds"], [5, 95], axis=0)[:, order]
    axes[2].vlines(np.arange(30) + 0.3 * shift, low, high, f"C{shift}", label=name)
axes[2].set(xlabel="clinic", ylabel="log odds, 90% interval")
axes[2].legend(loc="upper left")
save(figure, "hierarchical")
