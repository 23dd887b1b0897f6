"""Intervals and profiles against closed forms. Cases share their programs through `args`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxqn
from jaxqn.inference import quantiles
from tests.support import compilations

T = np.linspace(1000, 2000, 12)
DESIGN = np.c_[np.ones(12), T]
SEEN = 3 + 0.002 * T + 0.3 * np.random.default_rng(0).standard_normal(12)
Z = stats.norm.isf(0.5 * (1 - 0.6827))


def poisson(mean, count):
    return mean - count * jnp.log(jnp.maximum(mean, 1e-30))


def poisson_ends(count, z=Z):
    """Of μ − n·log μ, by Lambert's W."""
    return [-count * special.lambertw(-np.exp(-1 - z**2 / (2 * count)), branch).real for branch in (0, -1)]


def of_count(count, level=0.6827, least=0.0):
    count, options = jnp.asarray(count), {"bounds": (least, None)}
    fit = jaxqn.minimize(poisson, jnp.ones((), count.dtype), count, **options)
    return jaxqn.intervals(poisson, fit, count, level=level, **options)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_poisson_mean(dtype):
    for count, level in (3, 0.6827), (1, 0.9973), (0.2, 0.9), (400, 0.95):
        ends = of_count(dtype(count), level)
        right = poisson_ends(count, stats.norm.isf(0.5 * (1 - level)))
        assert ends.valid and ends.lower.dtype == dtype and ends.message == "All ends are valid."
        assert_allclose([ends.lower, ends.upper], right, atol=(2e-7 if dtype == np.float64 else 2e-3) * np.ptp(right))
    ends = of_count(dtype(0))
    assert ends.valid and ends.lower == 0 and "lower end lies on a bound" in " ".join(repr(ends).split())
    assert_allclose(ends.upper, Z**2 / 2, rtol=1e-4)
    ends = of_count(dtype(3), least=1.625)  # just inside the end
    assert ends.valid and ends.lower == 1.625 and "lower end lies on a bound" in ends.message


def test_a_new_function_compiles_nothing():
    of_count(3.0)
    fit = jaxqn.minimize(poisson, jnp.ones(()), jnp.asarray(5.0), bounds=(0.0, None))
    with compilations() as events:
        ends = jaxqn.intervals(lambda *given: poisson(*given), fit, jnp.asarray(5.0), bounds=(0.0, None))
    assert not events and ends.valid


@pytest.mark.long
def test_a_batch_with_a_failure_and_its_derivative():
    counts = jnp.array([3.0, 0.0, jnp.nan, 20.0, 3.0])

    def total(counts):
        ends = jax.vmap(of_count)(counts, jnp.array([0.6827] * 4 + [1.5]))
        return jnp.sum(jnp.where(ends.valid, ends.upper, 0)), ends

    slopes, ends = jax.jit(jax.grad(total, has_aux=True))(counts)
    assert ends.valid.tolist() == [True, True, False, True, False] and np.isnan(ends.lower[2::2]).all()
    assert "1 of 5: Nothing is valid: the fit has failed" in ends.message and "level does not lie" in repr(ends)
    right = [(poisson_ends(count + 1e-5)[1] - poisson_ends(count - 1e-5)[1]) / 2e-5 for count in (3, 20)]
    assert_allclose(slopes[::3], right, rtol=1e-5)
    assert slopes[2] == slopes[4] == 0


@pytest.mark.long
def test_a_second_derivative():
    def upper(count):
        return jaxqn.intervals(poisson, fit, count).upper

    fit = jaxqn.minimize(poisson, 1.0, 3.0)
    right = np.dot([1, -2, 1], [poisson_ends(3 + shift)[1] for shift in (-1e-3, 0, 1e-3)]) / 1e-6
    assert_allclose(jax.jacfwd(jax.jacfwd(upper))(3.0), right, rtol=1e-4)


