"""Constraints past 200 variables, with default options unless a method is named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy.optimize import isotonic_regression, nnls

import jaxqn
from jaxqn import Constraint, Status
from tests.support import random_spd

pytestmark = pytest.mark.long


def test_an_ill_conditioned_quadratic_and_its_derivative_in_float32():
    n, rng = 501, np.random.default_rng(0)
    stiff = np.linalg.qr(rng.standard_normal((n, 3)))[0]
    b, change = rng.standard_normal((2, n)).astype("f4")

    @jax.jit
    def solve(hessian):
        def best(b):
            start = jnp.ones(n, "f4") / n
            return jaxqn.minimize(lambda x: 0.5 * x @ hessian @ x - b @ x, start, constraints=Constraint(jnp.sum, 1, 1))

        result, slopes = jax.jvp(best, (b,), (change,))
        return result.success, result.x, slopes.x

    for hessian in (np.eye(n) + 1e4 * stiff @ stiff.T).astype("f4"), random_spd(0, n, 1e5).astype("f4"):
        success, *found = solve(hessian)
        system = np.block([[hessian, np.ones((n, 1))], [np.ones((1, n)), 0]])
        assert success
        for ours, right in zip(found, np.linalg.solve(system, np.c_[np.r_[b, 1], np.r_[change, 0]])[:n].T, strict=True):
            assert np.linalg.norm(np.array(ours) - right) < 0.02 * np.linalg.norm(right)


def weights_for_years(method, excess):
    t = np.linspace(0, 1, 300)
    totals, right = np.c_[np.ones(300), 2015 + 5 * t].astype("f4"), 1 + 0.5 * (t - 0.5)
    wanted = (right @ totals * excess).astype("f4")
    matches = Constraint(lambda w: w @ totals, wanted, wanted)
    return right, jaxqn.minimize(
        lambda w: jnp.sum((w - 1) ** 2), np.ones(300, "f4"), bounds=(0, 9), constraints=matches, method=method
    )


@pytest.mark.parametrize("method", ["auto", "auglag"])
def test_infeasible_only_if_it_is(method):
    right, result = weights_for_years(method, 1)
    assert result.status != Status.INFEASIBLE
    if method == "auto" or result.success:
        assert result.success and np.abs(np.array(result.x) - right).max() < 1e-2
    assert weights_for_years(method, np.array([1, 1.5]))[1].status in (Status.INFEASIBLE, Status.STALLED)
    assert weights_for_years(method, 20)[1].status == Status.INFEASIBLE  # beyond the bounds


@pytest.mark.parametrize("method", ["auto", "auglag"])
def test_a_convex_fit_is_feasible(method):
    seen = np.linspace(-1, 1, 250) ** 2 + 0.1 * np.random.default_rng(0).normal(size=250)
    second, start = np.diff(np.eye(250), 2, axis=0), seen.astype("f4")
    convex = Constraint(lambda x: jnp.diff(x, 2), lower=0)
    result = jaxqn.minimize(lambda x: jnp.sum((x - start) ** 2), start, constraints=convex, method=method)
    assert result.status != Status.INFEASIBLE
    if method == "auto":
        assert (
            result.success
            and np.abs(np.array(result.x) - seen - second.T @ nnls(second.T, -seen, maxiter=99999)[0]).max() < 1e-2
        )


def test_derivative_of_trades_under_a_limit_on_the_position():
    price = (np.random.default_rng(0).normal(size=250) + np.sin(np.arange(250) / 8)).astype("f4")

    def solve(weight):
        def cost(q):
            return price @ q - weight * jnp.sum(jnp.log1p(-q * q))

        return jaxqn.minimize(cost, jnp.zeros(250, "f4"), constraints=Constraint(jnp.cumsum, -5, 5))

    result, slopes = jax.jit(lambda weight: jax.jvp(solve, (weight,), (jnp.ones_like(weight),)))(np.float32(0.1))
    q, active = np.asarray(result.x, float), np.asarray(result.multipliers != 0)
    assert result.success and (active == (abs(np.cumsum(q)) > 5 - 1e-4)).all()
    rows, pull = np.tri(250)[active], 2 * q / (1 - q * q)
    np.testing.assert_allclose(price + 0.1 * pull, result.multipliers[active] @ rows.astype("f4"), atol=1e-3)
    system = np.block([[np.diag(0.2 * (1 + q * q) / (1 - q * q) ** 2), rows.T], [rows, np.zeros((len(rows),) * 2)]])
    np.testing.assert_allclose(slopes.x, np.linalg.solve(system, np.r_[-pull, np.zeros(len(rows))])[:250], atol=0.01)


def test_polynomials_of_limited_slope():
    slopes = np.stack([chebyshev.chebval(np.linspace(-1, 1, 60), chebyshev.chebder(e)) for e in np.eye(20)], 1)
    start = np.random.default_rng(0).normal(size=(20, 13)) / (1 + np.arange(20))[:, None]
    least = sum(np.sum((slopes.T @ nnls(slopes.T, -(c + np.eye(20)[1]), maxiter=9999)[0]) ** 2) for c in start.T)
    slopes, start = slopes.astype("f4"), start.astype("f4")
    result = jaxqn.minimize(
        lambda c: jnp.sum((c - start) ** 2), start, constraints=Constraint(lambda c: slopes @ c, -1)
    )
    assert result.success and result.fun == pytest.approx(least, rel=5e-5)


def test_a_monotone_fit_under_a_budget_starts_warm_from_any_state():
    n, rng = 2500, np.random.default_rng(0)
    seen = np.linspace(0, 20, n) + rng.standard_normal(n)

    def solve(seen, x0, **options):
        rows = Constraint(lambda x: jnp.diff(x["level"]), lower=0), Constraint(lambda x: x["level"].mean(), 9, 9)
        return jaxqn.minimize(lambda x: jnp.sum((x["level"] - seen) ** 2), x0, constraints=rows, **options)

    def assert_right(result, seen):
        assert result.success and result.multipliers[1] == pytest.approx(2 * n * (9 - seen.mean()))
        np.testing.assert_allclose(result.x["level"], isotonic_regression(seen).x + 9 - seen.mean(), atol=1e-9)

    cold, cut = solve(seen, {"level": seen}), solve(seen, {"level": seen}, maxiter=6)
    assert_right(cold, seen)
    other = solve(seen, {"level": seen}, method="auglag", maxiter=50)
    assert jax.tree.structure(cold.state) == jax.tree.structure(other.state)
    np.testing.assert_array_less(0, (cold.hess_inv @ cold.x)["level"] @ cold.x["level"])
    for earlier, most in (cold, cold.nit - 4), (cut, cold.nit), (other, cold.nit + 5):
        warm = solve(1.001 * seen, earlier.x, state=earlier.state)
        assert_right(warm, 1.001 * seen)
        assert warm.nit <= most


def test_the_quickest_way_in_a_batch_with_its_derivative():
    """With a force of at most F, a unit mass takes 2/√F to go a unit distance from rest to rest."""

    def defects(plan):
        rates = (
            plan["time"] / 100 * jnp.stack([plan["path"][1, :-1] + plan["time"] / 200 * plan["force"], plan["force"]])
        )
        return jnp.diff(plan["path"]) - rates, plan["path"][:, 0], plan["path"][:, -1] - jnp.array([1.0, 0])

    def quickest(force):
        start = {"time": 1.0, "path": jnp.zeros((2, 101)), "force": jnp.linspace(0.5, -0.5, 100)}
        bounds = {"time": (0, None), "force": (-force, force)}
        result = jaxqn.minimize(lambda plan: plan["time"], start, bounds=bounds, constraints=Constraint(defects, 0, 0))
        return result.x["time"], result

    forces = np.array([1.0, 4.0])
    (times, result), slopes = jax.jit(jax.vmap(jax.value_and_grad(quickest, has_aux=True)))(forces)
    assert result.success.all() and (abs(result.x["force"]) == forces[:, None]).all()
    np.testing.assert_allclose([times, slopes], [2 * forces**-0.5, -(forces**-1.5)], rtol=1e-8)


def test_a_pattern_that_misses_entries_costs_no_truth():
    def fun(x):
        return jnp.sum((x - 3) ** 2) + 50 * jnp.sum(jnp.maximum(x + x[::-1] - 4, 0) ** 2)

    result = jaxqn.minimize(fun, np.linspace(0, 1, 400), constraints=Constraint(lambda x: x[0] - x[1], 0, 0))
    assert result.success and "sampled" in result.message
    np.testing.assert_allclose(result.x, 403 / 201, rtol=1e-8)


def test_it_lowers_for_accelerators_with_no_callback():
    def solve(seen):
        return jaxqn.minimize(lambda x: jnp.sum((x - seen) ** 4), seen, constraints=Constraint(jnp.diff, lower=0)).x

    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(np.zeros(3000, "f4")).mlir_module()
    assert "cholesky" in text and "callback" not in text and "3000x3000" not in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"jac": "differences"}, "exact second derivatives"),
        ({"x0": np.zeros(6000), "sparsity": False}, "needs a sparse factor"),
        ({"line_search": jaxqn.Armijo()}, "its own line_search"),
    ],
)
def test_by_name_it_is_run_or_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.minimize(jnp.sum, **{"x0": np.zeros(3), **options}, method="interior", constraints=Constraint(jnp.sum, 1))


def test_a_pytree_is_watched_and_stepped_to_a_tolerance():
    def fun(x):
        return jnp.sum((x["grid"] - 1) ** 2) + x["shift"] ** 2, x["shift"]

    start, seen = {"grid": np.zeros((8, 9)), "shift": 0.0}, []
    limit = Constraint(lambda x: x["grid"].sum() - x["shift"], upper=-1)
    options = {"method": "interior", "constraints": limit, "has_aux": True, "gtol": 1e-6, "x_scale": 2.0}
    result = jaxqn.minimize(fun, start, callback=seen.append, trace=True, maxiter=50, **options)
    assert result.status == Status.CONVERGED and result.aux == pytest.approx(1) and len(seen) == result.nit
    np.testing.assert_allclose(result.x["grid"], 0, atol=1e-8)
    np.testing.assert_array_equal(seen[-1].x["grid"], result.x["grid"])

    solver = jaxqn.Solver(fun, **options)
    state = solver.init(start)
    for iterate in seen:
        state = solver.step(state)
        np.testing.assert_allclose(state.x["grid"], iterate.x["grid"], atol=1e-9)
    assert state.success and state.multipliers == pytest.approx(-2)


def test_hundreds_of_steps_for_one_barrier_are_no_stall_while_f_falls():
    def fun(x):
        return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)

    outside = Constraint(lambda x: jnp.mean(x**2), lower=1.5)
    result = jaxqn.minimize(fun, np.linspace(0.1, 0.3, 300), constraints=outside)
    assert result.success and result.multipliers > 0
    np.testing.assert_allclose(jax.grad(fun)(result.x), result.multipliers * result.x / 150, atol=1e-7)


@pytest.mark.long
def test_a_long_chain_of_rigid_links_in_float32(links=401):
    """Its start is rough to the last digit, and its softest mode is 1e5 times softer than a link."""
    along, ends = np.linspace(0, 1, links + 1, dtype=np.float32)[1:-1], np.float32([[0, 0], [1, 0]])

    def squares(joints):
        return jnp.sum(jnp.diff(jnp.concatenate([ends[:1], joints, ends[1:]]), axis=0) ** 2, 1)

    start, length = np.stack([along, -2 * along * (1 - along)], 1), (1.5 / links) ** 2
    result = jaxqn.minimize(
        lambda joints: joints[:, 1].mean(), start, constraints=jaxqn.Constraint(squares, length, length)
    )
    a = 0.3082440  # of the catenary: 2a·sinh(1/2a) = 1.5
    assert result.success and result.nit < 30
    assert abs(float(result.x[:, 1].min()) - a * (1 - np.cosh(0.5 / a))) < 1e-3
