"""Points that look like a minimum from the steps that led there, and are none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxqn

BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def squares(b, model, t, seen):
    return jnp.sum((model(b, t) - seen) ** 2)


def parabola(b, t):
    return b[0] + b[1] * t + b[2] * t**2


@pytest.mark.parametrize("bounds", [None, (-1e18, None)])
def test_a_quadratic_in_calendar_years(bounds):
    u = np.arange(-20.0, 21)
    t, seen = 2000 + u, 370 + 1.9 * u + 0.012 * u**2 + 0.5 * np.cos(7 * u)
    result = jaxqn.minimize(squares, np.zeros(3, np.float32), (parabola, *np.float32([t, seen])), bounds=bounds)
    assert result.success
    assert_allclose(squares(np.float64(result.x), parabola, t, seen), np.polyfit(u, seen, 2, full=True)[1], rtol=5e-3)


@BOTH
@pytest.mark.sweep
def test_a_saddle_is_left(method, dtype):
    result = jaxqn.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, dtype([0, 1]), method=method)
    assert result.success
    assert_allclose(abs(result.x), [1, 0], atol=1e-5)


def two_decays(b, t):
    return b[0] * jnp.exp(-b[1] * t) + b[2] * jnp.exp(-b[3] * t)


@BOTH
@pytest.mark.parametrize("as_fit", [False, True])
@pytest.mark.sweep
def test_a_symmetric_start_is_left(as_fit, dtype):
    t = np.linspace(0, 5, 60, dtype=dtype)
    seen, x0 = two_decays(dtype([3, 0.5, 2, 4]), t), np.ones(4, dtype)
    if as_fit:
        result = jaxqn.least_squares(lambda b: two_decays(b, t) - seen, x0)
    else:
        result = jaxqn.minimize(squares, x0, (two_decays, t, seen))
    assert result.success
    assert_allclose(np.sort(result.x), [0.5, 2, 3, 4], rtol=1e-3)


def lifted_decay(b, t):
    return b[0] * jnp.exp(-b[1] * t) + b[2]


@BOTH
@pytest.mark.parametrize("as_fit", [False, True])
@pytest.mark.sweep
def test_a_plateau_is_left_or_reported(as_fit, dtype):
    t = np.arange(30, 70, dtype=dtype)
    seen, x0 = 5 * np.exp(dtype(0.08) * t) + 20, np.ones(3, dtype)
    if as_fit:
        result = jaxqn.least_squares(lambda b: lifted_decay(b, t) - seen, x0)
    else:
        result = jaxqn.minimize(squares, x0, (lifted_decay, t, seen))
    plateau = np.sum((seen - seen.mean()) ** 2) / (2 if as_fit else 1)
    assert not result.success or result.fun < 0.2 * plateau


def lifted_normal(p, draws, constant):
    return jnp.sum(0.5 * ((draws - p[0]) * jnp.exp(-p[1])) ** 2 + p[1]) + constant


@BOTH
@pytest.mark.long
def test_a_constant_does_not_hide_that_there_is_no_minimum(method, dtype):
    for value in np.r_[3, 0.1, -700.3, np.random.default_rng(0).uniform(-1e4, 1e4, 5)]:
        for constant in np.geomspace(100, 1e5, 10, dtype=dtype):
            args = np.full(50, value, dtype), constant
            result = jaxqn.minimize(lifted_normal, np.zeros(2, dtype), args, method=method)
            assert not result.success, (value, constant)


def product(a, b, coarse):
    """With `coarse`, as a GPU multiplies by default."""
    return jax.lax.reduce_precision(a, 8, 10) @ jax.lax.reduce_precision(b, 8, 10) if coarse else a @ b


def network_loss(p, inputs, outputs, coarse):
    hidden = jnp.tanh(product(inputs, p[:24].reshape(3, 8), coarse) + p[24:32])
    return jnp.mean((product(hidden, p[32:40], coarse) + p[40] - outputs) ** 2) + 1e-4 * p @ p


def logistic_loss(p, inputs, outputs, coarse):
    return jnp.mean(jax.nn.softplus(-jnp.sign(outputs) * product(inputs, p, coarse))) + 1e-4 * p @ p


@pytest.mark.parametrize(
    ("loss", "n", "gap", "cost", "failures"), [(logistic_loss, 3, 1e-4, 40, 0), (network_loss, 41, 1e-2, 2000, 1)]
)
@pytest.mark.sweep
def test_coarse_products_end_promptly_and_low(loss, n, gap, cost, failures):
    """The network's path depends on the processor and on JAX. Of 100 seeds, 13 end above the gap, and 1 to 6 fail."""
    exact = jax.jit(jax.value_and_grad(lambda p, *data: loss(p, *data, False)))
    gaps, costs, successes = [], [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        inputs = rng.standard_normal((200, 3))
        outputs = np.sin(inputs @ [1, -0.5, 0.3]) + 0.3 * rng.standard_normal(200)
        x0 = np.float32(0.3 * rng.standard_normal(n))
        result = jaxqn.minimize(loss, x0, (np.float32(inputs), np.float32(outputs), True))
        lowest = scipy.optimize.minimize(exact, np.float64(result.x), (inputs, outputs), jac=True).fun
        gaps.append(exact(np.float64(result.x), inputs, outputs)[0] / lowest - 1)
        costs.append(result.nfev + result.nhev)
        successes.append(bool(result.success))
    assert all(successes[:5]) and successes.count(False) <= failures, successes
    assert np.median(gaps) < gap and np.median(costs) < cost, (gaps, costs)


def test_redundant_variables_succeed_at_an_ordinary_size(method):
    rng = np.random.default_rng(0)
    design, seen = rng.standard_normal((30, 3)) @ rng.standard_normal((3, 8)), rng.standard_normal(30)
    result = jaxqn.minimize(lambda x: jnp.sum((design @ x - seen) ** 2), np.zeros(8), method=method)
    assert result.success and abs(result.x).max() < 10 and result.nfev + result.nhev < 60
    assert_allclose(design @ result.x, design @ np.linalg.lstsq(design, seen)[0], atol=1e-7)


@pytest.mark.long
def test_float32_follows_a_curved_valley_in_which_each_step_gains_little():
    """Meyer's thermistor, whose least sum of squares NIST certifies."""
    seen = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]

    def misfit(p, t, seen):
        return jnp.sum((p[0] * jnp.exp(p[1] / (t + p[2])) - seen) ** 2)

    data, wrong = np.array([np.arange(50, 130, 5), seen], float), 0
    for start in np.outer(1 + 1e-6 * np.arange(40), [2, 4e5, 25e3]).astype(np.float32):
        result = jaxqn.minimize(misfit, start, tuple(data.astype(np.float32)))
        wrong += bool(result.success) and float(misfit(np.asarray(result.x, float), *data)) > 1.02 * 87.9458
    assert wrong <= 2


@pytest.mark.parametrize("bounds", [None, (-1e4, None)])
def test_a_shelf_on_a_ramp_is_no_minimum(bounds):
    """Ripples nearly level the ramp once a period, where float32 shows no fall. Its only minimum is at 0."""
    count, rng = 600, np.random.default_rng(0)

    def ramp(x, ripple, offset):
        distance = jnp.sqrt(1 + x**2)
        return offset + distance + ripple * jnp.sin(x) * x / distance

    solve = jax.jit(jax.vmap(lambda x, *args: jaxqn.minimize(ramp, x, args, bounds=bounds)))
    with jax.enable_x64(False):
        offsets = np.resize([3e3, 1e6, 1e7], count)
        result = solve(rng.uniform(200, 2000, count), 1 - 10 ** rng.uniform(-3, -1, count), offsets)
    assert result.success.all()
    assert_allclose(result.x, 0, atol=0.01)
