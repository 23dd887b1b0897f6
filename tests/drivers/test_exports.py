"""Exported functions as input, exports of a solve, donation, and functions that lack a rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Constraint
from tests.constrained.cases import d, q

X0 = np.zeros(2)


@pytest.mark.long
def test_exported_functions_with_constraints():
    fun, con = (export.export(jax.jit(one))(X0).call for one in (q, d))
    assert_allclose(jaxqn.minimize(fun, X0, constraints=Constraint(con, 0)).x, [0.6, 0.8])


def on_host(x, g):
    return jax.pure_callback(lambda x, g: -2 * x * g, jax.ShapeDtypeStruct(x.shape, x.dtype), x, g)


def in_a_loop(x, g):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] - x * g), (0, 0 * x))[1]


@pytest.mark.long
@pytest.mark.parametrize(("method", "backward"), [("sqp", in_a_loop), ("auglag", on_host)])
def test_a_constraint_with_only_a_vjp_beside_one_with_only_a_jvp(method, backward):
    def total(x):
        return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x[c[0]]), (0, 0.0))[1]

    con = jax.custom_vjp(d)
    con.defvjp(lambda x: (d(x), x), lambda x, g: (backward(x, g),))
    constraints = [Constraint(con, 0), Constraint(total, upper=9)]
    assert_allclose(jaxqn.minimize(q, X0, constraints=constraints, method=method).x, [0.6, 0.8], atol=1e-6)
    if backward is on_host:
        with pytest.raises(TypeError, match="needs second derivatives"):
            jax.grad(lambda t: jaxqn.minimize(lambda x: q(x - t), X0, constraints=constraints).x[0])(0.0)


@pytest.mark.long
def test_a_whole_result_for_any_number_of_rows_is_serialized():
    def solve(design):
        batch = jaxqn.minimize_batch(lambda x, row: jnp.sum((x - row) ** 2), 0 * design, (design,), gtol=1e-9)
        return jaxqn.least_squares(lambda x: design @ x - 1, X0, covariance=True), batch

    exported = export.export(jax.jit(solve))(jax.ShapeDtypeStruct(export.symbolic_shape("b, 2"), float))
    design = np.random.default_rng(0).standard_normal((7, 2))
    fit, batch = export.deserialize(exported.serialize()).call(design)
    assert fit.success and fit.covariance.valid and "Converged" in fit.message
    assert_allclose(fit.x, np.linalg.lstsq(design, np.ones(7))[0])
    assert_allclose(batch.x, design)
    with pytest.raises(TypeError, match="fixed number"):
        constrained = jax.jit(lambda a: jaxqn.minimize(q, X0, constraints=Constraint(lambda x: a @ x, 0)).x)
        export.export(constrained)(jax.ShapeDtypeStruct(export.symbolic_shape("b, 2"), float))


@pytest.mark.long
def test_the_state_of_every_method_can_be_serialized():
    def blank(name):
        like = jax.eval_shape(jaxqn.Solver(q, name, gtol=0).init, X0)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)

    states = list(map(blank, jaxqn.methods()))
    exported = export.deserialize(export.export(jax.jit(lambda: states))().serialize())
    assert exported.out_tree == jax.tree.structure(states)


def test_donating_a_state_spares_x0():
    x0 = {"a": jnp.zeros(2), "b": jnp.ones(2)}
    solver = jaxqn.Solver(lambda p: q(p["a"] * p["b"]), gtol=1e-4, frozen={"b": True})
    jax.jit(solver.step, donate_argnums=0)(solver.init(x0))
    assert_allclose(x0["b"] + x0["a"], 1)


@pytest.mark.long
def test_the_derivative_of_a_constrained_logdet_has_the_highest_precision():
    def logdet(t):
        ball = Constraint(lambda x: t * jnp.sum(x * x), upper=1)
        return jaxqn.minimize(lambda x: q(t * x), np.float32(X0), constraints=ball, covariance=True).covariance.logdet

    text = export.export(jax.jit(jax.grad(logdet)), platforms=["cuda", "tpu"])(np.float32(1)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_matrix_too_large_to_hold_is_refused_at_once():
    def dense(x):
        return jaxqn.minimize(lambda x: x @ x, x, gtol=1e-3).hess_inv.todense()

    with pytest.raises(ValueError, match="@"):
        jax.eval_shape(dense, jax.ShapeDtypeStruct((100_000,), float))