def normal(p, seen):
    return 0.5 * jnp.sum((seen - p["mean"]) ** 2 / p["variance"] + jnp.log(p["variance"])) + p["idle"].sum()


@pytest.mark.long
def test_a_normal_variance_in_raw_units_and_what_is_frozen():
    seen, n, options = 1e-6 * SEEN, len(SEEN), {"frozen": {"idle": True}}
    fit = jaxqn.minimize(normal, {"mean": 1e-6, "variance": 1e-11, "idle": np.array([1.0, 2.0])}, seen, **options)
    ends = jaxqn.intervals(normal, fit, seen, **options)
    half = np.sqrt(seen.var() * np.expm1(Z**2 / n))
    assert_allclose([ends.lower["mean"], ends.upper["mean"]], seen.mean() + np.array([-half, half]), rtol=1e-7)
    ratios = np.array(poisson_ends(n / 2)) / (n / 2)
    assert_allclose([ends.upper["variance"], ends.lower["variance"]], seen.var() / ratios, rtol=1e-7)
    assert all(map(np.all, ends.valid.values())) and ends.lower["idle"].tolist() == ends.upper["idle"].tolist() == [
        1,
        2,
    ]
    assert "variance in [" in repr(ends)

    at = seen.mean() + half * np.array([[3, -1, 0], [0.5, -20, 1]])
    curve = jaxqn.profile(normal, fit, seen, of=lambda p: p["mean"], at=at, **options)
    assert curve.success.all() and curve.x["idle"].shape == (2, 3, 2)
    assert_allclose(curve.rise, 0.5 * n * np.log1p((at - seen.mean()) ** 2 / seen.var()), atol=1e-8)
    assert_allclose(curve.x["mean"], at, rtol=1e-9)
    assert_allclose(curve.x["variance"], seen.var() + (at - seen.mean()) ** 2, rtol=1e-5)


@pytest.mark.long
def test_a_complex_variable_beside_what_is_no_array():
    def fun(x):
        return abs(x["z"] - (1 + 2j)) ** 2 / 2

    ends = jaxqn.intervals(fun, jaxqn.minimize(fun, {"z": 0j, "name": "a"}))
    assert ends.valid == {"z": True, "name": None} and "z in [" in repr(ends)
    assert_allclose([ends.lower["z"], ends.upper["z"]], 1 + 2j + Z * np.array([-1 - 1j, 1 + 1j]), atol=1e-7)


def line(p, seen):
    return p[0] + p[1] * T - seen


def line_errors(seen, design=DESIGN):
    x, (squares,), *_ = np.linalg.lstsq(design, seen)
    return x, squares / (len(seen) - 2) * np.linalg.inv(design.T @ design)


@pytest.mark.long
def test_students_interval_of_a_linear_fit_with_padding():
    seen, options = np.where(T < 1400, SEEN, np.nan), {"weights": T < 1400}
    x, covariance = line_errors(SEEN[:5], DESIGN[:5])
    unscaled = np.linalg.inv(DESIGN[:5].T @ DESIGN[:5])
    for kind, law, scale in (True, stats.t(3), covariance), ("absolute", stats.norm, unscaled):
        fit = jaxqn.least_squares(line, np.zeros(2), seen, covariance=kind, **options)
        ends = jaxqn.intervals(line, fit, seen, level=0.95, **options)
        assert_allclose([ends.lower, ends.upper], x + np.outer(law.interval(0.95), np.sqrt(np.diag(scale))), rtol=1e-7)


