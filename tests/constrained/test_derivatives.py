import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Constraint, Implicit
from tests.constrained.cases import q


def both_modes(function, at):
    """The Jacobian by each mode, from one solve."""

    @jax.jit
    def run(at):
        out, push = jax.linearize(function, at)
        pull = jax.linear_transpose(push, at)
        return (
            out,
            jax.vmap(push, out_axes=-1)(jnp.eye(at.size, dtype=at.dtype)),
            jax.vmap(pull)(jnp.eye(out.size, dtype=out.dtype))[0],
        )

    return jax.device_get(run(at))


@pytest.mark.sweep
@pytest.mark.parametrize(("method", "dtype"), [("sqp", np.float64), ("sqp", np.float32), ("auglag", np.float64)])
def test_in_args_closures_limits_and_bounds(method, dtype):
    """Four problems side by side: an entropy, dependent rows, a weak constraint, and a disc cut by a bound."""

    def solution(theta):
        def fun(x, tilt):
            entropy = x["p"] @ jnp.log(x["p"]) - tilt * x["p"][0]
            return (
                entropy
                + q(x["twice"])
                + jnp.sum((x["weak"] - 1 - theta[2] * jnp.array([1, 0], dtype)) ** 2)
                + q(x["cut"])
            )

        constraints = {
            "p": Constraint(lambda x, _: x["p"].sum(), 1, 1),
            "twice": [Constraint(lambda x, _: x["twice"].sum(), **{side: theta[1]}) for side in ("lower", "upper")],
            "weak": Constraint(lambda x, _: x["weak"].sum(), upper=2),
            "cut": Constraint(lambda x, _: x["cut"] @ x["cut"], upper=theta[3]),
        }
        x0 = {name: np.full(2, 0.5, dtype) for name in constraints}
        bounds = {"p": (1e-9, None), "cut": (None, jnp.stack([theta[4], 10 + 0 * theta[4]]))}
        result = jaxqn.minimize(fun, x0, theta[0], bounds=bounds, constraints=constraints, method=method)
        x, multipliers = result.x, result.multipliers
        return jnp.hstack(
            [x["p"][0], x["twice"], x["weak"], x["cut"], multipliers["cut"], sum(multipliers["twice"]), result.fun]
        )

    theta = np.array([2, 3, 0, 1, 0.28], dtype)
    out, forward, reverse = both_modes(solution, theta)
    share, top = 1 / (1 + np.exp(-2)), 0.96
    wanted = np.zeros((10, 5))
    wanted[0, 0], wanted[1:3, 1], wanted[5, 4], wanted[8, 1] = share * (1 - share), 0.5, 1, 1
    wanted[6, 3:] = 0.5 / top, -0.28 / top
    wanted[7, 3:] = 4 / top**2 * wanted[6, 3:]  # λ = 1 − 4/x₂
    wanted[9] = -share, -4, 0, 1 - 4 / top, 2 * (0.28 - 3) + 2 * (top - 4) * wanted[6, 4]
    wanted[3:5, 2] = (1, 0) if abs(forward[4, 2]) < 0.1 else (0.5, -0.5)
    tolerance = 1e-8 if (method, dtype) == ("sqp", np.float64) else 1e-3
    np.testing.assert_allclose(out[5:9], [0.28, top, 1 - 4 / top, -4], atol=tolerance)
    np.testing.assert_allclose(forward, wanted, atol=tolerance)
    np.testing.assert_allclose(reverse, wanted, atol=tolerance)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_second_derivatives_beside_a_member_that_failed(solver):
    def first(radius, floor):
        constraints = [Constraint(lambda x: x @ x, upper=radius), Constraint(jnp.sum, lower=floor)]
        result = jaxqn.minimize(q, np.zeros(2), constraints=constraints, implicit=Implicit(solver=solver))
        return jnp.where(result.success, result.x[0], 0)

    def total(radius):
        return jax.vmap(first, (None, 0))(radius, np.array([0.0, 30.0])).sum()

    slope, bend = jax.jit(jax.value_and_grad(jax.grad(total)))(4.0)
    np.testing.assert_allclose([slope, bend], [0.3 * 4**-0.5, -0.15 * 4**-1.5], rtol=1e-7)


@pytest.mark.long
def test_errors_of_a_fit_along_its_constraints():
    rng = np.random.default_rng(0)
    design, data = rng.standard_normal((30, 5)), rng.standard_normal(30)
    rows = np.array([[1.0, 1, 1, 0, 0], [0, 0, 0, 1, 0], [2, 2, 2, 1, 0]])
    limits = np.array([1, 0.5, 2.5])
    constraints = [Constraint(lambda p: rows @ p, limits, limits), Constraint(lambda p: p[4], upper=100)]
    fit = jaxqn.least_squares(lambda p: design @ p - data, np.zeros(5), constraints=constraints, covariance=True)

    along = np.linalg.svd(rows)[2][2:].T
    start = np.linalg.lstsq(rows, limits, rcond=None)[0]
    steps, (squares,), *_ = np.linalg.lstsq(design @ along, data - design @ start, rcond=None)
    inner = np.linalg.inv(along.T @ design.T @ design @ along) * squares / (30 - 3)
    np.testing.assert_allclose(fit.x, start + along @ steps, atol=1e-10)
    np.testing.assert_allclose(fit.residuals, design @ fit.x - data, atol=1e-12)
    np.testing.assert_allclose(fit.covariance.todense(), along @ inner @ along.T, atol=1e-10)
    assert fit.covariance.logdet == pytest.approx(np.linalg.slogdet(inner)[1]) and fit.covariance.stderr[3] == 0


@pytest.mark.long
def test_errors_on_a_circle_include_its_curvature_and_have_a_derivative():
    def errors(square):
        result = jaxqn.minimize(q, np.zeros(2), constraints=Constraint(lambda x: x @ x, upper=square), covariance=True)
        return result.covariance.todense().ravel()

    out, forward, reverse = both_modes(lambda at: errors(at[0]), np.ones(1))
    wanted = np.outer([0.8, -0.6], [0.8, -0.6]).ravel() / 10  # the curvature is 10/radius
    np.testing.assert_allclose([out, forward[:, 0], reverse[:, 0]], [wanted, wanted / 2, wanted / 2], atol=1e-10)


@pytest.mark.long
def test_a_singular_minimum_along_the_constraints_has_no_errors():
    def solve(bend):
        def quartic(x):
            return (x[0] - x[1] - 0.3) ** 4 + bend * (x[0] - x[1] - 0.3) ** 2

        return jaxqn.minimize(quartic, np.array([2.0, 0]), constraints=Constraint(jnp.sum, 1, 1), covariance=True)

    singular, regular = solve(np.array(0.0)), solve(np.array(1.0))
    assert singular.success and not singular.covariance.valid
    np.testing.assert_allclose(regular.covariance.stderr, np.full(2, 8**-0.5))


@pytest.mark.long
@pytest.mark.mixes_dtypes
def test_errors_of_a_fit_in_raw_units():
    t = np.linspace(0, 1, 20, dtype=np.float32)
    data, unit = 0.3 + 0.7 * t + 0.01 * np.cos(40 * t), np.float32(1e-15)

    def errors(unit):
        total = Constraint(lambda p: jnp.sum(p / unit), 1, 1)
        start = np.full(2, unit / 2, np.float32)
        fit = jaxqn.least_squares(
            lambda p: p[0] / unit + p[1] / unit * t - data, start, constraints=total, covariance=True
        )
        return fit.covariance.stderr / unit

    np.testing.assert_allclose(errors(unit), errors(np.float32(1)), rtol=1e-3, equal_nan=False)
