"""The theorems and counterexamples of Kolda, O'Leary & Nazareth, on quadratics."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxqn
from tests.support import quadratic, random_problem, walker

EXACT = jaxqn.ExactQuadratic()
N = 6


def conjugate_gradients(a, b):
    x, residual, direction, iterates = np.zeros(N), b, b, []
    for _ in range(N):
        step = residual @ residual / (direction @ a @ direction)
        x, new = x + step * direction, residual - step * a @ direction
        residual, direction = new, new + (new @ new) / (residual @ residual) * direction
        iterates.append(x)
    return iterates


@pytest.mark.parametrize("name", [f"kolda{i}" for i in (*range(14), *range(17, 22))] + ["sqn", "scg", "cg"])
@pytest.mark.sweep
def test_methods_that_use_the_newest_pair_give_the_cg_iterates(name):
    a, b = random_problem(0, N, 30)
    method = name if name == "cg" else jaxqn.get_method(name, memory=3)
    result = jaxqn.minimize(
        quadratic, np.zeros(N), (a, b), method=method, line_search=EXACT, gtol=1e-9, maxiter=N, trace=True
    )
    assert result.success
    assert_allclose(result.trace.fun[1:], [quadratic(x, a, b) for x in conjugate_gradients(a, b)], rtol=1e-10)


@dataclass(frozen=True)
class SkipAt(jaxqn.Safeguard):
    """Skips the updates at given gradient norms, which stand for given iterations."""

    norms: tuple

    def admits(self, step):
        return ~jnp.isclose(jnp.linalg.norm(step.grad), jnp.array(self.norms), rtol=1e-9, atol=0).any()


@pytest.mark.parametrize("phi", [0.0, 0.5, 1.0])
@pytest.mark.sweep
@pytest.mark.long
def test_full_memory_ends_in_n_steps_plus_the_skips(phi):
    a, b = random_problem(1, N, 30)
    skipped = ()
    for skips, at in enumerate((2, 4, None)):
        method = jaxqn.BFGS(update=jaxqn.BroydenUpdate(phi), scaling=None, safeguard=SkipAt(skipped), line_search=EXACT)
        result = jaxqn.minimize(
            quadratic,
            np.zeros(N),
            (a, b),
            method=method,
            gtol=1e-9,
            maxiter=N + 2,
            trace=False,
            callback=(seen := []).append,
        )
        assert result.success and result.nit <= N + skips
        skipped += (float(norm(seen[at - 1].jac)),) if at else ()


@pytest.mark.parametrize("phi", [0.0, 1.0])
def test_unit_steps_with_every_other_update_skipped(phi):
    a, b = random_problem(2, 4, 1.8)
    method = jaxqn.LBFGS(
        20,
        jaxqn.BroydenForm(phi),
        scaling=None,
        conjugate=False,
        policy=jaxqn.Skip("odd"),
        line_search=jaxqn.FixedStep(),
    )
    path = walker(method, quadratic, 9)(np.zeros(4), a, b)
    assert norm(path.g[9]) < 1e-12 < norm(path.g[5])


COUNTEREXAMPLES = {
    "ldfp": ({}, np.array([-134, -108, -446]) / 3311, 1.029630e-4),
    "broyden": ({"form": jaxqn.BroydenForm(0.5)}, np.array([-105823, -137686, -425571]) / 6411051, 6.964288e-6),
    "kolda14": ({}, np.array([-441, 1470, 105]) / 11584, 1.593941e-4),
    "kolda15": ({}, np.array([-90, -36, 126]) / 989, 8.627992e-4),
}


@pytest.mark.parametrize("name", COUNTEREXAMPLES)
@pytest.mark.sweep
@pytest.mark.long
def test_limited_memory_loses_termination(name):
    changes, third, tenth = COUNTEREXAMPLES[name]
    method = jaxqn.get_method(name.replace("broyden", "ldfp"), memory=1, line_search=EXACT, **changes)
    path = walker(method, quadratic, 10)(np.zeros(3), np.diag([1.0, 2, 5]), np.ones(3))
    assert_allclose(path.g[3], third, rtol=1e-9)
    assert_allclose(norm(path.g[10]), tenth, rtol=1e-6)
