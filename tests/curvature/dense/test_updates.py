"""Along real solves, each new H is what the textbook formula makes of the last."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jaxqn
from tests.support import bfgs, bowl, broyden, quadratic, random_problem, walker


def interpolating(path, k, s, y):
    return 2 * (path.f[k] - path.f[k + 1] + path.g[k + 1] @ s) / (s @ y)


def damped(h, s, y):
    bs = inv(h) @ s
    share = 1 if s @ y >= 0.2 * s @ bs else 0.8 * (s @ bs) / (s @ bs - s @ y)
    return share * y + (1 - share) * bs


def psb(h, s, y):
    r = y - inv(h) @ s
    return inv(inv(h) + (np.outer(r, s) + np.outer(s, r)) / (s @ s) - (r @ s) * np.outer(s, s) / (s @ s) ** 2)


def self_scaled_broyden(h, s, y):
    b = s @ inv(h) @ s / (s @ y)
    a = b * (y @ h @ y) / (s @ y) - 1
    low, high = min(1, 1 / (b * (1 + np.sqrt(a / (1 + a))))), min(1, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + a * theta
    power = abs(sigma) ** (1 / (1 - len(s)))
    t = min(high * power, sigma) if theta <= 0 else high * min(power, 1 / theta)
    return broyden(h / t, s, y, (1 - theta) / sigma)


def by_gamma(h, s, y):
    return h * (s @ inv(h) @ s) / (s @ y)


def by_tau(h, s, y):
    return h * (s @ y) / (y @ h @ y)


def restricted(h, s, y, path, k):
    return bfgs(by_tau(h, s, y) if k == 0 else h * max(1, s @ inv(h) @ s / (s @ y)), s, y)


def plain(h, s, y, *_):
    return bfgs(h, s, y)


def yuan(h, s, y, path, k):
    return bfgs(h, s, np.clip(interpolating(path, k, s, y), 0.01, 100) * y)


def zhang(h, s, y, path, k):
    theta = 3 * (path.g[k] + path.g[k + 1]) @ s - 6 * (path.f[k + 1] - path.f[k])
    return bfgs(h, s, y + theta * s / (s @ s) if s @ y + theta > 0 else y)


def sr1(h, s, y, *_):
    return h + np.outer(s - h @ y, s - h @ y) / ((s - h @ y) @ y)


named = jaxqn.get_method
UNSCALED_Z = jaxqn.ConjugateForm(autoscale=False)
ORACLES = {
    **{name: (name, plain) for name in ("bfgsH", "bfgsM", "bfgsR", "mbfgs1", "mbfgs2")},
    "second formula": (named("bfgsM", update=jaxqn.BroydenUpdate(1.0)), plain),
    "bfgsZ": (named("bfgsZ", form=UNSCALED_Z), plain),
    **{name: (name, lambda h, s, y, *_: bfgs(by_gamma(h, s, y), s, y)) for name in ("bfgsHS", "bfgsRS")},
    "bfgsMS": ("bfgsMS", lambda h, s, y, *_: bfgs(by_tau(h, s, y), s, y)),
    "bfgsZS": (named("bfgsZS", form=UNSCALED_Z), lambda h, s, y, *_: bfgs(by_tau(h, s, y), s, y)),
    "bfgsY": ("bfgsY", yuan),
    "yuan": ("yuan", yuan),
    "bfgsI": ("bfgsI", zhang),
    "bfgsN": ("bfgsN", lambda h, s, y, p, k: bfgs(h, s, y * min(1, s @ y / (y @ y + abs(p.g[k + 1] @ s))))),
    "damping": (
        jaxqn.BFGS(secant=jaxqn.PowellDamping(), scaling=None, initial=1e-3, line_search=jaxqn.Armijo()),
        lambda h, s, y, *_: bfgs(h, s, damped(h, s, y)),
    ),
    "dfp": ("dfp", lambda h, s, y, *_: broyden(h, s, y, 0)),
    "dfp on B": (named("dfp", form=jaxqn.HessianForm()), lambda h, s, y, *_: broyden(h, s, y, 0)),
    "broyden": (named("dfp", update=jaxqn.BroydenUpdate(0.3)), lambda h, s, y, *_: broyden(h, s, y, 0.3)),
    "psb": ("psb", lambda h, s, y, *_: psb(h, s, y)),
    "sr1": ("sr1", sr1),
    "sr1 on H": (named("sr1", form=jaxqn.InverseForm()), sr1),
    "ssbfgs": ("ssbfgs", restricted),
    "ssbroyden": ("ssbroyden", lambda h, s, y, p, k: self_scaled_broyden(by_tau(h, s, y) if k == 0 else h, s, y)),
}


@pytest.mark.parametrize("name", ORACLES)
@pytest.mark.sweep
def test_against_the_textbook(name):
    method, oracle = ORACLES[name]
    walk = walker(method, bowl, 6)
    for seed in range(8):
        path = walk(np.ones(6), *random_problem(seed, 6, 20))
        for k, (s, y) in enumerate(path.pairs):
            expected = oracle(path.h[k], s, y, path, k)
            if name.startswith(("sr1", "psb")) and path.g[k + 1] @ expected @ path.g[k + 1] <= 0:
                expected = np.eye(6)  # the descent test restarts
            assert_allclose(path.h[k + 1], expected, atol=1e-7 * abs(expected).max())
            assert_allclose(s, -path.step_length(k) * path.h[k] @ path.g[k], atol=1e-10)


@pytest.mark.parametrize("names", [("bfgsM", "bfgsH", "bfgsR"), ("bfgsHS", "bfgsRS"), ("mbfgs1", "bfgsrec", "bfgsopt")])
@pytest.mark.sweep
@pytest.mark.long
def test_forms_that_are_equal_on_paper_give_equal_iterates(names):
    problem = random_problem(1, 6, 100)
    first, *others = (jaxqn.minimize(bowl, np.ones(6), problem, method=name, maxiter=9) for name in names)
    for other in others:
        assert_allclose(other.x, first.x, rtol=1e-8)
        assert_allclose(other.hess_inv.todense(), first.hess_inv.todense(), atol=1e-8)


def ignores_its_tail(x, a, b):
    return quadratic(x[:5], a, b)


@pytest.mark.parametrize("name", ["bfgs", "bfgsH", "bfgsRS", "bfgsZ", "bfgsZS", "ssbroyden", "lbfgs"])
@pytest.mark.sweep
@pytest.mark.long
def test_secant_equation_and_definiteness_when_ill_conditioned(name):
    walk = walker(name, ignores_its_tail, 4)
    for seed in range(30):
        path = walk(np.ones(7), *random_problem(seed, 5, 10.0 ** (2 + seed % 7)))
        for h, (s, y) in zip(path.h[1:], path.pairs, strict=True):
            assert_allclose(h @ y, s, atol=1e-6 * abs(s).max())
            assert np.linalg.eigvalsh(h).min() > 0


def test_self_scaled_broyden_by_hand():
    s = jnp.array([1.0, 0, 0])
    for y, expected in (([2, 1, 0], 0.723607), ([0.5, 0.25, 0], 2.534522)):
        y = jnp.array(y, float)
        change = jaxqn.SelfScaledBroyden().inverse(s, y, y, s @ y, 1 / (s @ y))
        assert_allclose(change.factor + sum(u[0] * v[0] for u, v in change.pairs), expected, atol=1e-6)


def test_sr1_recovers_the_hessian():
    a, b = random_problem(3, 4, 3)
    method = dataclasses.replace(named("sr1"), initial=0.1, line_search=jaxqn.FixedStep())
    assert_allclose(walker(method, quadratic, 4)(np.zeros(4), a, b).h[4], inv(a), atol=1e-8)


@pytest.mark.parametrize("rule", [1, 2])
def test_cautious_rules(rule):
    method = jaxqn.BFGS(scaling=None, safeguard=jaxqn.Cautious(rule, threshold=4.0))
    walk, outcomes = walker(method, bowl, 8), set()
    for seed in range(5):
        path = walk(np.ones(6), *random_problem(seed, 6, 10))
        for k, (s, y) in enumerate(path.pairs):
            size = np.linalg.norm(path.g[k])
            admitted = s @ y / (s @ s) >= 4 * size ** (1 if rule == 2 else 0.01 if size >= 1 else 3)
            outcomes.add(bool(admitted))
            assert_allclose(path.h[k + 1], bfgs(path.h[k], s, y) if admitted else path.h[k], atol=1e-8)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("name", "restarts"), [("mbfgs1", True), ("mbfgs2", False), ("bfgsopt", True), ("one vector, skipping", False)]
)
@pytest.mark.sweep
def test_negative_curvature_restarts_or_skips(name, restarts):
    method = named("bfgsopt", safeguard=jaxqn.PositiveCurvature()) if " " in name else name
    walk, met = walker(method, lambda x: jnp.sum(jnp.cos(x)) + 0.05 * jnp.sum(x) ** 2, 6), 0
    for seed in range(20):
        path = walk(np.random.default_rng(seed).uniform(-9, 9, 3))
        for k, (s, y) in enumerate(path.pairs):
            if s @ y < -1e-8:
                met += k > 0
                assert_allclose(path.h[k + 1], np.eye(3) if restarts else path.h[k], atol=1e-9)
    assert met
