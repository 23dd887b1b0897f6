"""A program is compiled once, and is never stale."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.drivers import interpreter
from jaxqn.problem import cache, program
from jaxqn.problem.skeleton import Skeleton
from jaxqn.scipy import host
from tests.support import compilations


def distance(x, centre, weight):
    return weight * jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_new_function_over_new_data_is_not_compiled(wrap):
    def solve(seed):
        centre = np.random.default_rng(seed).standard_normal(3)
        fun = wrap(functools.partial(distance, centre=centre, weight=1.5 + seed))
        assert_allclose(jaxqn.minimize(fun, np.zeros(3)).x, centre)

    solve(0)
    with compilations() as events:
        solve(1)
    assert not events


@pytest.mark.long
def test_functions_that_differ_only_in_a_custom_derivative_are_told_apart():
    def with_slope(shift):
        fun = jax.custom_jvp(lambda x: x**2)
        fun.defjvp(lambda x, t: (x[0] ** 2, (2 * x[0] + shift) * t[0]))
        return fun

    assert [jaxqn.minimize(with_slope(shift), 1.0, maxiter=0).jac for shift in (0.0, 1.0)] == [2, 3]


@pytest.mark.long
def test_a_mutable_argument_is_read_at_every_call():
    def fun(x, data):
        return jnp.cosh(x - data.centre)

    data, solver = types.SimpleNamespace(centre=1.5), jaxqn.Solver(fun)
    for data.centre in (1.5, -2.5):
        assert_allclose(jaxqn.minimize(fun, 0.0, (data,)).x, data.centre)
        assert_allclose(jaxqn.scipy.minimize(fun, 0.0, (data,), method="BFGS").x, data.centre)
        assert_allclose(jaxqn.minimize_batch(fun, np.zeros(2), (data,), in_axes=(0, None)).x, data.centre)
        state = solver.step(solver.init(0.0, data), data)
        assert_allclose(state.fun, np.cosh(state.x - data.centre))


@pytest.mark.long
def test_a_solver_traces_a_plain_function_once():
    calls = []
    solver = jaxqn.Solver(lambda x, centre: calls.append(x) or jnp.cosh(x - centre))
    state = solver.init(0.0, 2.0)
    while not state.done:
        state = solver.step(state, 2.0)
    assert state.nit > 3 and len(calls) == 2


def test_old_programs_are_dropped():
    def of_size(size):
        return traced(lambda x: jnp.tile(x, size))

    first = weakref.ref(of_size(1))
    assert of_size(1) is first() and isinstance(first().output, Skeleton)
    for size in range(cache.MOST_PROGRAMS):
        of_size(2 + size)
    gc.collect()
    assert first() is None


def traced(fun, *args):
    return program.trace(lambda fun, inputs, args: fun(*inputs, *args), fun, [np.ones(3)], args)[0]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap, jax.jit, lambda f: jax.grad(lambda x: f(x).sum())])
def test_the_rules_of_jax_do_not_tell_programs_apart(wrap):
    rules = [jax.nn.relu, jax.nn.relu6, jax.nn.softplus, jax.nn.log_sigmoid, jax.nn.log1mexp, jax.nn.mish]
    rules += [jax.nn.gelu, jax.nn.hard_swish, jax.scipy.special.log_ndtr, lambda x: jax.scipy.special.xlogy(x, x)]

    def new(rule, data):
        return traced(lambda x: jnp.sum(wrap(lambda x: rule(x))(data * x)))

    for rule in rules:
        assert new(rule, np.ones(3)) is new(rule, np.arange(3.0)), rule


@pytest.mark.parametrize("inner", [jax.nn.relu, jax.jit(jax.nn.relu), jnp.sign])
def test_a_rule_around_a_function_of_jax_does(inner):
    def with_slope(slope):
        fun = jax.custom_jvp(inner)
        fun.defjvps(lambda tangent, *_: slope * tangent)
        return traced(lambda x: fun(x).sum())

    assert with_slope(1.0) is not with_slope(2.0)


HOST = {}


def by_host(x):
    return jax.pure_callback(HOST["value"], x, x)


@pytest.mark.sweep
def test_a_callback_that_is_rebound(dtype):
    for centre in (1, 2):
        HOST["value"] = lambda x, centre=centre: np.asarray((x - dtype(centre)) ** 2)
        assert_allclose(jaxqn.minimize(by_host, dtype(0), jac="differences", gtol=1e-4).x, centre, rtol=1e-3)
    assert traced(by_host) is traced(by_host)


@pytest.mark.long
def test_a_callback_inside_a_rule(dtype):
    def with_shift(shift):
        fun = jax.custom_vjp(lambda x: x**2)
        fun.defvjp(lambda x: (x**2, x), lambda x, c: (c * jax.pure_callback(lambda x: x + dtype(shift), x, x),))
        return fun

    assert [jaxqn.minimize(with_shift(shift), dtype(1), maxiter=0, gtol=0).jac for shift in (1, 2)] == [2, 3]


@pytest.mark.long
def test_the_derivative_of_a_rule(dtype):
    def with_curvature(curvature):
        slope, fun = jax.custom_jvp(lambda x: 2 * x), jax.custom_jvp(lambda x: x**2)
        slope.defjvps(lambda tangent, *_: curvature * tangent)
        fun.defjvps(lambda tangent, _, x: slope(x) * tangent)
        return fun

    for curvature in (2, 4):
        result = jaxqn.minimize(with_curvature(curvature), dtype(1), gtol=1e-6, covariance=True)
        assert_allclose(result.covariance.todense(), 1 / curvature, rtol=1e-5)


@pytest.mark.long
def test_a_rule_on_a_parameter_that_changes_between_two_derivatives(dtype):
    same, settings = jax.custom_jvp(lambda t: t), {}
    same.defjvps(lambda tangent, *_: settings["slope"] * tangent)

    def fun(x, t):
        return (x - same(t)) ** 2

    for settings["slope"] in (1, 3):
        slope = jax.grad(lambda t: jaxqn.minimize(fun, dtype(0), (t,), gtol=1e-6).x)(dtype(2))
        assert_allclose(slope, settings["slope"], rtol=1e-5)


@pytest.mark.long
def test_all_that_keys_jit_keys_a_program(dtype):
    def centre():
        return jax.random.normal(jax.random.key(0), (3,), dtype)

    def fun(x):
        return jnp.sum((x - centre()) ** 2)

    solver = jaxqn.Solver(fun, gtol=1e-4)
    start = solver.init(np.zeros(3, dtype))
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            assert_allclose(jaxqn.minimize(fun, np.zeros(3, dtype), gtol=1e-4).x, centre(), atol=1e-4)
            state = solver.step(start)
            assert_allclose(state.fun, fun(state.x), atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("on_host", [False, True])
def test_what_leaves_the_cache_is_freed(monkeypatch, on_host):
    monkeypatch.setattr(host._stand_ins if on_host else program._programs, "_size", 1)  # noqa: SLF001
    monkeypatch.setattr(interpreter._pieces, "_size", 1)  # noqa: SLF001
    counts = []
    for size, dtype in [(11, np.float32), (12, np.float64), (13, np.float32)]:
        if on_host:
            jaxqn.scipy.method(lambda x: x @ x, np.ones(size), tol=1e-3)
        else:
            jaxqn.minimize(lambda x: x @ x, np.ones(size, dtype), gtol=1e-3)
        gc.collect()
        names = [compiled.hlo_modules()[0].name for compiled in get_backend().live_executables()]
        counts.append(names.count("jit_jaxpr_as_fun") if on_host else len(names))
    assert counts[0] >= counts[1] >= counts[2] > 0


def test_a_reference_is_refused(dtype):
    centre = jax.new_ref(dtype(2))
    for fun, args in [(lambda x: (x - centre[...]) ** 2, ()), (lambda x, centre: (x - centre[...]) ** 2, (centre,))]:
        for wrap in (lambda f: f, jax.jit):
            with pytest.raises(TypeError, match=r"jax\.Ref.*ref\[\.\.\.\]"):
                jaxqn.minimize(wrap(fun), dtype(0), args)


@pytest.mark.parametrize("spoil", ["changed", "deleted"])
def test_the_cache_holds_no_array_of_an_earlier_objective(spoil):
    def objective(data):
        inner = jax.checkpoint(jax.jit(lambda x: jnp.sum((x - data) ** 2)))
        return lambda x: jax.lax.scan(lambda total, _: (total + inner(x), None), 0.0, length=1)[0]

    make = np.array if spoil == "changed" else jnp.array
    numbers = [5.0, 6.0 + len(spoil) + (spoil == "changed")]
    first = make(numbers)
    jax.eval_shape(lambda x: jaxqn.minimize(objective(first), x, ftol=1e-3), np.zeros(2))
    first.fill(0) if spoil == "changed" else first.delete()
    assert_allclose(jaxqn.minimize(objective(make(numbers)), np.zeros(2), gtol=1e-9).x, numbers)


@pytest.mark.mixes_dtypes
def test_wide_indices_from_before_x64_was_turned_off():
    indices = jnp.array([0, -2], "int64")
    with jax.enable_x64(False):
        result = jaxqn.minimize(lambda x: jnp.sum((x[indices] - 2) ** 2) + x[2] ** 2, jnp.ones(3))
    assert result.success
    np.testing.assert_allclose(result.x, [2, 2, 0], atol=1e-5)
