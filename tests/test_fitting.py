"""Least squares, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.algorithms.test_verdicts import FITS

T = np.linspace(0, 5, 40)
START = np.array([1.0, 1, 0])


def decay(p, t=T):
    return p[0] * jnp.exp(-t / p[1]) + p[2]


def residuals(p, seen):
    return decay(p) - seen


def observed(seed, outliers=False):
    seen = 2 * np.exp(-T / 0.7) + 0.3 + 0.03 * np.random.default_rng(seed).standard_normal(T.size)
    return seen + outliers * (np.arange(T.size) % 9 == 4)


def reference(seen, **options):
    def fun(p):
        return p[0] * np.exp(-T / p[1]) + p[2] - seen

    return scipy.optimize.least_squares(fun, [2, 0.7, 0.4], "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15, **options)


def linear(x, a, b):
    return a @ x - b


@pytest.mark.parametrize(("m", "n", "condition"), [(30, 5, 1e9), (60, 20, 1e9), (3, 6, 10)])
@pytest.mark.sweep
def test_linear_problems_of_any_shape_and_condition(m, n, condition):
    for seed in range(5):
        rng, rank = np.random.default_rng(seed), min(m, n)
        left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
        a = left * np.geomspace(1, 1 / condition ** (seed % 2), rank) @ right.T
        b = a @ rng.standard_normal(n) + 1e-9 * rng.standard_normal(m)
        fit = jaxqn.least_squares(linear, np.zeros(n), (a, b))
        assert fit.success and fit.nfev < 25, seed
        assert_allclose(fit.residuals, a @ np.linalg.lstsq(a, b)[0] - b, atol=1e-12)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy"])
@pytest.mark.sweep
@pytest.mark.long
def test_losses_and_their_errors_are_those_of_scipy(loss):
    seen, options = observed(0, outliers=True), {"loss": loss, "f_scale": 0.1}
    fit, theirs = jaxqn.least_squares(residuals, START, (seen,), covariance=True, **options), reference(seen, **options)
    assert fit.success and fit.nfev < 40
    assert_allclose([*fit.x, fit.fun], [*theirs.x, theirs.cost], rtol=1e-6)
    assert_allclose(fit.residuals, theirs.fun, atol=1e-6)
    expected = scipy.optimize.curve_fit(
        lambda t, *p: np.array(decay(p, t)), T, seen, theirs.x, method="trf", **options
    )[1]
    assert_allclose(fit.covariance.todense(), expected, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["growth", "decay", "resonance"])
@pytest.mark.sweep
def test_raw_units(name, dtype):
    model, t, truth, start = (part if callable(part) else np.asarray(part, dtype) for part in FITS[name])
    rng, seen = np.random.default_rng(0), model(truth, t)
    for _ in range(15):
        x0 = start + rng.uniform(-1.5, 0.5, len(start)).astype(dtype) * (start - truth)
        fit = jaxqn.least_squares(lambda b: model(b, t) - seen, x0)
        assert fit.success and fit.nfev < 40 and fit.x.dtype == dtype, x0
        assert_allclose(fit.x, truth, rtol=1e-3 if dtype == np.float32 else 1e-9)


@pytest.mark.long
def test_units_change_no_step():
    def solve(units, scale):
        return jaxqn.least_squares(lambda p: scale * residuals(p / units, observed(1)), START * units, maxiter=4)

    rng, plain = np.random.default_rng(0), solve(np.ones(3), 1.0)
    for _ in range(10):
        units = 10 ** rng.uniform(-30, 30, 3)
        assert_allclose(solve(units, float(10 ** rng.uniform(-30, 30))).x / units, plain.x, rtol=1e-9)


@pytest.mark.long
def test_large_residuals_converge_quickly():
    """Brown and Dennis's problem, on which Gauss–Newton alone takes hundreds of steps."""
    t = np.arange(1, 21) / 5
    fit = jaxqn.least_squares(
        lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2, [25, 5, -5, -1]
    )
    assert fit.success and fit.nfev < 90
    assert_allclose(2 * fit.fun, 85822.2016)


@pytest.mark.long
def test_a_plateau_and_a_nan_are_failures():
    def solve(rate):
        return jaxqn.least_squares(lambda k: jnp.exp(-jnp.sqrt(k) * (1 + T)) - 0.5, rate)

    assert solve(1e8).status == Status.STALLED and solve(-1.0).status == Status.NON_FINITE and solve(1.0).success


@pytest.mark.long
def test_pytrees_bounds_frozen_aux_and_resume():
    seen = observed(2)

    def parts(p):
        r = residuals([p["size"], p["rest"][0], p["rest"][1]], seen) + p["rest"][2] + p["held"]
        return {"early": r[:10], "late": r[10:].reshape(5, 6)}, {"twice": 2 * p["size"], "name": "decay"}

    x0 = {"size": 1.0, "rest": np.array([1, 0.5, 0]), "held": 0.0}
    frozen = {"held": True, "rest": np.array([False, False, True])}
    options = {"bounds": {"rest": ([0, 0.35, None], None)}, "frozen": frozen, "has_aux": True, "covariance": True}
    first = jaxqn.least_squares(parts, x0, maxiter=2, **options)
    assert not first.covariance.valid and np.isnan(first.covariance.stderr["size"])
    fit = jaxqn.least_squares(parts, first.x, state=first.state, **options)
    theirs = reference(seen, bounds=([-np.inf, 0, 0.35], np.inf))
    assert fit.success and fit.x["rest"][1] == 0.35 and fit.residuals["late"].shape == (5, 6)
    assert_allclose([fit.x["size"], fit.x["rest"][0]], theirs.x[:2], rtol=1e-6)
    assert fit.aux == fit.state.aux == {"twice": 2 * fit.x["size"], "name": "decay"}
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.jac[:, :2].T @ theirs.jac[:, :2])) * 2 * theirs.cost / (T.size - 2))
    stderr = fit.covariance.stderr
    assert_allclose([stderr["size"], *stderr["rest"], stderr["held"]], [*errors, 0, 0, 0], rtol=1e-5)


