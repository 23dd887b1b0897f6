"""x and args in every shape that users bring."""

import dataclasses

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from tests.support import START, random_spd, rosenbrock

TARGET = {
    "a": np.linspace(0, 1, 80, dtype=np.float32).reshape(8, 10),
    "b": (1.5, np.array([1 + 2j, -1j], np.complex64)),
}


def distance(x):
    return sum(
        jnp.sum((i + 1) * abs(a - b) ** 2)
        for i, (a, b) in enumerate(zip(*map(jax.tree.leaves, (x, TARGET)), strict=True))
    )


@pytest.mark.mixes_dtypes
@pytest.mark.sweep
@pytest.mark.long
def test_mixed_dtypes_and_shapes(method):
    x0 = jax.tree.map(jnp.zeros_like, TARGET)
    result = jaxqn.minimize(distance, x0, method=method)
    assert result.success
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.jac, result.hess_inv @ x0, x0)
    chex.assert_trees_all_close(result.x, TARGET, atol=1e-5)
    early = jaxqn.minimize(distance, x0, method=method, maxiter=1)
    chex.assert_trees_all_close(early.jac, jax.grad(distance)(early.x), rtol=1e-5, atol=1e-6)


@pytest.mark.mixes_dtypes
def test_complex_gradient_from_the_user():
    x0 = jax.tree.map(jnp.zeros_like, TARGET)
    chex.assert_trees_all_close(jaxqn.minimize(distance, x0, jac=jax.grad(distance)).x, TARGET, atol=1e-5)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision(dtype):
    def fun(x):
        assert x.dtype == jnp.float32
        return rosenbrock(x - 0.3)

    result = jaxqn.minimize(fun, START.astype(dtype))
    assert result.success and result.x.dtype == dtype
    assert_array_equal(result.x, jnp.full(2, 1.3, dtype))
    assert_allclose(result.fun, fun(result.x.astype(np.float32)), rtol=1e-3)
    assert jaxqn.minimize(fun, START.astype(dtype), maxfev=5).nfev == 5


def test_without_x64():
    with jax.enable_x64(False):
        result = jaxqn.minimize(rosenbrock, [-1, 2])
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, 1, atol=1e-4)


def test_integer_fields_of_a_model_stay_fixed():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Model:
        weights: jax.Array
        terms: int
        index: jax.Array

    def fun(x):
        model = x["model"]
        return sum((model.weights[model.index[i]] - i) ** 2 for i in range(model.terms)) + (x["shift"] - 0.5) ** 2

    x = jaxqn.minimize(fun, {"model": Model(jnp.ones(2), 2, jnp.array([1, 0])), "shift": 3, "key": jax.random.key(0)}).x
    assert x["model"].terms == 2 and x["model"].index.tolist() == [1, 0] and x["key"] == jax.random.key(0)
    assert_allclose([*x["model"].weights, x["shift"]], [1, 0, 0.5], atol=1e-9)


@pytest.mark.long
def test_args_that_are_not_arrays():
    def fun(x, name, link, count, unhashable, nothing):
        assert nothing is None
        return jnp.sum((link(x[:count]) - {"low": 0.1, "high": 0.5}[name] * len(unhashable)) ** 2)

    for name, count, target in (("low", 1, 0.1), ("high", 2, 0.5)):
        result = jaxqn.minimize(fun, np.zeros(2), (name, jnp.tanh, count, {7}, None))
        assert_allclose(result.x, [np.arctanh(target), np.arctanh(target) * (count - 1)])


def test_callable_object_with_new_arrays():
    class Loss(eqx.Module):
        centre: jax.Array

        def __call__(self, x):
            return (x - self.centre) ** 2

    assert_allclose([jaxqn.minimize(Loss(jnp.array(c)), 0.0).x for c in (1.0, 2.0)], [1, 2])


def test_value_and_gradient_together_with_aux():
    both = jax.value_and_grad(lambda x: (rosenbrock(x), x.sum()), has_aux=True)
    assert_allclose(jaxqn.minimize(both, START, jac=True, has_aux=True).aux, 2)


INPUTS = np.linspace(-1, 1, 20)[:, None]


@pytest.mark.long
def test_equinox_model_with_a_frozen_layer():
    model = eqx.nn.MLP(1, 1, 6, 1, jnp.tanh, key=jax.random.key(0))

    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)

    result = eqx.filter_jit(jaxqn.minimize)(loss, model, frozen=lambda path: path.startswith("layers.0"))
    assert isinstance(result.x, eqx.nn.MLP) and result.success
    assert eqx.tree_equal(result.x.layers[0], model.layers[0])
    features = np.c_[jnp.tanh(jax.vmap(model.layers[0])(INPUTS)), np.ones(20)]
    assert_allclose(result.fun, np.linalg.lstsq(features, INPUTS**2)[1] / 20, rtol=1e-2, atol=1e-10)


@pytest.mark.mixes_dtypes
@pytest.mark.long
def test_flax_model_keeps_its_statistics():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(1, 3, rngs=rngs),
        nnx.BatchNorm(3, rngs=rngs),
        nnx.Dropout(0.5, rngs=rngs),
        nnx.Linear(3, 1, rngs=rngs),
    )
    model.eval()

    def loss(model):
        return jnp.mean((model(INPUTS.astype(np.float32)) - 2 * INPUTS - 1) ** 2)

    before = loss(model)
    result = jaxqn.minimize(loss, model, frozen=lambda path: "layers.0.bias" in path)
    assert result.success and loss(result.x) < 1e-10 and loss(model) == before
    chex.assert_trees_all_equal(nnx.state(result.x, nnx.BatchStat), nnx.state(model, nnx.BatchStat))
    assert_array_equal(result.x.layers[0].bias[...], 0)
    assert "success: True" in repr(result)


def test_frozen_by_prefix():
    result = jaxqn.minimize(
        lambda p: (p["a"] + p["b"][0] - 3) ** 2, {"a": 0.0, "b": (1.0,)}, frozen={"a": False, "b": True}
    )
    assert result.x == {"a": 2, "b": (1.0,)}


@pytest.mark.parametrize("kind", [jaxqn.BFGS, jaxqn.LBFGS])
@pytest.mark.parametrize("form", ["number", "diagonal", "matrix", "function"])
@pytest.mark.sweep
def test_exact_initial_inverse_hessian_takes_one_step(kind, form):
    a = {"number": 4 * np.eye(3), "diagonal": np.diag([1, 1e2, 1e4])}.get(form, random_spd(0, 3, 1e4))
    inverse = np.linalg.inv(a)
    initial = {
        "number": 0.25,
        "diagonal": {"w": np.diag(inverse)},
        "matrix": inverse,
        "function": lambda v: {"w": inverse @ v["w"]},
    }[form]
    result = jaxqn.minimize(
        lambda x: 0.5 * x["w"] @ a @ x["w"], {"w": np.ones(3)}, method=kind(initial=initial), gtol=1e-8
    )
    assert (result.success, result.nit, result.nfev) == (True, 1, 2)
    assert_allclose(result.hess_inv.todense(), inverse, atol=1e-9)
