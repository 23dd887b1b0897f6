"""Every named method, through the one loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxqn
from tests.support import START, bowl, random_problem, rosenbrock

A, B = random_problem(0, 70, 10)
MINIMUM = scipy.optimize.root(lambda x: A @ x - B + x**3, np.zeros(70), tol=1e-13).x


def split_bowl(x):
    return bowl(jnp.concatenate([x["big"].ravel(), x["small"]]), A.astype(x["big"].dtype), B.astype(x["big"].dtype))


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize("name", jaxqn.methods())
def test_solves_a_batch_of_pytrees_in_float32(name):
    """float64 runs of each method are in the tests against the dense oracles."""
    starts = {
        "big": np.float32([0, 1])[:, None, None] * np.ones((8, 8), np.float32),
        "small": np.zeros((2, 6), np.float32),
    }
    result = jax.jit(jax.vmap(lambda x0: jaxqn.minimize(split_bowl, x0, method=name.upper(), gtol=1e-4)))(starts)
    assert result.success.all()
    assert {leaf.dtype for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"} == {np.dtype(np.float32)}
    assert_allclose(np.c_[np.reshape(result.x["big"], (2, 64)), result.x["small"]], [MINIMUM] * 2, atol=5e-4)


def test_the_names_are_all_there_and_are_no_aliases():
    papers = [name for name in jaxqn.methods() if name not in ("auto", "bfgs", "lbfgs", "sqp", "auglag", "interior")]
    assert len(papers) == 11 + 1 + 7 + 4 + 23 + 2
    assert len({jaxqn.get_method(name) for name in papers}) == len(papers)


N, M = 300, 10
STORAGE = {
    "bfgs": N * N,
    "bfgsH": N * N,
    "bfgsR": N * N,
    "bfgsZ": N * N,
    "lbfgs": (2 * M + 1) * N,
    "kolda13": 2 * M * N,
    "ldfp": 2 * M * N,
    "bfgsrec": 100 * N,
    "bfgsopt": 51 * N,
    "sqn": 16 * N,
    "scg": 17 * N,
    "cg": N,
    "shanno": 4 * N,
}


@pytest.mark.parametrize("name", STORAGE)
def test_state_size(name):
    state = jax.eval_shape(jaxqn.Solver(rosenbrock, name).init, np.zeros(N))
    beyond_the_iterate = sum(leaf.size for leaf in jax.tree.leaves(state)) - 3 * N
    assert 0 <= beyond_the_iterate - STORAGE[name] < 1.2 * N


@pytest.mark.parametrize("name", ["bfgsR", "bfgsZ", "bfgsopt", "scg", "shanno", "kolda18", "sr1"])
@pytest.mark.sweep
@pytest.mark.long
def test_resume_is_exact(name):
    first = jaxqn.minimize(rosenbrock, START, method=name, maxiter=7)
    second = jaxqn.minimize(rosenbrock, first.x, method=name, maxiter=8, state=first.state)
    assert_allclose(second.x, jaxqn.minimize(rosenbrock, START, method=name, maxiter=15).x, rtol=1e-9)


@pytest.mark.parametrize(
    "method",
    [
        jaxqn.BFGS(form=jaxqn.CholeskyForm(), secant=jaxqn.ZhangSecant(), safeguard=jaxqn.Cautious()),
        jaxqn.LBFGS(secant=jaxqn.PowellDamping(), policy=jaxqn.Merge(), line_search=jaxqn.Armijo()),
    ],
)
def test_combinations_that_no_paper_tried(method):
    result = jaxqn.minimize(rosenbrock, START, method=method)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
