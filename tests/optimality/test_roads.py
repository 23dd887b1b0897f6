"""Every way to run a solve leaves a saddle, which only the check can do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxqn
import jaxqn.scipy
from tests.support import START, rosenbrock, spy

SADDLE = np.array([0.0, 1, 1])


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + (x[1:] ** 2).sum()


def gradient(x):
    return np.r_[4 * x[0] * (x[0] ** 2 - 1), 2 * x[1:]]


def stepped():
    solver = jaxqn.Solver(wells)
    state = solver.init(SADDLE)
    while not state.done:
        state = solver.step(state)
    return state.x, state.status == jaxqn.Status.CONVERGED


def ended(result):
    return result.x, result.success


def in_complex():
    result = jaxqn.minimize(lambda z: wells(jnp.stack([z.imag, z.real])), 1 + 0j)
    return [result.x.imag], result.success


def in_batch(size, **options):
    result = jax.vmap(lambda x0: jaxqn.minimize(wells, x0, **options))(np.linspace(0, 2, size)[:, None] * SADDLE)
    return [abs(result.x[:, 0]).min()], result.success.all()


def with_l1():
    result = jaxqn.minimize(wells, SADDLE, l1=np.array([0, 0.1, 0.1]))
    return result.x, result.success & (result.x[1:] == 0).all()


ROADS = {
    "large": lambda: ended(jaxqn.minimize(wells, np.r_[0.0, np.ones(999)])),
    "bounds": lambda: ended(jaxqn.minimize(wells, SADDLE, bounds=(-2, 2))),
    "on a bound": lambda: ended(jaxqn.minimize(wells, SADDLE, bounds=(None, np.array([0, 2, 2])))),
    "large with bounds": lambda: ended(jaxqn.minimize(wells, np.r_[0.0, np.ones(999)], bounds=(0, 2))),
    "l1": with_l1,
    "solver": stepped,
    "frozen": lambda: ended(jaxqn.minimize(wells, SADDLE, frozen=np.array([False, False, True]))),
    "fit": lambda: ended(jaxqn.least_squares(lambda x: jnp.r_[x[0] ** 2 - 1, x[1:]], SADDLE)),
    "complex": in_complex,
    "callback": lambda: ended(jaxqn.minimize(wells, SADDLE, callback=lambda _: None)),
    "host": lambda: ended(scipy.optimize.minimize(wells, SADDLE, jac=gradient, method=jaxqn.scipy.method)),
    "forward": lambda: ended(jaxqn.minimize(wells, SADDLE, jac="forward")),
    "batch": lambda: in_batch(5),
    "pool": lambda: in_batch(600, method="bfgsR"),
    **{
        name: lambda name=name: ended(jaxqn.minimize(wells, SADDLE, method=name))
        for name in ("bfgsM", "bfgsRS", "sr1", "ssbroyden", "scg", "shanno", "kolda21", "bfgsrec")
    },
}


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.sweep
def test_a_saddle_is_left(road):
    x, success = ROADS[road]()
    assert success
    assert_allclose(abs(x[0]), 1, atol=1e-6)


def test_a_tolerance_gets_no_check():
    result = jaxqn.minimize(wells, SADDLE, gtol=1e-8)
    assert result.success and result.x[0] == 0 and result.nhev == 0


def test_products_are_counted_apart_from_evaluations():
    result = jaxqn.minimize(rosenbrock, np.zeros(5))
    assert result.success and result.nhev == 5
    assert jaxqn.minimize(rosenbrock, np.zeros(5), maxfev=result.nfev).success


def test_differences_count_as_evaluations_and_respect_maxfev():
    fun, seen = spy(rosenbrock)
    whole = int(jaxqn.minimize(fun, START).nfev)
    for maxfev in range(whole - 5, whole + 1):
        jax.effects_barrier()
        seen.clear()
        result = jaxqn.minimize(fun, START, maxfev=maxfev)
        jax.effects_barrier()
        assert len(seen) == result.nfev <= maxfev and result.nhev == 0
        assert result.success or result.status == jaxqn.Status.MAX_EVALUATIONS
    assert result.success


def with_second_derivative(spoil):
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (x[0], spoil * dx[0]))

    @jax.custom_jvp
    def fun(x):
        return wells(x)

    fun.defjvp(lambda x, dx: (wells(x[0]), jax.grad(wells)(same(x[0])) @ dx[0]))
    return fun


def on_host(x):
    return jax.pure_callback(lambda x: (wells(x), gradient(np.asarray(x))), (jax.typeof(x[0]), jax.typeof(x)), x)


@pytest.mark.parametrize("spoil", [np.nan, 0.0, -1.0, 100.0, None])
@pytest.mark.parametrize("n", [3, 300])
@pytest.mark.sweep
def test_a_wrong_or_missing_second_derivative_gives_way_to_differences(n, spoil):
    fun, jac = (on_host, True) if spoil is None else (with_second_derivative(spoil), None)
    result = jaxqn.minimize(fun, np.r_[0.0, np.ones(n - 1)], jac=jac)
    assert result.success and result.fun < 1e-12