@pytest.mark.long
def test_derivatives_use_the_true_hessian_and_batches_are_as_if_alone():
    def rate(shift):
        fit = jaxqn.least_squares(residuals, START, (observed(3, outliers=True) + shift * T,), covariance=True)
        return jnp.stack([fit.x[1], fit.covariance.stderr[1]])

    low, high = jax.jit(jax.vmap(rate))(np.array([-1e-4, 1e-4]))
    assert_allclose(low[0], reference(observed(3, outliers=True) - 1e-4 * T).x[1], rtol=1e-6)
    assert_allclose(jax.jit(jax.jacrev(rate))(0.0), (high - low) / 2e-4, rtol=1e-3)


@pytest.mark.long
def test_every_source_of_the_jacobian():
    @jax.custom_vjp
    def reverse_only(p):
        return decay(p)

    reverse_only.defvjp(lambda p: (decay(p), p), lambda p, cotangent: jax.vjp(decay, p)[1](cotangent))

    def forward_only(p):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] + decay(p)), (0, 0 * T))[1]

    seen = observed(4)
    for model, jac in [(reverse_only, None), (forward_only, None), (decay, jax.jacfwd(decay))]:
        fit = jaxqn.least_squares(lambda p, model=model: model(p) - seen, START, jac=jac)
        assert fit.success and fit.nfev < 15
        assert_allclose(fit.x, reference(seen).x, rtol=1e-7)


@pytest.mark.long
def test_complex_residuals_and_variables():
    a, b = np.exp(1j * np.outer(T, [1, 2])), np.exp(1.2j * T)
    assert_allclose(jaxqn.least_squares(linear, np.zeros(2, complex), (a, b)).x, np.linalg.lstsq(a, b)[0], rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("sparsity", "numbers"), [(False, 40), (None, 120)])
def test_a_large_fit_keeps_no_dense_jacobian(sparsity, numbers):
    n = 100_000
    solve = jax.jit(
        lambda x: jaxqn.least_squares(lambda x: jnp.concatenate([x**3 - 8, jnp.diff(x)]), x, sparsity=sparsity)
    )
    compiled = solve.lower(np.ones(n)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < numbers * 8 * n
    assert_array_equal(np.round(compiled(np.ones(n)).x, 7), 2)


@pytest.mark.parametrize(
    ("message", "fun", "options"),
    [
        ("empty", lambda x: x[:0], {}),
        ("empty", lambda x: None, {}),
        ("array of numbers", lambda x: {"r": "text"}, {}),
        ("floating", lambda x: x > 0, {}),
        ("fewer residuals", lambda x: x[:2], {"covariance": True}),
        ("loss must be one of", lambda x: x, {"loss": "l2"}),
        ("f_scale must be positive", lambda x: x, {"f_scale": 0}),
        ("covariance must be one of", lambda x: x, {"covariance": "relative"}),
        ("Jacobian from jac has shape", lambda x: x, {"jac": lambda x: x}),
        ("maxfev=", lambda x: x, {"max_nfev": 3}),
    ],
)
def test_bad_input(message, fun, options):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.least_squares(fun, START, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sweep
def test_a_start_nine_orders_too_low(dtype):
    """On the way the rate overshoots, so the amplitude's column is for a while far larger than it ends."""
    years = np.arange(60, dtype=dtype)
    seen = 2e9 * np.exp(0.02 * years)
    fit = jaxqn.least_squares(lambda p: p[0] * jnp.exp(p[1] * years) - seen, np.array([1, 0], dtype))
    assert fit.success and fit.nfev < 300
    assert_allclose(fit.x, [2e9, 0.02], rtol=1e-4)


@pytest.mark.long
def test_a_curved_valley_that_rounding_closes_is_no_success():
    """A power law with an offset. In float32, x cannot stay on the floor of its valley."""
    t = np.linspace(7, 13, 150)
    seen = -2500 * (46 + t) ** (-1 / 0.93) + 2e-3 * np.cos(40 * t)

    def residuals(b, t, seen):
        return b[0] * (b[1] + t) ** (-1 / b[2]) - seen

    lowest = scipy.optimize.least_squares(residuals, [-2500, 46, 0.93], args=(t, seen), x_scale="jac").cost
    for start in ([-2000, 50, 0.8], [-1500, 45, 0.85], [-1000, 40, 1]):
        fit = jaxqn.least_squares(residuals, np.float32(start), tuple(np.float32([t, seen])))
        assert not fit.success or 0.5 * np.sum(residuals(np.float64(fit.x), t, seen) ** 2) < 1.01 * lowest
