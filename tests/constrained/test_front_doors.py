import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxqn
from jaxqn import Constraint, Status
from tests.constrained.cases import d, q
from tests.support import compilations, equations, rosenbrock, spy

DISC = Constraint(d, lower=0)
BOTH = pytest.mark.parametrize("method", ["sqp", "auglag"])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"l1": 1.0}, ValueError, "l1 does not go with constraints"),
        ({"method": "lbfgs"}, ValueError, "takes no constraints"),
        ({"method": "SLSQP"}, ValueError, "Did you mean 'sqp'"),
        ({"method": "sqp", "line_search": jaxqn.Armijo()}, ValueError, "line_search"),
        ({"ctol": -1}, ValueError, "ctol must be at least 0"),
        ({"constraints": None, "ctol": 1e-3}, ValueError, "there are none"),
        ({"constraints": [DISC, Constraint(d, 2, 1)]}, ValueError, r"limits of constraints\[1\] are crossed"),
        ({"constraints": {"a": Constraint(d, np.ones(3))}}, ValueError, r"constraints\['a'\] has shape \(3,\)"),
        ({"constraints": Constraint(lambda x: {"a": x}, {"b": 0})}, ValueError, r"names \['b'\]"),
        ({"constraints": Constraint(d)}, ValueError, "has no limit"),
        ({"constraints": Constraint(lambda x: x > 0, 1)}, TypeError, "real floating-point"),
        ({"constraints": Constraint(lambda x: np.sin(x), 0)}, TypeError, "cannot trace a constraint"),
        ({"constraints": d}, TypeError, "must be a jaxqn.Constraint"),
        ({"constraints": {"type": "less", "fun": d}}, ValueError, '"eq" or "ineq"'),
        ({"constraints": LinearConstraint(np.ones((1, 3)), 0, 1)}, ValueError, "matrix of shape"),
        ({"constraints": NonlinearConstraint(d, 0, 1, keep_feasible=True)}, ValueError, "keep_feasible"),
        ({"x0": np.zeros(2, np.float16)}, ValueError, "half precision"),
    ],
)
def test_what_is_refused_is_named(options, error, words):
    with pytest.raises(error, match=words):
        jaxqn.minimize(q, **{"x0": np.zeros(2), "constraints": DISC, **options})


def test_a_solve_without_constraints_holds_nothing_of_them():
    def traced(**options):
        return jax.make_jaxpr(lambda x: jaxqn.minimize(q, x, **options))(np.zeros(2))

    assert len(equations(traced(constraints=[]).jaxpr)) == len(equations(traced().jaxpr))
    assert jax.eval_shape(lambda x: jaxqn.minimize(q, x), np.zeros(2)).multipliers is None


def test_a_constant_objective_asks_for_any_feasible_point():
    assert jaxqn.minimize(lambda x: 0.0, np.ones(2), gtol=1e-6).success
    shapes = jax.eval_shape(
        lambda x: jaxqn.minimize(lambda x: 0.0, x, constraints=[DISC, Constraint(lambda x: 1.0, 0)]), np.ones(2)
    )
    assert [one.shape for one in shapes.multipliers] == [(), ()]


class Model(eqx.Module):
    weights: jax.Array
    offset: jax.Array
    name: str = eqx.field(static=True)


