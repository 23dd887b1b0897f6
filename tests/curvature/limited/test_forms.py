"""Limited-memory methods against dense matrices built from lists of pairs."""

import jax
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxqn
from tests.support import bfgs, bowl, from_pairs, random_problem, random_spd, rosenbrock, walker

N, MEMORY = 6, 4
EYE = np.eye(N)


def tau(s, y):
    return (s @ y) / (y @ y)


def check(path, k, expected):
    assert_allclose(path.h[k], expected, atol=1e-8 * abs(expected).max())
    if k + 1 < len(path.x):
        assert_allclose(path.x[k + 1] - path.x[k], -path.step_length(k) * expected @ path.g[k], atol=1e-9)


def kolda_oracle(number, path):
    """Yields H after each step, by the rules as the paper words them."""
    vary = {1: 1, 2: 2, 3: 3, 4: 4, 18: 1, 19: 3, 20: 2, 21: 4}.get(number)
    delta = norm(path.g, axis=1) / (np.maximum(1, norm(path.x, axis=1)) if vary in (3, 4) else 1)
    stored, size, scale, backed_up, merged, was_long = [], 1, 1.0, False, False, False
    for k, (s, y) in enumerate(path.pairs, 1):
        alpha, rising = path.step_length(k - 1), norm(path.g[k]) > norm(path.g[k - 1])
        unit, long = abs(alpha - 1) < 1e-7, alpha > 1 + 1e-7
        if not {14: k % 2, 15: not k % 2, 16: rising}.get(number):
            rules = {
                6: k % 2,
                7: not k % 2,
                8: unit,
                9: rising,
                10: unit and not backed_up,
                11: rising and not backed_up,
                17: was_long,
            }
            backed_up = bool(rules.get(number) and stored)
            stored = stored[:-1] if backed_up else stored
            merged = len(stored) >= 2 and (
                stored[-1][2] and stored[-2][2] if number == 12 else (number == 13 or number >= 18) and not merged
            )
            if merged:
                both = stored[-1][0] + stored[-2][0], stored[-1][1] + stored[-2][1], False
                stored = [*stored[:-2], both] if both[0] @ both[1] > 0 else stored
            stored, scale = [*stored, (s, y, unit)], tau(s, y)
            if vary:
                wanted = int(
                    np.clip(
                        1 + np.floor((MEMORY - 1) * np.log(delta[0] / delta[k]) / np.log(delta[0] / 1e-3)), 1, MEMORY
                    )
                )
                size = min(size + 1, wanted if vary in (2, 4) else max(wanted, size))
            stored = stored[-(1 if number in (5, 17) and long else size if vary else MEMORY) :]
        was_long = long
        yield from_pairs(scale * EYE, [pair[:2] for pair in stored])


@pytest.mark.long
@pytest.mark.parametrize("number", range(22))
def test_kolda(number):
    walk = walker(jaxqn.get_method(f"kolda{number}", memory=MEMORY), rosenbrock, 25)
    for seed in range(6):
        path = walk(np.random.default_rng(seed).uniform(-3, 3, N))
        for k, expected in enumerate(kolda_oracle(number, path), 1):
            check(path, k, expected)


PRECONDITIONER = np.linalg.inv(random_spd(5, N, 30))


def newest_scaled(pairs, phi=1.0):
    return from_pairs(tau(*pairs[-1]) * EYE, pairs[-MEMORY:], phi)


def with_learned_diagonal(pairs):
    diagonal = np.full(N, tau(*pairs[0]))
    for s, y in pairs:
        hessian = np.diag((diagonal @ y**2) / (s @ y) / diagonal)
        diagonal = 1 / np.diag(np.linalg.inv(bfgs(np.linalg.inv(hessian), s, y)))
    return from_pairs(np.diag(diagonal), pairs[-MEMORY:])


