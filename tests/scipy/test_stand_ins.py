import pickle

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxqn
from tests.support import START, bowl, compilations, random_problem, rosenbrock


def solve(fun=rosen, **arguments):
    return optimize.minimize(fun, START, method=jaxqn.scipy.method, **arguments)


@pytest.mark.long
def test_stands_in_for_the_minimize_of_jax():
    problem = random_problem(0, 3, 5)
    theirs = jax.scipy.optimize.minimize(bowl, np.zeros(3), problem, method="BFGS")
    ours = jax.jit(lambda x0: jaxqn.scipy.minimize(bowl, x0, problem, method="BFGS", tol=1e-9))(np.zeros(3))
    assert ours._fields == theirs._fields
    assert [np.shape(field) for field in ours] == [np.shape(field) for field in theirs]
    assert ours.success and ours.status == 0 and abs(ours.jac).max() <= 1e-9
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    slope = jax.grad(lambda t: jaxqn.scipy.minimize(lambda x: rosenbrock(x - t), START, method="BFGS").x[0])(0.5)
    assert_allclose(slope, 1)


def test_options_of_the_minimize_of_jax():
    options = {
        "maxiter": 4,
        "maxcor": 3,
        "maxls": 9,
        "ftol": 1e-12,
        "maxfun": 50,
        "maxgrad": 50,
        "norm": 2,
        "gtol": 1e-3,
    }
    result = jaxqn.scipy.minimize(rosenbrock, START, method="l-bfgs-experimental-do-not-rely-on-this", options=options)
    assert (result.nit, result.status, result.hess_inv) == (4, 1, None)
    with pytest.raises(TypeError, match="maxitr"):
        jaxqn.scipy.minimize(rosenbrock, START, method="BFGS", options={"maxitr": 3})


def numpy_only(x):
    return rosen(np.asarray(x))


@pytest.mark.parametrize(
    ("fun", "jac", "tolerance"),
    [
        (rosen, rosen_der, 1e-9),
        (lambda x: (rosen(x), rosen_der(x)), True, 1e-9),
        (rosenbrock, None, 1e-9),
        (numpy_only, None, 1e-6),
    ],
)
def test_every_source_of_the_gradient_works_in_float64_with_x64_off(fun, jac, tolerance):
    with jax.enable_x64(False):
        result = solve(fun, jac=jac)
    assert isinstance(result, optimize.OptimizeResult) and result.success and result.status == 0
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64 and result.hess_inv.shape == (2, 2)
    assert result.nfev == result.njev * (5 if fun is numpy_only else 1) or fun is rosenbrock
    assert fun is not rosenbrock or result.nfev <= 2 * result.njev
    assert_allclose(result.x, 1, atol=tolerance)


@pytest.mark.parametrize("bounds", [[(None, 0.5), (0, None)], optimize.Bounds([-np.inf, 0], [0.5, np.inf])])
def test_differences_stay_within_the_bounds(bounds):
    def fun(x):
        assert float(x[0]) <= 0.5 and x[1] >= 0
        return rosen(x)

    result = solve(fun, bounds=bounds, tol=1e-7, options={"maxcor": 5})
    assert result.success and result.x[0] == 0.5
    assert_allclose(result.x[1], 0.25)
    assert_allclose(result.hess_inv @ np.ones(2), result.hess_inv.todense().sum(1))