@pytest.mark.long
@BOTH
def test_a_model_is_watched_traced_stopped_and_resumed(method):
    def solve(model, limit, **options):
        constraints = {
            "shape": Constraint(
                lambda m: {"size": m.weights @ m.weights, "each": m.weights}, {"each": -5}, {"size": limit}
            ),
            "tie": {"type": "eq", "fun": lambda m, by: m.weights[2] - by * m.offset, "args": (2,)},
        }
        return jaxqn.minimize(
            lambda m: (rosenbrock(m.weights), m.offset), model, constraints=constraints, has_aux=True, trace=True,
            frozen=lambda path: path == "offset", method=method, callback=watch, **options,
        )  # fmt: skip

    def watch(iterate):
        seen.append(iterate)
        return len(seen) == 3

    seen, start = [], Model(jnp.zeros(3), jnp.array(0.1), "m")
    stopped = solve(start, 1.0)
    assert stopped.status == Status.STOPPED and stopped.nit == 3
    np.testing.assert_allclose(stopped.trace.fun[1:4], [rosenbrock(one.x.weights) for one in seen])
    np.testing.assert_allclose([one.fun for one in seen], stopped.trace.fun[1:4])

    cold = solve(start, 0.7)
    assert cold.success and cold.aux == 0.1 and cold.x.weights[2] == pytest.approx(0.2) and cold.jac.offset is None
    np.testing.assert_allclose(cold.jac.weights, jax.grad(rosenbrock)(cold.x.weights), atol=1e-12)
    pulls = 2 * cold.multipliers["shape"]["size"] * cold.x.weights + cold.multipliers["tie"] * np.eye(3)[2]
    np.testing.assert_allclose(cold.jac.weights, pulls, atol=1e-5)
    assert cold.multipliers["shape"]["size"] < 0 and not cold.multipliers["shape"]["each"].any()

    warm = solve(cold.x, 0.701, state=pickle.loads(pickle.dumps(cold.state)))
    assert warm.success and warm.nit <= (4 if method == "sqp" else cold.nit // 2)
    slope = np.mean([result.multipliers["shape"]["size"] for result in (cold, warm)])
    assert warm.fun - cold.fun == pytest.approx(0.001 * slope, rel=0.01)
    apart = solve(start, -1.0, state=cold.state)
    assert not apart.success and solve(start, 0.7, state=apart.state).fun == pytest.approx(float(cold.fun))
    with pytest.raises(ValueError, match="another method"):
        jaxqn.minimize(rosenbrock, np.zeros(3), state=cold.state)


@BOTH
@pytest.mark.long
def test_contradictions_are_named_or_within_ctol_and_new_limits_compile_nothing(method):
    def solve(low, high, ctol=0.0, **options):
        constraints = {
            "idle": Constraint(lambda x: x[1], upper=10.0),
            "floor": Constraint(lambda x: x[:1], lower=low),
            "roof": [Constraint(lambda x: x[0], upper=high)],
        }
        return jaxqn.minimize(q, np.zeros(2), constraints=constraints, ctol=ctol, method=method, **options)

    apart = solve(1.0, 0.0)
    assert apart.status == Status.INFEASIBLE and 0 < apart.x[0] < 1
    assert "constraints['floor'] by" in str(apart) and "constraints['roof'][0] by" in str(apart)
    assert "idle" not in str(apart)
    with compilations() as events:
        assert solve(1.0, 1 - 1e-7).status == Status.INFEASIBLE
        loose = solve(1.0, 1 - 1e-7, 1e-6)
        assert solve(1.0, 2.0, maxiter=1).status == Status.MAX_ITERATIONS
        short = solve(1.0, 2.0, maxfev=2)
    assert loose.success and loose.violation <= 1e-6 and loose.x[1] == pytest.approx(4) and not events
    assert short.status == Status.MAX_EVALUATIONS and short.nfev <= 2


@pytest.mark.long
@pytest.mark.parametrize("method", ["sqp", "auglag"])
def test_a_batch_of_projections_on_the_simplex(method):
    points = np.random.default_rng(0).standard_normal((9, 5))
    points[-1] = np.nan
    results = jaxqn.minimize_batch(
        lambda x, point: jnp.sum((x - point) ** 2), np.zeros(5), (points,), in_axes=(None, 0), bounds=(0, None),
        constraints=LinearConstraint(scipy.sparse.csr_array(np.ones((1, 5))), 1, 1), method=method, gtol=1e-7,
    )  # fmt: skip
    shifts = np.max((np.cumsum(-np.sort(-points[:-1]), 1) - 1) / np.arange(1, 6), 1, keepdims=True)
    np.testing.assert_allclose(results.x[:-1], np.maximum(points[:-1] - shifts, 0), atol=1e-6)
    np.testing.assert_allclose(results.multipliers[:-1], -2 * shifts, atol=1e-6)
    assert results.success[:-1].all() and results.status[-1] == Status.NON_FINITE and "8 of 9" in str(results)


@pytest.mark.long
@BOTH
def test_it_exports_for_every_platform(method):
    solve = jax.jit(lambda x, low: jaxqn.minimize(q, x, constraints=Constraint(d, low, 0.5), method=method).status)
    exported = jax.export.export(solve, platforms=["cpu", "cuda", "tpu"])(np.zeros(2, np.float32), np.float32(0))
    if method == "sqp":
        call = jax.jit(jax.export.deserialize(exported.serialize()).call)
        assert [call(np.zeros(2, np.float32), np.float32(low)) for low in (0, 1)] == [0, Status.INVALID_BOUNDS]


def through_a_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] - x[c[0]] ** 2), (0, 1.0))[1]


