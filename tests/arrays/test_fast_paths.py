"""The forms that exist for speed on a CPU give what the plain ones give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn.arrays import long_rows, old_xla, vectors
from jaxqn.arrays.kernels import map_in_kernels
from jaxqn.arrays.stages import in_stages
from tests.support import bfgs, bowl, quadratic, random_problem, rosenbrock, walker

LONG = 200_003


@pytest.mark.parametrize(("shape", "dtype"), [((LONG,), float), ((512, 400), float), ((LONG,), np.float32)])
def test_products_with_long_rows(shape, dtype):
    rng = np.random.default_rng(0)
    rows, v, weights = (rng.random(s).astype(dtype) for s in ((3, *shape), shape, 3))
    assert long_rows.suits(rows)
    flat, rtol = rows.reshape(3, -1).astype(float), 100 * np.finfo(dtype).eps
    assert_allclose(jax.jit(vectors.project)(rows, v), flat @ v.ravel(), rtol)
    assert_allclose(jax.jit(vectors.combine)(weights, rows).ravel(), weights @ flat, rtol)
    slope = jax.jit(jax.grad(lambda v, rows: vectors.project(rows, v) @ weights))(v, rows)
    assert_allclose(slope.ravel(), weights @ flat, rtol)


@pytest.mark.parametrize("size", [7, 8, 20, 32, 1025, 40_001])
def test_sums_and_maxima_in_parts(size):
    def both(v):
        return vectors.total(v), vectors.largest(v), vectors.dot(v, v)

    v, staged = -np.random.default_rng(size).random(size), jax.jit(lambda v: in_stages(both, v))
    assert_allclose(staged(v), [v.sum(), v.max(), v @ v], 1e-13)
    assert np.isnan(staged(np.where(np.arange(size) == size - 2, np.nan, v))).all()


@pytest.mark.long
def test_a_long_solve_has_the_iterates_of_the_two_loop_recursion():
    def solve(form):
        method, weights = jaxqn.LBFGS(4, form), np.geomspace(1, 100, LONG)
        return jaxqn.minimize(lambda x, w: w @ x**2 + jnp.sum(x**4), np.cos(weights), weights, method=method, maxiter=8)

    assert_allclose(solve(jaxqn.CompactForm()).x, solve(jaxqn.TwoLoopForm()).x, atol=1e-10)


def test_a_matrix_changed_in_place_follows_the_formula():
    a, b = random_problem(0, 70, 1000)
    path = walker(jaxqn.BFGS(scaling=None, initial=0.5), bowl, 6)(np.ones(70), a, b)
    h = 0.5 * np.eye(70)
    for pair, kept in zip(path.pairs, path.h[1:], strict=True):
        h = bfgs(h, *pair)
        assert_allclose(kept, h, atol=1e-10)


def alternating(long, scale, unused):
    """Sums of a long vector and algebra on them, twice over, with dead ends and constant results."""
    jnp.exp(jnp.sum(jnp.sin(long)) + unused)
    for _ in range(2):
        mean = jnp.sum(long) / long.size
        scale = jnp.where(mean > 0, jnp.sqrt(abs(mean) + scale**2), 1 / (1 + scale**2))
        long = scale * long - np.arange(long.size) / long.size
    return {"long": long, "scale": scale, "passed": unused, "constant": 2.0}


def test_stages_keep_the_result_and_drop_what_is_unused():
    args = np.linspace(-1, 2, 5000), 0.5, 3.0
    staged = jax.jit(lambda *args: in_stages(alternating, *args))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), staged(*args), alternating(*args))
    text = staged.lower(*args).as_text()
    assert "stablehlo.sine" not in text


def test_only_an_old_xla_is_told_to_join_a_small_descent():
    text = jax.jit(lambda x: jaxqn.minimize(rosenbrock, x, gtol=1e-6).x).lower(np.zeros(2)).as_text()
    assert ("xla_cpu_small_call" in text) == old_xla.HINTS_ARE_ON


def test_a_part_that_calls_back_sees_every_evaluation():
    seen = []

    class Watched(jaxqn.Safeguard):
        def admits(self, step):
            jax.debug.callback(seen.append, step.value)
            return step.sy > 0

    result = jaxqn.minimize(rosenbrock, np.zeros(3), method=jaxqn.BFGS(safeguard=Watched()), gtol=1e-8)
    jax.effects_barrier()
    assert result.success
    assert len(seen) == result.nfev


@pytest.mark.parametrize(("method", "n"), [("bfgs", 70), ("lbfgs", 500)])
@pytest.mark.sweep
@pytest.mark.long
def test_stages_give_the_iterates_of_single_steps(method, n):
    args = random_problem(1, n, 100)
    result = jaxqn.minimize(bowl, np.ones(n), args, method=method, gtol=0, maxiter=12)
    assert_allclose(result.x, walker(method, bowl, 12)(np.ones(n), *args).x[-1], atol=1e-10)


@pytest.mark.long
def test_a_batch_in_one_kernel_returns_every_members_whole_result():
    starts = np.random.default_rng(0).uniform(-2, 2, (5, 2))

    def solve(x0):
        return jaxqn.minimize(rosenbrock, x0, maxiter=9, trace=True)

    batch = jax.vmap(solve)(starts)
    for member, x0 in enumerate(starts):
        for together, alone in zip(jax.tree.leaves(batch), jax.tree.leaves(solve(x0)), strict=True):
            assert together.dtype == alone.dtype
            assert_allclose(together[member], alone, rtol=1e-8)


@pytest.mark.parametrize("count", [3, 101])
def test_a_map_in_shares_keeps_the_order(count):
    def both(index):
        return [index, jnp.full(1000, index, float)]

    indices, rows = jax.jit(lambda: map_in_kernels(both, count, both(jnp.uint32(0))))()
    assert_array_equal(indices, np.arange(count))
    assert_array_equal(rows, np.outer(indices, np.ones(1000)))


@pytest.mark.parametrize("fun", [rosenbrock, lambda x: x @ x])
def test_an_empty_batch(fun):
    result = jax.vmap(lambda x0: jaxqn.minimize(fun, x0))(np.zeros((0, 2)))
    assert_array_equal(result.x, np.zeros((0, 2)), strict=True)


@pytest.mark.long
def test_optax_steps_with_a_matrix_changed_in_place_have_a_reverse_derivative():
    a, b = random_problem(2, 70, 3)

    @jax.jit
    def loss_after(rate):
        optimizer, start = jaxqn.optax.quasi_newton("bfgs", rate, linesearch=None), jnp.zeros(70)

        def step(_, carry):
            x, state = carry
            update, state = optimizer.update(a @ x - b, state, x)
            return x + update, state

        return quadratic(jax.lax.fori_loop(0, 4, step, (start, optimizer.init(start)))[0], a, b)

    assert_allclose(jax.grad(loss_after)(0.5), (loss_after(0.5 + 1e-6) - loss_after(0.5 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.long
def test_a_batch_of_batches_gives_each_member_its_own_check():
    starts = np.array([[[2.0, 1], [0, 1], [np.nan, 0]], [[0, 0], [-3, 2], [0, 5]]])

    def solve(x0):
        return jaxqn.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, x0)

    batch = jax.vmap(jax.vmap(solve))(starts)
    for member in np.ndindex(2, 3):
        alone = solve(starts[member])
        assert (batch.status[member], batch.nhev[member]) == (alone.status, alone.nhev)
        assert_allclose(batch.x[member], alone.x, atol=1e-12)
    assert batch.success.sum() == 5
