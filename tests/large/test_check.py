"""Verdicts, errors and derivatives past 200 variables, without constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxqn
from jaxqn import Status
from tests.support import compilations, random_spd

pytestmark = pytest.mark.long
N = 2500


def double_well(x, hessian):
    return 0.5 * x @ hessian @ x + 0.25 * (x @ x) ** 2


@pytest.mark.parametrize(("size", "sampled"), [(201, False), (2001, True)])
def test_a_saddle_that_no_scaling_shows(size, sampled):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    hessian = axes * np.r_[-1, np.geomspace(1, 300, size - 1)] @ axes.T
    result = jaxqn.minimize(double_well, np.zeros(size), hessian)
    assert result.success and result.fun == pytest.approx(-0.25)
    assert ("sampled" in result.message) == sampled


def test_a_correlated_lasso_has_the_exact_active_set():
    from sklearn.linear_model import LassoLars

    for seed in 0, 2:
        rng = np.random.default_rng(seed)
        design = 0.99**0.5 * rng.standard_normal((600, 1)) + 0.1 * rng.standard_normal((600, 400))
        seen = design[:, :100] @ rng.standard_normal(100) + rng.standard_normal(600)
        best = LassoLars(1e-3, fit_intercept=False, max_iter=5000).fit(design, seen).coef_
        result = jaxqn.minimize(
            lambda x, a, y: 0.5 * jnp.mean((a @ x - y) ** 2), np.zeros(400), (design, seen), l1=1e-3
        )
        assert result.success and np.count_nonzero(best) > 200
        np.testing.assert_allclose(result.x, best, atol=1e-6)
        assert ((result.x == 0) == (best == 0)).all()


def test_a_second_call_finds_little_more_on_a_network():
    rng = np.random.default_rng(2)
    inputs = rng.uniform(-1, 1, (256, 2)).astype("f4")
    shapes = (2, 16), (16, 16), (16, 1)
    start = [((rng.normal(size=s) / s[0] ** 0.5).astype("f4"), np.zeros((1, s[1]), "f4")) for s in shapes]

    def loss(layers, h):
        wanted = jnp.sin(3 * h[:, :1]) * jnp.cos(2 * h[:, 1:])
        for w, b in layers[:-1]:
            h = jnp.tanh(h @ w + b)
        return jnp.mean((h @ layers[-1][0] + layers[-1][1] - wanted) ** 2)

    first = jaxqn.minimize(loss, start, inputs, method="ssbroyden")
    assert first.fun < 1e-5
    assert not first.success or jaxqn.minimize(loss, first.x, inputs, method="ssbroyden").fun > 0.5 * first.fun


def test_an_ill_conditioned_quadratic_in_float32():
    hessian = random_spd(0, 300, 1e5).astype("f4")
    best = np.random.default_rng(1).normal(size=300).astype("f4")
    result = jaxqn.minimize(lambda x: (x - best) @ hessian @ (x - best), np.zeros(300, "f4"))
    assert result.success and "sampled" not in result.message
    np.testing.assert_allclose(result.x, best, atol=1e-2)


SEEN = np.sin(np.linspace(0, 9, N)) + np.random.default_rng(0).normal(size=N)


def smoother(x, stiffness, seen):
    return 0.5 * jnp.sum((x - seen) ** 2) + 0.5 * stiffness * jnp.sum(jnp.diff(x, 2) ** 2)


def smoother_hessian(stiffness):
    second = np.diff(np.eye(N), 2, axis=0)
    return np.eye(N) + stiffness * second.T @ second


def test_a_stiff_smoother_with_its_errors():
    result = jaxqn.minimize(smoother, np.zeros(N), (1e7, SEEN), covariance=True)
    inverse, errors = np.linalg.inv(smoother_hessian(1e7)), result.covariance
    assert result.success and errors.valid and result.nit < 1000 and "sampled" not in result.message
    np.testing.assert_allclose(result.x, inverse @ SEEN, atol=1e-6)
    np.testing.assert_allclose(errors.stderr, np.diag(inverse) ** 0.5, rtol=1e-6)
    np.testing.assert_allclose(errors @ SEEN, inverse @ SEEN, atol=1e-6)
    assert errors.logdet == pytest.approx(np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(errors.sample(jax.random.key(0), 2000).std(0), errors.stderr, rtol=0.1)
    assert max(leaf.size for leaf in jax.tree.leaves(errors)) < 100 * N

    with compilations() as events:
        assert jaxqn.minimize(lambda x, *args: smoother(x, *args), np.ones(N), (1e6, -SEEN), covariance=True).success
    assert not events


def test_derivatives_of_smoothers_in_a_batch():
    def summary(log_stiffness):
        result = jaxqn.minimize(smoother, np.zeros(N), (jnp.exp(log_stiffness), SEEN), covariance=True)
        return result.x[7] + result.covariance.logdet

    stiffness = np.array([1e2, 1e6])
    for k, slope in zip(stiffness, jax.jit(jax.vmap(jax.grad(summary)))(np.log(stiffness)), strict=True):
        inverse = linalg.inv(smoother_hessian(k))
        best = inverse @ SEEN
        assert slope == pytest.approx((inverse @ best - best)[7] - N + np.trace(inverse), rel=1e-7)


def test_a_pattern_that_misses_entries_costs_no_truth():
    """The coupling of far neighbours sets in only away from the start."""

    def fun(x):
        return jnp.sum((x - 3) ** 2) + 50 * jnp.sum(jnp.maximum(x + x[::-1] - 4, 0) ** 2)

    result = jaxqn.minimize(fun, np.linspace(0, 1, N), covariance=True)
    assert result.success and "sampled" in result.message
    np.testing.assert_allclose(result.x, 403 / 201, rtol=1e-6)
    assert not result.covariance.valid and "find_sparsity" in result.covariance.message


def test_traced_indices_need_a_pattern():
    def fun(x, order):
        return smoother(x[order], 1e9, SEEN)

    order = np.random.default_rng(0).permutation(N)
    solve = jax.jit(
        lambda order, found: jaxqn.minimize(fun, np.zeros(N), order, sparsity=found, maxiter=999), static_argnums=1
    )
    lost = solve(order, None)
    assert lost.status == Status.MAX_ITERATIONS and "find_sparsity" in lost.message
    pattern = jaxqn.find_sparsity(fun, np.zeros(N), order)
    assert pattern and hash(pattern) == hash(jaxqn.find_sparsity(fun, np.ones(N), order.copy()))
    result = solve(order, pattern)
    assert result.success
    np.testing.assert_allclose(result.x[order], np.linalg.solve(smoother_hessian(1e9), SEEN), atol=1e-4)

    with pytest.raises(ValueError, match="sparsity is that of 2500 variables"):
        jaxqn.minimize(jnp.sum, np.zeros(3), sparsity=pattern)
    with pytest.raises(TypeError, match="sparsity must be"):
        jaxqn.minimize(jnp.sum, np.zeros(3), sparsity="auto")
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda order: jaxqn.find_sparsity(fun, np.zeros(N), order))(order)


def test_no_probe_leaves_the_bounds():
    """Outside them this is NaN, which would count as dense."""

    def fun(x):
        return jnp.sum(jnp.diff(jnp.sqrt(1 - x)) ** 2)

    assert not jaxqn.find_sparsity(fun, np.ones(300))
    assert jaxqn.find_sparsity(fun, np.ones(300), bounds=(None, 1))


def test_a_batch_has_no_room_for_dense_factors():
    def solve(centre):
        return jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)) + x.sum() ** 2, jnp.zeros(1000)).x

    def squares(members):
        return "1000x1000x" in jax.jit(jax.vmap(solve)).lower(np.zeros(members)).as_text()

    assert squares(2) and not squares(100)
