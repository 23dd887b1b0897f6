"""Inputs that break constrained solvers. Each was reported against another library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

INF = np.inf


def q(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def d(x):
    return 1 - x[0] ** 2 - x[1] ** 2


def squares(x):
    return x @ x


class Case(NamedTuple):
    fun: Callable
    con: Callable  # returns a list
    lower: Any
    upper: Any
    x0: list
    answers: list  # any of these
    multipliers: list | None = None  # the first few
    bounds: tuple = (-INF, INF)
    most_steps: int = 60


CASES = {
    "tiny f": Case(lambda x: 1e-10 * q(x), lambda x: [d(x)], 0, INF, [0, 0], [[0.6, 0.8]], [4e-10]),
    "huge f": Case(lambda x: 1e10 * q(x), lambda x: [d(x)], 0, INF, [0, 0], [[0.6, 0.8]], [4e10]),
    "tiny c": Case(q, lambda x: [1e-10 * d(x)], 0, INF, [0, 0], [[0.6, 0.8]], [4e10]),
    "huge c": Case(q, lambda x: [1e12 * d(x)], 0, 0, [1, 0], [[0.6, 0.8]], [4e-12]),
    "redundant": Case(
        squares, lambda x: [x[0] + x[1], x[1] + x[2], x[0] + 2 * x[1] + x[2]], [2, 2, 4], [2, 2, 4], [3, 0, 1],
        [[2 / 3, 4 / 3, 2 / 3]],
    ),
    "zero row": Case(q, lambda x: [x[0] + x[1], 0 * x[0]], [3, 0], [3, 0], [0, 0], [[1, 2]], [-4]),
    "infinite limit": Case(q, lambda x: [x[0] + x[1], x[0]], [3, -INF], [3, INF], [0, 0], [[1, 2]], [-4, 0]),
    "overdetermined": Case(
        squares, lambda x: [x[0] + x[1], x[0] * x[1], x[1] - 2 * x[0]], [3, 2, 0], [3, 2, 0], [2, 2], [[1, 2]]
    ),
    "inconsistent at the start": Case(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2 + x[2] ** 2, lambda x: [x[1] - x[0] ** 2, x[1] + x[0] ** 2], [0, 2],
        [0, 2], [0, 0, 1], [[1, 1, 0]], [1.5, 0.5],
    ),
    "inconsistent with the bounds": Case(
        lambda x: (x[0] - 1) ** 2 + x[1] ** 2, lambda x: [x[0] ** 2], 4, 4, [0.1, 1], [[2, 0]], [0.5],
        ([0, -INF], [3, INF]),
    ),
    "no gradient": Case(lambda x: 3 * x[0] + 4 * x[1], lambda x: [d(x)], 0, 0, [0, 0], [[-0.6, -0.8]], [2.5]),
    "no gradient at all": Case(
        lambda x: x[0] ** 2 + 4 * x[1] ** 2, lambda x: [d(x)], 0, 0, [0, 0], [[1, 0], [-1, 0]], [-1]
    ),
    "outside the bounds": Case(
        lambda x: x[0] ** 2.5 + 5 * x[0] + (x[1] - 2) ** 2, lambda x: [x[0] + x[1]], 1, 1, [0.1, 3], [[0, 1]], [-2],
        (0, INF),
    ),
    "NaN at a trial": Case(
        lambda x: 10 * (x[0] + x[1]), lambda x: [jnp.log(x[0]) + jnp.log(x[1])], 0, INF, [5, 3], [[1, 1]], [10]
    ),
    "Maratos": Case(lambda x: -50 * d(x) - x[1], lambda x: [d(x)], 0, 0, [0.6, 0.8], [[0, 1]], most_steps=12),
    "all fixed": Case(squares, lambda x: [x[0] + x[1]], 0.3, 0.3, [0, 0], [[0.1, 0.2]], None, ([0.1, 0.2], [0.1, 0.2])),
    "signs": Case(
        squares, lambda x: [x[0], x[1]], [-1, 2], [-1, INF], [0, 0, 0], [[-1, 2, 3]], [-2, 4], ([-INF, -INF, 3], INF)
    ),
    "a maximum": Case(lambda x: -squares(x), lambda x: [x.sum()], 1, 1, [0.5, 0.5], [[1, 0], [0, 1]], None, (0, INF)),
    "tiny variances": Case(
        lambda x: 1e-8 * (x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 + 4 * x[3] ** 2), lambda x: [x.sum()], 1, 1,
        [0.25] * 4, [[0.5, 0.25, 0.125, 0.125]], [1e-8], (0, INF),
    ),
    "beside a wall": Case(
        lambda x: x @ jnp.log(x) - 2 * x[0], lambda x: [x.sum()], 1, 1, [1, 0],
        [[1 / (1 + np.exp(-2)), 1 / (1 + np.exp(2))]], None, (1e-9, INF),
    ),
    "a saddle on a weak bound": Case(
        lambda x: (x[0] - 1) ** 2 - x[1] ** 2, lambda x: [x[1]], 0, 2, [0, 0], [[1, 2]], [-4]
    ),
    "a linear program": Case(
        lambda x: -x[0] - 2 * x[1], lambda x: [x[0] + x[1], x[0] + 3 * x[1]], -INF, [4, 6], [0, 0], [[3, 1]],
        [-0.5, -0.5], (0, INF),
    ),
    "a sum that cancels": Case(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2, lambda x: [jnp.exp(x[0]) + jnp.exp(x[1]) - 2], 0, 0, [1, -2],
        [[0, 0]], [-2],
    ),
    "a far start": Case(q, lambda x: [d(x)], 0, INF, [-3e4, 1e5], [[0.6, 0.8]], [4], most_steps=100),
    "unbounded beside it": Case(lambda x: x[1] ** 2 - x[0] ** 4, lambda x: [x[0]], 1, 1, [3, 1], [[1, 0]], [-4]),
    "a constant f": Case(lambda x: 0 * x[0], lambda x: [x[0] * x[1], x[0] - x[1]], [4, 0], [4, 0], [1, 3], [[2, 2]]),
    # These have tests of their own.
    "infeasible": Case(squares, lambda x: [d(x), x[0] + x[1]], [0, 3], INF, [0.3, 0.1], []),
    "cusp": Case(lambda x: x[0] + x[1] ** 2, lambda x: [x[0] ** 3 - x[1], x[0] ** 3 + x[1]], 0, INF, [1, 0.5], []),
    "unbounded": Case(lambda x: x[0], lambda x: [x[0] - x[1]], 0, 0, [1, 1], []),
    "NaN at the start": Case(squares, lambda x: [jnp.log(x[0])], 0, INF, [-1, 1], []),
}  # fmt: skip