def test_both_kinds_of_callback():
    seen = []
    result = solve(jac=rosen_der, callback=seen.append, options={"maxiter": 5, "return_all": True})
    assert (result.status, result.nit) == (1, 5)
    assert_allclose(seen, result.allvecs[1:])

    def stop_early(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = solve(jac=rosen_der, callback=stop_early)
    assert (result.status, result.success) == (99, False) and 0.01 < result.fun < 1


@pytest.mark.long
def test_basinhopping():
    def fun(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    result = optimize.basinhopping(fun, [1.0], niter=30, minimizer_kwargs={"method": jaxqn.scipy.method}, rng=0)
    assert_allclose(result.x, -0.1951, atol=1e-4)


def test_what_it_refuses_or_passes_on():
    with pytest.warns(optimize.OptimizeWarning, match="gtoll"):
        assert solve(numpy_only, options={"gtoll": 1, "maxfun": 52}).nfev == 50
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0)


def test_a_numpy_function_sees_only_numbers():
    log = []

    def guarded(x):
        log.append(x.copy())
        try:
            return float(rosen(x))
        except Exception:
            return 1e10

    result = solve(guarded)
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev == len(log) and {type(x) for x in log} == {np.ndarray} and result.fun == guarded(result.x)
    with pytest.raises(IndexError):
        solve(lambda x: x[0] ** 2 + x[2] ** 2)


def test_a_trace_is_dropped_when_the_function_changes():
    centre = [0.0]

    def fun(x):
        return jnp.sum(jnp.cosh(x - centre[0]))

    result = solve(fun, callback=lambda _: centre.__setitem__(0, 0.5))
    assert_allclose(result.x, 0.5, atol=1e-6)
    assert result.fun == fun(result.x)


@pytest.mark.parametrize("module", [np, jnp])
def test_a_nan_gradient_from_autodiff_is_not_the_end(module):
    dose = np.array([0, 0.5, 1, 2, 4])

    def fun(p):
        return module.sum((1 / (1 + (dose / p[0]) ** p[1]) - 1 / (1 + (dose / 1.5) ** 0.7)) ** 2)

    assert_allclose(optimize.minimize(fun, [1, 0.5], method=jaxqn.scipy.method).x, [1.5, 0.7], rtol=1e-6)


@pytest.mark.parametrize("start", [2e-9, 1e-30])
def test_differences_find_their_scale(start):
    unit = 1e-9 if start > 1e-10 else 1
    result = optimize.minimize(lambda x: np.cosh(x[0] / unit - 3), [start], method=jaxqn.scipy.method)
    assert_allclose(result.x / unit, 3, rtol=1e-6)


def test_a_later_solve_is_not_compiled():
    solve(lambda x: 2.0 * rosenbrock(x))
    with compilations() as events:
        assert solve(lambda x: 3.0 * rosenbrock(x)).success
    assert not events


def test_float32_values_as_python_floats():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        a, b = rng.standard_normal((200, 5), np.float32), rng.standard_normal(200, np.float32)

        def both(x, a=a, b=b):
            r = a @ np.float32(x) - b
            return float(np.mean(r**2)), np.float64(2 * a.T @ r / 200)

        result = optimize.minimize(both, np.zeros(5), jac=True, method=jaxqn.scipy.method)
        assert result.success and result.nfev <= 20, seed
        assert_allclose(result.x, np.linalg.lstsq(a, b)[0], atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"maxcor": 5}])
def test_a_result_pickles_and_its_hess_inv_serves_every_use(options):
    result = solve(jac=rosen_der, options=options)
    h = pickle.loads(pickle.dumps(result)).hess_inv
    assert_allclose(h @ np.eye(2), result.hess_inv.todense())
    assert_allclose(np.diag(h), np.diag(np.linalg.inv(optimize.rosen_hess(result.x))), rtol=0.5)


@pytest.mark.long
def test_loose_options_are_read_as_scipy_reads_them():
    mapped = []

    def workers(fun, points):
        mapped.extend(points := list(points))
        return map(fun, points)

    bounds = [(np.nan, np.array([0.5])), (np.array([0.0]), None)]
    result = solve(numpy_only, bounds=bounds, options={"maxiter": 100.1, "workers": workers})
    assert_allclose(result.x, [0.5, 0.25])
    assert len(mapped) == result.nfev - result.njev


@pytest.mark.parametrize(
    "blind",
    [
        lambda x: jnp.round(x, 8),
        lambda x: (1e8 * x).astype(int) / 1e8,
        lambda x: x.at[0].set(jax.lax.stop_gradient(x[0])),
    ],
)
@pytest.mark.mixes_dtypes
def test_differences_replace_a_gradient_that_is_not_the_slope(blind, dtype):
    result = solve(lambda x: jnp.sum((blind(jnp.asarray(x, dtype)) - np.array([1, 3], dtype)) ** 2))
    assert_allclose(result.x, [1, 3], atol=1e-3)


def test_a_sound_rule_keeps_its_gradient():
    result = solve(lambda x: jax.nn.logsumexp(jnp.asarray(x)) + jnp.sum(jax.nn.softplus(-x)))
    assert result.success and result.nfev <= result.njev + 2
