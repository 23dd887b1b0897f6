"""One path of Pathfinder: the steps of L-BFGS, and the best of the normal approximations along them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.descent import DescentRun
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.arrays.vectors import select
from jaxqn.drivers import loop
from jaxqn.inference.normals import Normal
from jaxqn.linalg import cholesky
from jaxqn.linalg.operators import over_rows
from jaxqn.problem.inputs import Inputs

ELBO_DRAWS = 25
_PATIENCE = 30  # iterations without a higher ELBO end a path, or as many as led to the highest
_FARTHEST = 100  # for each variable: the rise in f that a jitter may cause
_SHRINKING, _MOST_TRIES = 0.25, 16


class Path(NamedTuple):
    normal: Normal
    elbo: Array  # −∞ if no iterate has a finite one
    nfev: Array


def values_at(algorithm: QuasiNewton, inputs: Inputs, points: Array) -> Array:
    """f at each row; infinite where it is not finite."""
    values = over_rows(lambda x: algorithm.objective.value(x, inputs.params)[0], points)
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def jittered(algorithm: QuasiNewton, inputs: Inputs, offset: Array) -> tuple[Array, Array]:
    """x0 + offset, or nearer if f is absurd there, as in raw units it may be. Also returns the evaluations."""
    x = algorithm.objective.layout.pack(inputs.variables)
    highest = values_at(algorithm, inputs, x[None])[0] + _FARTHEST * len(x)

    def is_absurd(carry: tuple[Array, Array]) -> Array:
        return ~(values_at(algorithm, inputs, (x + carry[0])[None])[0] < highest) & (carry[1] < _MOST_TRIES)

    offset, tries = lax.while_loop(
        is_absurd, lambda carry: (_SHRINKING * carry[0], carry[1] + 1), (offset, jnp.int32(0))
    )
    return x + offset, tries + 2


def follow(algorithm: QuasiNewton, inputs: Inputs, start: Array, key: Array) -> Path:
    """All iterates are judged by the same standard normal draws, so that luck does not choose among them."""
    inputs = inputs._replace(variables=algorithm.objective.layout.unpack(start, work=True))
    standard = jax.random.normal(key, (ELBO_DRAWS, len(start)), start.dtype)

    def onward(carry: tuple[DescentRun, Path, Array]) -> tuple[DescentRun, Path, Array]:
        run, best, since = carry
        run = loop.steps(algorithm, inputs, run, run.progress.nit + jnp.int32(~run.is_opening))
        normal = _normal(run)
        elbo = -jnp.mean(values_at(algorithm, inputs, normal.draws(standard)) + normal.log_density_of(standard))
        rises = jnp.isfinite(elbo) & (elbo > best.elbo)
        best = select(rises, Path(normal, elbo, best.nfev), best)._replace(nfev=best.nfev + ELBO_DRAWS)
        return run, best, jnp.where(rises, run.progress.nit, since)

    def goes_on(carry: tuple[DescentRun, Path, Array]) -> Array:
        run, best, since = carry
        return run.stepping & ((run.progress.nit < since + jnp.maximum(since, _PATIENCE)) | (best.elbo == -jnp.inf))

    run, count = algorithm.init(inputs).replace(pause=None), jnp.int32(0)
    blank = cholesky.blank(lambda: _normal(run))
    run, best, _ = lax.while_loop(
        goes_on, onward, (run, Path(blank, jnp.full((), -jnp.inf, start.dtype), count), count)
    )
    return best._replace(nfev=best.nfev + run.progress.nfev)


def _normal(run: DescentRun) -> Normal:
    state, ring = run.curvature, run.curvature.ring
    s, y = (jnp.where(ring.live[:, None], rows, 0) for rows in (ring.s, ring.y))
    return Normal.of(
        run.point.x, run.point.grad, state.scale, s, y, jnp.where(ring.live, ring.sy, 0), state.products.u_inverse
    )
