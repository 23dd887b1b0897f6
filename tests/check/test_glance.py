"""A glance confirms what the whole check would, and nothing else."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn.drivers.plan import Plan
from jaxqn.solver import Solver, prepare
from tests.support import bowl, quadratic, random_problem


def judge(fun, like, *args, stage=Plan.glance, **options):
    """Returns (x, *args) -> the core after that stage, for a descent that gave up at x."""
    plan, inputs, _ = prepare(Solver(fun, **options), like, args, None)

    @jax.jit
    def at(x, *args):
        own = inputs._replace(variables=[x], params=[*args, *inputs.params[len(args) :]])
        carry = plan.descend(own, plan.start(own), jnp.int32(0))
        core = carry.core._replace(progress=carry.core.progress._replace(spent=jnp.array(True)))
        search = carry.search._replace(line=carry.search.line._replace(slope=0 * carry.search.step))
        return stage(plan, own, carry._replace(core=core, search=search)).core

    return at


def confirms(core):
    return int(core.progress.status) == jaxqn.Status.CONVERGED


@pytest.mark.parametrize("n", [3, pytest.param(20, marks=pytest.mark.long)])
def test_it_confirms_only_where_the_exact_fall_is_lost_in_rounding(n, dtype):
    eps, confirmed = np.finfo(dtype).eps, []
    at = judge(quadratic, np.zeros(n, dtype), np.eye(n, dtype=dtype), np.ones(n, dtype))
    for seed in range(60):
        rng = np.random.default_rng(seed)
        (a, b), units = random_problem(seed, n, eps ** -rng.uniform(0, 1)), 10 ** rng.uniform(-4, 4, n)
        a, b = (a * np.outer(units, units)).astype(dtype), (b * units).astype(dtype)
        best = np.linalg.solve(a.astype(float), b.astype(float))
        core = at((best * (1 + eps ** rng.uniform(0.2, 1) * rng.standard_normal(n))).astype(dtype), a, b)
        confirmed.append(confirms(core))
        if confirms(core):
            miss = np.asarray(core.point.x, float) - best
            assert 0 <= 0.5 * miss @ a @ miss <= 100 * eps * (best @ b)
    assert 5 < sum(confirmed) < 55


def test_it_leaves_saddles_and_flat_directions_to_the_whole_check():
    at = judge(quadratic, np.zeros(3), np.eye(3), np.zeros(3))
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    verdicts = [confirms(at(np.zeros(3), axes * [least, 1, 2] @ axes.T, np.zeros(3))) for least in (1e-6, 0, -1e-6, -1)]
    assert_array_equal(verdicts, [True, False, False, False])


def test_it_sees_a_bound_that_only_the_step_would_free():
    """x₁ is held at first, and Newton's step in x₂ is too short to show in f."""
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
@pytest.mark.sweep
def test_it_ends_where_the_whole_check_does(options):
    args = random_problem(0, 5, 100)
    at = functools.partial(judge, bowl, np.zeros(5), *args, **options)
    x = jaxqn.minimize(bowl, np.zeros(5), args, **options).x
    x = jnp.where(abs(x) == 0.2, x, x * (1 + 1e-10))
    quick, whole = at()(x, *args), at(stage=Plan.check)(x, *args)
    assert confirms(quick) and confirms(whole)
    assert_allclose(quick.point.x, whole.point.x, rtol=1e-14)
    assert quick.progress.nfev == whole.progress.nfev
