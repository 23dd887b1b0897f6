"""The factor updates against Gill & Runnoe's own algorithms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.curvature.dense.cholesky import update_factor
from jaxqn.curvature.dense.conjugate import turn_columns
from tests.support import bowl, quadratic, random_problem, random_spd, walker


def rotate(rows, u, keep, clear, a, b):
    length = np.hypot(a, b)
    if length:
        rotation = np.array([[a, b], [-b, a]]) / length
        rows[[keep, clear]], u[[keep, clear]] = rotation @ rows[[keep, clear]], rotation @ u[[keep, clear]]


def by_sweeps(r, u, v):
    r, u, last = r.copy(), u.copy(), len(u) - 1
    for i in reversed(range(last)):
        rotate(r, u, last, i, u[last], u[i])
    r[last] += u[last] * v
    for i in range(last):
        rotate(r, u, i, last, r[i, i], r[last, i])
    return r * np.sign(np.diag(r))[:, None]


def by_recurrences(r, u, v):
    n, v = len(u), np.linalg.solve(r.T, v)
    b, kappa, lam, beta, sigma = np.zeros((5, n))
    b[-1] = 1 / u[-1]
    for j in reversed(range(n - 1)):
        ratio = b[j + 1] * u[j]
        kappa[j] = 1 / np.hypot(1, ratio)
        b[j], b[j + 1] = kappa[j] * b[j + 1], ratio * kappa[j] * b[j + 1]
    a, h = b[0], 1 / b[0]
    for j in range(n - 1):
        level = a * u[j] + h * v[j]
        lam[j] = np.hypot(level, kappa[j])
        c, t = level / lam[j], kappa[j] / lam[j]
        beta[j], sigma[j] = c * a - t * b[j + 1], c * h
        a, h = t * a + c * b[j + 1], t * h
    lam[-1] = abs(a * u[-1] + h * v[-1])
    return np.array([lam[j] * r[j] + (beta[j] * u[j + 1 :] + sigma[j] * v[j + 1 :]) @ r[j + 1 :] for j in range(n)])


@pytest.mark.parametrize("n", [1, 3, 30])
@pytest.mark.parametrize("tail", [1, 1e-200, 0])
def test_cholesky_update(n, tail):
    for seed, condition in enumerate([1e2, 1e8, 1e14] * 4):
        rng = np.random.default_rng(seed)
        r = np.linalg.cholesky(random_spd(seed, n, condition)).T
        u = rng.standard_normal(n)
        u[n // 2 + 1 :] *= tail
        u /= np.linalg.norm(u)
        s = np.linalg.solve(r, u)
        y = r.T @ (u + 0.5 * rng.standard_normal(n) / np.sqrt(n))
        e = y / np.sqrt(abs(s @ y))
        ours = np.asarray(jax.jit(update_factor)(r, u, np.linalg.solve(r.T, e), e))
        assert (np.diag(ours) > 0).all() and not np.tril(ours, -1).any()
        scale = np.sqrt(np.sum(r * r, 0) + e * e)
        for oracle in [by_sweeps] + [by_recurrences] * (tail == 1):
            theirs = oracle(r, u, e - r.T @ u)
            assert abs((ours.T @ ours - theirs.T @ theirs) / np.outer(scale, scale)).max() < 1e-11
            if condition == 1e2:
                assert_allclose(ours, theirs, atol=1e-9)


def test_condition_reset():
    method = jaxqn.get_method("bfgsR", form=jaxqn.CholeskyForm(condition_limit=10.0))
    path = walker(method, quadratic, 1)(np.ones(2), np.diag([1e3, 1]), np.zeros(2))
    ((s, y),) = path.pairs
    assert_allclose(path.h[1], np.eye(2) * (s @ y) / (y @ y))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 2e-6)])
def test_turning_is_orthogonal_and_aligns_the_first_column(dtype, tolerance):
    for seed, tail in enumerate([1, 1e-10, 1e-30, 0] * 3):
        c = np.random.default_rng(seed).standard_normal(9) * 10.0 ** (seed - 6)
        c[4:] *= tail
        omega = np.asarray(jax.jit(turn_columns)(np.eye(9, dtype=dtype), c.astype(dtype)))
        assert_allclose(omega @ omega.T, np.eye(9), atol=tolerance)
        assert_allclose(omega[0], c / np.linalg.norm(c), atol=tolerance)


def test_autoscale_stretches_short_columns_and_keeps_the_secant_equation():
    path = walker(jaxqn.get_method("bfgsZ", initial=1e-8), bowl, 1)(np.ones(4), *random_problem(0, 4, 10))
    ((s, y),) = path.pairs
    assert_allclose(path.h[1] @ y, s, rtol=1e-9)
    assert_allclose(np.trace(path.h[1]), 4 * (s @ s) / (s @ y))