@jax.custom_vjp
def reverse_only(x):
    return d(x)


reverse_only.defvjp(lambda x: (d(x), x), lambda x, g: (-2 * g * x,))


def on_host(x):
    return jax.pure_callback(d, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@pytest.mark.long
@BOTH
@pytest.mark.parametrize(
    ("con", "jac"), [(through_a_loop, None), (reverse_only, None), (on_host, "differences"), (d, jax.grad(q))]
)
def test_other_ways_to_a_derivative(method, con, jac):
    def solve(low):
        return jaxqn.minimize(q, np.zeros(2), constraints=Constraint(con, low), jac=jac, method=method).x[0]

    np.testing.assert_allclose(jax.value_and_grad(solve)(0.0), [0.6, -0.3], atol=1e-4)


@pytest.mark.long
@BOTH
def test_without_jit(method):
    with jax.disable_jit():
        result = jaxqn.minimize(
            q, np.ones(2), constraints=Constraint(lambda x: d(x) if x[0] < 99 else x[0], 0), method=method
        )
    assert result.success and np.allclose(result.x, [0.6, 0.8])


def hs71(x):
    return float(x[0] * x[3] * np.sum(x[:3]) + x[2])


@pytest.mark.long
def test_scipy_takes_its_three_forms_as_plain_numpy():
    def solve(*constraints, **options):
        def fun(x):
            assert np.all((x >= 1) & (x <= 5))
            return hs71(x)

        return scipy.optimize.minimize(
            fun, [1, 5, 5, 1], method=jaxqn.scipy.method, bounds=[(1, 5)] * 4, constraints=constraints, **options
        )

    product = {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)}
    sphere = NonlinearConstraint(lambda x: np.sum(x**2), 40, 40, jac=lambda x: 2 * x)
    idle, seen = LinearConstraint(scipy.sparse.csr_array(np.ones((1, 4))), ub=20), []
    result = solve(product, sphere, idle, callback=seen.append)
    assert result.success and result.maxcv < 1e-12 and len(seen) == result.nit
    assert result.fun == pytest.approx(17.0140173, abs=1e-7)
    np.testing.assert_allclose(np.hstack(result.multipliers), [0.5522937, -0.1614686, 0], atol=1e-6)

    again = {"type": "eq", "fun": lambda x: jnp.sum(x**2) / 3 - 40 / 3}
    twice = solve(product, NonlinearConstraint(lambda x: np.sum(x**2), 40, 40), again)
    assert twice.success and twice.fun == pytest.approx(result.fun, abs=1e-9)
    apart = solve(product, sphere, LinearConstraint(np.ones((1, 4)), lb=13))
    assert apart.status == 5 and not apart.success and apart.maxcv > 0.01
    assert solve(product, sphere, idle, options={"maxfun": 30}).nfev <= 30


