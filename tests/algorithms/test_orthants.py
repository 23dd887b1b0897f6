"""The l1 penalty, against closed forms and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model

import jaxqn
from jaxqn import Status


def shrunk(centre, weight):
    return np.sign(centre) * np.maximum(abs(centre) - weight, 0)


def test_soft_thresholding_with_bounds_and_a_weight_for_each_entry(method):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        centre, x0, curvature = 3 * rng.standard_normal(12), rng.standard_normal(12), 10 ** rng.uniform(-3, 3, 12)
        weights, lower = (
            curvature * rng.uniform(0, 3, 12) * (rng.random(12) < 0.8),
            rng.choice([-np.inf, -1, 0, 0.5], 12),
        )
        result = jaxqn.minimize(
            lambda x, c, h: 0.5 * h @ (x - c) ** 2,
            x0,
            (centre, curvature),
            method=method,
            l1=weights,
            bounds=(lower, 2),
        )
        exact = np.clip(shrunk(centre, weights / curvature), lower, 2)
        assert result.success, seed
        assert_allclose(result.x, exact, rtol=1e-6)
        assert_allclose(result.fun, 0.5 * curvature @ (exact - centre) ** 2 + weights @ abs(exact))


def by_split(loss, n, weight):
    """The evaluations that x = p − q needs."""
    return jaxqn.minimize(
        lambda v: loss({"w": v["p"] - v["q"], "b": v["b"]}) + weight * jnp.sum(v["p"] + v["q"]),
        {"p": np.zeros(n), "q": np.zeros(n), "b": 0.0},
        bounds=({"p": 0, "q": 0}, None),
    ).nfev


def check(loss, model, weight):
    theirs = {"w": model.coef_.ravel(), "b": np.ravel(model.intercept_)[0]}
    result = jaxqn.minimize(loss, {"w": 0 * theirs["w"], "b": 0.0}, l1={"w": weight})
    assert result.success and result.fun <= (1 + 1e-10) * (loss(theirs) + weight * abs(theirs["w"]).sum())
    assert_array_equal(result.x["w"] == 0, theirs["w"] == 0)
    assert_array_equal(result.jac["w"][theirs["w"] == 0], 0)
    return result.nfev / by_split(loss, len(theirs["w"]), weight)


@pytest.mark.long
def test_lasso_on_unscaled_data():
    inputs, target = datasets.load_diabetes(return_X_y=True, scaled=False)

    def loss(p):
        return 0.5 * jnp.mean((inputs @ p["w"] + p["b"] - target) ** 2)

    models = {w: linear_model.Lasso(w, tol=1e-14, max_iter=10**6).fit(inputs, target) for w in (1.0, 5.0, 20.0, 100.0)}
    assert np.prod([check(loss, model, weight) for weight, model in models.items()]) < 1


@pytest.mark.filterwarnings("ignore:::sklearn")
@pytest.mark.long
def test_logistic_regression_on_unscaled_data():
    inputs, kinds = datasets.load_wine(return_X_y=True)
    signs = np.where(kinds == 1, 1.0, -1.0)

    def loss(p):
        return jnp.sum(jax.nn.softplus(-signs * (inputs @ p["w"] + p["b"])))

    options = {"l1_ratio": 1, "solver": "liblinear", "tol": 1e-10, "intercept_scaling": 1e4, "random_state": 0}
    models = {
        w: linear_model.LogisticRegression(C=1 / w, max_iter=10**4, **options).fit(inputs, signs)
        for w in (1.0, 3.0, 10.0)
    }
    assert np.prod([check(loss, model, weight) for weight, model in models.items()]) < 1


@pytest.mark.long
def test_derivatives_by_the_weights_and_a_traced_negative_weight():
    centre = np.array([-3.0, 0.5, 2])

    def solve(weights):
        result = jaxqn.minimize(lambda x: jnp.sum((x - centre) ** 2), np.ones(3), l1=weights, covariance=True)
        return (result.x, result.fun), (result.status, result.covariance.stderr)

    weights = np.array([[2.0, 2, 2], [2, -1, 2]])
    (of_x, of_f), (status, stderr) = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(weights)
    assert status.tolist() == [Status.CONVERGED, Status.INVALID_BOUNDS]
    assert_allclose(of_x[0], np.diag([0.5, 0, -0.5]))
    assert_allclose(of_f[0], abs(shrunk(centre, 1)))
    assert_allclose(stderr[0], np.sqrt([0.5, 0, 0.5]))


@pytest.mark.long
def test_a_million_variables_in_float32_and_linear_memory():
    centre = np.random.default_rng(0).standard_normal(10**6, np.float32)
    solve = jax.jit(lambda c: jaxqn.minimize(lambda x: 0.5 * jnp.sum((x - c) ** 2), 0 * c, l1=1.5))
    compiled = solve.lower(centre).compile()
    memory, result = compiled.memory_analysis(), compiled(centre)
    assert (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 4 <= (2 * 10 + 16) * centre.size
    assert result.success
    assert_array_equal(result.x == 0, abs(centre) <= 1.5)
    assert_allclose(result.x, shrunk(centre, 1.5), atol=1e-5)
