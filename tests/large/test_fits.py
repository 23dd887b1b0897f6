"""Levenberg–Marquardt past 200 variables, and `pointwise`."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.problem import points
from tests.support import compilations


@pytest.mark.long
def test_a_dense_fit_in_raw_units_goes_on_from_its_state():
    rng = np.random.default_rng(0)
    design, seen = rng.normal(size=(500, 220)) * np.geomspace(1e-3, 1e3, 220), rng.normal(size=500)
    first = jaxqn.least_squares(lambda x: design @ x - seen, np.zeros(220), maxiter=1)
    fit = jaxqn.least_squares(lambda x: design @ x - seen, first.x, state=first.state)
    assert not first.success and fit.success and fit.nit < 8
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(design, seen)[0], rtol=1e-6)
    assert fit.state.core.curvature.factor.shape == (220, 220)
    np.testing.assert_allclose(np.diag(fit.hess_inv.todense()), np.diag(np.linalg.inv(design.T @ design)), rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("anchored", [False, True])
def test_a_graph_of_places_has_errors_only_if_something_fixes_its_origin(anchored):
    rng, n = np.random.default_rng(0), 2100
    tails = np.r_[np.arange(n - 1), np.arange(0, n - 40, 7)]
    heads = tails + np.where(np.arange(len(tails)) < n - 1, 1, 40)
    truth = np.cumsum(rng.normal(size=n))
    seen = truth[heads] - truth[tails] + 0.1 * rng.normal(size=len(tails))

    def residuals(x, anchor):
        """The mean is a long row."""
        return x[heads] - x[tails] - seen, anchor * jnp.stack([x[0], x.mean() - truth.mean() + truth[0]])

    fit = jaxqn.least_squares(residuals, np.zeros(n), float(anchored), covariance=True)
    jacobian = np.vstack([np.eye(n)[heads] - np.eye(n)[tails], anchored * np.eye(n)[0], np.full(n, anchored / n)])
    targets = np.r_[seen, 0, anchored * (truth.mean() - truth[0])]
    inverse = np.linalg.inv(jacobian.T @ jacobian + (not anchored))
    best = inverse @ (targets @ jacobian)
    assert fit.success and fit.nit < 12 and fit.covariance.valid == anchored
    assert fit.state.core.curvature.ring.s.shape == (10, n)
    np.testing.assert_allclose(np.diff(fit.x), np.diff(best), atol=1e-6)
    if anchored:
        scatter = np.sum((jacobian @ best - targets) ** 2) / (len(targets) - n)
        np.testing.assert_allclose(fit.covariance.stderr, np.sqrt(scatter * np.diag(inverse)), rtol=1e-6)


def network(layers, t):
    return jnp.tanh(t * layers["in"] + layers["bias"]) @ layers["out"]


def weights(width):
    return dict(zip(("in", "bias", "out"), np.random.default_rng(0).normal(size=(3, width)), strict=True))


@pytest.mark.long
def test_a_network_with_more_weights_than_residuals_solves_its_equation():
    def residuals(layers):
        equation = jaxqn.pointwise(lambda layers, t: jax.grad(network, 1)(layers, t) + 2 * t * network(layers, t))
        start = jaxqn.pointwise(lambda layers, t, value: network(layers, t) - value)
        return equation(layers, np.linspace(0, 2, 60)), start(layers, np.zeros(1), np.ones(1))

    fit, times = jaxqn.least_squares(residuals, weights(400), maxiter=40), np.linspace(0, 2, 99)
    np.testing.assert_allclose(jax.vmap(network, (None, 0))(fit.x, times), np.exp(-(times**2)), atol=1e-6)
    with compilations() as events:
        jaxqn.least_squares(lambda layers: residuals(layers), weights(400), maxiter=2)
    assert not events


def of_point(layers, t, scale):
    return {"pair": scale * jnp.stack([network(layers, t), t * layers["bias"][0]]), "one": jnp.sin(network(layers, t))}


def test_pointwise_is_vmap_in_every_derivative():
    given = weights(3), np.linspace(0, 1, 4), np.arange(4.0)

    def derivatives(mapped):
        def total(*args):
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(mapped(*args)))

        return mapped(*given), jax.jacrev(mapped, (0, 1, 2))(*given), jax.hessian(total, (0, 1))(*given)

    cheap = jax.make_jaxpr(jaxqn.pointwise(of_point))(*given)
    treedef = jax.tree.structure(of_point(given[0], 0.0, 0.0))

    def by_rows(*args):
        return treedef.unflatten(jax.core.eval_jaxpr(points.with_rows(cheap.jaxpr), [], *jax.tree.leaves(args)))

    ways = jax.vmap(of_point, (None, 0, 0)), jaxqn.pointwise(of_point), by_rows
    right, *found = jax.jit(lambda: [jax.flatten_util.ravel_pytree(derivatives(way))[0] for way in ways])()
    np.testing.assert_allclose(found, [right] * 2, atol=1e-12)


def test_pointwise_costs_a_gradient_nothing_and_yields_to_transformations():
    layers, times = weights(50), np.linspace(0, 1, 200)

    def flops(mapped):
        return jax.jit(jax.grad(lambda w: mapped(w, times).sum())).lower(layers).compile().cost_analysis()["flops"]

    assert flops(jaxqn.pointwise(network)) <= flops(jax.vmap(network, (None, 0)))
    mapped = jaxqn.pointwise(network)
    for transformed in jax.vmap(mapped, (None, 0)), jax.grad(lambda w, t: mapped(w, t[0]).sum(), 1):
        assert points.with_rows(jax.make_jaxpr(transformed)(layers, times[None]).jaxpr) is None
    with pytest.raises(TypeError, match="pointwise takes a function"):
        jaxqn.pointwise(times)


@pytest.mark.long
def test_a_fit_with_a_constraint_has_the_model_of_gauss_and_newton():
    rng = np.random.default_rng(0)
    design, seen = rng.normal(size=(60, 20)) * np.geomspace(1, 100, 20), rng.normal(size=60)
    fit = jaxqn.least_squares(lambda x: design @ x - seen, np.ones(20), constraints=jaxqn.Constraint(jnp.sum, 1, 1))
    system = np.block([[design.T @ design, np.ones((20, 1))], [np.ones((1, 20)), 0]])
    assert fit.success and fit.nfev <= 6
    np.testing.assert_allclose(fit.x, np.linalg.solve(system, np.r_[seen @ design, 1])[:20], atol=1e-10)
