"""A constrained solve is judged by the scales of where it is, not of where it has been."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxqn
from tests.support import rosenbrock

pytestmark = pytest.mark.long
TARGET = np.linspace(-1, 2, 8)
LIMITS = ([4, -np.inf], [4, np.inf]), ([-np.inf, -np.inf], [4, np.inf]), ([-np.inf, 1], [np.inf, 1])


def quartics(x, weights, target):
    return weights[0] * ((x**2 - 1) ** 2).sum() + weights[1] * ((x - target) ** 4).sum() + weights[2] * rosenbrock(x)


def moments(x, *_):
    return jnp.stack([x @ x, x.sum()])


@functools.partial(jax.jit, static_argnums=0)
def solve(method, x0, args, limits, least):
    rows = jaxqn.Constraint(moments, *limits)
    return jaxqn.minimize(quartics, x0, args, method=method, constraints=rows, bounds=(least, None), maxiter=500)


def polished(x, args, lower, upper, least):
    start = x + 1e-4 * np.random.default_rng(0).standard_normal(8)
    limited = np.isfinite(upper)
    rows = optimize.NonlinearConstraint(lambda x: np.r_[x @ x, x.sum()][limited], lower[limited], upper[limited])
    options = {"constraints": rows, "bounds": optimize.Bounds(least), "tol": 1e-13}
    return optimize.minimize(quartics, start, args, "SLSQP", **options).fun


@pytest.mark.parametrize(("method", "dtype"), [("interior", np.float32), ("interior", np.float64), ("sqp", np.float32)])
def test_no_far_start_makes_a_success_of_a_slope_or_a_saddle(method, dtype):
    typed, rng = functools.partial(np.asarray, dtype=dtype), np.random.default_rng(0)
    tol, distances = (1e-3, (1e2, 1e4)) if dtype == np.float32 else (1e-6, (1e3, 1e9))
    solved = []
    cases = itertools.product(np.eye(3), np.array(LIMITS), (-np.inf, 0), distances, (0, 3))
    for weights, limits, least, far, zeros in cases:
        x0 = far * rng.uniform(0.5, 2, 8) * (rng.choice([-1, 1], 8) if least else 1)
        x0[:zeros] = 0  # the slopes there suggest absurd sizes
        result = solve(method, typed(x0), (typed(weights), typed(TARGET)), typed(limits), typed(least))
        x, values = np.asarray(result.x, float), np.asarray(moments(result.x))
        solved.append(result.success)
        if result.success:
            assert (limits[0] - tol <= values).all() and (values <= limits[1] + tol).all()
            value = float(result.fun)
            assert value - polished(x, (weights, TARGET), *limits, least) < tol * max(value, 1)
    assert np.mean(solved) > 0.95


def test_a_start_that_fits_its_data_has_slopes_of_mere_rounding():
    angles = np.arange(200) * np.pi / 100
    seen = (3 + np.cos(angles))[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    circle = jaxqn.Constraint(lambda points: jnp.sum(points**2, 1), 4, 4)
    result = jaxqn.minimize(lambda points: jnp.sum((points - seen) ** 2), seen * (1 + 3e-16), constraints=circle)
    assert result.success and result.nit < 15
    np.testing.assert_allclose(result.x, 2 * seen / np.linalg.norm(seen, axis=1)[:, None], atol=1e-9)


def test_a_start_at_rest_does_not_crawl_along_the_bounds(knots=1500):
    """f is next to nothing there, so the first barrier is far too low. The best control has a singular arc."""
    step = 20 / knots

    def dynamics(path):
        place, speed, force = path
        pull = force - 0.02 * place - 0.05 * speed**2
        return jnp.diff(place) - step * speed[:-1], jnp.diff(speed) - step * pull[:-1]

    start = np.zeros((3, knots + 1))
    lower, upper = (start + np.c_[side] for side in ([-np.inf, -1, -0.2], [np.inf, np.inf, 0.2]))
    start[0, 0], start[1, 1:-1] = 10, -1
    for side in lower, upper:
        side[0, 0], side[1, 0], side[1, -1] = 10, 0, 0
    options = {"bounds": jaxqn.Bounds(lower, upper), "constraints": jaxqn.Constraint(dynamics, 0, 0)}
    result = jaxqn.minimize(lambda path: 0.5 * step * path[0] @ path[0], start, maxiter=200, **options)
    assert result.success and result.fun == pytest.approx(227.70, abs=0.01)  # CUTEst's OPTCDEG2
