"""Problems, and plain NumPy versions of the mathematics to test against."""

import contextlib
import os
import pathlib
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

ROOT = pathlib.Path(__file__).parent.parent
START = np.array([-1.0, 2.0])


def rosenbrock(x):
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def quadratic(x, a, b):
    return 0.5 * x @ a @ x - b @ x


def bowl(x, a, b):
    """Strictly convex but not quadratic, so that the secant rules differ."""
    return quadratic(x, a, b) + 0.25 * jnp.sum(x**4)


def random_spd(seed, n, condition):
    q, _ = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))
    return (q * np.geomspace(1, condition, n)) @ q.T


def random_problem(seed, n, condition):
    return random_spd(seed, n, condition), np.random.default_rng(seed + 1000).standard_normal(n)


def broyden(h, s, y, phi=1.0):
    hy = h @ y
    z = s / (s @ y) - hy / (y @ hy)
    return h - np.outer(hy, hy) / (y @ hy) + np.outer(s, s) / (s @ y) + phi * (y @ hy) * np.outer(z, z)


def bfgs(h, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return left @ h @ left.T + np.outer(s, s) / (s @ y)


def from_pairs(h0, pairs, phi=1.0):
    for s, y in pairs:
        h0 = broyden(h0, s, y, phi)
    return h0


class Path(NamedTuple):
    x: np.ndarray
    f: np.ndarray
    g: np.ndarray
    h: np.ndarray

    @property
    def pairs(self):
        return list(zip(np.diff(self.x, axis=0), np.diff(self.g, axis=0), strict=True))

    def step_length(self, k):
        direction = -self.h[k] @ self.g[k]
        return (self.x[k + 1] - self.x[k]) @ direction / (direction @ direction)


def walker(method, fun, steps, **options):
    """Returns a compiled function of (x0, *args) that gives every iterate with its H."""
    solver = jaxqn.Solver(fun, method, **{"gtol": 0, **options})

    def look(state):
        return Path(state.x, state.fun, state.jac, state.hess_inv.todense())

    @jax.jit
    def walk(x0, *args):
        return jax.lax.scan(lambda s, _: (solver.step(s, *args), look(s)), solver.init(x0, *args), length=steps + 1)[1]

    return lambda *args: jax.device_get(walk(*args))


def spy(fun):
    """Returns fun, and the list to which each evaluation adds (x, f)."""
    seen = []

    @jax.jit  # or else each solve would see a new callback, and compile
    def watched(x, *args):
        value = fun(x, *args)
        jax.debug.callback(lambda x, value: seen.append((np.array(x), float(value))), x, value)
        return value

    return watched, seen


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def equations(jaxpr):
    return [*jaxpr.eqns, *(eqn for inner in jax.extend.core.subjaxprs(jaxpr) for eqn in equations(inner))]


def python_command(*arguments, devices=1):
    flags = f"--xla_force_host_platform_device_count={devices}"
    environment = {**os.environ, "XLA_FLAGS": flags, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    environment |= {"JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    return {"args": [sys.executable, *map(str, arguments)], "env": environment, "text": True}


def run_python(*arguments, devices=1, cwd=ROOT):
    done = subprocess.run(**python_command(*arguments, devices=devices), cwd=cwd, capture_output=True, timeout=900)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]
    return done.stdout
