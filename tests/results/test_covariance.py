"""Error bars, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import jaxqn
from tests.support import equations, quadratic, random_problem


def test_all_views_of_a_gaussian():
    a, b = random_problem(0, 4, 100)
    x0 = {"a": np.zeros(3), "b": 0.0, "name": "model"}
    result = jaxqn.minimize(lambda p: quadratic(jnp.append(p["a"], p["b"]), a, b), x0, covariance=True)
    covariance, exact = result.covariance, np.linalg.inv(a)
    errors = np.sqrt(np.diag(exact))
    assert covariance.valid and covariance.stderr["name"] is None
    assert_allclose(np.append(covariance.stderr["a"], covariance.stderr["b"]), errors)
    assert_allclose(covariance.todense(), exact)
    assert_allclose(covariance.correlation(), exact / np.outer(errors, errors))
    assert_allclose(covariance.logdet, np.linalg.slogdet(exact)[1])
    assert_allclose((covariance @ {"a": b[:3], "b": b[3], "name": None})["a"], (exact @ b)[:3])
    draws = covariance.sample(jax.random.key(0), (200, 100))
    assert draws["a"].shape == (200, 100, 3) and draws["name"] == "model"
    flat = np.c_[draws["a"].reshape(-1, 3), draws["b"].ravel()]
    assert_allclose((flat.mean(0) - exact @ b) / errors, 0, atol=0.03)
    assert_allclose((np.cov(flat.T) - exact) / np.outer(errors, errors), 0, atol=0.03)
    assert f"b = {result.x['b']:.2g}"[:7] in repr(result) and f"± {errors[3]:#.2g}" in repr(result)


@pytest.mark.long
def test_a_likelihood_in_raw_units_and_float32_under_vmap():
    def solve(draws):
        def fun(p):
            return jnp.sum(0.5 * ((draws - p[0]) / p[1]) ** 2 + jnp.log(p[1]))

        return jaxqn.minimize(fun, np.float32([4e6, 2e6]), bounds=([None, 1.0], None), covariance=True)

    draws = np.random.default_rng(0).normal(5e6, 1e6, (3, 50)).astype(np.float32)
    covariance = jax.vmap(solve)(draws).covariance
    assert_allclose(covariance.stderr, draws.std(1)[:, None] / np.sqrt([50, 100]), rtol=1e-3)
    assert covariance.sample(jax.random.key(0), 7).shape == (3, 7, 2) and covariance.todense().shape == (3, 2, 2)


@pytest.mark.long
def test_absolute_errors_of_a_line():
    t, sigma = np.arange(6.0), np.linspace(0.1, 0.6, 6)
    fit = jaxqn.least_squares(lambda p: (p[0] + p[1] * t - t**2) / sigma, [0, 0], covariance="absolute")
    design = np.c_[1 / sigma, t / sigma]
    assert_allclose(fit.covariance.todense(), np.linalg.inv(design.T @ design))


def degenerate(x, weights):
    cases = (x[0] * x[1] - 1) ** 2, (x[0] + 3 * x[1] - 1) ** 2, x[0] ** 4 + x[1] ** 2, (x[0] - 1) ** 2
    return weights @ jnp.stack([*cases, x[0] ** 2 + (x[1] ** 2 - 1) ** 2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sweep
@pytest.mark.long
def test_a_singular_or_indefinite_hessian_gives_nan(dtype):
    rng = np.random.default_rng(0)
    for case, weights in enumerate(np.eye(5, dtype=dtype)):
        for _ in range(10):
            x0 = rng.uniform(0.5, 3, 2) * [1, case != 4]
            gtol = 1e-5 if case == 4 else None  # which lets it end on a saddle
            covariance = jaxqn.minimize(degenerate, dtype(x0), (weights,), gtol=gtol, covariance=True).covariance
            assert not covariance.valid, (case, x0)
        assert np.isnan(covariance.stderr).all() and np.isnan(covariance.logdet)


@pytest.mark.long
def test_a_singular_jacobian_gives_nan():
    t = np.linspace(0, 1, 20)
    fit = jaxqn.least_squares(lambda p: p[0] * jnp.exp(p[1] - t) - np.cos(t), [1, 1], covariance=True)
    assert fit.success and not fit.covariance.valid and "singular" in repr(fit)


def test_too_many_variables_are_refused_at_once():
    with pytest.raises(ValueError, match="limit of 5,000"):
        jaxqn.minimize(lambda x: x @ x + x.sum() ** 2, np.ones(5001), covariance=True)


@pytest.mark.parametrize("as_fit", [False, True])
@pytest.mark.sweep
def test_errors_hold_in_float32_where_the_hessian_cannot_be_factored(as_fit):
    design = np.float32(np.vander(np.arange(1980, 2021), 3))
    seen = np.float32(np.cos(np.arange(41)))
    if as_fit:
        result = jaxqn.least_squares(lambda b: design @ b - seen, np.zeros(3, np.float32), covariance="absolute")
    else:
        result = jaxqn.minimize(
            lambda b: 0.5 * jnp.sum((design @ b - seen) ** 2), np.zeros(3, np.float32), covariance=True
        )
    exact = np.linalg.norm(np.linalg.pinv(np.float64(design), 1e-16), axis=1)
    assert_allclose(result.covariance.stderr, exact, rtol=0.02)


def negative_binomial(p, counts):
    mean, size = jnp.exp(p[0]), jnp.exp(-p[1])
    odds = counts * jnp.log(mean / (size + mean)) + size * jnp.log(size / (size + mean))
    return -jnp.sum(gammaln(counts + size) - gammaln(size) - gammaln(counts + 1) + odds)


@pytest.mark.sweep
@pytest.mark.long
def test_a_parameter_at_infinity_has_no_errors(dtype):
    """Binomial counts scatter less than any negative binomial does."""
    rng = np.random.default_rng(0)
    counts = dtype([rng.binomial(10, 0.4, (200, 100)), rng.negative_binomial(3, 0.4, (200, 100))]).reshape(400, 100)
    fits = jax.vmap(lambda y: jaxqn.minimize(negative_binomial, np.zeros(2, dtype), (y,), covariance=True))(counts)
    assert not fits.covariance.valid[:200].any() and fits.covariance.valid[200:].mean() > 0.98
    assert "of 400: The errors are not valid: f does not rise on both sides" in fits.covariance.message


@pytest.mark.long
def test_nor_has_a_fit_that_runs_off_along_a_curved_valley(dtype):
    """A saturating curve through data that bend upwards, and through data that do saturate."""
    t, rng = np.linspace(0.1, 1, 300, dtype=dtype), np.random.default_rng(0)
    noise = 0.05 * rng.standard_normal((30, 300))
    noise -= np.polynomial.polynomial.polyval(t, np.polynomial.polynomial.polyfit(t, noise.T, 2))

    @jax.jit
    @jax.vmap
    def valid(seen):
        fit = jaxqn.least_squares(
            lambda p: -p[0] * jnp.expm1(-jnp.exp(p[1]) * t) - seen, np.ones(2, dtype), covariance=True
        )
        return fit.covariance.valid

    assert not valid(dtype(t + 0.03 * t**2 + noise)).any() and valid(dtype(1 - np.exp(-2 * t) + noise)).all()


@pytest.mark.long
def test_errors_beside_the_edge_of_a_domain_and_of_an_exact_fit_are_valid(dtype):
    one_count = jaxqn.minimize(lambda rate: 3 * rate - 0.5 * jnp.log(rate), dtype(1), covariance=True)
    assert_allclose(one_count.covariance.stderr, 0.5**0.5 / 3, rtol=1e-3)
    t = np.linspace(0, 3, 20, dtype=dtype)
    exact = jaxqn.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - 3 * 0.5**t, dtype([1, 1]), covariance=True)
    assert exact.covariance.valid and exact.covariance.stderr.max() < 100 * np.finfo(dtype).eps


def test_errors_of_a_failed_solve_say_so():
    result = jaxqn.minimize(lambda x: jnp.cosh(x - 3), 0.0, gtol=0, maxiter=1, covariance=True)
    assert "the solve failed" in result.covariance.message and "solve failed" in repr(result)


def test_the_derivative_of_errors_asks_for_the_highest_precision(dtype):
    def error(seen):
        t = np.arange(5, dtype=dtype)
        fit = jaxqn.least_squares(lambda p: jnp.exp(p[0] * t) + p[1] - seen, np.ones(2, dtype), gtol=1, covariance=True)
        return fit.covariance.stderr.sum()

    traced = jax.make_jaxpr(jax.grad(error))(np.ones(5, dtype))
    precisions = {eqn.params["precision"] for eqn in equations(traced.jaxpr) if eqn.primitive.name == "dot_general"}
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.long
@pytest.mark.mixes_dtypes
def test_true_errors_stand_the_noise_of_float32_and_a_bound_close_by():
    rng = np.random.default_rng(0)
    design, hidden = rng.standard_normal((600, 60)), rng.standard_normal(600)
    design[:, 1] = design[:, 0] + 3e-4 * hidden
    design = np.float32(design)
    for room in (np.inf, 1e-3, 1e-4, 2e-5):
        seen = np.float32(3 * hidden + design[:, 2:] @ rng.standard_normal(58) + rng.standard_normal(600))
        best = np.linalg.lstsq(np.float64(design), np.float64(seen))[0]
        if room < np.inf:  # the noise of f would hide so little room
            seen = np.float32(seen - design[:, :2] @ best[:2])
        lower = np.where(np.arange(60) == 5, best - room, -np.inf)
        with jax.enable_x64(False):
            fit = jaxqn.least_squares(
                lambda x, y: design @ x - y, jnp.zeros(60), seen, bounds=(lower, None), covariance="absolute"
            )
        errors = np.linalg.norm(np.linalg.pinv(np.float64(design)), axis=1)
        assert fit.covariance.valid
        assert_allclose(fit.covariance.stderr, errors, rtol=0.02)


@pytest.mark.long
def test_zeros_that_depend_on_nothing_are_padding():
    t, real = np.linspace(0, 4, 100), np.arange(100) % 5 == 0
    design = np.c_[np.ones(100), t]
    seen = 1 + t + 0.1 * np.random.default_rng(0).standard_normal(100)
    fit = jaxqn.least_squares(lambda p: jnp.where(real, design @ p - seen, 0), np.zeros(2), covariance=True)
    assert_allclose(fit.covariance.todense(), np.polyfit(t[real], seen[real], 1, cov=True)[1][::-1, ::-1])
