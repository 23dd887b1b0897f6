"""Derivatives through a solve, against closed forms and finite differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxqn
from tests.support import START, equations, quadratic, random_problem, rosenbrock
from tests.test_hard_inputs import cube_by_loop

RNG = np.random.default_rng(0)
DESIGN, TARGET = RNG.standard_normal((12, 4)), RNG.standard_normal(12)


def ridge_loss(w, penalty, target):
    return jnp.sum((DESIGN.astype(w.dtype) @ w - target) ** 2) + penalty * w @ w, jnp.sum(w**3) * penalty


def ridge_exact(penalty, target):
    w = jnp.linalg.solve(DESIGN.T @ DESIGN + penalty * np.eye(4), DESIGN.T @ target)
    return w, *ridge_loss(w, penalty, target)


def ridge_solved(penalty, target, dtype=np.float64, **options):
    result = jaxqn.minimize(ridge_loss, np.zeros(4, dtype), (penalty, target), has_aux=True, **options)
    return result.x, result.fun, result.aux


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev, jax.hessian])
@pytest.mark.sweep
@pytest.mark.long
def test_ridge_regression(transform, solver):
    def solved(*args):
        return ridge_solved(*args, implicit=jaxqn.Implicit(solver=solver))

    ours, exact = (jax.jit(transform(fun, (0, 1)))(0.7, TARGET) for fun in (solved, ridge_exact))
    chex.assert_trees_all_close(ours, exact, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "name", ["lbfgs", "bfgsH", "bfgsRS", "bfgsZ", "sr1", "bfgsopt", "cg", "shanno", "kolda13", "ldfp"]
)
@pytest.mark.sweep
@pytest.mark.mixes_dtypes
@pytest.mark.long
def test_every_family_preconditions_in_float32_under_vmap(name):
    def first_weight(penalty):
        return ridge_solved(
            penalty, TARGET.astype(np.float32), np.float32, method=name, implicit=jaxqn.Implicit(solver="cg")
        )[0][0]

    penalties = np.float32([0.5, 3])
    exact = jax.vmap(jax.grad(lambda penalty: ridge_exact(penalty, TARGET)[0][0]))(penalties)
    assert_allclose(jax.jit(jax.vmap(jax.grad(first_weight)))(penalties), exact, rtol=2e-3)


@pytest.mark.mixes_dtypes
@pytest.mark.long
def test_second_order_on_a_complex_pytree_with_closed_over_values():
    @jax.jit
    def solve(t, c):
        def fun(p):
            return jnp.sum(abs(p["z"] - c * p["r"]) ** 2 + abs(p["z"] ** 2) ** 2) + jnp.cosh(p["r"] - t), {
                "n": jnp.int32(3),
                "z": p["z"] * t,
            }

        result = jaxqn.minimize(fun, {"z": jnp.ones(2, complex), "r": 0.0}, has_aux=True)
        return result.x, result.fun, result.aux["z"]

    check_grads(solve, (1.5, jnp.array([1 + 1j, 0.5j])), order=2, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.long
def test_second_order_with_active_bounds(solver):
    a, b = random_problem(0, 5, 10)

    @jax.jit
    def solve(b, upper):
        def fun(x):
            return quadratic(x, a, b) + jnp.sum(x**4)

        result = jaxqn.minimize(fun, np.zeros(5), bounds=(-0.1, upper), implicit=jaxqn.Implicit(solver=solver))
        return result.x, result.fun, result.jac

    x = solve(b, np.full(5, 0.05))[0]
    assert (x == 0.05).any() and (x == -0.1).any() and ((x > -0.1) & (x < 0.05)).any()
    check_grads(solve, (b, np.full(5, 0.05)), order=2, atol=1e-4, rtol=1e-4, eps=1e-5)


@pytest.mark.long
def test_a_solve_inside_another():
    def outer(t, goal):
        return (jaxqn.minimize(lambda x: jnp.exp(x) - t * x, 0.0).x - goal) ** 2

    value, slope = jax.jit(jax.value_and_grad(lambda goal: jaxqn.minimize(outer, 2.0, (goal,)).x))(1.0)
    assert_allclose([value, slope], np.e, rtol=1e-7)


@pytest.mark.long
def test_start_and_state_have_zero_derivative():
    def solve(x0):
        first = jaxqn.minimize(rosenbrock, x0, maxiter=3)
        return jaxqn.minimize(rosenbrock, first.x, state=first.state).x.sum()

    assert not jax.grad(solve)(START).any()


def test_gradient_of_the_value_needs_no_linear_solve():
    def factorizations(index):
        traced = jax.make_jaxpr(jax.grad(lambda penalty: ridge_solved(penalty, TARGET, gtol=1e-6)[index].sum()))(0.7)
        return sum(eqn.primitive.name == "eigh" for eqn in equations(traced.jaxpr))

    assert factorizations(0) and not factorizations(1)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.sweep
@pytest.mark.long
def test_singular_hessian_gives_nan_unless_there_is_a_ridge(solver):
    def slopes(**options):
        def solve(t):
            result = jaxqn.minimize(
                lambda x: (x.sum() - t) ** 2 + t, np.zeros(2), implicit=jaxqn.Implicit(solver=solver, **options)
            )
            return jnp.array([result.x[0], result.fun])

        return jax.jit(jax.jacrev(solve))(1.0)

    assert_allclose(slopes(), [np.nan, 1])
    assert_allclose(slopes(ridge=1e-5), [0.5, 1], rtol=1e-4)


@pytest.mark.long
def test_failures_give_nan():
    a, b = random_problem(0, 8, 1e3)
    hurried = jaxqn.Implicit(solver="cg", maxiter=2, precondition=False)
    assert np.isnan(jax.grad(lambda b: jaxqn.minimize(quadratic, np.zeros(8), (a, b), implicit=hurried).x[0])(b)).all()
    assert np.isnan(jax.grad(lambda t: jaxqn.minimize(lambda x: t * x, 0.0).fun)(1.0))


def test_what_has_no_derivative_says_so():
    def solve(t):
        return jaxqn.minimize(lambda x: t * (x - 1) ** 2, 0.0, trace=True, maxiter=9)

    for part in (lambda r: r.hess_inv @ 1.0, lambda r: r.hess_inv.todense()[0, 0], lambda r: r.trace.fun[0]):
        with pytest.raises(TypeError, match=r"no derivative.*stop_gradient"):
            jax.grad(lambda t, part=part: part(solve(t)))(2.0)
    assert_allclose(jax.grad(lambda t: t * (jax.lax.stop_gradient(solve(t).hess_inv) @ 1.0))(2.0), 0.25)


@pytest.mark.long
def test_other_sources_of_the_gradient():
    def by_loop(t):
        return jaxqn.minimize(cube_by_loop, 1.0, (t,), jac="forward").x

    def by_hand(t):
        return jaxqn.minimize(lambda x: (x**3 - t) ** 2, 1.0, jac=lambda x: 6 * x**2 * (x**3 - t)).x

    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))
    for solve in (by_loop, by_hand, lambda t: jaxqn.minimize(lambda x: (cube(x) - t) ** 2, 1.0).x):
        assert_allclose(jax.jit(jax.grad(solve))(8.0), 1 / 12)


@pytest.mark.long
def test_memory_at_a_million_variables_does_not_grow_with_the_iterations():
    def peak(maxiter):
        def outer(w):
            return jaxqn.minimize(
                lambda x: jnp.sum(w * (x - 1) ** 2 + x**4), jnp.zeros_like(w), maxiter=maxiter
            ).x.sum()

        return (
            jax.jit(jax.grad(outer))
            .lower(jax.ShapeDtypeStruct((10**6,), float))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert peak(10) == peak(10_000) < 8 * 45 * 10**6


@pytest.mark.sweep
def test_a_failed_member_that_is_masked_out_spoils_no_derivative(dtype):
    """One member is unbounded, and one has NaN in its data."""
    curvatures, data = dtype([1, 2, -1, 1]), dtype([1, 1, 1, np.nan])

    def total(t, mask):
        def solve(c, d):
            result = jaxqn.minimize(lambda x: c * x**2 * t**2 - t**3 * d * x, dtype(0), gtol=1e-5, covariance=True)
            parts = jnp.stack([result.x, result.fun, result.covariance.stderr])
            return jnp.where(result.success | ~mask, parts, 0)

        return jax.vmap(solve)(curvatures, data).sum(0)

    slopes = jax.jit(jax.jacrev(total))
    assert_allclose(slopes(dtype(1), np.True_), [0.75, -1.5, -(0.5**0.5) - 0.5], rtol=1e-4)
    assert np.isnan(slopes(dtype(1), np.False_)[:2]).all()


@pytest.mark.long
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_nor_a_second_derivative(transform):
    def total(t):
        def solve(d):
            result = jaxqn.minimize(lambda x: jnp.exp(x) - t * d * x, 0.0, bounds=(None, 9 * t), gtol=1e-9)
            return jnp.where(result.success, result.x, 0)

        return jax.vmap(solve)(np.array([1, np.nan])).sum()

    assert_allclose(jax.jit(transform(jax.grad(total)))(2.0), -0.25)


@pytest.mark.parametrize(
    ("dtype", "n", "condition"), [(np.float32, 6, 1e4), (np.float64, 6, 1e11), (np.float32, 210, 1e4)]
)
@pytest.mark.sweep
@pytest.mark.long
def test_the_derivative_of_a_fit_loses_the_condition_of_its_jacobian_only_once(dtype, n, condition):
    @jax.jit
    def slopes(design, seen):
        return jax.jacrev(lambda seen: jaxqn.least_squares(lambda w: design @ w - seen, np.zeros(n, dtype)).x)(seen)

    for rng in map(np.random.default_rng, range(3)):
        left, right = (np.linalg.qr(rng.standard_normal((size, n)))[0] for size in (2 * n, n))
        design = dtype(left * np.geomspace(1, 1 / condition, n) @ right.T)
        exact = np.linalg.pinv(np.float64(design))
        error = np.linalg.norm(np.float64(slopes(design, dtype(rng.standard_normal(2 * n)))) - exact, 2)
        assert error < 5 * np.finfo(dtype).eps * condition * np.linalg.norm(exact, 2)


@pytest.mark.long
def test_a_truncated_solve_gives_its_last_iterate():
    def slope(curvatures, **options):
        def solution(t):
            how = jaxqn.Implicit(solver="cg", precondition=False, maxiter=2, **options)
            fun = lambda x: 0.5 * curvatures @ x**2 - t * x.sum()  # noqa: E731
            return jaxqn.minimize(fun, np.zeros(4), gtol=0, maxiter=0, implicit=how).x

        return jax.jacfwd(solution)(1.0)

    convex, indefinite = np.array([1.0, 2, 3, 4]), np.array([-3.0, 2, 3, 4])
    krylov = np.c_[np.ones(4), convex]
    wanted = krylov @ np.linalg.solve(krylov.T @ (convex[:, None] * krylov), krylov.sum(0))
    assert_allclose(slope(convex, truncate=True), wanted)
    assert_allclose(slope(indefinite, truncate=True), np.full(4, 4 / indefinite.sum()))  # one step
    assert np.isnan(slope(convex)).all()
