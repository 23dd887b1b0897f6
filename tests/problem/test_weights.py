"""Weighted and padded fits, against the same fit without the padding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxqn

T = np.linspace(0.1, 4, 20)
SEEN = 5 * np.exp(-T) + 0.1 * np.random.default_rng(0).standard_normal(20)
SIGMA = np.linspace(0.5, 2, 20)


def padded(values, fill, dtype):
    return dtype(np.pad(values, (0, 80), constant_values=fill))


@pytest.mark.sweep
@pytest.mark.long
def test_a_ragged_batch_has_the_errors_of_each_fit_alone(dtype):
    @jax.vmap
    def solve(t, seen, weights):
        return jaxqn.least_squares(
            lambda p: p[0] * jnp.exp(-p[1] * t) - seen, dtype([1, 2]), weights=weights, covariance=True
        )

    sizes = np.array([20, 9, 2])
    used = np.arange(100) < sizes[:, None]
    t, seen = (np.where(used, padded(part, 0, dtype), dtype(np.nan)) for part in (T, SEEN))
    fits = solve(t, seen, used * padded(SIGMA**-2, 0, dtype))
    for member, size in enumerate(sizes[:2]):
        x, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), T[:size], SEEN[:size], [5, 1], SIGMA[:size])
        assert_allclose(fits.x[member], x, rtol=1e-4)
        assert_allclose(fits.covariance.todense()[member], covariance, rtol=1e-3)
    assert fits.success.all() and "1 of 3: The errors are not valid: no more residuals" in fits.covariance.message


@pytest.mark.parametrize("options", [{}, {"method": "lbfgs", "loss": "cauchy"}, {"jac": "differences"}])
@pytest.mark.long
def test_padding_reaches_no_derivative(options):
    def fit(shared, t, seen, sigma, weights):
        def residuals(p):
            return (p[0] * jnp.exp(-p[1] * shared * t) * t ** (shared - 1) - seen) / sigma

        found = jaxqn.least_squares(residuals, [4, 1], weights=weights, covariance=not options, gtol=1e-9, **options)
        return found.x.sum() + found.fun + (0 if options else found.covariance.stderr.sum())

    slopes = jax.jit(jax.grad(fit, (0, 2, 4)))
    data = 1.1, T, SEEN, SIGMA, SIGMA
    for fill in (np.nan, 0):
        ours = slopes(1.1, *(padded(part, fill, np.float64) for part in data[1:4]), padded(SIGMA, 0, np.float64))
        assert not ours[1][20:].any() and not ours[2][20:].any()
        change = 1e-4 * np.random.default_rng(0).standard_normal((2, 20))
        high, low = (
            fit(1.1 + way * 1e-4, T, SEEN + way * change[0], SIGMA, SIGMA + way * change[1]) for way in (1, -1)
        )
        assert_allclose(
            1e-4 * ours[0] + ours[1][:20] @ change[0] + ours[2][:20] @ change[1], (high - low) / 2, rtol=1e-3
        )


@pytest.mark.long
def test_a_prefix_complex_residuals_and_a_given_jacobian():
    fit = jaxqn.least_squares(
        lambda x: {"a": x - jnp.array([1.0, 9]), "b": jax.lax.complex(x - 4, x - 6), "c": x},
        0.0,
        weights={"a": [True, False], "b": 2},
        gtol=1e-9,
    )
    assert_allclose(fit.x, (1 + 2 * 4 + 2 * 6) / 6)
    slope, weights = np.array([1, 1, np.nan]), np.array([1, 3, 0])
    fit = jaxqn.least_squares(lambda x: slope * x - T[:3], 0.0, jac=lambda x: slope, weights=weights, gtol=1e-9)
    assert_allclose(fit.x, np.average(T[:3], weights=weights))


@pytest.mark.long
def test_padding_inside_loops_and_custom_rules():
    def fit(t, seen, **options):
        def residuals(p):
            return (
                jnp.polyval(p, t) + jax.lax.map(lambda t: jnp.log(p[0] ** 2 + t), t) + jax.nn.softplus(p[1] * t) - seen
            )

        return jaxqn.least_squares(residuals, [1, 1], **options)

    found = fit(padded(T, np.nan, np.float64), padded(SEEN, 0, np.float64), weights=np.arange(100) < 20)
    assert found.success
    assert_allclose(found.x, fit(T, SEEN, gtol=1e-10).x, rtol=1e-7)


def test_a_nan_that_counts_is_not_hidden():
    @jax.jit
    def status(weights):
        return jaxqn.least_squares(
            lambda x: jnp.sqrt(x * np.arange(2.0)) - 1, 2.0, weights=weights, method="lbfgs", gtol=1e-6
        ).status

    found = [status(np.array(weights, float)) for weights in ([0, 1], [1, 1], [0, -1])]
    assert found == [jaxqn.Status.CONVERGED, jaxqn.Status.NON_FINITE, jaxqn.Status.NON_FINITE]


@pytest.mark.parametrize(
    ("message", "weights"),
    [
        ("negative", -1),
        ("non-finite", [1, np.nan, 1]),
        ("shape", np.ones(2)),
        ("real", 1j),
        ("of the residuals", {"a": 1}),
    ],
)
def test_bad_weights(message, weights):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.least_squares(lambda x: x, np.ones(3), weights=weights)
