"""A plain call compiles its stages once, and its check once for all objectives of one size, or not at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.drivers.interpreter import Interpreter
from tests.support import compilations, run_python


@pytest.mark.parametrize(
    ("place", "size"), [(np.array, 2), (lambda x: jax.device_put(np.array(x), jax.devices()[0]), 2), (np.array, 40)]
)
@pytest.mark.sweep
def test_another_objective_compiles_only_its_own_steps_and_derivatives(place, size):
    def solve(start, power):
        def fun(x):
            return (x[0] ** 2 - 1) ** 2 + jnp.sum(x[1:] ** 2 + x[1:] ** power)

        x0 = place(np.append(start, np.ones(size - 2)))
        with compilations() as events:
            result = jaxqn.minimize(fun, x0)
        assert_allclose(abs(np.array(result.x)), np.arange(size) == 0, atol=1e-8)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
        return len(events)

    first, second = (4, 6) if place is np.array else (8, 10)  # so that each case has programs of its own
    solve([2.0, 1], first)
    assert [solve(start, first) for start in ([3.0, 1], [0.0, 1], [0.0, 2])] == [0, 0, 0]
    assert solve([2.0, 1], second) <= 4


def operations(a, index):
    matrix, whole, bits = a.reshape(2, 4), index * jnp.arange(-3, 4, dtype=index.dtype), jnp.uint32(2**32 - 5)
    other, three = a[::-1], jnp.int32(3)
    return (
        [f(a) for f in (abs, jnp.sqrt, lax.rsqrt, jnp.log, jnp.sign, jnp.isfinite, jnp.negative, jnp.square)],
        [f(a, other) for f in (lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min, lax.lt, lax.ge, lax.eq, lax.ne)],
        [f(part, 1) for f in (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin) for part in (matrix, matrix.T)],
        [lax.div(whole, three), lax.rem(whole, three), whole >> 1, (bits * bits) ^ (bits >> 16), a**-2, a[2:5]],
        [jnp.where(~(a > 0) | (other > 1), a, 2), (matrix > 0).all(0), (matrix > 0).any(), jnp.stack([a, other], 1)],
        [lax.dynamic_slice(a, (index,), (3,), allow_negative_indices=False), *jnp.split(a, [1, 5]), jnp.eye(3)],
        [jnp.broadcast_to(a[:, None], (2, 8, 3)), jnp.concatenate([a, other]), matrix[0], jnp.cosh(a) + a],
        lax.while_loop(lambda k: k < index, lambda k: k + 2, jnp.int32(0)),
    )


def test_numpy_gives_what_xla_gives(dtype):
    rng, numbers = np.random.default_rng(0), [0, -0.0, 1, -1, 0.3, -2.5, 1e9, np.inf, -np.inf, np.nan]
    with Interpreter(uses_numpy=True) as interpreter:
        interpreted, compiled = interpreter.stage(operations, dtype(numbers[:8]), np.int32(0))[0], jax.jit(operations)
    for index in np.int32(rng.integers(-3, 12, 40)):
        a = dtype(rng.choice(numbers, 8))
        with np.errstate(all="ignore"):
            found = interpreted(a, index)
        jax.tree.map(lambda ours, xla: assert_allclose(ours, xla, 1e-6, strict=True), found, compiled(a, index))


@pytest.mark.parametrize("reverse", [False, True])
def test_a_call_inside_a_scan_and_a_branch(reverse):
    @jax.jit
    def _users_function(x):
        return jnp.sin(x)

    def stage(weight, rows):
        def trip(total, row):
            own = lax.cond(row[0] > 0, _users_function, jnp.negative, weight * row)
            return total / 2 + own, (total, own.sum())

        return lax.scan(trip, jnp.ones(3), rows, reverse=reverse)

    inputs = np.arange(3.0), np.random.default_rng(0).normal(size=(5, 3))
    with Interpreter() as interpreter:
        interpreted = interpreter.stage(stage, *inputs)[0]
    jax.tree.map(lambda ours, xla: assert_allclose(ours, xla, strict=True), interpreted(*inputs), stage(*inputs))


@pytest.mark.long
def test_constraints_on_more_variables_than_one_block_of_products():
    target = np.linspace(-1, 2, 40)
    result = jaxqn.minimize(
        lambda x: jnp.sum((x - target) ** 2), np.zeros(40), constraints=jaxqn.Constraint(lambda x: x @ x, upper=1)
    )
    assert result.success
    assert_allclose(result.x, target / np.linalg.norm(target), atol=1e-8)


@pytest.mark.long
def test_a_long_program_of_many_leaves_is_compiled_outside_the_loop():
    x0 = {f"leaf{number:03}": np.zeros(3) for number in range(300)}

    def fun(x):
        return sum(
            jnp.sum((1 + number % 7) * jnp.cosh(leaf - number / 100) ** 2) for number, leaf in enumerate(x.values())
        )

    result = jaxqn.minimize(fun, x0, bounds=(None, 2.5))
    assert result.success
    assert_allclose(
        np.array(list(result.x.values())), np.minimum(np.arange(300) / 100, 2.5)[:, None] + np.zeros(3), atol=1e-5
    )


CACHED = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxqn
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
t, weight = np.linspace(0, 5, 50), float(sys.argv[2])
fit = jaxqn.minimize(lambda p: weight * jnp.sum((p[0] * jnp.exp(-t / p[1]) - weight * np.exp(-t)) ** 2), [1.0, 2.0])
assert fit.success and abs(fit.x[0] - weight) < 1e-4
print(events.count("cache_misses"), events.count("cache_hits"))
"""


@pytest.mark.long
def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    first, second = (list(map(int, run_python("-c", CACHED, tmp_path, weight).split())) for weight in (1.5, 2.5))
    assert first[0] >= 4 and second == [0, first[0]]
