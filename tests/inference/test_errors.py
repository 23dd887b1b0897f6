"""Propagated and robust errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.api import WLS

import jaxqn

RNG = np.random.default_rng(0)
DESIGN = np.c_[np.ones(25), RNG.uniform(0, 1e4, 25), RNG.normal(0, 1e-3, 25)]
SEEN = DESIGN @ [1, 1e-3, 500] + 1e-4 * DESIGN[:, 1] * RNG.standard_normal(25)
WEIGHTS = RNG.uniform(0.5, 2, 25) * (np.arange(25) < 22)


def robust(design=DESIGN, seen=SEEN, dtype=np.float64, **options):
    given, weights = (design.astype(dtype), seen.astype(dtype)), WEIGHTS.astype(dtype)
    return jaxqn.least_squares(
        lambda x, design, seen: design @ x - seen,
        np.zeros(3, dtype),
        given,
        weights=weights,
        covariance="robust",
        **options,
    )


def hc3(design, seen=SEEN):
    return WLS(seen[:22], design[:22], WEIGHTS[:22]).fit(cov_type="HC3").cov_params()


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_robust_errors_are_hc3(dtype):
    covariance, right = robust(seen=np.where(WEIGHTS > 0, SEEN, np.nan), dtype=dtype).covariance, hc3(DESIGN)
    assert_allclose(covariance.todense(), right, rtol=1e-8 if dtype == np.float64 else 1e-3)
    assert_allclose(covariance.logdet, np.linalg.slogdet(right)[1], atol=1e-3)


def test_a_residual_with_a_parameter_of_its_own():
    covariance = robust(np.c_[DESIGN[:, :2], np.arange(25) == 3]).covariance
    assert not covariance.valid and "parameter of its own" in covariance.message


def test_a_robust_loss_is_refused():
    with pytest.raises(ValueError, match="does not go with loss='huber'"):
        robust(loss="huber")


@pytest.mark.long
def test_robust_errors_on_a_bound_and_their_derivative():
    def error(seen):
        return robust(seen=seen, bounds=(None, np.array([np.inf, np.inf, 0]))).covariance.stderr[1]

    value, slope = jax.jvp(error, (SEEN,), (DESIGN[:, 2],))
    right = [np.sqrt(hc3(DESIGN[:, :2], SEEN + step * DESIGN[:, 2])[1, 1]) for step in (0, 0.01, -0.01)]
    assert_allclose([value, slope], [right[0], (right[1] - right[2]) / 0.02], rtol=1e-6)


def test_propagation():
    fit, grid = robust(), np.linspace(0, 1, 40)[:, None] * DESIGN[0]
    x, right = np.asarray(fit.x), hc3(DESIGN)
    ratio = np.array([1 / x[1], -x[0] / x[1] ** 2, 0])
    assert_allclose(fit.covariance.propagate(lambda x: x[0] / x[1]), np.sqrt(ratio @ right @ ratio))
    errors = fit.covariance.propagate(lambda x: {"band": grid @ x, "fixed": 1.0})
    assert_allclose(errors["band"], np.sqrt(np.diag(grid @ right @ grid.T)))
    assert errors["fixed"] == 0

    def looped(x):
        return jax.lax.while_loop(lambda v: v[0] < 3, lambda v: (v[0] + 1, 2 * v[1]), (0, x))[1]

    assert_allclose(fit.covariance.propagate(looped), 8 * np.sqrt(np.diag(right)))
    with pytest.raises(TypeError, match="must return real"):
        fit.covariance.propagate(lambda x: x > 0)


@pytest.mark.long
def test_propagation_in_a_batch_with_what_has_no_error():
    def fit(weight):
        x0, options = {"a": np.ones(2), "b": 1.0, "c": 0.0}, {"bounds": {"b": (0, None)}, "frozen": {"c": True}}
        return jaxqn.minimize(lambda p: weight * p["a"] @ p["a"] + p["b"], x0, covariance=True, **options)

    errors = jax.vmap(fit)(jnp.array([1.0, 4, 0])).covariance.propagate(
        lambda p: p["a"].sum() + p["b"] ** 0.5 + p["c"] ** 0.5
    )
    assert_allclose(errors, [1, 0.5, np.nan])


@pytest.mark.long
def test_propagation_by_a_sparse_factor(n=2100):
    fit = jaxqn.minimize(lambda x: 0.5 * jnp.sum(jnp.diff(x, prepend=0.0) ** 2), np.ones(n), covariance=True)
    assert_allclose(fit.covariance.propagate(lambda x: x[100::1000] - x[0]), np.sqrt([100, 1100]), rtol=1e-6)