def with_conjugated_pairs(pairs):
    stored = pairs[:1]
    for s, y in pairs[1:]:
        last_s, last_y = stored[-1]
        a, b = s @ last_y / (last_s @ last_y), last_s @ y / (last_s @ last_y)
        new = s - a * last_s, y - b * last_y
        sound = a * b > 0 and new[0] @ new[1] > max(1e-4 * s @ y, 100 * (a - b) ** 2 * last_s @ last_y)
        stored.append(new if sound else (s, y))
    return from_pairs(tau(*pairs[-1]) * EYE, stored[-MEMORY:])


def preconditioned(pairs):
    s, y = pairs[-1]
    return from_pairs(PRECONDITIONER * (s @ y) / (y @ PRECONDITIONER @ y), pairs[-MEMORY:])


def since_restart(pairs):
    return from_pairs(EYE, pairs[len(pairs) - len(pairs) % (MEMORY + 1) :])


def named(name, **changes):
    return jaxqn.get_method(name, memory=MEMORY, **changes)


ORACLES = {
    "lbfgs": (named("lbfgs", conjugate=False), with_learned_diagonal),
    "preconditioned": (named("lbfgs", initial=PRECONDITIONER, conjugate=False), preconditioned),
    "conjugated": (named("kolda0", conjugate=True), with_conjugated_pairs),
    "two loops": (named("kolda0", form=jaxqn.TwoLoopForm()), newest_scaled),
    "sqn": (named("sqn"), lambda pairs: from_pairs(tau(*pairs[0]) * EYE, pairs[-MEMORY:])),
    "ldfp": (named("ldfp"), lambda pairs: newest_scaled(pairs, 0.0)),
    "broyden": (named("ldfp", form=jaxqn.BroydenForm(0.5)), lambda pairs: newest_scaled(pairs, 0.5)),
    "bfgsrec": (named("bfgsrec"), since_restart),
    "bfgsopt": (named("bfgsopt"), since_restart),
}


@pytest.mark.parametrize("name", ORACLES)
@pytest.mark.sweep
def test_form(name):
    method, oracle = ORACLES[name]
    walk = walker(method, bowl, 11)
    for seed in range(6):
        path = walk(np.ones(N), *random_problem(seed, N, 300))
        for k in range(1, 12):
            check(path, k, oracle(path.pairs[:k]))


@pytest.mark.long
def test_shanno():
    path = walker("shanno", rosenbrock, 25)(np.linspace(-1, 2, N))
    since, restart = N, None
    for k, pair in enumerate(path.pairs, 1):
        anew = since >= N or abs(path.g[k] @ path.g[k - 1]) >= 0.2 * path.g[k] @ path.g[k]
        since, restart = (1, pair) if anew else (since + 1, restart)
        check(path, k, from_pairs(tau(*restart) * EYE, [restart] if anew else [restart, pair]))


@pytest.mark.parametrize("memory", [0, 3])
@pytest.mark.sweep
@pytest.mark.long
def test_conjugate_gradient_directions(memory):
    path = walker(jaxqn.get_method("scg", memory=memory), bowl, 10)(np.ones(N), *random_problem(0, N, 300))
    for k in range(1, 10):
        (s, y), step = path.pairs[k - 1], path.pairs[k][0]
        z = from_pairs(tau(*path.pairs[0]) * EYE, path.pairs[max(k - 1 - memory, 0) : k - 1]) @ path.g[k]
        direction = -z if k % N == 0 else -z + (y @ z) / (y @ s) * s
        assert_allclose(step / norm(step), direction / norm(direction), atol=1e-7)


@pytest.mark.long
def test_long_vectors_in_several_blocks_take_the_same_steps():
    """Past a size the history is written in place and multiplied by matrix products."""
    a, b = random_problem(0, N, 300)
    short = jaxqn.minimize(bowl, np.ones(N), (a, b), method="kolda13", maxiter=14)

    def padded(x):
        return bowl(jax.numpy.concatenate([x[0][:3, 0], x[1][:3]]), a, b)

    long = jaxqn.minimize(padded, (np.ones((30, 20)), np.ones(5000)), method="kolda13", maxiter=14)
    assert_allclose([*long.x[0][:3, 0], *long.x[1][:3]], short.x, rtol=1e-8)
