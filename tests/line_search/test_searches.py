"""Each search meets its own conditions, and users can add theirs."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from tests.support import START, rosenbrock, spy


def paper_functions(x, which):
    """Three of the test functions of Moré & Thuente."""
    wiggle = jnp.where(abs(x - 1) >= 0.01, abs(x - 1), (x - 1) ** 2 / 0.02 + 0.005)
    return jnp.array(
        [
            -x / (x**2 + 2),
            (x + 0.004) ** 5 - 2 * (x + 0.004) ** 4,
            wiggle + 1.98 / (39 * np.pi) * jnp.sin(39 * np.pi * x / 2),
        ]
    )[which]


@pytest.mark.parametrize(
    "search", [jaxqn.MoreThuente(c1=1e-3, c2=0.1), jaxqn.MoreThuente(c1=0.1, c2=0.11), jaxqn.WeakWolfe(c2=0.1)]
)
@pytest.mark.sweep
def test_wolfe_conditions_from_any_first_trial(search):
    for which in range(3):
        value, slope = jax.value_and_grad(paper_functions)(0.0, which)
        for first in np.geomspace(1e-3, 1e3, 13):
            method = jaxqn.BFGS(initial=first / -float(slope), line_search=search)
            result = jaxqn.minimize(paper_functions, 0.0, (which,), method=method, maxiter=1)
            assert result.fun <= value + search.c1 * result.x * slope and result.nfev <= 21
            assert (result.jac if isinstance(search, jaxqn.WeakWolfe) else -abs(result.jac)) >= search.c2 * slope


def test_armijo_guards_the_first_trial_and_backtracks_by_polynomials():
    fun, seen = spy(lambda x: 5e3 * x**2 + 1e3 * x**4)
    jaxqn.minimize(fun, 1.0, method="mbfgs1", maxiter=1)
    jax.effects_barrier()
    slope, steps = -(14e3**2), np.array([(1 - x) / 14e3 for x, _ in seen[1:]])
    assert_allclose(steps[0], 100 / (1 + 14e3))
    bends = (np.array([value for _, value in seen[1:]]) - 6e3 - slope * steps) / steps**2
    for k in range(1, len(steps)):
        polynomial = np.polyfit(steps[max(k - 2, 0) : k], bends[max(k - 2, 0) : k], min(k - 1, 1))
        root = np.roots(np.polyder([*polynomial, slope, 0])).max()
        assert_allclose(steps[k], np.clip(root, 0.1 * steps[k - 1], 0.5 * steps[k - 1]))
    assert len(steps) > 2


def test_maximum_step():
    result = jaxqn.minimize(lambda x: jnp.sum((x - 1e4) ** 2), np.zeros(4), method="bfgsM", maxiter=3)
    assert_allclose(np.linalg.norm(result.x), 300)


def test_two_trials_are_exact_on_a_quadratic():
    result = jaxqn.minimize(lambda x: (x - 1.2) ** 2, 0.0, method="sqn", maxiter=1)
    assert result.nfev == 3
    assert_allclose(result.x, 1.2)


@pytest.mark.long
def test_a_search_that_goes_uphill_still_returns_the_best_point():
    result = jaxqn.minimize(rosenbrock, START, line_search=jaxqn.FixedStep(3.0), maxiter=12, trace=True)
    assert result.fun == result.trace.fun.min() < result.trace.fun[-1]
    assert_allclose(rosenbrock(result.x), result.fun)


@dataclass(frozen=True)
class Halving(jaxqn.LineSearch):
    def judge(self, line, trial, memory):
        return trial.value <= line.value + 1e-4 * trial.step * line.slope, trial.step / 2, memory


@dataclass(frozen=True)
class Shifted(jaxqn.Secant):
    def __call__(self, step):
        return step.y + 1e-3 * jnp.sqrt(jaxqn.dot(step.grad, step.grad)) * step.s


def test_parts_of_the_users_own():
    result = jaxqn.minimize(rosenbrock, START, method=jaxqn.LBFGS(secant=Shifted()), line_search=Halving(), trace=True)
    assert_allclose(result.x, 1, atol=1e-6)
    assert (np.log2(result.trace.step[1:20]) % 1 == 0).all()