@BOTH
@pytest.mark.long
def test_a_solver_steps_through_the_iterates_of_minimize(method):
    def disc(x, radius):
        return {"disc": x @ x - radius**2}

    options = {"method": method, "constraints": Constraint(disc, upper=0), "bounds": (0, None)}
    result = jaxqn.minimize(lambda x, radius: rosenbrock(x), np.zeros(2), 0.9, trace=True, **options)
    solver = jaxqn.Solver(lambda x, radius: rosenbrock(x), **options)
    state = solver.init(np.zeros(2), 0.9)
    while not state.done:
        before, state = int(state.nit), solver.step(pickle.loads(pickle.dumps(state)), 0.9)
        assert state.nit == before + 1 or state.done
        assert state.fun == pytest.approx(float(result.trace.fun[state.nit]), rel=1e-7)
    assert state.success and abs(int(state.nfev - result.nfev)) <= 2 and state.violation <= 1e-14
    np.testing.assert_allclose(state.x, result.x, rtol=1e-8)
    assert state.multipliers["disc"] == pytest.approx(float(result.multipliers["disc"]), rel=1e-6)
    jax.tree.map(np.testing.assert_array_equal, solver.step(state, 0.9), state)
    with pytest.raises(ValueError, match=r"init\(state.x, state=state\)"):
        solver.step(result.state, 0.9)


@pytest.mark.long
@BOTH
def test_a_solver_with_constraints_under_vmap_and_scan(method):
    solver = jaxqn.Solver(
        lambda x, c: jnp.sum((x - c) ** 2), method, constraints=Constraint(lambda x, c: x @ x, upper=1)
    )

    def solve(c):
        return jax.lax.scan(lambda state, _: (solver.step(state, c), None), solver.init(jnp.zeros(2), c), length=80)[0]

    centres = np.array([[3.0, 4], [0.1, 0.2], [0, -2]])
    state = jax.jit(jax.vmap(solve))(centres)
    assert state.success.all()
    np.testing.assert_allclose(state.x, [[0.6, 0.8], [0.1, 0.2], [0, -1]], atol=1e-8)
    np.testing.assert_allclose(state.multipliers, [-4, 0, -1], atol=1e-6)


@pytest.mark.parametrize("with_jacobians", [True, False])
@pytest.mark.long
def test_scipy_takes_auglag_for_numpy_functions(with_jacobians):
    seen, given = [], lambda jac: jac if with_jacobians else None
    rows = [
        {"type": "ineq", "fun": lambda x: 1 - np.sum(np.square(x)), "jac": given(lambda x: -2 * x)},
        scipy.optimize.LinearConstraint([[1, 0, -2]], 0.1, 0.1),
    ]
    solve = functools.partial(
        scipy.optimize.minimize, scipy.optimize.rosen, [0.55, 0.4, 0.2], jac=given(scipy.optimize.rosen_der),
        constraints=rows, bounds=[(None, 0.6)] * 3,
    )  # fmt: skip
    ours = solve(method=jaxqn.scipy.method, options={"method": "auglag"}, callback=seen.append)
    theirs = solve(method="SLSQP", tol=1e-14)
    assert ours.success and ours.maxcv <= 1e-14 and len(seen) == ours.nit
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert ours.hess_inv.todense().shape == (3, 3) and ours.multipliers[0] == 0


@pytest.mark.long
def test_a_function_that_prints_keeps_its_exact_products_and_is_heard_once_for_each_evaluation():
    watched, seen = spy(rosenbrock)
    disc = Constraint(lambda x: x @ x, upper=1)
    loud, quiet = (
        jaxqn.minimize(fun, np.zeros(2), constraints=disc)
        for fun in (lambda x: 2 * watched(x), lambda x: 2 * rosenbrock(x))
    )
    jax.effects_barrier()
    assert loud.success and (loud.nfev, loud.nhev) == (quiet.nfev, quiet.nhev) and len(seen) == loud.nfev
