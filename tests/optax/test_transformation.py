import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxqn
from tests.support import START, bfgs, rosenbrock


def train(opt, fun, params, steps, cached=True):
    """optax's documented loop, under scan, which also requires a stable state type."""
    value_and_grad = optax.value_and_grad_from_state(fun) if cached else lambda x, state: jax.value_and_grad(fun)(x)

    def step(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        grad = jax.tree.map(jnp.conj, grad)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=fun, unrelated=1)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, opt.init(params)), length=steps)[0]


OPTIMIZERS = {
    "default": jaxqn.optax.lbfgs,
    "arguments": lambda: jaxqn.optax.lbfgs(0.5, 4, False),
    "zoom": lambda: jaxqn.optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(20)),
    "backtracking": lambda: jaxqn.optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, store_grad=True)),
    "our other search": lambda: jaxqn.optax.lbfgs(linesearch=jaxqn.WeakWolfe()),
    "no search": lambda: jaxqn.optax.lbfgs(0.5, linesearch=None),
    "injected": lambda: optax.inject_hyperparams(jaxqn.optax.lbfgs)(learning_rate=1.0),
    **{
        name: lambda name=name: jaxqn.optax.quasi_newton(name)
        for name in ("ssbroyden", "ssbfgs", "bfgsRS", "bfgsZ", "bfgsopt", "scg", "kolda13", "sr1")
    },
}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.sweep
def test_converges_and_stays(name):
    params, state = train(OPTIMIZERS[name](), rosenbrock, START, 500)
    assert_allclose(params, 1, atol=1e-7)
    assert_allclose(optax.tree.get(state, "value"), np.inf if name == "no search" else rosenbrock(params), atol=1e-20)
    assert name == "injected" or optax.tree.get(state, "count") == 500


@pytest.mark.long
def test_state_describes_the_new_parameters():
    def fun(p):
        return jnp.sum(abs(p["z"] - 1j) ** 4) + jnp.sum((p["w"][0] - 2) ** 4)

    params = {"z": np.ones(2, np.complex64), "w": [np.zeros(80, np.float32)]}
    opt = jaxqn.optax.lbfgs()
    first = opt.init(params)
    chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(opt.init, params), first)
    assert (optax.tree.get(first, "count"), optax.tree.get(first, "value")) == (0, np.inf)
    params, state = train(opt, fun, params, 3)
    chex.assert_trees_all_close(
        (optax.tree.get(state, "value"), optax.tree.get(state, "grad")),
        jax.value_and_grad(fun)(params),
        rtol=1e-4,
        atol=1e-7,
    )
    chex.assert_trees_all_equal_dtypes(optax.tree.get(state, "grad"), params)


def test_steps_after_convergence_without_a_search():
    schedule = optax.linear_schedule(0.5, 1.0, 5)
    params, state = train(
        jaxqn.optax.lbfgs(schedule, linesearch=None), lambda x: jnp.arange(1.0, 4) @ x**2, np.ones(3), 500
    )
    assert_allclose(params, 0, atol=1e-30)
    chex.assert_tree_all_finite(state.memory)
    assert optax.tree.get(state, "count") == 500


@pytest.mark.parametrize("name", ["bfgsM", "bfgsR", "bfgsZ"])
@pytest.mark.sweep
def test_pairs_come_from_the_parameters_whatever_changed_the_step(name):
    method = jaxqn.get_method(name, form=jaxqn.ConjugateForm(False)) if name == "bfgsZ" else name
    opt = optax.chain(jaxqn.optax.quasi_newton(method, linesearch=None), optax.clip(0.05))
    gradient, update = jax.grad(lambda x: jnp.sum(jnp.cosh(x * np.arange(1.0, 4)))), jax.jit(opt.update)
    x, state, h = np.array([0.1, 0.02, -0.03]), opt.init(np.zeros(3)), np.eye(3)
    for _ in range(4):
        s, state = update(gradient(x), state, x)
        assert_allclose(s, np.clip(-h @ gradient(x), -0.05, 0.05), atol=1e-10)
        x, h = x + s, bfgs(h, s, gradient(x + s) - gradient(x))