@pytest.mark.long
def test_fiellers_interval_of_a_ratio():
    def ends_of(seen, level):
        fit = jaxqn.least_squares(line, np.zeros(2), seen, covariance=True)
        return jaxqn.intervals(line, fit, seen, of=lambda p: {"root": -p[0] / p[1], "one": 0 * p[0] + 1}, level=level)

    def fieller(seen, level):
        (a, b), covariance = line_errors(seen)
        terms = np.outer([a, b], [a, b]) - stats.t(10).isf(0.5 * (1 - level)) ** 2 * covariance
        return np.sort(np.roots([terms[1, 1], 2 * terms[0, 1], terms[0, 0]]))

    ends = ends_of(SEEN, 0.99)
    assert_allclose([ends.lower["root"], ends.upper["root"]], fieller(SEEN, 0.99), rtol=1e-6)
    assert ends.valid["root"] and not ends.valid["one"] and "one is not valid: the quantity does not" in ends.message
    # If the slope may be 0, the root may lie anywhere but between the two solutions.
    flat = SEEN - 0.0017 * T
    ends = ends_of(flat, 0.99)
    assert ends.valid["root"] and ends.lower["root"] == -np.inf and "root lies at infinity" in ends.message
    assert_allclose(ends.upper["root"], fieller(flat, 0.99)[0], rtol=1e-6)


@pytest.mark.long
def test_a_design_by_its_derivative():
    """The scatter of the data, and so the rise at the end, moves with them."""

    def width(seen):
        ends = jaxqn.intervals(line, jaxqn.least_squares(line, np.zeros(2), seen, covariance=True), seen)
        return ends.upper[1] - ends.lower[1]

    x, covariance = line_errors(SEEN)
    residuals, right = SEEN - DESIGN @ x, 2 * stats.t(10).isf(0.5 * (1 - 0.6827)) * np.sqrt(covariance[1, 1])
    assert_allclose(jax.grad(width)(SEEN), right * residuals / (residuals @ residuals), rtol=1e-4)


@pytest.mark.long
def test_shares_that_add_up_to_one():
    counts, options = np.array([12.0, 5, 3, 0]), {"bounds": (0, 1), "constraints": jaxqn.Constraint(jnp.sum, 1, 1)}

    def fun(p):
        return -jnp.sum(counts[:3] * jnp.log(p[:3]))

    def excess(p, count):
        return stats.binom.logpmf(count, 20, count / 20) - stats.binom.logpmf(count, 20, p) - Z**2 / 2

    ends = jaxqn.intervals(fun, jaxqn.minimize(fun, np.full(4, 0.25), **options), **options)
    lower = [optimize.brentq(excess, 1e-9, count / 20, (count,)) for count in counts[:3]]
    assert ends.valid.all()
    assert_allclose(ends.lower, [*lower, 0], atol=1e-6)
    assert_allclose(ends.upper, [optimize.brentq(excess, count / 20, 0.999, (count,)) for count in counts], atol=1e-6)


def wells(x, tilt, wall):
    """x[1] has no effect once it is large. Beyond the wall f is NaN."""
    return 0.1 * (x[0] ** 2 - 1) ** 2 + tilt * x[0] + 0.1 * jnp.tanh(x[1]) ** 2 + 0 * jnp.sqrt(wall - x[0])


def test_a_lower_minimum_voids_all():
    fit = jaxqn.minimize(wells, np.array([1.0, 0.1]), (0.05, 100.0))
    ends = jaxqn.intervals(wells, fit, (0.05, 100.0), level=0.3)
    assert not ends.valid.any() and np.isnan(ends.upper).all() and "lower minimum" in ends.message
    assert ends.lowest[0] < 0 and wells(ends.lowest, 0.05, 100.0) < fit.fun - 0.01


@pytest.mark.long
def test_a_lower_minimum_voids_what_is_frozen_too():
    def fun(x):
        return wells(x["free"], x["tilt"], 100.0)

    frozen = {"free": False, "tilt": True}
    fit = jaxqn.minimize(fun, {"free": np.array([1.0, 0.1]), "tilt": np.array(0.05)}, frozen=frozen)
    ends = jaxqn.intervals(fun, fit, level=0.3, frozen=frozen)
    assert not ends.valid["tilt"] and not ends.valid["free"].any()


