"""JAX's own tools work on a solve."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from tests.support import START, rosenbrock


@pytest.mark.parametrize("name", jaxqn.methods())
@pytest.mark.sweep
def test_every_method_traces_under_strict_promotion_of_ranks_too(name):
    def run(x, gtol):
        optimizer = jaxqn.optax.quasi_newton(name, linesearch=None)
        return jaxqn.minimize(rosenbrock, x, method=name, gtol=gtol).x, optimizer.update(x, optimizer.init(x), x)[0]

    with jax.numpy_rank_promotion("raise"):
        assert [out.dtype for out in jax.eval_shape(run, np.zeros(3, np.float32), np.float64(1))] == [np.float32] * 2


@pytest.mark.long
def test_without_jit_every_evaluation_runs_the_users_python():
    sides = []

    def fun(x):
        sides.append("right" if x > 1 else "left")
        assert x <= 4
        return (x - 2) ** 2 if x > 1 else 3 - 2 * x

    with jax.disable_jit():
        result = jaxqn.minimize(fun, -0.5, bounds=(None, 4))
        assert result.success and len(sides) >= result.nfev and set(sides) == {"left", "right"}
        fit = jaxqn.least_squares(lambda x: x - 2 if x > 1 else 2 * x - 3, -0.5)
    assert_allclose([result.x, fit.x], 2)


@pytest.mark.long
def test_healthy_work_is_silent_under_debug_nans():
    optimizer = jaxqn.optax.lbfgs(0.1, linesearch=None)
    with jax.debug_nans(True):
        result = jax.jit(lambda x: jaxqn.minimize(rosenbrock, x, trace=True, maxiter=99))(START)
        assert result.success and result.trace.fun[0] == rosenbrock(START)
        assert jaxqn.minimize(rosenbrock, START, callback=lambda _: None).success
        for update in (optimizer.update, jax.jit(optimizer.update)):
            assert np.isfinite(update(START, optimizer.init(START), START)[0]).all()


@pytest.mark.parametrize("start", [-1.0, 3.0])
@pytest.mark.sweep
def test_a_real_nan_points_at_the_users_line(start):
    def fun(x):
        return x + 0 * jnp.log(x)

    with jax.debug_nans(True), pytest.raises(FloatingPointError) as raised:
        jaxqn.minimize(fun, start)
    assert "return x + 0 * jnp.log(x)" in "".join(traceback.format_exception(raised.value))
