"""The two linear-algebra engines, against dense oracles."""

import jax
import numpy as np
import scipy.stats

from jaxqn.constrained import minres
from jaxqn.constrained.basis import Normals
from jaxqn.constrained.sqp import quadratic_program


def test_the_dual_method_meets_the_optimality_conditions_from_any_start(dtype):
    rng, count, size, rows = np.random.default_rng(0), 200, 6, 9
    jacobian = rng.standard_normal((count, rows, size))
    jacobian[:, -1] = jacobian[:, 0] - 2 * jacobian[:, 1]
    jacobian *= 10.0 ** rng.integers(-6, 7, (count, rows, 1))
    whole = np.concatenate([jacobian, np.broadcast_to(np.eye(size), (count, size, size))], 1)
    lengths = np.linalg.norm(whole, axis=2)
    inside = np.einsum("bij,bj->bi", whole, rng.standard_normal((count, size)))
    lower, upper = (
        inside + sign * lengths * rng.choice([0, 0.5, np.inf], inside.shape, p=[0.3, 0.4, 0.3]) for sign in (-1, 1)
    )
    target, sides, eps = 3 * rng.standard_normal((count, size)), rng.integers(-1, 2, inside.shape), np.finfo(dtype).eps

    @jax.jit
    @jax.vmap
    def solve(jacobian, *rest):
        return quadratic_program.solve(Normals.of(jacobian, np.eye(size, dtype=dtype), float(eps)), *rest)[:2]

    inputs = jacobian, target, lower, upper, 10 * eps * lengths, sides
    u, multipliers = (np.asarray(part, float) for part in solve(*(part.astype(dtype) for part in inputs)))
    at, tolerance = np.einsum("bij,bj->bi", whole, u), eps**0.5
    assert np.all((at >= lower - tolerance * lengths) & (at <= upper + tolerance * lengths))
    np.testing.assert_allclose(np.einsum("bi,bij->bj", multipliers, whole), u - target, atol=30 * tolerance)
    pressed = np.where(multipliers > 0, lower, np.where(multipliers < 0, upper, at))
    assert np.all(abs(pressed - at) <= tolerance * lengths)


def test_minres_solves_an_indefinite_singular_system_in_mixed_units():
    rng = np.random.default_rng(1)
    axes, units = scipy.stats.ortho_group.rvs(30, random_state=rng), 10.0 ** rng.integers(-5, 6, 30)
    matrix = units[:, None] * (axes * np.r_[0, 0, rng.uniform(0.1, 1, 28) * rng.choice([-1, 1], 28)]) @ axes.T * units
    b = matrix @ (rng.standard_normal(30) / units)

    @jax.jit
    def solve(b):
        return minres.solve(lambda v: matrix @ v, b, minres.equilibrated(lambda v: matrix @ v, 1 + 0 * b), 1e-12, 500)

    x, residual = solve(b)
    assert residual < 1e-10
    np.testing.assert_allclose(matrix @ x / units, b / units, atol=1e-8)