def test_infinity_and_nan_are_told_apart():
    fit = jaxqn.minimize(wells, np.array([1.0, 0.1]), (0.0, 1.3))
    ends = jaxqn.intervals(wells, fit, (0.0, 1.3))
    assert ends.valid.tolist() == [False, True] and ends.lower[1] == -np.inf and ends.upper[1] == np.inf
    assert_allclose(ends.lower[0], -np.sqrt(1 + np.sqrt(5) * Z), rtol=1e-7)
    assert np.isnan(ends.upper[0]) and "The upper end of [0] is not valid: the solves" in ends.message


def test_a_fit_of_another_problem_is_refused():
    fit = jaxqn.minimize(wells, np.array([1.0, 0.1]), (0.0, 100.0))
    with pytest.raises(ValueError, match=r"fit\.fun is .* but the function is"):
        jaxqn.intervals(wells, fit, (0.05, 100.0))
    loose = jaxqn.minimize(wells, np.array([1.5, 0.1]), (0.0, 100.0), gtol=10)
    with pytest.raises(ValueError, match=r"fit\.x is not a minimum"):
        jaxqn.intervals(wells, loose, (0.0, 100.0))


def test_bad_input():
    fit = jaxqn.minimize(wells, np.array([1.0, 0.1]), (0.0, 100.0))
    for error, text, changes in [
        (ValueError, "level must lie between", {"level": 95}),
        (TypeError, "level must be a real scalar", {"level": "high"}),
        (TypeError, "no option weights=", {"weights": 1}),
        (TypeError, "of must return real", {"of": lambda x: x > 0}),
        (TypeError, "of must be a function", {"of": 0}),
        (TypeError, "needs the result", {"fit": fit.x}),
        (ValueError, "is a batch", {"fit": jax.tree.map(lambda leaf: leaf[None], fit)}),
        (ValueError, "The fit has failed", {"fit": jaxqn.minimize(wells, np.array([1.0, 0.1]), (0.0, 0.0))}),
    ]:
        with pytest.raises(error, match=text):
            jaxqn.intervals(**{"fun": wells, "fit": fit, "args": (0.0, 100.0), **changes})
    with pytest.raises(ValueError, match="returns one number"):
        jaxqn.profile(wells, fit, (0.0, 100.0), at=[0.0])


@pytest.mark.long
def test_what_has_no_profile_is_refused():
    for kind, text in (False, "needs the scale"), ("robust", "has no profile"):
        with pytest.raises(ValueError, match=text):
            jaxqn.intervals(line, jaxqn.least_squares(line, np.zeros(2), SEEN, covariance=kind), SEEN)
    with pytest.raises(ValueError, match="does not depend on the free variables"):
        jaxqn.intervals(poisson, jaxqn.minimize(poisson, 1.0, 3.0), 3.0, of=lambda mean: 1.0)


@pytest.mark.long
def test_a_quantity_of_many_variables():
    weights = np.geomspace(1, 100, 300)

    def fun(x):
        return 0.5 * weights @ (x - 1) ** 2, weights * (x - 1)

    fit = jaxqn.minimize(fun, np.zeros(300), jac=True)
    ends = jaxqn.intervals(fun, fit, of=lambda x: [x.sum(), (x[0] - 1) ** 2], jac=True)
    half = Z * np.sqrt(np.sum(1 / weights))
    assert_allclose([ends.lower, ends.upper], [[300 - half, 0], [300 + half, Z**2]], atol=1e-5)


def test_students_quantile(dtype):
    freedom, level = np.meshgrid([1, 2, 3, 10, 59, 1e3, 1e6], [0.1, 0.6827, 0.95, 0.999])
    ours = jax.vmap(quantiles.student)(level.ravel().astype(dtype), freedom.ravel().astype(dtype))
    assert_allclose(ours, stats.t.isf(0.5 * (1 - level), freedom).ravel(), rtol=1e-9 if dtype == np.float64 else 3e-4)
