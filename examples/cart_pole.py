"""A cart-pole under model-predictive control, with a weight of the controller's cost tuned by `grad`.

At each tick the controller plans its forces so that the cart stays on its track, and applies the first. The whole run
is one `lax.scan`, in which each solve starts from the plan and the state of the last.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _options import QUICK, save
from jax import Array, lax
from matplotlib import pyplot

import jaxqn

jax.config.update("jax_enable_x64", True)
TICK, HORIZON, TICKS = 0.05, 20, 10 if QUICK else 60
TRACK, MOST_FORCE = 0.39, 12.0
START = np.array([0.0, 0.3, 0.0, 0.0])  # the cart's place, the pole's angle, and their rates


def moved(state: Array, force: Array) -> Array:
    """A cart of 1 kg, with 0.2 kg at the end of a pole of 0.5 m."""
    sin, cos = jnp.sin(state[1]), jnp.cos(state[1])
    cart = (force + 0.2 * sin * (0.5 * state[3] ** 2 - 9.81 * cos)) / (1 + 0.2 * sin**2)
    rates = state[2:] + TICK * jnp.stack([cart, (9.81 * sin - cos * cart) / 0.5])
    return jnp.concatenate([state[:2] + TICK * rates, rates])


def cost(plan: dict, _: Array, weight: Array) -> Array:
    return jnp.sum(plan["states"] ** 2 @ jnp.array([1, 1, 0.1, 0.1])) + weight * jnp.sum(plan["forces"] ** 2)


def defects(plan: dict, now: Array, _: Array) -> Array:
    return plan["states"] - jax.vmap(moved)(jnp.concatenate([now[None], plan["states"][:-1]]), plan["forces"])


def replan(plan: dict, now: Array, weight: Array, **options: object) -> jaxqn.Result:
    constraints = (
        jaxqn.Constraint(defects, 0, 0),
        jaxqn.Constraint(lambda plan, *_: plan["states"][:, 0], -TRACK, TRACK),
    )
    bounds = {"forces": (-MOST_FORCE, MOST_FORCE)}
    return jaxqn.minimize(cost, plan, (now, weight), bounds=bounds, constraints=constraints, **options)


def run(log_weight: Array, first: jaxqn.Result) -> tuple[Array, tuple]:
    """The true cost of a run, which counts force at a price that the controller does not know."""

    def tick(carry: tuple, _: None) -> tuple[tuple, tuple]:
        now, plan, state = carry
        result = replan(plan, now, jnp.exp(log_weight), state=state)
        force = result.x["forces"][0]
        shifted = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), result.x)
        return (moved(now, force), shifted, result.state), (now, force, result.nit, result.success)

    states, forces, *counts = lax.scan(tick, (START, first.x, first.state), length=TICKS)[1]
    return jnp.sum(states[:, :2] ** 2) + 0.01 * jnp.sum(forces**2), (states, forces, *counts)


log_weight, runs = np.log(0.1), {}
first = replan({"states": np.tile(START, (HORIZON, 1)), "forces": np.zeros(HORIZON)}, START, np.exp(log_weight))
print(f"The first plan takes {first.nit} steps.")
slope_of_run = jax.jit(jax.value_and_grad(run, has_aux=True))
for _ in range(2 if QUICK else 6):
    (true_cost, (states, forces, steps, solved)), slope = slope_of_run(log_weight, first)
    label = f"weight {np.exp(log_weight):.2g}, true cost {true_cost:.2f}"
    print(f"{label}: {solved.sum()} of {TICKS} plans solved, in {steps.mean():.1f} steps each")
    runs[label] = states[:, 0], states[:, 1], forces
    log_weight -= np.clip(5 * float(slope), -1, 1)

figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for label in (next(iter(runs)), next(reversed(runs))):
    for ax, curve, name in zip(axes, runs[label], ("cart, m", "pole, rad", "force, N"), strict=True):
        ax.plot(TICK * np.arange(TICKS), curve, label=label)
        ax.set(xlabel="time, s", ylabel=name)
axes[0].axhline(TRACK, color="grey", linestyle=":")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
save(figure, "cart_pole")
