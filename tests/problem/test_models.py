"""Flax models, and options that name only a part of x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx, serialization
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from tests.support import run_python

INPUTS = 5 + 3 * np.random.default_rng(0).standard_normal((32, 2), np.float32)


class Tied(nnx.Module):
    def __init__(self):
        self.a = self.b = nnx.Param(jnp.zeros(()))


def test_tied_parameters_stay_tied():
    result = jaxqn.minimize(lambda m: (m.a[...] - 1) ** 2 + (m.b[...] - 3) ** 2, Tied(), covariance=True)
    assert result.x.a is result.x.b
    assert_allclose([result.x.a[...], result.covariance.stderr.b[...]], [2, 0.5])


def network():
    rngs = nnx.Rngs(0)
    return nnx.Sequential(nnx.Linear(2, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs), nnx.Linear(3, 1, rngs=rngs))


def misfit(model):
    return jnp.mean((model(INPUTS) - INPUTS[:, :1]) ** 2)


@pytest.mark.mixes_dtypes
@pytest.mark.long
def test_paths_statistics_and_printing_of_a_model():
    model = network()
    result = jaxqn.minimize(misfit, model, maxiter=20, frozen=lambda path: path == "layers.0.kernel")
    assert_array_equal(result.x.layers[0].kernel[...], model.layers[0].kernel[...])
    assert_array_equal(model.layers[1].mean[...], 0)
    assert_allclose(result.x.layers[1].mean[...], result.x.layers[0](INPUTS).mean(0), rtol=1e-5)
    lines = repr(result).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80 and "max|jac|" in repr(result)
    result.x.eval()
    assert result.x.layers[1].momentum == model.layers[1].momentum
    assert_allclose(misfit(result.x), result.fun, atol=1e-5)


@pytest.mark.mixes_dtypes
def test_a_path_that_matches_nothing_warns():
    with pytest.warns(UserWarning, match=r"matches nothing.*'layers\.0\.bias'") as caught:
        jax.eval_shape(lambda: jaxqn.minimize(misfit, network(), frozen=lambda path: path == "layer.0.bias").fun)
    assert caught[0].filename == __file__


def towards_minus_one(p):
    return (p["rate"] + 1) ** 2 + jnp.sum((p["w"] + 1) ** 2)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"bounds": ({"rate": 0}, None)}, [0, -1, -1]),
        ({"bounds": {"rate": (0, None)}}, [0, -1, -1]),
        ({"frozen": {"rate": True}}, [2, -1, -1]),
        ({"frozen": {"w": np.array([True, False])}}, [-1, 3, -1]),
    ],
)
def test_options_may_name_some_keys_or_entries(options, expected):
    x = jaxqn.minimize(towards_minus_one, {"rate": 2.0, "w": np.array([3.0, 4])}, **options).x
    assert_allclose([x["rate"], *x["w"]], expected)


def test_an_unknown_key_is_refused():
    with pytest.raises(ValueError, match=r"\['rat'\].*\['rate', 'w'\]"):
        jaxqn.minimize(towards_minus_one, {"rate": 2.0, "w": np.ones(2)}, bounds={"rat": (0, 1)})


@pytest.mark.long
def test_flax_serializes_a_state():
    x0 = {"rate": 2.0, "w": np.linspace(0, 9, 70)}
    state = jaxqn.minimize(towards_minus_one, x0, method="lbfgs", maxiter=1).state
    restored = serialization.from_bytes(jax.tree.map(jnp.zeros_like, state), serialization.to_bytes(state))
    jax.tree.map(assert_array_equal, restored, state)
    program = "import jaxqn, flax.serialization as s; print(list(s.to_state_dict(jaxqn.Trace(1, 2))))"
    assert "_records" in run_python("-c", program)
