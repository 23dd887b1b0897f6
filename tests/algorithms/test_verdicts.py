"""`success` tells the truth: in raw units, in float32, with idle bounds and with noise."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Status
from tests.support import START, rosenbrock


def growth(b, t):
    return b[0] / (1 + jnp.exp(-b[1] * (t - b[2])))


def decay(b, t):
    return b[0] * jnp.exp(-t / b[1]) + b[2]


def saturation(b, s):
    return b[0] * s / (b[1] + s)


def resonance(b, hertz):
    return b[0] / (1 + ((hertz - b[1]) / b[2]) ** 2) + b[3]


FITS = {
    "growth": (growth, np.arange(1900, 2021, 5), [4e8, 0.03, 1980], [5e8, 0.03, 1980]),
    "decay": (decay, np.linspace(0, 2e-8, 200), [1e4, 3e-9, 100], [8e3, 4e-9, 80]),
    "saturation": (saturation, np.linspace(1e-6, 1e-4, 30), [200, 2e-5], [100, 1e-5]),
    "resonance": (resonance, np.linspace(4.9e6, 5.1e6, 101), [2e-3, 5e6, 2e4, 1e-4], [1.5e-3, 5.005e6, 2.5e4, 2e-4]),
}
BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def misfit(b, model, t, seen):
    return jnp.sum((model(b, t) - seen) ** 2)


@BOTH
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("name", FITS)
@pytest.mark.sweep
def test_fits_in_raw_units(name, bounds, dtype):
    model, t, truth, start = (part if callable(part) else np.asarray(part, dtype) for part in FITS[name])
    rng = np.random.default_rng(0)
    for spread in [0] + [1] * 20:
        x0 = start + spread * rng.uniform(-1.5, 0.5, len(start)).astype(dtype) * (start - truth)
        result = jaxqn.minimize(misfit, x0, (model, t, model(truth, t)), bounds=bounds)
        assert result.success, x0
        assert_allclose(result.x, truth, rtol=2e-3 if dtype == np.float32 else 1e-9, err_msg=str(x0))


@pytest.mark.long
def test_idle_bounds_cost_little():
    ratios = []
    for model, t, truth, start in FITS.values():
        args = model, np.asarray(t, float), model(np.array(truth), t)
        free, boxed = (jaxqn.minimize(misfit, np.array(start), args, bounds=b).nfev for b in (None, (0, None)))
        ratios.append(boxed / free)
    assert np.exp(np.log(ratios).mean()) < 1.3


def test_units_are_learned_from_a_zero_start(method):
    result = jaxqn.minimize(
        lambda x: (1e4 * x[0] - 1) ** 2 + (x[1] / 1e4 - 1) ** 2, np.zeros(2, np.float32), method=method
    )
    assert result.success
    assert_allclose(result.x, [1e-4, 1e4], rtol=1e-5)


def normal(p, draws):
    return jnp.sum(0.5 * ((draws - p[0]) * jnp.exp(-p[1])) ** 2 + p[1])


def test_a_likelihood_from_a_zero_start(method):
    for seed in range(10):
        draws = np.random.default_rng(seed).normal(5e6, 1e6, 50).astype(np.float32)
        result = jaxqn.minimize(normal, np.zeros(2, np.float32), (draws,), method=method)
        assert result.success, seed
        assert_allclose([result.x[0], np.exp(result.x[1])], [draws.mean(), draws.std()], rtol=1e-3)


@BOTH
def test_a_likelihood_with_no_minimum_fails(method, dtype):
    values = np.r_[3, 0.1, -700.3, np.random.default_rng(0).uniform(-1e4, 1e4, 40 if dtype == np.float32 else 5)]
    for value in values:
        result = jaxqn.minimize(normal, np.zeros(2, dtype), (np.full(50, value, dtype),), method=method)
        assert not result.success, value


@pytest.mark.long
def test_a_valley_that_rounding_hides(method):
    """On the unit circle the gradient across the valley is all rounding, and larger than the one along it."""
    result = jaxqn.minimize(lambda x: x[0] + 1e6 * (x @ x - 1) ** 2, np.float32([1.1, 0.1]), method=method)
    assert result.success and result.fun < -0.99


@pytest.mark.long
@pytest.mark.mixes_dtypes
@pytest.mark.parametrize("name", ["PALMER1C", "MGH10LS", "HEART8LS"])
def test_rounding_does_not_ruin_h(name):
    from benchmarks import cutest

    (problem,) = (problem for problem in cutest.load("small") if problem.name == name)
    lowest = jaxqn.minimize(problem.objective, problem.y0, (problem.args,)).fun
    assert_allclose(lowest, {"PALMER1C": 0.0975980, "MGH10LS": 87.945855, "HEART8LS": 0}[name], 1e-5, 1e-12)
    with jax.enable_x64(False):
        result = jaxqn.minimize(problem.objective, np.float32(problem.y0), (problem.args,))
    assert result.success
    assert problem.objective(np.float64(result.x), problem.args) - lowest < 1e-2 * max(1, lowest)


TIMES = np.linspace(0.5, 8, 12)


def integrated(p):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, p: p[0] * u * (1 - u / p[1])), diffrax.Tsit5(), 0, 8, None, 0.2, p,
        saveat=diffrax.SaveAt(ts=TIMES), stepsize_controller=diffrax.PIDController(1e-3, 1e-6), throw=False,
    )  # fmt: skip
    return solution.ys


def exact(p):
    return p[1] / (1 + (p[1] / 0.2 - 1) * np.exp(-p[0] * TIMES))


@pytest.mark.long
def test_a_fit_through_an_adaptive_solver_succeeds_promptly():
    solve = jax.jit(lambda x0, seen: jaxqn.minimize(lambda p: jnp.sum((integrated(p) - seen) ** 2), x0))
    for seed in range(24):
        seen = exact([1.1, 4]) + 0.1 * np.random.default_rng(seed).standard_normal(12)
        result = solve(np.array([0.7, 3]), seen)
        assert result.success and result.nfev <= 37, seed
        assert_allclose(result.x, scipy.optimize.least_squares(lambda p, y=seen: exact(p) - y, [1, 4]).x, rtol=5e-3)
        again = solve(result.x, seen)
        assert again.success and again.nfev <= 100, seed


def jittery(x, level):
    """Noise in f and in its gradient that is a fixed function of x."""
    jitter = jax.lax.stop_gradient(jnp.sin(1e13 * (x + x[::-1] ** 2)))
    return 1 + rosenbrock(x) + level * jitter @ x


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.sweep
def test_noise_is_measured_or_stated(method, stated):
    for level in (1e-10, 1e-8, 1e-6, 1e-5):
        result = jaxqn.minimize(jittery, START, (level,), method=method, noise=2 * level if stated else None)
        assert result.success and result.nfev < 100, level
        assert rosenbrock(result.x) < 10 * level


@pytest.mark.long
def test_stated_noise_ends_a_solve_sooner():
    weights = np.geomspace(1, 1e3, 300)
    full, rough = (jaxqn.minimize(lambda x: 1 + weights @ (x - 1) ** 4, 0 * weights, noise=n) for n in (0.0, 1e-4))
    assert rough.success and rough.fun < 1 + 1e-3 and 5 * rough.nfev < 3 * full.nfev


@pytest.mark.long
def test_a_finished_fit_stops():
    rng = np.random.default_rng(0)
    inputs = np.linspace(-1, 1, 100)[:, None]
    outputs = np.sin(3 * inputs) + 0.1 * rng.standard_normal(inputs.shape)
    layers = [(rng.standard_normal(s) / np.sqrt(s[0]), np.zeros(s[1])) for s in [(1, 16), (16, 16), (16, 1)]]

    def loss(layers):
        h = inputs
        for w, b in layers[:-1]:
            h = jnp.tanh(h @ w + b)
        decay = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(layers))
        return jnp.mean((h @ layers[-1][0] + layers[-1][1] - outputs) ** 2) + 1e-4 * decay

    result = jaxqn.minimize(loss, layers, trace=True)
    lowest = jaxqn.minimize(loss, result.x, state=result.state, gtol=0, maxiter=5000).fun
    settled = result.trace.nfev[np.argmax(result.trace.fun < (1 + 1e-6) * result.fun)]
    # Thousands more steps may leave a flat saddle, so this is the gap that makes a success false.
    assert result.success and result.fun < (1 + 1e-4) * lowest and result.nfev < settled + 1000


def test_a_nan_gradient_beside_x_is_named(method):
    def fun(x):
        rate = jnp.where(x > 30, x, jnp.log1p(jnp.exp(x)))
        return rate - 200 * jnp.log(rate)

    result = jaxqn.minimize(fun, np.float32(0), method=method)
    assert result.status == Status.NON_FINITE and 88 < result.x < 89


def test_separable_data_ends_where_the_loss_underflows():
    points, signs = np.array([-3.0, -2, -1, 1, 2, 3]), np.repeat([-1.0, 1], 3)

    def loss(p, penalty):
        return jnp.sum(jax.nn.softplus(-signs * (p[0] * points + p[1]))) + penalty * p @ p

    bare, penalized = (jaxqn.minimize(loss, np.zeros(2), (penalty,)) for penalty in (0.0, 1e-2))
    assert bare.success and bare.fun < 1e-30 and bare.x[0] > 50
    assert penalized.success and penalized.x[0] < 5


def test_a_stall_is_a_failure_that_says_what_to_try(method):
    """The gradient is small and steady, and f does not follow it."""

    def jac(x):
        return jax.grad(rosenbrock)(x[:2]) @ jnp.eye(2, 3) + np.array([0, 0, 1e-4])

    result = jaxqn.minimize(lambda x: 1e-3 + rosenbrock(x[:2]), np.array([-1.0, 2, 1]), method=method, jac=jac)
    assert result.status == Status.STALLED and not result.success and "float64" in result.message


def in_units(x, units, scale, offset):
    z = x / units
    return scale * (offset + rosenbrock(z[:2]) + (z[2] - z[0] - 1) ** 2 + jnp.cosh(z[3] + 0.5) - 1)


@BOTH
@pytest.mark.parametrize("bounds", [None, (-1e18, None)])
@pytest.mark.sweep
@pytest.mark.long
def test_units_scale_and_offset_change_neither_answer_nor_verdict(dtype, bounds):
    rng = np.random.default_rng(0)
    for case in range(150):
        units, scale = 10 ** rng.uniform(-5, 5, 4), 10 ** rng.uniform(-8, 8)
        offset = rng.choice([0, 1, -1]) * 10 ** rng.uniform(-2, 3 if dtype == np.float32 else 9)
        x0 = units * rng.uniform(-2, 2, 4) * (rng.random(4) < 0.7)
        result = jaxqn.minimize(in_units, dtype(x0), (dtype(units), dtype(scale), dtype(offset)), bounds=bounds)
        assert result.success, case
        assert_allclose(
            np.float64(result.x) / units, [1, 1, 2, -0.5], atol=5e-3 if dtype == np.float32 else 1e-6, err_msg=str(case)
        )


@BOTH
@pytest.mark.parametrize("bounds", [None, (-1e18, None)])
@pytest.mark.long
def test_rare_paths_through_mixed_units_end_well(dtype, bounds):
    """One solve in thousands takes a hump for noise, has a step underflow, or starts far too short."""
    rng, count = np.random.default_rng(1), 50_000
    units, scale = 10 ** rng.uniform(-5, 5, (count, 4)), 10 ** rng.uniform(-8, 8, count)
    offset = rng.choice([0, 1, -1], count) * 10 ** rng.uniform(-2, 3 if dtype == np.float32 else 9, count)
    starts = units * rng.uniform(-2, 2, (count, 4)) * (rng.random((count, 4)) < 0.7)

    def solve(case):
        result = jaxqn.minimize(in_units, case[0], case[1:], bounds=bounds)
        return result.x, result.success, result.nfev

    x, success, nfev = map(np.asarray, jax.lax.map(solve, tuple(map(dtype, (starts, units, scale, offset)))))
    gaps = np.asarray(jax.vmap(lambda x, units: in_units(x, units, 1, 0))(np.float64(x), units))
    assert (gaps[success] < (1e-3 if dtype == np.float32 else 1e-9) * (abs(offset[success]) + 1)).all()
    assert (~success).sum() <= 3 and (nfev > 1000).sum() <= 3


def test_a_variable_just_above_underflow_is_moved(method):
    """The second gradient is the square of a first variable that barely leaves zero, so its step all but underflows."""
    units = np.float32([1049.7637, 3001.1157, 4.2106668e-04, 2.0184925e-05])
    for scale in np.geomspace(1e-8, 1e-6, 20, dtype=np.float32):
        result = jaxqn.minimize(in_units, np.float32([0, 0, 0.08, 0.6]) * units, (units, scale, 0.0), method=method)
        assert result.success
        assert_allclose(result.x / units, [1, 1, 2, -0.5], atol=5e-3)


@pytest.mark.long
def test_a_hump_that_passed_for_noise_is_forgotten():
    """Two variables are asleep, so a step across the valley's bend seems short, and the offset makes it seem slight."""
    units = np.array([8.97931793e-03, 1.94543514e-04, 6.24931063e03, 1.31278399e03])
    starts = [-1.9926906, 0, -1.69055961, -1.84418284] * (1 + 1e-6 * np.random.default_rng(0).standard_normal((50, 4)))
    for start in starts:
        result = jaxqn.minimize(in_units, start * units, (units, 1.14378478e-08, -199181.54))
        assert result.success
        assert_allclose(result.x / units, [1, 1, 2, -0.5], atol=1e-6)


