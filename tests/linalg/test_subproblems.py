"""Quadratic programs, iterative solves and elimination, against dense oracles."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats

from jaxqn.linalg import dual_qp, iterative
from jaxqn.linalg.basis import Normals
from jaxqn.linalg.elimination import diagonalized
from jaxqn.linalg.equilibration import equilibrated
from tests.support import random_problem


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
        return dual_qp.solve(Normals.of(jacobian, np.eye(size, dtype=dtype), float(eps)), *rest)[:2]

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
        kind = iterative.Indefinite(equilibrated(lambda v: matrix @ v, 1 + 0 * b))
        return iterative.solve(lambda v: matrix @ v, b, kind, 1e-12, 500, 1e-30)

    x, status = solve(b)
    assert status == iterative.Ending.SOLVED
    np.testing.assert_allclose(matrix @ x / units, b / units, atol=1e-8)


def test_conjugate_gradients_say_how_they_ended():
    @jax.jit
    def solve(matrix, b, maxiter):
        return iterative.solve(lambda v: matrix @ v, b, iterative.Definite(lambda v: v), 1e-12, maxiter, 1e-16)

    matrix, b = random_problem(0, 8, 100)
    x, status = solve(matrix, b, 50)
    assert status == iterative.Ending.SOLVED
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), 1e-10)
    assert solve(matrix, b, 2).status == solve(-matrix, b, 50).status == iterative.Ending.UNFINISHED
    assert solve(matrix * np.nan, b, 50).status == iterative.Ending.FAILED


@pytest.mark.parametrize("size", [1, 6, 16])
def test_rotations_find_the_eigenvalues_where_elimination_does_not_suffice(size, dtype):
    matrices = np.random.default_rng(size).standard_normal((60, size, size)).astype(dtype)
    matrices += matrices.mT
    matrices[:20] *= 1 - np.eye(size, dtype=dtype)
    matrices[40:] += 4 * size * np.eye(size, dtype=dtype)
    values, rows = jax.jit(jax.vmap(lambda a: diagonalized(a, lambda pivots, _: (pivots > 0).all())))(matrices)
    close = functools.partial(np.testing.assert_allclose, rtol=0, atol=100 * size * np.finfo(dtype).eps)
    close(np.asarray(rows) @ matrices @ np.asarray(rows).mT, np.asarray(values)[:, :, None] * np.eye(size))
    close(abs(np.linalg.det(rows)), 1)
    close(np.sort(values[:40]), np.linalg.eigvalsh(matrices[:40]))
    assert not np.triu(rows[40:], 1).any()
