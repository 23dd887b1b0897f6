"""The solver for an f that the caller evaluates."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.support import START, bowl, random_problem, rosenbrock

LOOP = jaxqn.AskTell()


def rosen(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


def solve(loop, x0, evaluate, between=lambda state: state):
    """Returns the last state, and each point with its value."""
    state, told = loop.init(x0), []
    while not state.done:
        x = jax.device_get(loop.ask(state))
        value, grad = evaluate(x)
        state = between(loop.tell(state, value, grad))
        told.append((x, value))
        assert state.nfev == len(told) < 2000
        assert state.success or not state.fun > np.nanmin([value for _, value in told])
    return state, told


def in_a_loop(loop, fun, x0, *args):
    def step(state):
        return loop.tell(state, *jax.value_and_grad(fun)(loop.ask(state), *args))

    return jax.lax.while_loop(lambda state: ~state.done, step, loop.init(x0))


@pytest.mark.sweep
def test_it_solves_a_numpy_function_and_counts_every_evaluation(dtype):
    state, _ = solve(LOOP, dtype(START), lambda x: tuple(map(dtype, rosen(x))))
    assert state.status == Status.CONVERGED and state.x.dtype == dtype
    assert_allclose(state.x, 1, atol=30 * np.finfo(dtype).eps ** 0.75)
    assert_array_equal(LOOP.ask(state), state.x)
    jax.tree.map(assert_array_equal, LOOP.tell(state, dtype(-1), dtype([1, 1])), state)


def test_the_check_leaves_a_saddle():
    state, _ = solve(
        LOOP, np.array([0.0, 1]), lambda x: ((x[0] ** 2 - 1) ** 2 + x[1] ** 2, [4 * x[0] ** 3 - 4 * x[0], 2 * x[1]])
    )
    assert state.success
    assert_allclose(abs(state.x), [1, 0], atol=1e-8)


def test_a_wrong_gradient_is_no_success():
    assert not solve(LOOP, START, lambda x: (rosen(x)[0], -rosen(x)[1]))[0].success


@pytest.mark.parametrize("period", [3, 7])
def test_it_retreats_from_evaluations_that_fail(period):
    calls = iter(range(1, 10_000))
    state, _ = solve(LOOP, START, lambda x: rosen(x) if next(calls) % period else (np.nan, np.full(2, np.nan)))
    assert state.success
    assert_allclose(state.x, 1, atol=1e-7)


def test_a_start_that_fails_ends_the_solve():
    state, _ = solve(LOOP, START, lambda x: (np.inf, x))
    assert state.status == Status.NON_FINITE
    assert_array_equal(state.x, START)


def test_a_state_that_is_saved_after_every_call_goes_the_same_way():
    def through_arrays(state):
        return jax.tree.unflatten(jax.tree.structure(LOOP.init(START)), list(map(np.array, jax.tree.leaves(state))))

    plain = solve(LOOP, START, rosen)[1]
    for between in (lambda state: pickle.loads(pickle.dumps(state)), through_arrays):
        jax.tree.map(assert_array_equal, solve(jaxqn.AskTell(), START, rosen, between)[1], plain)


def test_maxfev_holds_in_the_check_too():
    whole = int(solve(LOOP, START, rosen)[0].nfev)
    for maxfev in (1, 10, *range(whole - 4, whole - 1)):
        state, told = solve(jaxqn.AskTell(maxfev=maxfev), START, rosen)
        assert len(told) == maxfev and (state.status == Status.MAX_EVALUATIONS or state.fun < 1e-20)


def test_other_solves_go_on_from_its_state():
    state, _ = solve(jaxqn.AskTell(maxfev=30), START, rosen)
    cold = jaxqn.minimize(rosenbrock, state.x)
    assert jaxqn.minimize(rosenbrock, state.x, state=state).nfev < cold.nfev
    assert_allclose(LOOP.init(cold.x, state=cold.state).hess_inv.todense(), cold.hess_inv.todense())


def test_with_a_tolerance_it_has_the_iterates_of_minimize():
    state, result = in_a_loop(jaxqn.AskTell(gtol=1e-6), rosenbrock, START), jaxqn.minimize(rosenbrock, START, gtol=1e-6)
    assert (state.status, state.nit, state.nfev) == (result.status, result.nit, result.nfev)
    assert_allclose(state.x, result.x, rtol=1e-10)


@pytest.mark.long
def test_every_point_lies_within_the_bounds():
    def evaluate(x):
        value, grad = rosen(np.array([x["a"], x["b"]]))
        return value, {"a": grad[0], "b": grad[1]}

    state, told = solve(jaxqn.AskTell(bounds={"a": (-2, 0.5)}), {"a": -3.0, "b": 2.0}, evaluate)
    assert state.success and all(-2 <= x["a"] <= 0.5 for x, _ in told)
    assert state.x["a"] == 0.5 and abs(state.x["b"] - 0.25) < 1e-10


@pytest.mark.long
def test_a_batch_under_jit_with_bounds_of_its_own():
    def one(upper):
        return in_a_loop(jaxqn.AskTell(bounds=(None, [upper, np.inf])), rosenbrock, START)

    upper = np.array([-0.5, 0.3, 0.9, 2])
    state, best = jax.jit(jax.vmap(one))(upper), np.minimum(upper, 1)
    assert state.success.all()
    assert_allclose(state.x, np.c_[best, best**2], atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"gtol": 1e-7}, {"l1": 0.5}], ids=str)
def test_a_large_problem_ends_where_minimize_does(options):
    args = random_problem(0, 250, 1000)
    state = jax.jit(functools.partial(in_a_loop, jaxqn.AskTell(**options), bowl))(np.ones(250), *args)
    assert state.success
    assert_allclose(state.x, jaxqn.minimize(bowl, np.ones(250), args, **options).x, atol=1e-5)


@pytest.mark.parametrize(
    ("value", "grad", "message"),
    [
        (np.ones(2), np.ones(2), "value must be one real number"),
        (1j, np.ones(2), "value must be one real number"),
        (1.0, np.ones(3), r"grad has shape \(3,\) where x0 has shape \(2,\)"),
        (1.0, 1.0, r"grad has shape \(\)"),
        (1.0, {"x": np.ones(2)}, "grad must have the structure of x0"),
        (1.0, 1j * np.ones(2), "grad must be real"),
    ],
)
def test_what_is_told_is_checked(value, grad, message):
    with pytest.raises(ValueError, match=message):
        LOOP.tell(LOOP.init(START), value, grad)


def test_a_state_of_another_kind_is_refused():
    with pytest.raises(TypeError, match=r"AskTell\.init"):
        LOOP.ask(jaxqn.Solver(rosenbrock).init(START))
    with pytest.raises(ValueError, match="other options"):
        jaxqn.AskTell(gtol=1e-3).tell(LOOP.init(START), 1.0, START)
    with pytest.raises(ValueError, match="version 99"):
        LOOP.tell(dataclasses.replace(LOOP.init(START), version=np.int32(99)), 1.0, START)
    with pytest.raises(ValueError, match="half precision"):
        LOOP.init(jnp.zeros(2, jnp.bfloat16))
