"""The covariance of a large sparse problem, as a factor. No n×n matrix is ever built."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.probes import scattered
from jaxqn.arrays.tangents import only_if
from jaxqn.arrays.vectors import dot, norm
from jaxqn.linalg import cholesky
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.equilibration import own_scale
from jaxqn.problem.face import WHOLE
from jaxqn.problem.objective import Objective
from jaxqn.problem.residuals import Residuals
from jaxqn.problem.structure import Structure
from jaxqn.sensitivity.covariance import Estimate, Flaw, Root, first_flaw
from jaxqn.sensitivity.rise import FEW_DIRECTIONS, rises_along

_LEAST_CURVATURE = 30  # in ε of the equilibrated matrix. Less is the rounding of a direction that changes nothing.
_MOST_ERROR = 0.1  # of the factor's curvature along a direction, beside that of true products


def from_factor(objective: Objective, structure: Structure, estimate: Estimate, free: Array, absolute: bool) -> Root:
    x, params, box, solved = lax.stop_gradient(estimate)
    centre, eps = WHOLE.take(x, objective.layout), objective.eps
    guess = jnp.where(free, own_scale(centre), 0)

    # The derivative of what is not valid must not flow back, but validity needs the factor. So that is built once,
    # and a solve that failed is all that holds the inputs still.
    moving, moving_params = only_if(solved, estimate[:2])
    curvature = structure.curvature(objective, WHOLE.take(moving, objective.layout), moving_params, guess)
    scale = lax.stop_gradient(cholesky.equilibrating(curvature.matrix, guess))
    factor, variance, has_scatter = (
        Cholesky.of(curvature.matrix, scale, 0.0, curvature.long),
        jnp.ones_like(scale[0]),
        jnp.array(True),
    )
    freedom = None
    if isinstance(objective, Residuals) and not absolute:
        freedom = curvature.residuals - jnp.sum(free).astype(centre.dtype)
        variance, has_scatter = 2 * objective.value(moving, moving_params)[0] / freedom, freedom > 0

    fixed = lax.stop_gradient(factor)
    normals = jax.vmap(lambda seed: jnp.where(free, scattered(centre, seed), 0))(jnp.arange(FEW_DIRECTIONS))
    directions = jax.vmap(lambda v: fixed.root(v / norm(v)))(normals)
    # Inverse iteration turns one of them into the softest direction.
    force = jnp.where(free, directions[0] / scale**2, 0)
    softest = fixed.solve(force)
    softest /= jnp.sqrt(dot(softest, force))
    directions = directions.at[0].set(softest)
    measured = lax.stop_gradient(jax.vmap(curvature.along)(directions))
    regular = (abs(measured - 1) < _MOST_ERROR).all()
    regular &= _LEAST_CURVATURE * eps * norm(jnp.where(free, softest / scale, 0)) ** 2 < 1
    given = objective, centre, params, free, box, scale, fixed.solve, directions, regular, lax.stop_gradient(variance)
    flaw = first_flaw(
        (solved, Flaw.UNSOLVED),
        (has_scatter, Flaw.NO_SCATTER),
        (curvature.is_true, Flaw.WRONG_PATTERN),
        (regular, Flaw.SINGULAR),
        (rises_along(*given, is_sample=True)[1], Flaw.NO_RISE),
    )
    factor = factor.scaled(jnp.sqrt(variance))
    return Root(factor, factor.logdet, flaw, freedom)
