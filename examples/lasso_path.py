"""The lasso path of the diabetes data of Efron et al. (2004), in its raw units.

Each measurement's weight is the penalty times its spread, so none needs rescaling. One `vmap` solves the whole path.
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
data = load_diabetes(scaled=False)
spread = data.data.std(0)


def loss(p: dict) -> Array:
    return 0.5 * jnp.mean((data.data @ p["slopes"] + p["offset"] - data.target) ** 2)


def solve(penalty: Array) -> jaxqn.Result:
    return jaxqn.minimize(loss, {"slopes": jnp.zeros(10), "offset": 0.0}, l1={"slopes": penalty * spread})


penalties = np.geomspace(0.03, 60, 12 if QUICK else 120)
path = jax.vmap(solve)(penalties)
print(path.message)
slopes = np.asarray(path.x["slopes"])
order = np.argsort(-np.max(penalties[:, None] * (slopes != 0), 0), kind="stable")
print("As the penalty falls, the measurements enter in this order:", ", ".join(data.feature_names[i] for i in order))

figure, ax = pyplot.subplots(figsize=(7, 3.8), layout="constrained")
ax.semilogx(penalties, slopes * spread, label=data.feature_names)
ax.set(xlabel="penalty", ylabel="effect of one standard deviation")
figure.legend(loc="outside right center")
save(figure, "lasso_path")
