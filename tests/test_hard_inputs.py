"""Inputs that break other solvers, each with its right answer."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.support import START, compilations, rosenbrock, spy


def logit_likelihood(x):
    p = jnp.exp(x) / (1 + jnp.exp(x))
    return -700 * jnp.log(p) - 300 * jnp.log(1 - p)


SOLVABLE = {
    "reversed bracket": (lambda x: 0.98 * x**2, 0.51, {}, 0, 1e-10),
    "huge gradient": (lambda x: 1e12 * ((x[0] - 1e-3) ** 2 + 3 * x[1] ** 2), [0, 1e-3], {}, [1e-3, 0], 1e-12),
    "tiny objective": (lambda x: 1e-10 * rosenbrock(x), START, {}, [1, 1], 1e-8),
    "large offset": (lambda x: 1e8 + rosenbrock(x), START, {"gtol": 1e-9}, [1, 1], 1e-8),
    "zero curvature": (lambda x: jnp.sum(optax.huber_loss(x)), [50, -80], {}, [0, 0], 1e-8),
    "NaN at a trial": (lambda x: x - 0.01 * jnp.log(x), 0.5, {}, 0.01, 1e-10),
    "NaN at a trial, float32": (logit_likelihood, np.float32(0), {}, math.log(7 / 3), 1e-5),
    "overflow": (lambda x: jnp.exp(x) - 1e4 * x, 0.0, {}, math.log(1e4), 1e-9),
    "step must grow": (lambda x: 1 - jnp.exp(-(x**2)), 3.0, {}, 0, 1e-8),
    "negative curvature": (lambda x: x**4 / 4 - x**2 / 2, 0.1, {"line_search": jaxqn.Armijo()}, 1, 1e-8),
    "collapsed bracket": (lambda x: 1 + (x**2 - 2) ** 2, 1.0, {"gtol": 0}, math.sqrt(2), 1e-14),
    "f is 0 at the start": (lambda x: x * (x - 6), 0.0, {}, 3, 1e-10),
    "ftol with negative f": (lambda x: (x - 2) ** 4 - 5, 0.0, {"gtol": 0, "ftol": 1e-10}, 2, 2e-2),
    "integer start": (lambda x: (x - 2.5) ** 2, 0, {}, 2.5, 1e-12),
    "list start": (rosenbrock, [-1, 2], {}, [1, 1], 1e-8),
    "complex": (lambda z: abs((2 + 1j) * z - 5j) ** 2, 0j, {}, 1 + 2j, 1e-10),
}


@pytest.mark.parametrize("case", SOLVABLE)
@pytest.mark.sweep
def test_finds_the_minimum(method, case):
    fun, x0, options, answer, tolerance = SOLVABLE[case]
    result = jaxqn.minimize(fun, x0, method=method, **options)
    assert result.success
    assert result.nfev < 120
    assert_allclose(result.x, answer, rtol=0, atol=tolerance)


@pytest.mark.sweep
def test_kink_ends_at_the_lowest_value_seen(method):
    fun, seen = spy(lambda x: jnp.maximum(2 * (x - 3), 3 - x))
    result = jaxqn.minimize(fun, 0.2, method=method)
    jax.effects_barrier()
    assert_allclose(result.x, 3, atol=1e-6)
    assert result.fun <= min(value for _, value in seen)
    assert result.nfev == len(seen)


def test_start_is_the_answer(method):
    result = jaxqn.minimize(rosenbrock, np.ones(2), method=method)
    assert (bool(result.success), int(result.nit), int(result.nfev)) == (True, 0, 1)


@pytest.mark.parametrize(("fun", "x0"), [(rosenbrock, np.array([np.nan, 1])), (jnp.sqrt, -1.0)])
def test_nan_at_the_start(method, fun, x0):
    result = jaxqn.minimize(fun, x0, method=method)
    assert (result.status, result.nit, result.success) == (Status.NON_FINITE, 0, False)
    assert_array_equal(result.x, x0)


def falling(x, kind):
    return jnp.select([kind == 0, kind == 1], [-x, -(x**2)], -jnp.log(x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sweep
def test_unbounded(method, dtype):
    for kind in range(3):
        result = jaxqn.minimize(falling, dtype(1), (kind,), method=method)
        assert result.status == Status.UNBOUNDED
        assert np.isfinite(result.x) and np.isfinite(result.fun)
        assert result.nfev < 400


def test_budget_ends_in_a_search(method):
    for maxfev in range(1, 16):
        result = jaxqn.minimize(rosenbrock, START, method=method, maxfev=maxfev)
        assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, maxfev)
        chex.assert_trees_all_close((result.fun, result.jac), jax.value_and_grad(rosenbrock)(result.x), rtol=1e-10)


@pytest.mark.sweep
def test_steps_after_convergence(method):
    solver = jaxqn.Solver(lambda x: jnp.arange(1.0, 4) @ x**2, method, gtol=0)
    state = jax.lax.fori_loop(0, 500, lambda _, state: solver.step(state), solver.init(np.ones(3)))
    assert state.success
    assert_allclose(state.x, 0, atol=1e-14)
    chex.assert_tree_all_finite(state.hess_inv.todense())


@pytest.mark.mixes_dtypes
def test_float32_with_x64_on(method):
    result = jaxqn.minimize(lambda x: (x - np.float64(2)) ** 2, np.float32(0), method=method)
    assert result.x == 2
    assert result.x.dtype == result.fun.dtype == result.jac.dtype == np.float32


def test_function_among_the_leaves(method):
    result = jaxqn.minimize(lambda p: (p["act"](p["w"]) - 0.5) ** 2, {"w": 0.0, "act": jnp.tanh}, method=method)
    assert_allclose(result.x["w"], math.atanh(0.5))
    assert result.x["act"] is jnp.tanh
    assert result.jac["act"] is None


def test_aux(method):
    result = jaxqn.minimize(lambda x: ((x - 3) ** 2, {"t": 2 * x, "name": "a"}), 0.0, method=method, has_aux=True)
    assert_allclose(result.aux["t"], 6)
    assert result.aux["name"] == "a"


def cube_by_loop(x, target):
    _, y = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))
    return (y - target) ** 2


def test_forward_mode_only(method):
    assert_allclose(jaxqn.minimize(cube_by_loop, 1.0, (2.0,), method=method, jac="forward").x, 2 ** (1 / 3))


@pytest.mark.sweep
def test_mixed_batch(method, capfd):
    starts = np.array([[1, 1], START, [np.nan, 0]])
    batch = jax.vmap(lambda x0: jaxqn.minimize(rosenbrock, x0, method=method, gtol=1e-6))(starts)
    for i, x0 in enumerate(starts):
        alone = jaxqn.minimize(rosenbrock, x0, method=method, gtol=1e-6)
        assert (batch.status[i], batch.nit[i], batch.nfev[i]) == (alone.status, alone.nit, alone.nfev)
        assert_allclose(batch.x[i], alone.x, rtol=1e-9)
    assert capfd.readouterr() == ("", "")


def test_no_second_compile(method):
    def fun(x, centre, power):
        return jnp.sum((x - centre) ** 2) * power

    jaxqn.minimize(fun, np.zeros(2), (1.0, 2), method=method, gtol=1e-6, maxiter=50)
    with compilations() as events:
        result = jaxqn.minimize(fun, np.ones(2), (4.0, 3), method=method, gtol=1e-9, maxiter=60)
    assert not events
    assert_allclose(result.x, 4)


def test_resume(method):
    first = jaxqn.minimize(rosenbrock, START, method=method, maxiter=7)
    second = jaxqn.minimize(rosenbrock, first.x, method=method, maxiter=8, state=first.state)
    whole = jaxqn.minimize(rosenbrock, START, method=method, maxiter=15)
    assert (second.nit, first.nfev + second.nfev) == (8, whole.nfev + 1)
    assert_allclose(second.x, whole.x, rtol=1e-11)


@pytest.mark.sweep
def test_trial_outside_the_box(method):
    fun, seen = spy(lambda x: x**1.5 + x)
    result = jaxqn.minimize(fun, 3.0, method=method, bounds=(0, 4))
    jax.effects_barrier()
    assert result.success and result.x == 0
    assert all(0 <= x <= 4 for x, _ in seen)


def test_rounding_at_a_bound(method):
    assert jaxqn.minimize(lambda x: x, 0.7, method=method, bounds=(0.1, 1)).x == 0.1


@pytest.mark.long
def test_ignored_variable(method):
    result = jaxqn.minimize(lambda x: (x[0] + 1) ** 2, [0, 3], method=method, bounds=(0, np.array([2, 5])))
    assert result.success and result.nit == 0
    assert_array_equal(result.x, [0, 3])


def test_derivatives_through_a_closure(method):
    def solve(t):
        result = jaxqn.minimize(lambda x: (jnp.exp(x) - t * x, x**2), 0.0, method=method, has_aux=True)
        return jnp.array([result.x, result.fun, result.aux])

    first, second = jax.jit(lambda t: jax.jvp(jax.jacrev(solve), (t,), (1.0,)))(2.0)
    assert_allclose(first, [0.5, -math.log(2), math.log(2)])
    assert_allclose(second[:2], [-0.25, -0.5])


@pytest.mark.sweep
def test_derivative_at_a_bound(method):
    @jax.jit
    def slopes(t, u):
        return jax.grad(
            lambda t, u: jaxqn.minimize(lambda x: (x - t) ** 2, 0.5, method=method, bounds=(0, u)).x, (0, 1)
        )(t, u)

    assert_allclose(slopes(0.4, 1.0), (1, 0))
    assert_allclose(slopes(3.0, 1.0), (0, 1))


@pytest.mark.long
def test_kinks_keep_their_verdict_and_cost_little():
    """Across a kink the slopes at both ends of a step promise a fall that is not there."""
    rng = np.random.default_rng(0)
    design, seen = rng.standard_normal((60, 6)), rng.standard_normal(60)
    for start in rng.uniform(0.1, 1, (6, 6)):
        assert jaxqn.minimize(lambda x: jnp.maximum(2 * (x - 3), 3 - x), start[0]).success
        result = jaxqn.minimize(
            lambda w: jnp.sum((design @ w - seen - design[:, 1:].sum(1)) ** 2) + 40 * abs(w).sum(), start
        )
        assert abs(result.x[0]) < 1e-9 and result.nfev + result.nhev < 600
