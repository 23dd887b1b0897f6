"""In float32, a variable's size may say nothing about its scale: it has a large offset, or it started at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxqn
from tests.support import rosenbrock

BOUNDS = pytest.mark.parametrize("bounds", [None, (-1e15, None)])


def solve_all(fun, starts, data, **options):
    solve = jax.jit(jax.vmap(lambda x0, data: jaxqn.minimize(fun, x0, (data,), **options)))
    return solve(np.float32(starts), np.float32(data))


@pytest.mark.long
def test_a_huge_idle_variable_does_not_throw_a_small_one_onto_a_plateau():
    kelvins, truth = np.linspace(300, 400, 25, dtype=np.float32), np.array([1e9, 6e4])

    def rates(p):
        return p[0] * jnp.exp(-p[1] / (8.314 * kelvins))

    starts = truth * np.random.default_rng(0).uniform([0.5, 0.9], [2, 1], (20, 2))
    seen = np.tile(rates(np.float32(truth)), (20, 1))
    results = solve_all(lambda p, seen: jnp.sum((rates(p) - seen) ** 2), starts, seen)
    assert results.success.all()
    assert_allclose(results.x / np.float32(truth), 1, rtol=1e-2)


@BOUNDS
@pytest.mark.long
def test_a_narrow_line_far_from_zero(bounds):
    rng, hertz = np.random.default_rng(0), np.float32(5.2e9 + np.linspace(-1e7, 1e7, 100))
    truth, spread = np.array([0.4, 5.2e9, 1e6, 0.1]), np.array([0.2, 1e6, 5e5, 0.1])

    def line(p):
        return p[0] / (1 + ((hertz - p[1]) / p[2]) ** 2) + p[3]

    seen, starts = line(truth) + 0.01 * rng.standard_normal((20, 100)), truth + spread * rng.uniform(-1, 1, (20, 4))
    results = solve_all(lambda p, seen: 0.5 * jnp.sum((line(p) - seen) ** 2), starts, seen, bounds=bounds)
    costs = [scipy.optimize.least_squares(lambda u, y=y: line(truth + spread * u) - y, np.zeros(4)).cost for y in seen]
    assert_allclose(results.fun, costs, rtol=1e-2)
    assert results.success.all() and np.median(results.nfev) < 70


@BOUNDS
@pytest.mark.parametrize("family", ["poisson", "logistic"])
@pytest.mark.long
def test_a_regression_on_raw_features_finds_its_intercept(family, bounds):
    """The intercept and the year form a valley, and the intercept's gradient is the smallest by far."""
    rng, shape = np.random.default_rng(0), (10, 400)
    columns = np.ones(shape), rng.uniform(1990, 2020, shape), rng.lognormal(11, 0.5, shape), 1e-4 * rng.random(shape)
    features, truth = np.stack(columns, -1), np.array([-100, 0.049, 1.5e-5, 1e4])
    if family == "poisson":
        cumulant, seen = jnp.exp, rng.poisson(np.exp(features @ truth))
    else:
        cumulant, seen = jax.nn.softplus, rng.random(shape) < scipy.special.expit(features @ truth)
    tables = np.float32(np.dstack([features, seen]))

    def loss(p, table):
        return jnp.sum(cumulant(table[:, :4] @ p) - table[:, 4] * (table[:, :4] @ p))

    @jax.jit
    def by_newton(table):
        def step(_, p):
            return p - 0.5 * jnp.linalg.solve(jax.hessian(loss)(p, table), jax.grad(loss)(p, table))

        return loss(jax.lax.fori_loop(0, 40, step, truth), table)

    results = solve_all(loss, np.zeros((10, 4)), tables, bounds=bounds)
    assert results.success.all()
    assert_allclose(results.fun, [by_newton(table) for table in np.float64(tables)], rtol=0, atol=0.05)


@BOUNDS
@pytest.mark.parametrize(("degree", "low", "high"), [(2, 273, 373), (1, 1990, 2020)])
@pytest.mark.sweep
def test_a_polynomial_in_raw_units(degree, low, high, bounds):
    rng, powers = np.random.default_rng(degree), np.float32(np.vander(np.linspace(low, high, 50), degree + 1))
    centred = np.vander(np.linspace(-1, 1, 50), degree + 1)
    weights = rng.standard_normal((40, degree + 1)) * 10 ** rng.uniform(0, 1.5, (40, 1))
    seen = weights @ centred.T + rng.standard_normal((40, 50)) + 100 * rng.standard_normal((40, 1))
    results = solve_all(lambda p, seen: jnp.sum((powers @ p - seen) ** 2), 0 * weights, seen, bounds=bounds)
    assert results.success.all()
    assert_allclose(results.fun, np.linalg.lstsq(centred, seen.T)[1], rtol=2e-2)


@BOUNDS
@pytest.mark.sweep
def test_a_lifted_bowl_whose_variables_underflow_on_the_way_to_zero(bounds):
    rng = np.random.default_rng(0)
    hessian = np.float32([[4, 2, -1], [2, 6, 2], [-1, 2, 3]])
    results = solve_all(lambda x, lift: lift + x @ hessian @ x, rng.normal(size=(500, 3)), np.ones(500), bounds=bounds)
    assert results.success.all()
    assert_allclose(results.x, 0, atol=1e-4)


def test_a_fit_that_vanishes_just_below_zero_succeeds():
    rng = np.random.default_rng(0)
    starts, drops = rng.uniform(0, 2, (100, 3)), 10 ** rng.uniform(-12, 0, 100)
    results = solve_all(lambda x, drop: rosenbrock(x / 1.37) - drop, starts, drops)
    assert results.success.all()
    assert_allclose(results.x, 1.37, rtol=1e-3)


def test_a_far_start_does_not_loosen_the_tolerance():
    """f falls by seventeen orders of magnitude and levels out, before the mean has left zero."""
    draws = np.random.default_rng(0).normal(1.7e9, 1e6, (10, 200))
    results = solve_all(
        lambda p, draws: jnp.sum(0.5 * ((draws - p[0]) / jnp.exp(p[1])) ** 2 + p[1]), np.zeros((10, 2)), draws
    )
    assert results.success.all()
    assert_allclose(results.x[:, 0], draws.mean(1), rtol=0, atol=2e4)
    assert_allclose(np.exp(results.x[:, 1]), draws.std(1), rtol=2e-2)


def lifted_rosenbrock(x):
    return 300 + rosenbrock(x)


def bowl_at_the_origin(x):
    return jnp.sum((x[1:] - x[:-1]) ** 2) + 1e-3 * (x @ x)


@pytest.mark.parametrize(("fun", "start", "lowest"), [(lifted_rosenbrock, 0, 300), (bowl_at_the_origin, 1, 0)])
@pytest.mark.sweep
def test_no_choice_of_units_makes_the_checks_go_round_in_circles(fun, start, lowest):
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, (200, 6))
    results = solve_all(lambda x, units: fun(x / units), start * units, units)
    assert results.success.all() and results.nfev.max() < 1000
    assert_allclose(results.fun, lowest, rtol=1e-4, atol=1e-10)
