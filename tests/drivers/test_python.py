"""A plain call compiles its stages once, and its check once for all objectives of one size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from tests.support import compilations, run_python


@pytest.mark.parametrize("place", [np.array, lambda x: jax.device_put(np.array(x), jax.devices()[0])])
def test_another_objective_compiles_only_its_own_steps_and_derivatives(place):
    def solve(start, power):
        with compilations() as events:
            result = jaxqn.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + x[1] ** power, place(start))
        assert_allclose(abs(np.array(result.x)), [1, 0], atol=1e-8)
        return len(events)

    first, second = (4, 6) if place is np.array else (8, 10)  # so that each case has programs of its own
    solve([2.0, 1], first)
    assert [solve(start, first) for start in ([3.0, 1], [0.0, 1], [0.0, 2])] == [0, 0, 0]
    assert solve([2.0, 1], second) == 3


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
