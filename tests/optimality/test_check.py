"""The check alone, at points where a descent might have given up. Its decisions are functions of numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from jaxqn.drivers import loop
from jaxqn.optimality.search import is_lower
from jaxqn.optimality.termination import Change, Evidence
from jaxqn.problem.limits import read_limits
from jaxqn.solver import Solver, prepare
from tests.support import bowl, quadratic, random_problem


def judge(fun, like, *args, **options):
    """Returns (x, *args) -> the run after its check, for a descent that gave up at x."""
    algorithm, inputs, *_ = prepare(Solver(fun, **options), like, args, None)

    @jax.jit
    def at(x, *args):
        own = inputs._replace(variables=[x], params=[*args, *inputs.params[len(args) :]])
        run = loop.step(algorithm, own, algorithm.init(own))
        return algorithm.verify(own, run.with_progress(needs_check=jnp.array(True)))

    return at


def confirms(run):
    return int(run.progress.status) == Status.CONVERGED


@pytest.mark.parametrize("n", [3, pytest.param(20, marks=pytest.mark.long)])
def test_it_confirms_only_where_the_exact_reduction_is_lost_in_rounding(n, dtype):
    eps, confirmed = np.finfo(dtype).eps, []
    at = judge(quadratic, np.zeros(n, dtype), np.eye(n, dtype=dtype), np.ones(n, dtype))
    for seed in range(60):
        rng = np.random.default_rng(seed)
        (a, b), units = random_problem(seed, n, eps ** -rng.uniform(0, 1)), 10 ** rng.uniform(-4, 4, n)
        a, b = (a * np.outer(units, units)).astype(dtype), (b * units).astype(dtype)
        best = np.linalg.solve(a.astype(float), b.astype(float))
        run = at((best * (1 + eps ** rng.uniform(0.2, 1) * rng.standard_normal(n))).astype(dtype), a, b)
        confirmed.append(confirms(run))
        if confirms(run):
            miss = np.asarray(run.point.x, float) - best
            assert 0 <= 0.5 * miss @ a @ miss <= 100 * eps * (abs(best) @ abs(a) @ abs(best))
    assert 5 < sum(confirmed) < 55


def test_it_confirms_no_saddle():
    at = judge(quadratic, np.zeros(3), np.eye(3), np.zeros(3))
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    verdicts = [confirms(at(np.zeros(3), axes * [least, 1, 2] @ axes.T, np.zeros(3))) for least in (1e-6, -1e-6, -1)]
    assert_array_equal(verdicts, [True, False, False])


def test_it_sees_a_bound_that_only_the_step_would_free():
    """x₁ is on its bound at first, and Newton's step in x₂ is too short to show in f."""
    a = np.array([[1.0, -0.5], [-0.5, 1]])
    at = judge(quadratic, np.zeros(2), a, np.ones(2), bounds=(0, None))
    x = np.array([0, 1 - 1e-9])
    assert confirms(at(x, a, np.array([-0.6, 1])))
    assert not confirms(at(x, a, np.array([-0.5 + 2e-10, 1])))


def test_it_tests_a_rule_that_someone_wrote():
    def with_curvature(stated):
        gradient = jax.custom_jvp(lambda x: 2 * (x - 1))
        gradient.defjvp(lambda x, t: (2 * (x[0] - 1), stated * t[0]))
        return judge(lambda x: 1 + jnp.sum((x - 1) ** 2), np.zeros(2), jac=lambda x: gradient(x))

    assert confirms(with_curvature(2.0)(np.ones(2)))
    assert not confirms(with_curvature(1e20)(np.zeros(2)))


@pytest.mark.parametrize("options", [{}, {"bounds": (-0.2, 0.2)}, {"l1": 0.5}])
@pytest.mark.long
def test_a_plain_minimum_takes_one_round_and_one_evaluation(options):
    args = random_problem(0, 5, 100)
    x = jaxqn.minimize(bowl, np.zeros(5), args, **options).x
    is_free = (abs(x) != 0.2) & (x != 0)
    run = judge(bowl, np.zeros(5), *args, **options)(jnp.where(is_free, x * (1 + 1e-10), x), *args)
    assert confirms(run) and run.progress.nfev == 2 and run.progress.nhev == int(is_free.sum()) + int(not is_free.all())
    assert_allclose(run.point.x, x, rtol=1e-13)


@pytest.mark.parametrize(
    ("change", "by_slopes", "lower"),
    [(-2, 5, True), (-0.5, -0.01, False), (0.5, -0.5, True), (2, -5, False), (np.nan, -5, False), (np.inf, -5, False)],
)
def test_a_trial_is_lower_by_f_or_where_f_cannot_tell_by_its_slopes(change, by_slopes, lower):
    assert is_lower(change, 1.0, by_slopes, 0.1) == lower


SHORT = Change(1.0, 1.0, 0.0, 1.0)


@pytest.mark.parametrize(
    ("evidence", "tolerance", "nit", "status"),
    [
        (Evidence(grad_norm=0.0, changes=[SHORT]), {}, 0, Status.RUNNING),
        (Evidence(minimum=True), {}, 10, Status.CONVERGED),
        (Evidence(minimum=True, grad_norm=1.0), {"gtol": 0.1}, 0, Status.PRECISION_LIMIT),
        (Evidence(grad_norm=0.0), {"gtol": 0.1}, 10, Status.CONVERGED),
        (Evidence(grad_norm=0.0, feasible=False), {"gtol": 0.1}, 0, Status.RUNNING),
        (Evidence(grad_norm=0.0, non_finite=True), {"gtol": 0.1}, 0, Status.NON_FINITE),
        (Evidence(changes=[SHORT]), {"ftol": 0.1}, 0, Status.FTOL_REACHED),
        (Evidence(changes=[SHORT, SHORT._replace(length=1.0)]), {"xtol": 0.1}, 0, Status.RUNNING),
        (Evidence(failures=[(True, Status.STALLED)]), {}, 10, Status.STALLED),
        (Evidence(waits=True), {}, 10, Status.RUNNING),
        (Evidence(), {}, 10, Status.MAX_ITERATIONS),
    ],
)
def test_the_test_of_termination(evidence, tolerance, nit, status):
    limits = read_limits(**{"gtol": None, "ftol": None, "xtol": None, "maxiter": 10, "maxfev": None} | tolerance)
    assert evidence.status(limits, nit, 0) == status
