"""jac="differences", against closed forms and autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxqn
from tests.support import spy

DOSES = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])


def hill(dose, top, half, power):
    return top / (1 + (dose / half) ** power)


SEEN = hill(DOSES, 100, 2.5, 0.8) + np.cos(np.arange(8))


@pytest.mark.sweep
@pytest.mark.long
def test_a_dose_of_zero(dtype):
    def fit(seen, **options):
        return jaxqn.least_squares(lambda b: hill(dtype(DOSES), *b) - seen, dtype([90, 1, 1]), **options)

    failed = fit(dtype(SEEN))
    assert failed.status == jaxqn.Status.NON_FINITE
    assert all(words in failed.message for words in ("f is finite", "derivative is not", 'jac="differences"'))
    found = fit(dtype(SEEN), jac="differences", covariance=True)
    x, covariance = curve_fit(hill, DOSES, SEEN, [90, 1, 1])
    assert found.success
    assert_allclose(found.x, x, rtol=1e-4)
    assert_allclose(found.covariance.todense(), covariance, rtol=1e-2, atol=1e-5)


@pytest.mark.parametrize("as_fit", [False, True])
@pytest.mark.long
@pytest.mark.sweep
def test_under_jit_vmap_and_grad(as_fit, dtype):
    def half(seen):
        def residuals(b):
            return hill(dtype(DOSES), *b) - seen

        if as_fit:
            return jaxqn.least_squares(residuals, dtype([90, 1, 1]), jac="differences").x[1]
        return jaxqn.minimize(lambda b: jnp.sum(residuals(b) ** 2), dtype([90, 1, 1]), jac="differences").x[1]

    def exact(seen):
        return curve_fit(hill, DOSES, seen, [90, 1, 1], xtol=1e-14, ftol=1e-14)[0][1]

    batch = np.stack([SEEN, SEEN[::-1].cumsum()[::-1] / 4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(half)))(dtype(batch))
    for seen, value, slope in zip(batch, values, slopes, strict=True):
        assert_allclose(value, exact(seen), rtol=1e-3)
        expected = [(exact(seen + step) - exact(seen - step)) / 0.02 for step in 0.01 * np.eye(8)]
        assert_allclose(slope, expected, atol=(2e-2 if dtype == np.float32 else 1e-3) * abs(slope).max())


@pytest.mark.sweep
def test_each_variable_finds_its_own_step(dtype):
    """Its size may be far above its scale, far below, or zero."""

    def fun(x, centre, width):
        return jnp.sum(jnp.exp(-((((x - centre) / width) - 0.5) ** 2)))

    @jax.jit
    def gradient(x, width):
        return jaxqn.minimize(fun, x, (x, width), jac="differences", maxiter=0, gtol=0).jac

    for rng in map(np.random.default_rng, range(30)):
        width = dtype(10 ** rng.uniform(-6, 6, 4))
        x = dtype(width * rng.choice([0, 1e-9, 1e-3, 1, 300], 4))
        assert_allclose(gradient(x, width) * width, np.exp(-0.25), rtol=30 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.long
def test_no_point_is_outside_the_bounds_and_l1_is_not_differenced():
    fun, seen = spy(lambda x: jnp.sum(x**1.5 + (x - np.array([-1, 2, 9, 3, 0.1])) ** 2))
    lower, upper = np.array([0, 0, 0, 1, 0]), np.array([4, 4, 1e-3, 1, 4])
    result = jaxqn.minimize(fun, np.ones(5), bounds=(lower, upper), l1=0.5, jac="differences", covariance=True)
    jax.effects_barrier()
    assert result.success and all(((x >= lower) & (x <= upper)).all() for x, _ in seen)
    assert_allclose(result.x, [0, 1, 1e-3, 1, 0], atol=1e-8)
    assert_allclose(result.covariance.stderr[1], 2.75**-0.5, rtol=1e-4)


@pytest.mark.long
def test_a_function_on_the_host_gives_errors_and_derivatives():
    def solve(t):
        result = jaxqn.minimize(
            lambda x: (jax.pure_callback(np.exp, x, x) - t) ** 2, 0.0, jac="differences", gtol=1e-9, covariance=True
        )
        return result.x, result.covariance.stderr

    assert_allclose(jax.jit(jax.grad(solve, has_aux=True))(4.0), [1 / 4, 32**-0.5], rtol=1e-4)


@pytest.mark.long
def test_a_complex_pytree_with_aux():
    def solve(t):
        def fun(p):
            return abs(p["z"] - jax.lax.complex(t, t**2)) ** 2 + (p["r"] - t) ** 2, {
                "cube": p["r"] ** 3,
                "n": jnp.int32(1),
            }

        result = jaxqn.minimize(fun, {"z": 1j, "r": 0.0}, has_aux=True, jac="differences", gtol=1e-8)
        return jnp.stack([result.x["z"].imag, result.aux["cube"]])

    assert_allclose(jax.jit(jax.jacrev(solve))(2.0), [4, 12], rtol=1e-5)