def test_masked():
    mask = {"a": True, "b": False}
    opt = optax.chain(
        optax.masked(jaxqn.optax.lbfgs(linesearch=None), mask),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    )
    params, _ = train(
        opt,
        lambda p: jnp.sum((p["a"] - p["b"]) ** 2 * np.arange(1.0, 3)),
        {"a": np.zeros(2), "b": np.array([1.0, 2])},
        30,
        cached=False,
    )
    chex.assert_trees_all_close(params, {"a": np.array([1.0, 2]), "b": np.array([1.0, 2])})


RNG = np.random.default_rng(0)
INPUTS = RNG.standard_normal((400, 32, 10)) * np.geomspace(1, 5, 10)
OUTPUTS = INPUTS @ np.ones(10) + 0.3 * RNG.standard_normal((400, 32))


@pytest.mark.parametrize("name", ["lbfgs", "bfgs"])
@pytest.mark.parametrize("mode", ["search", "values", "gradients alone"])
@pytest.mark.sweep
def test_minibatches_with_aux_and_a_bad_batch(name, mode):
    def loss(w, inputs, outputs):
        return jnp.mean((inputs @ w - outputs) ** 2), "aux"

    opt = jaxqn.optax.quasi_newton(name) if mode == "search" else jaxqn.optax.quasi_newton(name, 0.1, None)

    def step(carry, batch):
        w, state = carry
        value, grad = jax.value_and_grad(lambda w: loss(w, **batch)[0])(w)
        extra = {} if mode == "gradients alone" else {"value": value, "grad": grad, "value_fn": loss, **batch}
        updates, state = opt.update(grad, state, w, **extra)
        return (w + updates, state), w

    outputs = OUTPUTS + (np.arange(400) >= 200)[:, None] * INPUTS.sum(-1)  # the answer moves from 1 to 2
    outputs[50] = np.nan
    _, path = jax.lax.scan(step, (np.zeros(10), opt.init(np.zeros(10))), {"inputs": INPUTS, "outputs": outputs})
    assert abs(path[199] - 1).mean() < 0.15 and abs(path[-1] - 2).mean() < 0.15


@pytest.mark.mixes_dtypes
@pytest.mark.long
def test_equinox_and_flax_models():
    inputs = np.linspace(-1, 1, 9, dtype=np.float32)[:, None]
    arrays, rest = eqx.partition(eqx.nn.MLP(1, 1, 2, 0, key=jax.random.key(0)), eqx.is_inexact_array)

    def fun(arrays):
        return jnp.mean((jax.vmap(eqx.combine(arrays, rest))(inputs) - 3 * inputs) ** 2)

    assert fun(train(jaxqn.optax.lbfgs(), fun, arrays, 20)[0]) < 1e-12

    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer, graph = nnx.Optimizer(model, jaxqn.optax.lbfgs(), wrt=nnx.Param), nnx.graphdef(model)

    def loss(model):
        return jnp.mean((model(inputs) - 3 * inputs) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=lambda state: loss(nnx.merge(graph, state)))

    for _ in range(10):
        step(model, optimizer)
    assert loss(model) < 1e-10


def test_missing_arguments_are_named():
    opt = jaxqn.optax.lbfgs()
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    with pytest.raises(ValueError, match="needs the parameters"):
        opt.update(START, opt.init(START))
    with pytest.raises(ValueError, match="value_fn"):
        opt.update(START, opt.init(START), START)


def last_point(opt, fun, x, steps):
    def step(carry, _):
        update, state = opt.update(jax.grad(fun)(carry[0]), carry[1], carry[0])
        return (carry[0] + update, state), None

    return jax.lax.scan(step, (x, opt.init(x)), length=steps)[0][0]


