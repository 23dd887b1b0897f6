"""The default rule reports neither false success nor false failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Status
from tests.support import START, quadratic, random_problem, rosenbrock

PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-7)])


def rescaled(x, scale, offset, unit):
    return scale * (rosenbrock(x / unit) + offset)


@PRECISIONS
@pytest.mark.sweep
def test_any_scale_and_offset(method, dtype, tolerance):
    rng = np.random.default_rng(0)
    decades = 20 if dtype == np.float32 else 150
    for _ in range(150):
        scale, unit = 10 ** rng.uniform(-decades, decades), 10 ** rng.uniform(-4, 4)
        offset = rng.choice([0, 1, -1]) * 10 ** rng.uniform(-3, 8)
        x0 = (unit * rng.uniform(-3, 3, 2)).astype(dtype)
        result = jaxqn.minimize(rescaled, x0, (dtype(scale), dtype(offset), dtype(unit)), method=method)
        assert result.success, (scale, offset, unit, x0)
        assert_allclose(result.x / unit, 1, atol=tolerance, err_msg=str((scale, offset, unit, x0)))


@PRECISIONS
def test_far_and_near_starts(method, dtype, tolerance):
    far = [[30, 30], [-20, 90]] + [[1e3, 1e3], [-1e4, 1e3]] * (dtype == np.float64)
    for x0 in [*far, [1 + 1e-3, 1], [1, 1 + 1e-6], [1 + 1e-13, 1]]:
        result = jaxqn.minimize(rescaled, np.array(x0, dtype), (dtype(1), dtype(1), dtype(1)), method=method)
        assert result.success
        assert_allclose(result.x, 1, atol=tolerance, err_msg=str(x0))


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 1e3), (np.float64, 1e9)])
@pytest.mark.sweep
def test_ill_conditioned_quadratics(method, dtype, condition):
    for seed in range(20):
        a, b = (part.astype(dtype) for part in random_problem(seed, 6, condition))
        exact = np.linalg.solve(a.astype(float), b)
        result = jaxqn.minimize(quadratic, np.ones(6, dtype), (a, b), method=method)
        assert result.success, seed
        assert np.abs(np.float64(result.x) - exact).max() <= 30 * condition * np.finfo(dtype).eps * np.abs(exact).max()
        again = jaxqn.minimize(quadratic, result.x, (a, b), method=method)
        assert again.success, seed


def test_badly_scaled_variables(method):
    weights = np.array([1e12, 1, 1e-6])
    result = jaxqn.minimize(lambda x: weights @ (x - 1.1) ** 2, np.zeros(3), method=method)
    assert result.success
    assert_allclose(result.x, 1.1, rtol=1e-6)


def test_singular_minimum(method):
    result = jaxqn.minimize(lambda x: jnp.sum(x**4), np.array([1e3, -2.0]), method=method)
    assert result.success and result.nfev < 500
    assert_allclose(result.x, 0, atol=1e-5)


@pytest.mark.sweep
def test_cancellation_in_f_does_not_stop_the_search(method):
    def fun(x):
        return jnp.sum((x**2 + 1e4) * (1 + x[0] * 1e-30) - 2 * x * np.arange(1.0, 4) - 1e4) + 14 + (x[0] - 1) ** 4

    result = jaxqn.minimize(fun, np.zeros(3), method=method, gtol=1e-12)
    assert result.success
    assert_allclose(result.x, [1, 2, 3], rtol=1e-11)


@pytest.mark.sweep
def test_wrong_gradient_is_a_failure(method):
    result = jaxqn.minimize(rosenbrock, START, method=method, jac=lambda x: -jax.grad(rosenbrock)(x))
    assert result.status == Status.LINE_SEARCH_FAILED
    assert result.fun <= rosenbrock(START)


def test_edge_of_the_domain_is_a_failure(method):
    result = jaxqn.minimize(lambda x: jnp.where(x < 1, jnp.nan, x**2), 3.0, method=method)
    assert result.status == Status.NON_FINITE
    assert_allclose(result.x, 1, rtol=1e-6)


@pytest.mark.long
def test_each_tolerance_means_what_it_says():
    def run(**options):
        result = jaxqn.minimize(
            lambda x: 1 + jnp.sum((x - 1) ** 4), np.array([3.0, -2.5]), trace=True, maxiter=200, **options
        )
        return result, result.trace.fun[: result.nit + 1], result.trace.grad_norm[: result.nit + 1]

    result, _, norms = run(gtol=1e-3)
    assert result.status == Status.CONVERGED and norms[-1] <= 1e-3 < norms[:-1].min()
    result, values, _ = run(ftol=1e-4)
    assert result.status == Status.FTOL_REACHED and values[-2] - values[-1] < 1e-4 * values[-2]
    assert values[-3] - values[-2] >= 1e-4 * values[-3]
    result, *_ = run(xtol=1e-2)
    assert result.status == Status.XTOL_REACHED and 1e-3 < abs(result.x - 1).max() < 0.1


def test_unreachable_gtol_ends_at_the_precision_limit_and_keeps_h():
    a, b = random_problem(0, 5, 100)
    result = jaxqn.minimize(quadratic, np.zeros(5), (a, b), gtol=1e-300)
    assert result.success and result.status == Status.PRECISION_LIMIT and result.nfev < 150
    eigenvalues = np.linalg.eigvals(result.hess_inv.todense() @ a).real
    assert eigenvalues.min() > 0.1 and eigenvalues.max() < 10


def test_limits_may_be_traced_and_batched():
    solve = jax.jit(jax.vmap(lambda gtol, n: jaxqn.minimize(rosenbrock, START, gtol=gtol, maxiter=n)))
    result = solve(np.array([1e-2, 1e-9, 1e-9, 1e-9]), np.array([99, 99, 5, 0]))
    assert result.status.tolist() == [Status.CONVERGED] * 2 + [Status.MAX_ITERATIONS] * 2
    assert result.nit[0] < result.nit[1] and result.nit[2:].tolist() == [5, 0]


@pytest.mark.parametrize("bounds", [None, (-np.inf, np.inf)])
@pytest.mark.sweep
@pytest.mark.long
def test_variables_in_different_units(bounds):
    units = np.geomspace(1e-6, 1e6, 300)
    result = jaxqn.minimize(lambda x: rosenbrock(x / units), 1.2 * units, bounds=bounds)
    assert result.success and result.nfev < 500
    assert_allclose(result.x / units, 1, atol=1e-6)
