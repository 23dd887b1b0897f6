"""Callbacks, progress bars, interrupts and traces."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Status
from tests.support import START, rosenbrock

STARTS = np.array([START, [3, 3], [1, 1]])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.sweep
def test_callback_sees_each_accepted_iterate_and_can_stop(wrap):
    seen = []

    def callback(iterate):
        seen.append(iterate)
        return iterate.nit == 6

    result = wrap(
        lambda x: jaxqn.minimize(lambda p: rosenbrock(p["x"]), {"x": x}, callback=callback, trace=True, maxiter=50)
    )(START)
    assert (result.status, result.nit, result.success) == (Status.STOPPED, 6, False)
    assert_allclose([it.fun for it in seen], result.trace.fun[1:7])
    assert_allclose([rosenbrock(it.x["x"]) for it in seen], result.trace.fun[1:7])
    assert np.isnan(result.trace.fun[7:]).all() and result.trace.nfev[6] == result.nfev


@pytest.mark.long
def test_callback_stops_one_member_of_a_batch():
    def callback(iterate):
        if iterate.x[0] < 0:
            raise StopIteration

    result = jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, callback=callback))(STARTS)
    assert result.status.tolist() == [Status.STOPPED, Status.CONVERGED, Status.CONVERGED]
    assert f"2 of 3: {Status.CONVERGED.message}" in repr(result)


@pytest.mark.parametrize("wrap", [lambda f: lambda x: f(x[0]), lambda f: jax.jit(lambda x: f(x[0])), jax.vmap])
@pytest.mark.sweep
def test_one_bar(wrap, capsys):
    result = wrap(lambda x: jaxqn.minimize(rosenbrock, x, progress=True))(STARTS)
    jax.effects_barrier()
    printed = capsys.readouterr().err
    assert result.success.all() and printed.count("\n") == 1
    last = printed.split("\r")[-1]
    assert f" {result.nit.max()}it" in last and "f=" in last and "|grad|=" in last


@pytest.mark.long
def test_derivative_of_a_watched_solve():
    seen = []

    def solve(t):
        return jaxqn.minimize(lambda x: jnp.exp(x) - t * x, 0.0, callback=seen.append).x

    assert_allclose([jax.grad(solve)(2.0), jax.jit(jax.grad(solve))(2.0)], 0.5)
    assert seen


@pytest.mark.long
def test_ctrl_c_returns_the_best_point():
    def slow(x):
        return rosenbrock(x) + 1e-3 * jnp.sum(abs(x))

    x0, options = np.full(20_000, -1.0), {"progress": True, "gtol": 0}
    jaxqn.minimize(slow, x0, maxiter=1, **options)
    timer = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        result = jaxqn.minimize(slow, x0, maxiter=10**6, **options)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert result.status == Status.STOPPED and result.fun < slow(x0)
    assert_allclose(result.fun, slow(result.x))


def test_an_error_in_a_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        jaxqn.minimize(rosenbrock, START, callback=lambda _: 1 / 0)


@pytest.mark.long
def test_plot():
    matplotlib.use("Agg")
    result = jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, trace=True, maxiter=80))(STARTS)
    values, gradients = result.trace.plot().axes
    assert len(values.lines) == len(gradients.lines) == 3
    assert_allclose(values.lines[1].get_ydata(), result.trace.fun[1])