@pytest.mark.mixes_dtypes
@pytest.mark.long
def test_without_a_search_or_noise_it_solves_as_often_as_optax():
    def solved(make):
        def final(rate, x):
            return rosenbrock(last_point(make(rate, linesearch=None), rosenbrock, x, 500))

        starts = np.random.default_rng(0).uniform(-2, 2, (200, 2))
        return jnp.sum(jax.vmap(jax.vmap(final, (None, 0)), (0, None))(np.array([1, 0.5, 0.1]), starts) < 1e-6, 1)

    assert (solved(jaxqn.optax.lbfgs) >= solved(optax.lbfgs)).all()


@pytest.mark.parametrize(
    ("name", "copies"),
    [
        ("lbfgs", 1),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [("lbfgs", 300), ("bfgs", 1), ("ssbroyden", 1), ("sqn", 1)]
        ),
    ],
)
@pytest.mark.long
def test_unrolled_steps_differentiate_in_reverse_mode(name, copies):
    def end(both):
        opt = jaxqn.optax.quasi_newton(name, both[0], None)
        return last_point(opt, lambda x: rosenbrock(x - both[1]), np.tile(START, copies), 12).sum()

    backward, forward = jax.jit(lambda both: (jax.grad(end)(both), jax.jacfwd(end)(both)))(np.array([0.5, 0.1]))
    assert np.isfinite(backward).all()
    assert_allclose(backward, forward, rtol=1e-6)


@pytest.mark.mixes_dtypes
@pytest.mark.long
def test_what_optax_users_expect():
    _, state = train(jaxqn.optax.lbfgs(), rosenbrock, START, 3)
    info = optax.tree.get(state, "info")
    assert info.num_linesearch_steps >= 1 and info.decrease_error == info.curvature_error == 0
    abstract = jaxqn.optax.lbfgs().init(jax.ShapeDtypeStruct(START.shape, float))
    chex.assert_trees_all_equal_shapes_and_dtypes(abstract, state)

    polyak = jaxqn.optax.lbfgs(linesearch=optax.scale_by_polyak())
    half, quarter = (polyak.update(START, polyak.init(START), START, value=value)[0] for value in (0.5, 0.25))
    assert half @ START < 0
    assert_allclose(half, 2 * quarter)

    groups = optax.partition({"used": optax.sgd(1.0), "empty": jaxqn.optax.lbfgs(linesearch=None)}, {"w": "used"})
    params = {"w": START}
    assert_allclose(groups.update(params, groups.init(params), params)[0]["w"], -START)


@pytest.mark.sweep
def test_a_search_of_optax_is_passed_in_where_optax_would_chain_it(dtype):
    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    with jax.enable_x64(dtype == np.float64), jax.numpy_dtype_promotion("standard"):
        passed = train(jaxqn.optax.lbfgs(linesearch=search), rosenbrock, dtype(START), 60)[0]
        chain = optax.chain(jaxqn.optax.lbfgs(linesearch=None), search)
        chained = train(chain, lambda x, unrelated=None: rosenbrock(x), dtype(START), 100, cached=False)[0]
    assert_allclose([passed, chained], 1, atol=1e-3)


@pytest.mark.long
def test_the_last_batchs_value_and_gradient_do_no_harm():
    def final(cached):
        opt = jaxqn.optax.lbfgs()

        def step(carry, batch):
            (w, state), loss = carry, lambda w: jnp.mean((batch[0] @ w - batch[1]) ** 2)
            stored = optax.value_and_grad_from_state(loss)(w, state=state)
            value, grad = jax.tree.map(lambda *both: jnp.where(cached, *both), stored, jax.value_and_grad(loss)(w))
            updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
            return (w + updates, state), abs(w - 1).mean()

        return jax.lax.scan(step, (np.zeros(10), opt.init(np.zeros(10))), (INPUTS, OUTPUTS))[1][-200:].mean()

    stale, fresh = jax.vmap(final)(np.array([True, False]))
    assert stale < 1.2 * fresh < 0.05
