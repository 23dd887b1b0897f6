"""The solver under jit, vmap, scan and export, and the programs that it compiles to."""

import gc
import weakref

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.support import START, bowl, compilations, random_problem, rosenbrock


def primitives(jaxpr):
    names = [eqn.primitive.name for eqn in jaxpr.eqns]
    return names + [name for inner in jax.extend.core.subjaxprs(jaxpr) for name in primitives(inner)]


def test_with_a_tolerance_there_is_one_loop_with_one_copy_of_the_objective(method, monkeypatch):
    monkeypatch.setattr("jaxqn.drivers.compiled.HINTS_ARE_ON", False)  # a hint wraps the loop, and hides it

    def program(**options):
        traced = jax.make_jaxpr(lambda x: jaxqn.minimize(lambda x: jnp.tanh(x @ x), x, method=method, **options).x)
        return primitives(traced(START).jaxpr)

    bare = program(gtol=1e-6)
    assert (bare.count("while"), bare.count("tanh"), bare.count("eigh")) == (1, 1, 0)
    assert not {"sort", "io_callback", "debug_callback", "pure_callback"} & {*bare, *program()}


@pytest.mark.sweep
def test_warm_starts_in_a_scan(method):
    def fun(x, t):
        return rosenbrock(x - t)

    def follow(previous, t):
        result = jaxqn.minimize(fun, previous.x, (t,), method=method, state=previous.state, gtol=1e-8)
        return result, (result.x, result.nit)

    shifts = np.linspace(0.01, 0.05, 5)
    first = jaxqn.minimize(fun, START, (np.float64(0),), method=method, gtol=1e-8)
    _, (xs, nits) = jax.lax.scan(follow, first, shifts)
    assert_allclose(xs, 1 + np.c_[shifts, shifts], atol=1e-7)
    assert 2 * nits.max() < first.nit


@pytest.mark.sweep
@pytest.mark.long
def test_solver_steps_are_the_iterations_of_minimize(method):
    solver = jaxqn.Solver(rosenbrock, method, gtol=1e-6)
    state, values = solver.init(START), []
    while not state.done:
        state = solver.step(state)
        values.append(state.fun)
    result = jaxqn.minimize(rosenbrock, START, method=method, gtol=1e-6, trace=True, maxiter=99)
    assert (state.nit, state.nfev, state.status) == (result.nit, result.nfev, result.status)
    assert_allclose(values, result.trace.fun[1 : result.nit + 1], rtol=1e-4, atol=1e-14)
    chex.assert_trees_all_equal(solver.step(state).x, state.x)


def shifted(x, shift):
    return rosenbrock(x - shift), x.sum()


@pytest.mark.parametrize("options", [{}, {"method": "lbfgs", "bounds": (-3, 0.9)}])
@pytest.mark.sweep
@pytest.mark.long
def test_members_of_a_large_batch_are_as_if_alone(options):
    rng = np.random.default_rng(0)
    starts, shifts = rng.uniform(-2, 2, (601, 2)), rng.uniform(-1, 1, 601)
    starts[[0, 150]] = np.nan
    starts[7] = -300

    def solve(x0, shift):
        return jaxqn.minimize(shifted, x0, (shift,), has_aux=True, gtol=1e-8, **options)

    batch = jax.vmap(solve)(starts, shifts)
    alone = jax.lax.map(lambda both: solve(*both), (starts, shifts))
    assert_array_equal(batch.success, alone.success)
    assert_allclose(batch.x, alone.x, atol=1e-6)
    assert_allclose(batch.aux, alone.aux, atol=1e-6)
    assert np.mean(batch.nfev == alone.nfev) > 0.9
    starts[1:200] = 5
    assert_array_equal(jax.vmap(solve)(starts, shifts).x[200:], batch.x[200:])


