"""The default method holds more pairs where the objective is costly, and saves ten."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.curvature.limited import memory
from jaxqn.curvature.method import Model
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.work import work
from tests.support import from_pairs, quadratic, random_problem

N = 240
PROBLEM = random_problem(0, N, 3000)


def costly(x, a, b):
    """The quadratic, computed the long way."""
    return 0.5 * x @ jnp.mean(a @ jnp.broadcast_to(x[:, None], (N, 20)), 1) - b @ x


def pairs_held(solve, *args):
    """The longest history in the program."""
    lengths = re.findall(rf"(\d+)x{args[0].shape[-1]}xf64>", jax.jit(solve).lower(*args).as_text())
    return max(length for length in map(int, lengths) if length <= 100)


@pytest.mark.parametrize(("steps", "wide"), [(3, 7), (12, 7), (12, 3)])
def test_a_resized_ring_is_bfgs_on_its_newest_pairs(steps, wide):
    method = jaxqn.LBFGS(5)
    result = jaxqn.minimize(quadratic, np.zeros(20), random_problem(0, 20, 100), method=method, gtol=0, maxiter=steps)
    state = result.state.core.curvature
    pairs = [state.ring.pair(age)[:2] for age in reversed(range(min(steps, 5, wide)))]
    v = np.cos(np.arange(20.0))
    product = Model(jaxqn.LBFGS(wide), Initial()).apply(memory.resized(state, wide), v)
    assert_allclose(product, from_pairs(np.diag(state.scale), np.array(pairs)) @ v, atol=1e-10)


@pytest.mark.long
def test_more_pairs_save_evaluations_and_the_state_has_ten():
    default, ten = (jaxqn.minimize(costly, np.zeros(N), PROBLEM, method=m, gtol=1e-8) for m in ("auto", "lbfgs"))
    assert_allclose(default.x, np.linalg.solve(*PROBLEM), atol=1e-7)
    assert int(default.nfev) < 0.8 * int(ten.nfev)
    assert jax.tree.structure(default.state) == jax.tree.structure(ten.state)
    assert list(map(np.shape, jax.tree.leaves(default.state))) == list(map(np.shape, jax.tree.leaves(ten.state)))


@pytest.mark.long
def test_a_resumed_solve_costs_little_more():
    def solve(x, **options):
        return jaxqn.minimize(costly, x, PROBLEM, gtol=1e-8, **options)

    whole, first = solve(np.zeros(N)), solve(np.zeros(N), maxiter=100)
    rest = solve(first.x, state=first.state)
    assert rest.success and int(first.nfev + rest.nfev) < 1.3 * int(whole.nfev)


@pytest.mark.long
def test_the_pairs_follow_the_cost_and_the_room():
    def solve(fun):
        return lambda x: jaxqn.minimize(fun, x, gtol=1e-8).x

    def slow(x):
        return jnp.sum(jax.lax.fori_loop(0, 1000, lambda _, x: jnp.sin(x), x))

    def shape(*lengths):
        return jax.ShapeDtypeStruct(lengths, float)

    assert pairs_held(solve(lambda x: jnp.sum(x**4)), shape(1000)) == 10
    assert pairs_held(solve(slow), shape(1000)) == 100
    assert pairs_held(solve(slow), shape(10**6)) == 10
    assert pairs_held(jax.vmap(jax.vmap(solve(slow))), shape(125, 4, 1000)) == 20


def test_work_counts_products_and_trips():
    def of(fun, *shapes):
        return work(jax.make_jaxpr(fun)(*map(np.zeros, shapes)).jaxpr)

    assert of(jnp.matmul, (20, 30), (30, 40)) == 20 * 30 * 40 / 4
    assert of(lambda x: jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=7)[0], 100) == 700
    convolve = jax.lax.conv_general_dilated
    assert of(lambda x, w: convolve(x, w, (1,), "SAME"), (2, 3, 50), (8, 3, 5)) == 2 * 8 * 50 * 3 * 5 / 4
