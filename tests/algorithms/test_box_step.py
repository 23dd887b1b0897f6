import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.support import START, quadratic, random_problem, rosenbrock, spy


def random_box(seed, n):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(-0.3, 0.1, n)
    upper = lower + rng.uniform(0.01, 0.4, n)
    return np.where(rng.random(n) < 0.2, -np.inf, lower), np.where(rng.random(n) < 0.2, np.inf, upper)


@pytest.mark.sweep
def test_quadratics_against_an_exact_active_set_solver(method):
    fun, seen = spy(quadratic)
    for seed in range(25):
        (a, b), (lower, upper) = random_problem(seed, 12, 10.0 ** (1 + seed % 3)), random_box(seed, 12)
        root = np.linalg.cholesky(a).T
        exact = scipy.optimize.lsq_linear(root, np.linalg.solve(root.T, b), (lower, upper), "bvls", tol=1e-14)
        seen.clear()
        result = jaxqn.minimize(fun, np.full(12, 5.0), (a, b), method=method, bounds=(lower, upper))
        jax.effects_barrier()
        assert result.success
        assert_allclose(result.x, exact.x, atol=1e-8)
        assert_array_equal(np.int32(result.x == upper) - np.int32(result.x == lower), exact.active_mask)
        assert all(((lower <= x) & (x <= upper)).all() for x, _ in seen)


@pytest.mark.parametrize("kind", [jaxqn.BFGS, jaxqn.LBFGS])
@pytest.mark.sweep
@pytest.mark.long
def test_a_step_projects_the_model_step_of_the_variables_that_are_not_held(kind):
    a, b = random_problem(0, 8, 30)
    warm = jaxqn.minimize(quadratic, np.zeros(8), (a, b), method=kind(), maxiter=6)
    lower = np.where(np.arange(8) < 5, 0, -0.1)
    held = (lower == 0) & (b <= 0)
    assert held.any()
    expected = np.clip(np.where(held, 0, warm.hess_inv.todense() @ np.where(held, 0, b)), lower, 0.1)
    options = {"bounds": (lower, 0.1), "state": warm.state, "maxiter": 1, "line_search": jaxqn.FixedStep()}
    assert_allclose(jaxqn.minimize(quadratic, np.zeros(8), (a, b), method=kind(), **options).x, expected, atol=1e-10)


@pytest.mark.mixes_dtypes
@pytest.mark.sweep
def test_pytree_prefixes_with_one_sided_and_equal_bounds(method):
    def fun(p):
        return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(p))

    x0 = {"free": np.zeros(70), "held": 0.0, "pair": (np.zeros(2, np.float32), 9.0)}
    bounds = (
        {"free": None, "held": 0.3, "pair": (None, 3)},
        {"free": None, "held": 0.3, "pair": (np.array([0.1, 5]), None)},
    )
    result = jaxqn.minimize(fun, x0, method=method, bounds=bounds)
    assert result.success and result.x["held"] == 0.3 and result.x["pair"][1] == 3
    assert result.x["pair"][0][0] == np.nextafter(np.float32(0.1), np.float32(0))  # float32(0.1) is above 0.1
    chex.assert_trees_all_close((result.x["free"], result.x["pair"][0][1]), (np.full(70, 2.0), 2), atol=1e-5)


@pytest.mark.sweep
@pytest.mark.long
def test_traced_and_batched_bounds(method):
    solve = jax.jit(jax.vmap(lambda upper: jaxqn.minimize(rosenbrock, START, method=method, bounds=(0, upper))))
    result = solve(np.array([0.5, np.inf, -1, np.nan]))
    assert result.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID_BOUNDS] * 2
    assert_allclose(result.x, [[0.5, 0.25], [1, 1], START, START], atol=1e-7)
    assert result.nfev[2:].tolist() == [0, 0]


@pytest.mark.long
def test_unambiguous_ways_to_give_two_variables_bounds():
    for bounds in (jaxqn.Bounds(*zip((None, 0.5), (0, 3), strict=True)), scipy.optimize.Bounds([-np.inf, 0], [0.5, 3])):
        assert_allclose(jaxqn.minimize(rosenbrock, np.zeros(2), bounds=bounds).x, [0.5, 0.25])


def test_infinite_slope_at_an_active_bound(method):
    result = jaxqn.minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, np.ones(2), method=method, bounds=(0, None))
    assert result.success
    assert_allclose(result.x, [0, 2], atol=0)


@pytest.mark.long
def test_many_variables_reach_their_bounds_at_once():
    centre = np.linspace(-3, 3, 20_000)
    result = jaxqn.minimize(lambda x: jnp.sum((4 + centre) * (x - centre) ** 2), np.zeros_like(centre), bounds=(-1, 1))
    assert result.success and result.nfev < 40
    assert_allclose(result.x, np.clip(centre, -1, 1), atol=1e-8)