@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "bfgsM"])
@pytest.mark.sweep
def test_x_scale_makes_the_path_that_of_unit_variables(name):
    units = {"a": 2.0**-30, "b": np.array([1, 2.0**25, 2.0**-9])}
    method = jaxqn.get_method(name, line_search=jaxqn.MoreThuente())

    def solve(units):
        flat = np.r_[units["a"], units["b"]]
        fun = jax.tree_util.Partial(lambda flat, p: in_units(jnp.r_[p["a"], p["b"]], flat, 1, 0), flat)
        return jaxqn.minimize(fun, {"a": 0.0, "b": np.zeros(3)}, method=method, x_scale=units, maxiter=12)

    scaled, plain = solve(units), solve({"a": 1.0, "b": np.ones(3)})
    assert scaled.nfev == plain.nfev
    assert_allclose(scaled.x["b"] / units["b"], plain.x["b"], rtol=1e-9)


@pytest.mark.long
def test_checks_work_under_vmap():
    def solve(unit):
        return jaxqn.minimize(lambda x: (x[0] * unit - 1) ** 2 + (x[1] / unit - 1) ** 2, jnp.zeros(2, np.float32))

    units = np.geomspace(1e-5, 1e5, 11, dtype=np.float32)
    result = jax.vmap(solve)(units)
    assert result.success.all()
    assert_allclose(result.x, np.c_[1 / units, units], rtol=1e-4)
