"""A solve with l1 or bounds ends on the right active set, against LARS and SciPy's `nnls`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.linear_model import LassoLars

import jaxqn


def blurred(rng, n=150):
    design = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / 4) ** 2)
    design /= np.linalg.norm(design, axis=0)
    return design, design[:, rng.choice(n, 8, replace=False)] @ rng.uniform(0.5, 2, 8) + 0.01 * rng.standard_normal(n)


def correlated(m, n, correlation):
    def draw(rng):
        design = rng.standard_normal((m, n))
        for j in range(1, n):
            design[:, j] = correlation * design[:, j - 1] + (1 - correlation**2) ** 0.5 * design[:, j]
        return design, design[:, :: n // 8].sum(1) + 0.3 * rng.standard_normal(m)

    return draw


DESIGNS = {"blurred": blurred, "tall": correlated(150, 50, 0.999), "wide": correlated(70, 210, 0.9)}


def misfit(w, design, seen):
    return 0.5 * jnp.mean((design @ w - seen) ** 2)


def problems(name, dtype, count):
    for seed in range(count):
        design, seen = map(dtype, DESIGNS[name](np.random.default_rng(seed)))
        yield design, seen, dtype(1e-3 * abs(design.T @ seen).max() / len(seen))


def by_lars(design, seen, weight, positive):
    """The solution and its derivative in the weight. LARS gives the signs, but its last step is not exact."""
    design, seen, weight = map(np.float64, (design, seen, weight))
    model = LassoLars(1e6 * weight, fit_intercept=False, positive=positive, max_iter=10_000).fit(design, 1e6 * seen)
    signs = np.sign(model.coef_) * (abs(model.coef_) > 1e-7)
    inverse = np.zeros_like(design.T)
    inverse[signs != 0] = np.linalg.pinv(design[:, signs != 0])
    slopes = -len(seen) * inverse @ (inverse.T @ signs)
    return inverse @ seen + weight * slopes, slopes


def compare(x, exact):
    assert_array_equal(x == 0, exact == 0)
    assert_allclose(x, exact, atol=(1e-2 if x.dtype == np.float32 else 1e-9) * abs(exact).max())


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:::sklearn")
@pytest.mark.long
def test_lasso_nnls_and_the_derivative_in_the_weight(name, dtype):
    @jax.jit
    def solve(design, seen, weight, lower):
        def at(weight):
            result = jaxqn.minimize(misfit, jnp.zeros_like(design[0]), (design, seen), l1=weight, bounds=(lower, None))
            return result.x, result

        return jax.jacfwd(at, has_aux=True)(weight)

    for design, seen, weight in problems(name, dtype, 12 if name == "blurred" else 4):
        for positive in (True, False):
            slopes, result = solve(design, seen, weight, dtype(0 if positive else -np.inf))
            exact, exact_slopes = by_lars(design, seen, weight, positive)
            assert result.success and result.nfev < 1500
            compare(result.x, exact)
            compare(slopes, exact_slopes)
        if name != "wide":  # which has many exact fits
            compare(solve(design, seen, dtype(0), dtype(0))[1].x, nnls(design, seen, maxiter=10_000)[0])


@pytest.mark.long
def test_bounds_on_both_sides_in_a_batch(dtype):
    """Their minimum is known, because the data are made to meet its conditions."""
    rng, n = np.random.default_rng(0), 40
    designs = np.stack([correlated(60, n, 0.999)(rng)[0] for _ in range(6)])
    sides = rng.integers(-1, 2, (6, n))
    exact = np.where(sides == 0, rng.uniform(-0.9, 0.9, (6, n)), sides)
    pulls = 1e-2 * sides * rng.uniform(0.1, 1, (6, n))
    seen = np.stack([a @ x + np.linalg.pinv(a.T) @ pull for a, x, pull in zip(designs, exact, pulls, strict=True)])
    solve = jax.vmap(lambda *data: jaxqn.minimize(misfit, np.zeros(n, dtype), data, bounds=(-1, 1)).x)
    x = solve(dtype(designs), dtype(seen))
    assert_array_equal(abs(x) == 1, sides != 0)
    assert_allclose(x, exact, atol=3000 * np.finfo(dtype).eps)
