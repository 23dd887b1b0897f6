"""Tests that need several devices. `test_devices.py` runs them in a process that has four."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import P
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxqn
from tests.support import rosenbrock

COLLECTIVE = r" (all-gather|all-to-all|collective-permute|all-reduce|reduce-scatter)(-start)?\("


# Explicit axes check more. What XLA does with automatic ones matters most where x must stay sharded.
@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=lambda kind: kind.name)
def mesh(request):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(request.param,))
    with jax.set_mesh(mesh):
        yield mesh


def separable(x, w):
    return sum(jnp.sum(w[key] * (x[key] - 1) ** 2 + (x[key] - 1) ** 4) for key in x)


def sharded_problem():
    specs = {"matrix": P(None, "d"), "vector": P("d"), "scalar": P()}
    w = {
        "matrix": np.linspace(1, 9, 4096).reshape(16, 256),
        "vector": np.linspace(1, 50, 2048),
        "scalar": np.float64(2),
    }
    w = {key: jax.device_put(w[key], specs[key]) for key in w}
    return jax.tree.map(lambda leaf: 0 * leaf, w), w


def assert_stays_sharded(compiled, result):
    for line in compiled.as_text().splitlines():
        if found := re.search(COLLECTIVE, line):
            sizes = re.findall(r"\[([\d,]+)\]", line[: found.start()])
            assert found[1] == "all-reduce" and all(np.prod([int(n) for n in size.split(",")]) <= 100 for size in sizes)
    assert result.success
    for leaf in jax.tree.leaves(result):
        assert leaf.size < 2048 or leaf.addressable_shards[0].data.size == leaf.size // 4


@pytest.mark.parametrize("mesh", [AxisType.Auto, AxisType.Explicit], indirect=True)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (-1, 0.5)},
        {"method": "sqn"},
        {"method": "bfgsopt"},
    ],
)
def test_limited_memory_stays_sharded(mesh, options):
    x0, w = sharded_problem()
    compiled = jax.jit(lambda x, w: jaxqn.minimize(separable, x, (w,), **options)).lower(x0, w).compile()
    result = compiled(x0, w)
    assert_stays_sharded(compiled, result)
    assert_allclose(result.x["matrix"], 0.5 if "bounds" in options else 1, atol=1e-6)


def test_the_augmented_lagrangian_stays_sharded(mesh):
    x0, w = sharded_problem()
    constraints = [
        jaxqn.Constraint(lambda x, _: x["vector"] ** 2, upper=0.25),
        jaxqn.Constraint(lambda x, _: x["matrix"].mean(0), 2, 2),
    ]
    compiled = jax.jit(lambda x, w: jaxqn.minimize(separable, x, (w,), constraints=constraints)).lower(x0, w).compile()
    result = compiled(x0, w)
    assert_stays_sharded(compiled, result)
    assert_allclose(result.x["vector"], 0.5, atol=1e-12)
    assert_allclose(result.x["matrix"].mean(0), 2, atol=1e-12)


def test_a_batch_with_constraints_in_a_shard_map(mesh):
    def solve(top):
        return jaxqn.minimize(shifted, np.zeros(2), 0.0, constraints=jaxqn.Constraint(lambda x, _: x[0], upper=top)).x

    tops = np.linspace(0.1, 0.8, 8)
    x = jax.jit(jax.shard_map(jax.vmap(solve), in_specs=P("d"), out_specs=P("d")))(jax.device_put(tops, P("d")))
    assert_allclose(np.asarray(x)[:, 1], tops**2)


def test_eager_solve_resume_and_derivative(mesh):
    x0, w = sharded_problem()
    first = jaxqn.minimize(separable, x0, (w,), maxiter=3)
    assert jaxqn.minimize(separable, first.x, (w,), state=first.state).success
    slope = jax.grad(
        lambda t: jaxqn.minimize(lambda x: separable(jax.tree.map(lambda a: a - t, x), w), x0).x["vector"].mean()
    )(0.3)
    assert_allclose(slope, 1)


@pytest.mark.parametrize("name", ["bfgs", "lbfgs"])
def test_sharded_data(mesh, name):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((64, 4)), rng.standard_normal(64)
    data = jax.device_put((a, b), P("d"))
    result = jaxqn.minimize(lambda x, a, b: jnp.sum((a @ x - b) ** 2), np.zeros(4), data, method=name)
    assert_allclose(result.x, np.linalg.lstsq(a, b)[0], atol=1e-9)


def shifted(x, shift):
    return rosenbrock(x - shift)


def test_vmap_over_a_sharded_batch(mesh):
    shifts = jax.device_put(np.linspace(-1, 1, 8), P("d"))
    starts = jax.device_put(np.zeros((8, 2)), P("d"))
    x = jax.jit(jax.vmap(lambda x0, shift: jaxqn.minimize(shifted, x0, (shift,), bounds=(-5, 5)).x))(starts, shifts)
    assert_allclose(np.asarray(x)[:, 0], 1 + shifts, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "lbfgs", "bounds": (-5, 5)}])
def test_shard_map_has_no_traffic(mesh, options):
    solve = jax.vmap(lambda shift: jaxqn.minimize(shifted, np.zeros(2), (shift,), **options).x)
    shifts = jax.device_put(np.linspace(-1, 1, 8), P("d"))
    compiled = jax.jit(jax.shard_map(solve, in_specs=P("d"), out_specs=P("d"))).lower(shifts).compile()
    assert not re.search(COLLECTIVE, compiled.as_text())
    assert_allclose(np.asarray(compiled(shifts))[:, 0], 1 + shifts, atol=1e-7)


def test_minimize_batch_spreads_with_no_traffic():
    def solve(shifts):
        return jaxqn.minimize_batch(shifted, np.zeros(2), (shifts,), in_axes=(None, 0))

    shifts = np.linspace(-1, 1, 800)
    assert not re.search(COLLECTIVE, jax.jit(solve).lower(shifts).compile().as_text())
    result = solve(shifts)
    assert len(result.x.addressable_shards) == 4 and result.x.addressable_shards[0].data.shape == (200, 2)
    assert_allclose(result.x[:, 1], 1 + shifts, atol=1e-7)
    assert_allclose(solve(shifts[:7]).x[:, 1], 1 + shifts[:7], atol=1e-7)


def test_a_watched_batch_runs_on_the_chosen_device():
    second = jax.devices()[1]
    result = jaxqn.minimize_batch(rosenbrock, np.zeros((3, 2)), devices=[second], callback=lambda _: None)
    assert result.x.devices() == {second} and result.success.all()


def test_least_squares_and_l1_inside_shard_map(mesh):
    def solve(shift):
        fit = jaxqn.least_squares(lambda x: jnp.exp(x - shift) - 1, np.zeros(2))
        return fit.x + jaxqn.minimize(lambda x: 0.5 * jnp.sum((x - shift) ** 2), np.zeros(2), l1=2.0).x

    shifts = jax.device_put(np.linspace(-1, 1, 8), P("d"))
    x = jax.jit(jax.shard_map(jax.vmap(solve), in_specs=P("d"), out_specs=P("d")))(shifts)
    assert_allclose(np.asarray(x)[:, 0], shifts, atol=1e-7)


def test_weights_differences_errors_and_a_derivative_inside_shard_map():
    def solve(seen):
        options = {"weights": np.array([1, 3, 0]), "jac": "differences", "covariance": "absolute", "gtol": 1e-9}
        fit = jaxqn.least_squares(lambda x: x - seen, 0.0, **options)
        return fit.x, fit.covariance.stderr

    with jax.set_mesh(jax.make_mesh((4,), ("d",))):
        sharded = jax.shard_map(jax.vmap(jax.grad(solve, has_aux=True)), in_specs=P("d"), out_specs=P("d"))
        slopes, errors = jax.jit(sharded)(jax.device_put(np.arange(12.0).reshape(4, 3), P("d")))
    assert_allclose(slopes, np.tile([0.25, 0.75, 0], (4, 1)), atol=1e-7)
    assert_allclose(errors, 0.5)


def test_least_squares_on_sharded_data(mesh):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((64, 4)), rng.standard_normal(64)
    fit = jaxqn.least_squares(lambda x, a, b: a @ x - b, np.zeros(4), jax.device_put((a, b), P("d")), covariance=True)
    assert_allclose(fit.x, np.linalg.lstsq(a, b)[0], atol=1e-9)
    assert_allclose(fit.covariance.todense(), np.linalg.inv(a.T @ a) * 2 * fit.fun / 60)


def test_least_squares_over_a_sharded_batch(mesh):
    starts, shifts = jax.device_put((np.zeros((8, 2)), np.linspace(-1, 1, 8)), P("d"))
    x = jax.jit(jax.vmap(lambda x0, c: jaxqn.least_squares(lambda x: jnp.exp(x - c) - 1, x0).x))(starts, shifts)
    assert_allclose(np.asarray(x)[:, 0], shifts, atol=1e-7)


@pytest.mark.parametrize("n", [128, 1024])
def test_sharded_variables_leave_a_saddle(mesh, n):
    x0, signs = jax.device_put((1.0 * (np.arange(n) > 0), np.where(np.arange(n) > 0, 1.0, -1.0)), P("d"))
    result = jaxqn.minimize(lambda x, signs: jnp.sum(x**4 + 2 * signs * x**2), x0, (signs,), method="lbfgs")
    assert result.success
    assert_allclose(result.fun, -1)


def test_more_pairs_and_measured_units_stay_sharded(mesh):
    def costly(x, w):
        return jax.lax.scan(lambda f, k: (f + k * jnp.sum(w * (x - 1) ** 2 + (x - 1) ** 4), None), 0.0, jnp.ones(40))[0]

    w = jax.device_put(np.geomspace(1, 1e8, 2048), P("d"))
    compiled = jax.jit(lambda x, w: jaxqn.minimize(costly, x, (w,), gtol=1e-6)).lower(0 * w, w).compile()
    result = compiled(0 * w, w)
    assert_stays_sharded(compiled, result)
    assert result.nhev > 0 and result.nfev < 200


def test_minimize_batch_under_a_mesh(mesh):
    weights = jax.device_put(np.linspace(1, 2, 8), P("d"))
    options = {"in_axes": (None, 0, None), "gtol": 1e-9}
    for shifts in (np.linspace(-1, 1, 7), jax.device_put(np.linspace(-1, 1, 8), P("d"))):
        result = jaxqn.minimize_batch(lambda x, c, w: w.sum() * (x - c) ** 2, 0.0, (shifts, weights), **options)
        assert_allclose(result.x, shifts, atol=1e-9)


def sharded_bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def test_forward_mode_vmap_and_a_sparse_matrix_with_a_sharded_x(mesh):
    x = jax.device_put(np.zeros(256), P("d"))
    assert_allclose(jaxqn.minimize(sharded_bowl, x, jac="forward", gtol=1e-9).x, 1)
    centres = np.array([1.0, 2, 3])
    batch = jax.vmap(lambda centre: jaxqn.minimize(sharded_bowl, x, centre).x)(centres)
    assert_allclose(np.asarray(batch)[:, 0], centres)
    total = scipy.optimize.LinearConstraint(scipy.sparse.csr_array(np.ones((1, 256))), 64, 64)
    assert_allclose(jaxqn.minimize(sharded_bowl, x, constraints=total).x, 0.25)


def test_sharded_arrays_need_no_current_mesh():
    data = jax.device_put(np.linspace(0, 2, 256), jax.NamedSharding(jax.make_mesh((4,), ("d",)), P("d")))
    assert_allclose(jaxqn.minimize(sharded_bowl, data).x, 1)
    fit = jaxqn.least_squares(lambda x, data: x[0] + x[1] * data - 2 * data, np.zeros(2), (data,))
    assert_allclose(fit.x, [0, 2], atol=1e-12)


def test_the_host_driver_stays_on_the_first_cpu():
    def fun(x):
        assert jnp.zeros(()).devices() == {other}
        return scipy.optimize.rosen(x)

    def watch(_):
        placed.update(device for array in jax.live_arrays() if id(array) not in old for device in array.devices())

    other, placed, before = jax.devices()[2], set(), jax.live_arrays()
    old = set(map(id, before))
    with jax.default_device(other):
        assert scipy.optimize.minimize(fun, [0, 0], method=jaxqn.scipy.method, callback=watch, tol=1e-4).success
    assert placed == {jax.devices("cpu")[0]}
