"""Which rows hold at a success, and what errors and derivatives may be drawn from them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Constraint, Implicit, Status

pytestmark = pytest.mark.long
BOTH = pytest.mark.parametrize("method", ["sqp", "auglag"])


def distance(x, target):
    return 0.5 * jnp.sum((x - target) ** 2)


def planes(count):
    normals = np.random.default_rng(0).standard_normal((count, 3))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def assert_optimal(result, normals, tolerance):
    """The conditions of Karush, Kuhn and Tucker, within planes at a distance of 1."""
    room = 1 - normals @ result.x
    assert result.success and room.min() > -1e-12 and result.multipliers.max() <= 0
    assert room[result.multipliers != 0].max(initial=0) < 1e-12
    assert_allclose(result.jac, result.multipliers @ normals, atol=tolerance)


@BOTH
def test_tolerances_end_only_where_the_multipliers_belong_to_rows_at_their_limits(method):
    normals, rng = planes(300), np.random.default_rng(1)

    def solve(x, target, tolerances, state):
        rows = Constraint(lambda x, _: normals @ x, upper=1)
        return jaxqn.minimize(distance, x, target, constraints=rows, method=method, state=state, **tolerances)

    last = solve(np.zeros(3), np.full(3, 10.0), {"gtol": 1e-6, "ftol": 0.0, "xtol": 0.0}, None)
    for name in ["gtol", "ftol", "xtol"] * 6:
        tolerances = {"gtol": 0.0, "ftol": 0.0, "xtol": 0.0} | {name: 1e-12 if name == "ftol" else 1e-6}
        target = rng.choice([0.1, 0.8, 10]) * rng.standard_normal(3) + 0.9 * last.x
        last = solve(last.x, target, tolerances, last.state)
        assert_optimal(last, normals, 1e-4)


def test_few_variables_among_very_many_rows():
    normals = planes(70_000)

    def solve(target, **options):
        rows = Constraint(lambda x, _: normals @ x, upper=1)
        return jaxqn.minimize(distance, np.zeros(3), target, constraints=rows, **options)

    target = np.array([2.0, 1, -3])
    result = solve(target, covariance=True)
    assert_optimal(result, normals, 1e-12)
    along = scipy.linalg.null_space(normals[result.multipliers != 0])
    assert_allclose(result.covariance.todense(), along @ along.T, atol=1e-9)

    # Such a solve has always saved the tree of the augmented Lagrangian.
    saved = jax.eval_shape(lambda target: solve(target, method="auglag").state, target)
    shapes = [[(path, leaf.shape) for path, leaf in jax.tree.leaves_with_path(one)] for one in (result.state, saved)]
    assert shapes[0] == shapes[1] and np.linalg.eigvalsh(result.hess_inv.todense()).min() > 0
    assert_optimal(solve(1.01 * target, state=pickle.loads(pickle.dumps(result.state))), normals, 1e-12)


@BOTH
def test_a_minimax_line_takes_bounded_work(method):
    t = np.linspace(0, 1, 5000)

    def margins(p):
        miss = p[0] + p[1] * t - np.exp(t)
        return jnp.stack([p[2] + miss, p[2] - miss])

    result = jaxqn.minimize(lambda p: p[2], np.zeros(3), constraints=Constraint(margins, 0), method=method, maxiter=300)
    least = 0.5 * (2 - np.e + (np.e - 1) * np.log(np.e - 1))
    assert result.fun == pytest.approx(least, abs=1e-6) or (method == "auglag" and not result.success)


@BOTH
def test_a_minimum_that_is_not_isolated_is_a_success(method):
    for start in ([0.0, 0], [0, 3], [0.3, -0.2]):
        outside = Constraint(lambda x: x @ x, lower=1)
        result = jaxqn.minimize(lambda x: 0.5 * x @ x, np.array(start, float), constraints=outside, method=method)
        assert result.success and result.fun == pytest.approx(0.5)


@BOTH
def test_variables_that_f_and_the_rows_leave_open_are_named(method):
    def solve(weight):
        def fun(x):
            return (x[0] + x[1] - 1) ** 2 + weight * x[0] ** 2 + jnp.sum((x[2:] + 1) ** 2)

        row = Constraint(lambda x: x[2] + x[3], lower=0)
        return jaxqn.minimize(fun, np.float32([1, 2, 0.3, 0.5]), constraints=row, method=method)

    assert "level in: x[0], x[1]\n" in f"{solve(np.float32(0))}\n"
    assert solve(np.float32(1)).message == Status.CONVERGED.message


@pytest.mark.parametrize(("method", "dtype"), [("sqp", np.float32), ("auglag", np.float64)])
def test_dependent_rows_give_a_derivative_only_if_they_curve_alike(method, dtype):
    """At t = 0, x = (c, 0) rests on x₁ ≥ 0 and on a second row that touches it there."""

    @jax.jit
    def slopes(bend, centre):
        def solve(t):
            rows = Constraint(lambda x: jnp.stack([2 * x[1] + bend * (x[0] - centre) ** 2, x[1]]), lower=0)
            target, start = jnp.stack([centre + t, dtype(-2)]), np.array([0.3, 0.1], dtype)
            result = jaxqn.minimize(
                lambda x: distance(x, target), start, constraints=rows, method=method, covariance=True
            )
            return (result.x[0], result.fun), result.covariance.valid

        return jax.jvp(solve, (dtype(0),), (dtype(1),), has_aux=True)[1:]

    for centre in dtype([0, 5]):
        (of_x, _), valid = slopes(dtype(0), centre)
        assert valid and of_x == pytest.approx(1, abs=1e-3)
        for bend in dtype([0.4, -0.4]):
            (of_x, of_f), valid = slopes(bend, centre)
            assert np.isnan(of_x) and not valid and abs(of_f) < 1e-2


def test_repeated_curved_rows_keep_their_derivative_and_a_disc_that_touches_a_bound_has_none():
    def solve(t, floor):
        twice = Constraint(lambda x, _: jnp.stack([x @ x, jnp.exp(x @ x - 1)]), upper=1)
        return jaxqn.minimize(distance, np.zeros(2), jnp.stack([-3.0, t]), bounds=(floor, 2), constraints=twice).x[1]

    slope = jax.jit(jax.grad(solve))
    assert slope(0.0, -2.0) == pytest.approx(1 / 3) and np.isnan(slope(0.0, -1.0))
    assert slope(0.1, -1.0) == pytest.approx(9 / 9.01**1.5)


def test_a_solve_that_stopped_short_of_a_row_has_no_derivative():
    def solve(t, maxiter):
        row = Constraint(lambda x, _: x[0], upper=5)
        result = jaxqn.minimize(distance, np.full(2, 4.0), t * np.array([30.0, 4]), constraints=row, maxiter=maxiter)
        return result.x, result.status

    slopes = jax.jit(jax.jacfwd(solve, has_aux=True))
    (early, status), (late, _) = slopes(1.0, 0), slopes(1.0, 100)
    assert status == Status.MAX_ITERATIONS and np.isnan(early).all()
    assert_allclose(late, [0, 4], atol=1e-12)


def test_a_truncated_derivative_along_constraints():
    def solve(t):
        options = {"constraints": Constraint(lambda x: x[0], 0, 0), "implicit": Implicit(maxiter=8, truncate=True)}
        return jaxqn.minimize(
            lambda x: jnp.sum((x - t) ** 2) + 9 * jnp.sum(jnp.diff(x) ** 2), np.zeros(40), **options
        ).x

    assert 0.5 < jax.grad(lambda t: solve(t).mean())(1.0) < 1.5
