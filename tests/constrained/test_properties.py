"""Seeded problems, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from jaxqn import Constraint
from tests.support import bowl, random_problem


@pytest.mark.parametrize(("method", "dtype"), [("sqp", np.float32), ("sqp", np.float64), ("auglag", np.float64)])
@pytest.mark.long
def test_convex_problems_agree_with_slsqp_in_any_units(method, dtype):
    count, size, rng = 24, 7, np.random.default_rng(0)
    a, b = map(np.stack, zip(*(random_problem(seed, size, 30) for seed in range(count)), strict=True))
    planes, x0 = rng.standard_normal((count, 4, size)), rng.standard_normal((count, size))
    lower, upper = np.array([0.1, -0.2, -np.inf, -0.1, -np.inf]), np.array([0.1, np.inf, 0.1, 0.1, 0.5])
    spread = 12 if method == "sqp" else 2
    units, weights = 2.0 ** rng.integers(-spread, spread + 1, (count, size)), 2.0 ** rng.integers(-12, 13, (count, 6))

    def con(x, planes):
        return jnp.append(planes @ x, x @ x)

    @jax.jit
    @jax.vmap
    def solve(a, b, planes, x0, units, weights):
        limits = (side.astype(dtype) * weights[1:] for side in (lower, upper))
        constraint = Constraint(lambda x: weights[1:] * con(x / units, planes), *limits)
        return jaxqn.minimize(
            lambda x: weights[0] * bowl(x / units, a, 5 * b), x0 * units, bounds=(-0.4 * units, None),
            constraints=constraint, method=method,
        )  # fmt: skip

    results = jax.device_get(solve(*(part.astype(dtype) for part in (a, b, planes, x0, units, weights))))
    assert results.success.all(), results
    for k in range(count):
        peer = scipy.optimize.minimize(
            lambda x, k=k: 0.5 * x @ a[k] @ x - 5 * b[k] @ x + 0.25 * np.sum(x**4), np.zeros(size), method="SLSQP",
            jac=lambda x, k=k: a[k] @ x - 5 * b[k] + x**3, bounds=[(-0.4, None)] * size, tol=1e-14,
            constraints=[
                scipy.optimize.LinearConstraint(planes[k, :1], 0.1, 0.1),
                scipy.optimize.LinearConstraint(planes[k, 1:], lower[1:4], upper[1:4]),
                scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5),
            ],
        )  # fmt: skip
        x, multipliers = results.x[k] / units[k], results.multipliers[k] * weights[k, 1:] / weights[k, 0]
        np.testing.assert_allclose(x, peer.x, atol=2e-5)
        rest = a[k] @ x - 5 * b[k] + x**3 - multipliers @ np.vstack([planes[k], 2 * x])
        assert np.all(np.where(x > -0.3999, abs(rest), -rest) < 1e-3)


@pytest.mark.long
def test_a_large_monotone_fit_and_its_derivative_agree_with_pooled_neighbours():
    rng = np.random.default_rng(0)
    data, change = 1e6 * (np.linspace(0, 10, 800) + rng.standard_normal(800)), rng.standard_normal(800)

    def fit(data):
        result = jaxqn.minimize(
            lambda x: jnp.sum((x - data) ** 2), 0 * change, constraints=Constraint(jnp.diff, lower=0)
        )
        return result.x, result

    x, pull, result = jax.vjp(fit, data, has_aux=True)
    pooled = scipy.optimize.isotonic_regression(data)
    assert result.success and "auglag" in repr(result.state) and result.violation < 1e-7
    np.testing.assert_allclose(x, pooled.x, atol=200)
    means = np.add.reduceat(change, pooled.blocks[:-1]) / pooled.weights
    np.testing.assert_allclose(pull(change)[0], np.repeat(means, np.diff(pooled.blocks)), atol=1e-6)


@pytest.mark.long
def test_degenerate_programs_from_a_far_start_in_float32():
    """Old weights and sizes must not hide a fall, once x has come a long way."""
    rng, count, size = np.random.default_rng(0), 60, 8
    a, b = rng.standard_normal((count, size, size)), 3 * rng.standard_normal((count, size))
    rows, inside = np.round(rng.standard_normal((count, 12, size))), np.round(rng.uniform(0, 1, (count, size, 1)))
    lower, upper = ((rows @ inside)[..., 0] + sign * rng.choice([0, 0.5, np.inf], (count, 12)) for sign in (-1, 1))
    inputs = a, b, rows, lower, upper, 1e5 * rng.standard_normal((count, size))

    @jax.vmap
    def solve(a, b, rows, lower, upper, x0):
        constraint = Constraint(lambda x: rows @ x, lower, upper)
        return jaxqn.minimize(lambda x: 0.5 * jnp.sum((a @ x) ** 2) + b @ x, x0, constraints=constraint)

    results = jax.device_get(solve(*(part.astype(np.float32) for part in inputs)))
    assert results.success.all() and results.violation.max() < 1e-4
    for k, (x, multipliers) in enumerate(zip(results.x, results.multipliers.astype(float), strict=True)):
        pull = multipliers @ rows[k] - b[k]
        limits = np.where(multipliers > 0, lower[k], np.where(multipliers < 0, upper[k], 0))
        dual = multipliers @ limits - 0.5 * np.sum(np.linalg.solve(a[k].T, pull) ** 2)
        assert 0.5 * np.sum((a[k] @ x) ** 2) + b[k] @ x - dual < 1e-3 * max(1, abs(dual))


@pytest.mark.long
def test_a_fit_in_raw_units_is_solved_in_float32():
    """A quadratic in calendar years through a given point: H along the constraint has a condition of 1e12."""
    years = np.arange(1960.0, 2020)
    design = np.stack([years**0, years, years**2], 1)
    data = 315 + 0.8 * (years - 1960) + 0.012 * (years - 1960) ** 2 + np.sin(years)
    inside = np.stack([years - 1990, (years - 1990) ** 2], 1)
    least = np.linalg.lstsq(inside, data - 351, rcond=None)[1][0]
    design, data = design.astype(np.float32), data.astype(np.float32)
    result = jaxqn.minimize(
        lambda p: jnp.sum((design @ p - data) ** 2), np.zeros(3, np.float32),
        constraints=Constraint(lambda p: design[30] @ p, 351, 351),
    )  # fmt: skip
    assert result.success and result.fun == pytest.approx(least, rel=0.02)


@pytest.mark.long
def test_a_feature_in_tiny_units_hides_no_fall():
    count, rng = 48, np.random.default_rng(0)
    a, b = rng.standard_normal((count, 8, 4)), rng.standard_normal((count, 8))
    # On the constraint x₄ = x₁ - 1, so it is a linear fit with one more row.
    least = [np.linalg.lstsq(np.vstack([a, [0, 1, 0, 0]]), [*b, 1])[1][0] + 1 for a, b in zip(a, b, strict=True)]
    a[:, :, 0] *= 10 ** -rng.uniform(20, 29, (count, 1))

    @jax.jit
    @jax.vmap
    def solve(a, b):
        link = Constraint(lambda x: x[4] - x[1], -1, -1)
        return jaxqn.minimize(lambda x: jnp.sum((a @ x[:4] - b) ** 2) + x[4] ** 2 + 1, jnp.ones(5), constraints=link)

    result = solve(a, b)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, least, rtol=1e-2)
