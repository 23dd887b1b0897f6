"""A cart swings its pole up in 200 knots. The derivative says how the plan must change for a heavier pole.

The 1,000 variables and 796 constraints are plain functions. jaxqn finds their band by itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot

import jaxqn

jax.config.update("jax_enable_x64", True)
TIMES = np.linspace(0, 2, 60 if QUICK else 200)
TICK, MOST_FORCE = TIMES[1], 12.0


def rates(state: Array, force: Array, mass: Array) -> Array:
    """Of the cart's place, the angle from hanging, and their speeds. The cart has 1 kg, and the pole is 0.5 m long."""
    sin, cos = jnp.sin(state[1]), jnp.cos(state[1])
    push = (force + mass * sin * (0.5 * state[3] ** 2 + 9.81 * cos)) / (1 + mass * sin**2)
    return jnp.stack([state[2], state[3], push, -(9.81 * sin + cos * push) / 0.5])


def defects(plan: dict, mass: Array) -> Array:
    slopes = jax.vmap(rates, (0, 0, None))(plan["states"], plan["forces"], mass)
    return jnp.diff(plan["states"], axis=0) - TICK / 2 * (slopes[1:] + slopes[:-1])


def planned(mass: Array) -> jaxqn.Result:
    start = {"states": np.outer(TIMES / 2, [1, np.pi, 0, 0]), "forces": np.zeros_like(TIMES)}
    ends = np.isin(TIMES, [0, 2])[:, None].repeat(4, 1)
    return jaxqn.minimize(
        lambda plan, _: jnp.trapezoid(plan["forces"] ** 2, dx=TICK),
        start,
        mass,
        bounds={"forces": (-MOST_FORCE, MOST_FORCE)},
        frozen={"states": ends},
        constraints=jaxqn.Constraint(defects, 0, 0),
    )


result, slopes = jax.jvp(planned, (0.3,), (1.0,))
assert result.success
print(f"{result.nit} steps to an effort of {result.fun:.2f}. A gram more on the pole adds {slopes.fun / 1000:.3f}.")

figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
heavier = jax.tree.map(lambda x, slope: x + 0.05 * slope, result.x, slopes.x)
for plan, label, style in (result.x, "0.3 kg", "-"), (heavier, "0.35 kg, by the derivative", "--"):
    curves = *plan["states"].T[:2], plan["forces"]
    for ax, curve, name in zip(axes, curves, ("cart, m", "pole, rad", "force, N"), strict=True):
        ax.plot(TIMES, curve, style, label=label)
        ax.set(xlabel="time, s", ylabel=name)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
save(figure, "swing_up")
