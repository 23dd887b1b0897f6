"""The efficient frontier of a made-up market: for each required return, the portfolio of least variance.

One `vmap` solves them all. The multiplier of the required return is the slope of the frontier.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot

import jaxqn

jax.config.update("jax_enable_x64", True)
rng, assets, cap = np.random.default_rng(3), 9, 0.3
means = np.linspace(0.02, 0.12, assets)
loadings = means[:, None] * (1 + 0.7 * rng.standard_normal((assets, 3)))
covariance = 0.5 * loadings @ loadings.T + np.diag((0.03 + means * rng.uniform(0.5, 1.5, assets)) ** 2)


def solve(required: Array) -> jaxqn.Result:
    constraints = {
        "budget": jaxqn.Constraint(jnp.sum, 1, 1),
        "return": jaxqn.Constraint(lambda weights: means @ weights, lower=required),
    }
    return jaxqn.minimize(lambda w: w @ covariance @ w, jnp.zeros(assets), bounds=(0, cap), constraints=constraints)


# The last few returns are more than the cap on each asset allows.
required = np.linspace(0.035, 0.11, 16 if QUICK else 151)
frontier = jax.vmap(solve)(required)
print(frontier.message)
solved = np.asarray(frontier.success)
risk, weights, prices = (np.asarray(a)[solved] for a in (frontier.fun**0.5, frontier.x, frontier.multipliers["return"]))
required, middle = required[solved], solved.sum() // 2

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(risk, required, label="frontier")
nearby = required[middle] + np.array([-0.02, 0.02])
tangent = risk[middle] + prices[middle] / (2 * risk[middle]) * (nearby - required[middle])
left.plot(tangent, nearby, "--", label="tangent, from the multiplier")
left.scatter(np.sqrt(np.diag(covariance)), means, c=[f"C{i}" for i in range(assets)], label="assets")
left.set(xlabel="standard deviation", ylabel="return")
left.legend()
right.stackplot(required, weights.T)
right.set(xlabel="required return", ylabel="weights", xlim=required[[0, -1]], ylim=(0, 1))
save(figure, "efficient_frontier")
