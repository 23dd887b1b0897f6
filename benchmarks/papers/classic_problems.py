"""The problems of Yuan (1991) and Nocedal (1980), the latter as in Moré, Garbow & Hillstrom (1981)."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def rosenbrock(x: Array) -> Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def powell(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def wood(x: Array) -> Array:
    _a, b, c, d = x
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return rosenbrock(x) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def quartic(x: Array) -> Array:
    weights = 10.0 ** np.arange(4)
    return jnp.sum(weights * x**4 + x**3 + x**2 / weights)


def sine_valley(x: Array) -> Array:
    return 100 * (x[1] - jnp.sin(x[0])) ** 2 + x[0] ** 2 / 4


def helix(x: Array) -> Array:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)  # the start is on the cut of atan2
    return 100 * ((x[2] - 10 * turn) ** 2 + (jnp.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2


def biggs(x: Array) -> Array:
    t = np.arange(1, 14) / 10
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return jnp.sum((x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - data) ** 2)


def trigonometric(x: Array) -> Array:
    return jnp.sum((x.size - jnp.cos(x).sum() + np.arange(1, x.size + 1) * (1 - jnp.cos(x)) - jnp.sin(x)) ** 2)


PROBLEMS = {
    "Rosenbrock": (rosenbrock, [-1.2, 1]),
    "Powell": (powell, [3, -1, 0, 1]),
    "Wood": (wood, [-3, -1, -3, -1]),
    "Quartic": (quartic, [1, 1, 1, 1]),
    "Sine valley": (sine_valley, [1.5 * np.pi, -1]),
    "Helix": (helix, [-1, 0, 0]),
    "Biggs": (biggs, [1, 2, 1, 1, 1, 1]),
    **{f"Powell {n}": (powell, [3, -1, 0, 1] * (n // 4)) for n in (8, 16, 20)},
    **{f"Trigonometric {n}": (trigonometric, [1 / n] * n) for n in (10, 15, 20)},
}
