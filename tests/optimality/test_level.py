"""Where f is level, or only seems to be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn

pytestmark = [pytest.mark.long, pytest.mark.mixes_dtypes]
TIMES = np.linspace(500, 560, 120)
PEAK = 3 + 40 * np.exp(-0.5 * ((TIMES - 532) / 3) ** 2)


def named(result):
    """The variables that the printed result lists."""
    lines = [line for line in str(result).splitlines() if "level in:" in line]
    assert result.success and ("f is level" in result.message) == bool(lines)
    return lines[0].split("level in: ")[1].split(", ") if lines else []


@pytest.mark.parametrize("fits", [True, False])
def test_redundant_parameters_are_named(fits, dtype):
    t, rng = np.linspace(0, 3, 50, dtype=dtype), np.random.default_rng(0)

    def solve(product, total, floor):
        seen = dtype(2 * np.exp(-t) + 0.02 * rng.standard_normal(50))

        def misfit(p):
            size = p["a"] * (product * p["b"] + 1 - product) + total * p["b"]
            return size * jnp.exp(-p["k"] * t) + floor * p["b"] - seen

        start = dict(zip("abk", dtype(rng.uniform(0.5, 2, 3)), strict=True))
        return jaxqn.least_squares(misfit, start) if fits else jaxqn.minimize(lambda p: misfit(p) @ misfit(p), start)

    for _ in range(3):
        found = [named(solve(*dtype(kind))) for kind in ([1, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1])]
        assert found == [["a", "b"], ["a", "b"], ["b"], []]


def test_weights_that_run_off_are_named(dtype):
    rng = np.random.default_rng(0)
    features, labels = dtype(rng.standard_normal((40, 3))), dtype(np.sign(rng.standard_normal(40)))

    def solve(features, labels):
        return jaxqn.minimize(lambda w: jnp.sum(jax.nn.softplus(-labels * (features @ w))), np.zeros(3, dtype))

    assert named(solve(features, labels)) == []
    assert named(solve(features, np.sign(features @ dtype([1, 2, -1]))))
    features[:, 2] = (np.arange(40) < 9) & (labels > 0)
    assert named(solve(features, labels)) == ["x[2]"]


def test_unused_variables_of_a_large_problem_are_named():
    result = jaxqn.minimize(lambda p: jnp.sum(jnp.cosh(p["w"] - 1)), {"w": np.zeros(300), "unused": np.ones(2)})
    assert named(result) == ["unused"]


def test_a_fit_leaves_the_plateau_beside_a_peak_or_says_that_it_lies_there():
    def misfit(p):
        return p[0] * jnp.exp(-0.5 * ((TIMES - p[1]) / p[2]) ** 2) + p[3] - PEAK

    with jax.enable_x64(False):
        for centre in [*range(444, 500, 7), *range(570, 615, 7)]:
            result = jaxqn.least_squares(misfit, np.float32([10, centre, 8, 0]))
            assert result.fun < 0.95 * 0.5 * len(PEAK) * PEAK.var() and named(result) == []
        assert named(jaxqn.least_squares(misfit, np.float32([10, 100, 8, 0]))) == ["x[0]", "x[1]", "x[2]"]


def test_differences_in_float32_find_a_valley_or_fail():
    rng, outcomes = np.random.default_rng(0), []
    with jax.enable_x64(False):
        for origin in np.repeat([0, 30, 1000, 1990, 5000], 6):
            centred = np.arange(-15.0, 16)
            seen = np.polyval(rng.standard_normal(3) * [0.02, 0.2, 1], centred) + 0.1 * rng.standard_normal(31)
            data = np.float32(np.vander(centred + 15 + origin, 3)), np.float32(seen)
            result = jaxqn.minimize(lambda p, a, b: jnp.sum((a @ p - b) ** 2), jnp.zeros(3), data, jac="differences")
            assert not result.success or result.fun < 1.3 * np.polyfit(centred, seen, 2, full=True)[1][0]
            outcomes.append(result.success)
    assert all(outcomes[:12])


def test_a_ring_of_minima_is_no_saddle():
    result = jaxqn.minimize(lambda x: (x @ x - 1) ** 2 + 1, np.array([0.3, 0]))
    assert result.success
    assert_allclose(result.x @ result.x, 1)
