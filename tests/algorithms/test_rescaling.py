"""A long descent measures the units of x, and takes them only where they help."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxqn
import jaxqn.scipy
from tests.support import spy

N = 300
RNG = np.random.default_rng(0)
UNITS, STANDARD = 10 ** RNG.uniform(-3, 3, N), RNG.standard_normal((1500, N))
SIGNS = np.sign(STANDARD @ RNG.standard_normal(N) + 17 * RNG.standard_normal(1500))
RAW = SIGNS[:, None] * STANDARD * UNITS


def logistic(x, rows):
    return jnp.mean(jax.nn.softplus(-rows @ x))


def gradient(x):
    return -scipy.special.expit(-RAW @ x) @ RAW / len(RAW)


def assert_at_minimum(x, tolerance=1e-6):
    """In standard units the problem is well conditioned, so the gradient there shows the error."""
    assert abs(gradient(np.asarray(x, float)) / UNITS).max() < tolerance


@pytest.mark.long
def test_raw_features_take_few_evaluations(dtype):
    result = jaxqn.minimize(logistic, np.zeros(N, dtype), (RAW.astype(dtype),))
    assert result.success and result.nfev + result.nhev < 250
    assert_at_minimum(result.x, 1e-6 if dtype is np.float64 else 1e-3)


def with_tolerance(**options):
    result = jaxqn.minimize(logistic, np.zeros(N), (RAW,), gtol=1e-8, **options)
    return result.x, result.nfev + result.nhev


def by_differences():
    fun, seen = spy(lambda x: logistic(x, RAW))
    result = jaxqn.minimize(fun, np.zeros(N), gtol=1e-8)
    jax.effects_barrier()
    assert result.nfev == len(seen) and result.nhev == 0
    return result.x, result.nfev


def on_the_host():
    def fun(x):
        return np.logaddexp(0, -RAW @ x).mean()

    result = scipy.optimize.minimize(fun, np.zeros(N), jac=gradient, method=jaxqn.scipy.method, tol=1e-8)
    return result.x, result.nfev


def stepped():
    solver = jaxqn.Solver(logistic, gtol=1e-8)
    state = solver.init(np.zeros(N), RAW)
    while not state.done:
        state = solver.step(state, RAW)
    return state.x, state.nfev


def resumed_at_every_pause():
    state, count = jaxqn.Solver(logistic).init(np.zeros(N), RAW), 0
    for _ in range(10):
        state = jaxqn.minimize(logistic, state.x, (RAW,), gtol=1e-8, maxiter=20, state=state).state
        count += state.nfev
    return state.x, count


def in_a_batch():
    x, count = jax.vmap(lambda limit: with_tolerance(maxiter=limit))(np.array([10, 1000]))
    assert count[0] < 20
    return x[1], count[1]


def in_idle_bounds():
    return with_tolerance(bounds=(-1e6, None))


ROADS = [with_tolerance, by_differences, on_the_host, stepped, resumed_at_every_pause, in_a_batch, in_idle_bounds]


@pytest.mark.parametrize("road", [ROADS[0], *(pytest.param(road, marks=pytest.mark.long) for road in ROADS[1:])])
def test_a_tolerance_is_met_soon_on_every_road(road):
    x, count = road()
    assert count < 250
    assert_at_minimum(x, 1e-5)


@pytest.mark.long
def test_a_well_scaled_problem_keeps_its_iterates():
    """Up to 200 variables nothing is measured, so a string of 200 shows the way without a pause."""

    def string(x):
        return jnp.sum(jnp.diff(x[:200]) ** 2) + 0.01 * jnp.sum((x[:200] - 1) ** 2)

    start = np.random.default_rng(1).uniform(1, 2, 200)
    small, large = (
        jaxqn.minimize(string, np.r_[start, idle], method="lbfgs", gtol=0, maxiter=30) for idle in ([], [0])
    )
    assert (small.nhev, large.nhev) == (0, 6)
    assert_allclose(large.x[:200], small.x, rtol=1e-9)


@pytest.mark.long
def test_differences_keep_to_the_budget():
    fun, seen = spy(lambda x: logistic(x, RAW))
    for limit in range(20, 34):
        seen.clear()
        result = jaxqn.minimize(fun, np.zeros(N), maxfev=limit)
        jax.effects_barrier()
        assert len(seen) == result.nfev == limit
        assert result.status == jaxqn.Status.MAX_EVALUATIONS
