import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqn
from jaxqn.inference import importance
from jaxqn.inference.normals import Normal
from tests.support import from_pairs, random_spd

KEY = jax.random.key(0)
STARTS = {"head": np.array([0.0, 1, -1, 2]), "tail": np.linspace(-2, 2, 16).reshape(4, 4)}


def flat(x):
    return jnp.concatenate([x["head"][..., None], x["tail"]], -1)


def gaussian(x, mean, precision, wall):
    miss = flat(x) - mean
    return 0.5 * miss @ precision @ miss + 0 * jnp.sqrt(wall - x["head"])


def found_for(mean, precision, wall=1e9, dtype=np.float64, **options):
    x0 = {"head": dtype(0), "tail": np.zeros(4, dtype)}
    return jaxqn.pathfinder(gaussian, x0, KEY, (mean.astype(dtype), precision.astype(dtype), dtype(wall)), **options)


@pytest.mark.parametrize("pairs", [0, 2, 6])
def test_the_normal_is_that_of_bfgs(pairs, n=7):
    rng, hessian = np.random.default_rng(pairs), random_spd(0, n, 100)
    (x, grad), diagonal = rng.standard_normal((2, n)), rng.uniform(0.1, 1, n)
    s = rng.standard_normal((6, n)) * (np.arange(6) < pairs)[:, None]
    y = s @ hessian
    normal = Normal.of(*map(jnp.asarray, (x, grad, diagonal, s, y, np.sum(s * y, 1), np.linalg.pinv(np.triu(s @ y.T)))))
    right = from_pairs(np.diag(diagonal), zip(s[:pairs], y[:pairs], strict=True))
    root, standard = normal.draws(jnp.eye(n)) - normal.mean, rng.standard_normal((3, n))
    assert_allclose(normal.mean, x - right @ grad)
    assert_allclose(root.T @ root, right, atol=1e-12)
    assert_allclose(normal.standardized(normal.draws(standard)), standard)
    density = stats.multivariate_normal(normal.mean, right).logpdf(normal.draws(standard))
    assert_allclose(normal.log_density_of(standard), density)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_gaussian(dtype):
    for units in np.ones(5), np.array([1, 1e-3, 30, 1e-2, 1e3]):
        mean, precision = units * np.arange(5), random_spd(1, 5, 100) / np.outer(units, units)
        found = found_for(mean, precision, dtype=dtype)
        standard = (np.asarray(flat(found.draws)) - mean) @ np.linalg.cholesky(precision)
        assert found.draws["tail"].shape == (1000, 4) and found.draws["tail"].dtype == dtype
        assert_allclose(standard.mean(0), 0, atol=0.12)
        assert_allclose(np.cov(standard.T), np.eye(5), atol=0.17)
        assert_allclose(found.elbo.max(), 0.5 * np.linalg.slogdet(2 * np.pi * np.linalg.inv(precision))[1], atol=0.3)
        assert found.pareto_k < 0.7 and "Warning" not in repr(found)


def test_weights_that_are_all_equal():
    found = found_for(np.zeros(5), np.eye(5))
    assert found.pareto_k == 0 and len(np.unique(found.draws["head"])) == 1000
    assert_allclose(found.elbo, 2.5 * np.log(2 * np.pi))


def test_a_start_where_f_is_nan_moves_nearer():
    found = found_for(np.full(5, -10.0), np.eye(5), wall=0.01)
    assert np.isfinite(found.elbo).all() and abs(found.draws["head"].mean() + 10) < 0.15


@pytest.mark.long
def test_failed_paths_are_passed_over_under_vmap():
    found = jax.jit(
        jax.vmap(lambda wall: found_for(np.full(5, -10.0), np.eye(5), dtype=jnp.float64, wall=wall, starts=STARTS))
    )
    found = found(jnp.array([0.5, -5.0]))
    assert np.isfinite(found.elbo).tolist() == [[True, False, True, False], [False] * 4]
    assert abs(found.draws["head"][0].mean() + 10) < 0.15 and np.isnan(found.draws["head"][1]).all()
    assert "2 of 4 paths failed" in found.message and "1 of 2: All paths have failed" in found.message


@pytest.mark.long
def test_a_funnel_has_no_minimum_and_is_not_to_be_trusted():
    def funnel(x):
        return 0.5 * x[0] ** 2 / 9 + 0.5 * jnp.sum(x[1:] ** 2 * jnp.exp(-2 * x[0]) + 2 * x[0])

    found = jaxqn.pathfinder(funnel, np.zeros(30), KEY)
    assert np.isfinite(found.elbo).all() and abs(found.draws[:, 0].mean()) < 6
    assert len(np.unique(found.draws[:, 1])) >= 100
    assert (found.pareto_k > 0.7) == ("do not trust" in found.message)


@pytest.mark.long
def test_a_long_path_in_little_memory(n=5000):
    weights = np.geomspace(1, 1e8, n)

    def run(key):
        return jaxqn.pathfinder(lambda x: 0.5 * weights @ x**2, np.zeros(n), key, paths=1, draws=100, jitter=1e-3)

    compiled = jax.jit(run).lower(KEY).compile()
    found = compiled(KEY)
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 1500 * n
    assert found.nfev > 25 * 100 and found.pareto_k > 0.7 and "do not trust" in repr(found)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_the_shape_of_a_pareto_tail(shape):
    weights = stats.genpareto(shape).rvs(200_000, random_state=0)
    smooth, found = jax.jit(importance.smoothed)(np.log(weights), 0.0)
    assert abs(found - shape) < 0.12 and smooth.max() <= 0
    bulk = weights < np.quantile(weights, 0.99)
    assert_allclose(np.exp(smooth)[bulk], weights[bulk] / weights.max())


def test_each_draw_comes_as_often_as_its_weight_says():
    weights = np.array([0, 0.405, 0.005, 0.59, 0])
    counts = np.bincount(importance.resampled(KEY, jnp.log(weights), 100), minlength=5)
    assert abs(counts - 100 * weights).max() < 1 and not counts[::4].any()
    kept = jax.nn.softmax(importance.tempered(jnp.append(-50 * np.arange(999.0), -jnp.inf), 1000))
    assert_allclose(1 / np.sum(kept**2), 100, rtol=1e-3)
    assert kept[-1] == 0


def test_bad_input():
    for error, text, options in [
        (ValueError, "draws must be at least 1", {"draws": 0}),
        (TypeError, "paths must be a Python integer", {"paths": 2.5}),
        (ValueError, "each of the 3 paths", {"paths": 3, "starts": STARTS}),
        (ValueError, "Each of starts has shape", {"starts": {**STARTS, "tail": np.zeros((4, 3))}}),
        (TypeError, "no option bounds=", {"bounds": (0, 1)}),
    ]:
        with pytest.raises(error, match=text):
            found_for(np.zeros(5), np.eye(5), **options)
    with pytest.raises(TypeError, match="key must be one key"):
        jaxqn.pathfinder(jnp.square, 0.0, 0)
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda mean: found_for(mean, np.eye(5)).elbo[0])(np.zeros(5))
