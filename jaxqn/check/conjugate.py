"""A factor Z of the inverse of the true Hessian, with ZᵀHZ = diag(±1). Its columns are stored as rows.

Factoring H itself fails at a condition number of 1/ε. But the rounding of a product along a soft direction goes like
the root of that condition. So the soft columns are stretched and measured again, and each round resolves another 1/ε.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import diagonal_of, matmul

ROUNDS = 3
RESOLUTION = 300  # an eigenvalue counts from so many ε of the greatest
_MOST_DRIFT = 0.25


class Factor(NamedTuple):
    rows: Array
    signs: Array  # of the curvature along each row; 0 if it is null, or not resolved yet
    pending: Array  # the rows whose products the next round needs
    units: Array  # 1/√|Hᵢᵢ|, or for a variable with no curvature the scale that it came with
    indefinite: Array  # clearly so, beyond any rounding
    log_volume: Array  # by which the rounds have raised log |det Z|
    rounds: Array

    @classmethod
    def start(cls, scale: Array, free: Array) -> "Factor":
        """A variable that is not `free` counts as apart from all others, with the curvature of its `scale`."""
        signs, zero = (~free).astype(scale.dtype), jnp.zeros((), scale.dtype)
        return cls(jnp.diag(scale), signs, free, scale, jnp.array(False), zero, jnp.int32(0))

    @property
    def unfinished(self) -> Array:
        return self.pending.any() & (self.rounds < ROUNDS) & ~self.indefinite

    @property
    def lengths(self) -> Array:
        return jnp.sqrt(jnp.sum((self.rows / self.units[None, :]) ** 2, 1))


def is_slight(drift: Array) -> Array:
    """Whether ZᵀHZ, measured anew, is still about what it was."""
    return jnp.sum(drift**2) < _MOST_DRIFT**2


def may_be_noise(factor: Factor, condition: float) -> Array:
    """Whether some combination of variables has no positive curvature, or so many times less than they have alone."""
    return (factor.lengths**2 > jnp.where(factor.signs > 0, condition, 2)).any() | (factor.signs < 0).any()


def usable_scale(variances: Array, x: Array) -> Array:
    """Any scale does for a start, if products with it neither overflow nor underflow."""
    return jnp.where((variances > 0) & (variances < jnp.inf), jnp.sqrt(variances), jnp.where(x == 0, 1, abs(x)))


def refined(factor: Factor, products: Array, eps: float, resolution: float) -> Factor:
    """One round. `products` are those of the pending rows. Eigenvalues below `resolution` of the top stay pending."""
    rows, fresh, eye = factor.rows, factor.pending, jnp.eye(len(factor.rows), dtype=bool)
    seen = matmul(jnp.where(fresh[:, None], products, 0), rows.T)
    # A direction along which the gradient is not finite shows nothing.
    fresh &= jnp.isfinite(seen).all(1)
    known = jnp.where(eye, factor.signs[None, :], 0)
    seen = jnp.where(fresh[:, None], seen, jnp.where(fresh[None, :], seen.T, known))

    roots = jnp.sqrt(abs(diagonal_of(seen)))
    first, lengths = factor.rounds == 0, factor.lengths
    # A singular matrix comes out of rounding with a least singular value of a few ε, which grows like √n.
    rounding = max(8, 4 * len(rows) ** 0.5) * eps
    null = (factor.signs == 0) & ~(fresh & (first | (roots > rounding * lengths)))
    # A null row goes back to an ordinary length. Whoever follows it stretched only harvests rounding errors.
    scale = 1 / jnp.where(null, jnp.where(lengths > 0, lengths, 1), jnp.where(roots > 0, roots, 1))
    seen = jnp.where(null[:, None] | null[None, :], 0, scale[:, None] * seen * scale[None, :])
    seen = jnp.nan_to_num(seen, posinf=1 / eps, neginf=-1 / eps)

    values, axes = jnp.linalg.eigh(seen)  # of its symmetric part
    top = jnp.maximum(jnp.max(abs(values)), 1)
    error = jnp.maximum(jnp.max(abs(seen - seen.T)), 10 * eps * top)
    still_null = jnp.sum(jnp.where(null[:, None], axes**2, 0), 0) > 0.5
    resolved = abs(values) > jnp.maximum(resolution * top, jnp.minimum(3 * error, 0.1))
    stretch = jnp.where(still_null, 1, lax.rsqrt(jnp.maximum(abs(values), jnp.minimum(error, 0.1))))
    new = Factor(
        rows=stretch[:, None] * matmul(axes.T, scale[:, None] * rows),
        signs=jnp.where(resolved, jnp.sign(values), 0),
        pending=~resolved & ~still_null,
        units=jnp.where(first, scale * factor.units, factor.units),
        indefinite=first & (values[0] < -jnp.maximum(0.01 * top, 3 * error)),
        log_volume=factor.log_volume + jnp.sum(jnp.log(stretch) + jnp.log(scale)),
        rounds=factor.rounds + 1,
    )
    return new._replace(signs=jnp.where(rounding * new.lengths < 1, new.signs, 0))
