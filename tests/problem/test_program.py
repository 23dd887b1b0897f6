"""A program is compiled once, and is never stale."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.problem import program
from jaxqn.problem.skeleton import Skeleton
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
    def traced(size):
        return program.trace(lambda _, inputs, __: inputs[0].sum(), None, [np.zeros(size)], None)[0]

    first = weakref.ref(traced(1))
    assert traced(1) is first() and isinstance(first().output, Skeleton)
    for size in range(program.MOST_PROGRAMS):
        traced(2 + size)
    gc.collect()
    assert first() is None