@pytest.mark.long
def test_nested_vmap():
    def solve(start, shift):
        return jaxqn.minimize(shifted, jnp.full(2, start), (shift,), has_aux=True)

    shifts = np.linspace(-1, 1, 200)
    result = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(np.array([0.0, 3.0]), shifts)
    assert_allclose(result.x, np.broadcast_to(1 + shifts[:, None], (2, 200, 2)), atol=1e-7)
    assert result.message == f"400 of 400: {Status.CONVERGED.message}"
    assert result.hess_inv.todense().shape == (2, 200, 2, 2)
    assert_array_equal(result.state.x, result.x)


def test_minimize_batch():
    def fun(x, centre, weights, name):
        return {"square": weights @ (x - centre) ** 2}[name]

    centres = np.random.default_rng(0).standard_normal((601, 3))
    args = centres, np.array([1.0, 10, 100]), "square"
    result = jaxqn.minimize_batch(fun, np.zeros(3), args, in_axes=(None, 0, None, None), gtol=1e-9)
    assert result.success.all()
    assert_allclose(result.x, centres, atol=1e-9)
    with compilations() as events:
        jaxqn.minimize_batch(fun, np.ones(3), args, in_axes=(None, 0, None, None), gtol=1e-9)
    assert not events
    with pytest.raises(ValueError, match="common, non-empty first axis"):
        jaxqn.minimize_batch(fun, np.zeros(3), args)


def test_a_dropped_objective_is_freed():
    def fun(x):
        return x**2

    jaxqn.minimize(fun, 1.0)
    alive = weakref.ref(fun)
    del fun
    gc.collect()
    assert alive() is None


def test_strict_jax_settings():
    a, b = random_problem(0, 3, 10)
    with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        x = jax.jit(lambda b: jaxqn.minimize(lambda x: bowl(x, a, b), np.zeros(3), method="lbfgs").x)(b)
    assert_allclose(jax.grad(bowl)(x, a, b), 0, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "n", "bounds", "limit"),
    [("lbfgs", 10**6, None, 32e6), ("lbfgs", 10**6, (-1, 1), 36e6), ("bfgs", 3000, None, 2.5 * 3000**2)],
)
@pytest.mark.sweep
def test_peak_memory(method, n, bounds, limit):
    solve = jax.jit(lambda x, w: jaxqn.minimize(lambda x: jnp.sum(w * x**2 + x**4), x, method=method, bounds=bounds))
    memory = solve.lower(*[jax.ShapeDtypeStruct((n,), float)] * 2).compile().memory_analysis()
    assert (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8 <= limit


FAMILIES = [
    "bfgs",
    "lbfgs",
    "bfgsHS",
    "bfgsRS",
    "bfgsZS",
    "yuan",
    "sr1",
    "bfgsrec",
    "bfgsopt",
    "scg",
    "shanno",
    "kolda21",
    "ldfp",
    "ssbroyden",
]


@pytest.mark.parametrize("name", [*FAMILIES, "bounded bfgs", "bounded lbfgs", "derivative bfgs", "derivative lbfgs"])
@pytest.mark.sweep
def test_lowers_for_accelerators(name):
    def solve(t):
        bounds = (-2, 2) if "bounded" in name else None
        n = 500 if "lbfgs" in name else 70
        return jaxqn.minimize(lambda x: rosenbrock(x - t), jnp.zeros(n), method=name.split()[-1], bounds=bounds).x.sum()

    with jax.enable_x64(False):
        fun = jax.jit(jax.grad(solve) if "derivative" in name else solve)
        text = jax.export.export(fun, platforms=["cuda", "tpu"])(np.float32(0)).mlir_module()
    assert "f64" not in text and "callback" not in text.replace("test_lowers", "")
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_the_platform_of_an_export_decides_how_a_batch_runs():
    solve = jax.jit(jax.vmap(lambda x0: jaxqn.minimize(rosenbrock, x0).x))
    cpu, cuda = (
        jax.export.export(solve, platforms=[name])(np.zeros((77, 2))).mlir_module() for name in ("cpu", "cuda")
    )
    assert "tensor<77x2x2xf64>" in cuda and "tensor<2x2xf64>" in cpu and "dynamic_update_slice" in cpu
    assert "dynamic_update_slice" not in cuda and "small_call" not in cuda
