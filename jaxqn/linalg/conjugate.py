"""A factor Z of the inverse of a symmetric matrix H, with ZᵀHZ = diag(±1). Its columns are stored as rows.

Factoring H itself fails at a condition number of 1/ε. But the rounding of a product along a soft direction goes like
the root of that condition. So the soft columns are stretched and measured again, and each round resolves another 1/ε.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.kernels import shared
from jaxqn.arrays.loops import repeat
from jaxqn.arrays.vectors import combine, diagonal_matrix, diagonal_of, products, project
from jaxqn.linalg.elimination import diagonalized

ROUNDS = 3
RESOLUTION = 300  # a curvature counts from so many ε of the greatest
_MOST_DRIFT = 0.25  # of ZᵀHZ between two measurements, beyond which they are of different matrices
_CLEARLY_NEGATIVE = 0.01  # of the greatest curvature; less may come from lying beside a curved valley
_MOST_ERROR = 0.1  # a curvature of this size beside the diagonal counts, however unsymmetric the products are
_ERROR_MARGIN = 3  # times the asymmetry of the products, which is one sample of their error
_LEAST_ERROR = 10  # in ε of the greatest curvature, however symmetric they are
_BESIDE = 8  # units in the last place, by which x is shifted for a round that must confirm the last


class Factor(NamedTuple):
    """All that the check, the restart, the covariance and the derivative know of a Hessian."""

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
        return cls(diagonal_matrix(scale), signs, free, scale, jnp.array(False), zero, jnp.int32(0))

    @property
    def may_go_on(self) -> Array:
        return (self.rounds < ROUNDS) & ~self.indefinite

    @property
    def definite(self) -> Array:
        return (self.signs > 0).all()

    @property
    def lengths(self) -> Array:
        """Of the rows, in the variables' units."""
        return jnp.sqrt(jnp.sum((self.rows / self.units[None, :]) ** 2, 1))

    def solve(self, b: Array) -> Array:
        """ZZᵀb, which is H⁻¹b if H is definite."""
        return combine(project(self.rows, b), self.rows)


def is_conjugate(rows: Array, images: Array, among: Array | bool = True) -> Array:
    """Whether ZᵀHZ, measured anew, is still about the identity."""
    drift = products(images, rows) - jnp.eye(len(rows), dtype=rows.dtype)
    return jnp.sum(jnp.where(among, drift, 0) ** 2) < _MOST_DRIFT**2


def may_be_noise(factor: Factor, condition: float) -> Array:
    """Whether some combination of variables has no positive curvature, or so many times less than they have alone."""
    return (factor.lengths**2 > jnp.where(factor.signs > 0, condition, 2)).any() | (factor.signs < 0).any()


def refined(
    factor: Factor, images: Array, eps: float, resolution: float, negligible: tuple[Array, Array] | None = None
) -> Factor:
    """One round. `images` are H times the pending rows. Curvatures below `resolution` of the top stay pending.

    `negligible` is a gradient g and a bound. If H is plainly definite and ½gᵀH⁻¹g is within that bound, nobody will
    search along single rows, so a Cholesky factor does in place of eigenvectors.
    """
    rows, first, lengths = factor.rows, factor.rounds == 0, factor.lengths
    seen = products(images, rows, in_lanes=False)
    # A direction along which the gradient is not finite shows nothing.
    fresh = factor.pending & jnp.isfinite(seen).all(1)
    seen = jnp.where(fresh[:, None], seen, jnp.where(fresh[None, :], seen.T, diagonal_matrix(factor.signs)))

    roots = jnp.sqrt(abs(diagonal_of(seen)))
    # A singular matrix comes out of rounding with a least singular value of a few ε, which grows like √n.
    rounding = max(8, 4 * len(rows) ** 0.5) * eps
    null = (factor.signs == 0) & ~(fresh & (first | (roots > rounding * lengths)))
    # A null row goes back to an ordinary length. Whoever follows it stretched only harvests rounding errors.
    scale = jnp.where(null, lengths, roots)
    scale = jnp.where(scale > 0, 1 / scale, 1)
    seen = jnp.where(null[:, None] | null[None, :], 0, scale[:, None] * seen * scale[None, :])
    seen = shared(jnp.clip(seen, -1 / eps, 1 / eps))

    asymmetry = jnp.max(abs(seen - seen.T))

    def suffices(pivots: Array, mixes: Array) -> Array:
        """The sum of the squares of an inverse factor bounds one over the least eigenvalue, and n the greatest."""
        assert negligible is not None
        slopes = project(mixes, scale * project(rows, negligible[0]))
        least = len(rows) * jnp.maximum(resolution, _ERROR_MARGIN * asymmetry)
        used = least * jnp.sum(mixes**2, 1) + 0.5 * slopes * (
            slopes / jnp.maximum(negligible[1], jnp.finfo(rows.dtype).tiny)
        )
        return jnp.sum(jnp.where(pivots > 0, used / pivots, 1)) < 1

    curvatures, mixes = diagonalized(seen, negligible and suffices)
    still_null = jnp.sum(jnp.where(null[None, :], mixes**2, 0), 1) > 0.5
    top = jnp.maximum(jnp.max(abs(curvatures)), 1)
    error = jnp.maximum(asymmetry, _LEAST_ERROR * eps * top)
    resolved = abs(curvatures) > jnp.maximum(resolution * top, jnp.minimum(_ERROR_MARGIN * error, _MOST_ERROR))
    stretch = jnp.where(still_null, 1, lax.rsqrt(jnp.maximum(abs(curvatures), jnp.minimum(error, _MOST_ERROR))))
    new = Factor(
        rows=stretch[:, None] * products(mixes, (scale[:, None] * rows).T, in_lanes=False),
        signs=jnp.where(resolved, jnp.sign(curvatures), 0),
        pending=~resolved & ~still_null,
        units=jnp.where(first, scale * factor.units, factor.units),
        indefinite=first & (curvatures < -jnp.maximum(_CLEARLY_NEGATIVE * top, _ERROR_MARGIN * error)).any(),
        log_volume=factor.log_volume + jnp.sum(jnp.log(stretch) + jnp.log(scale)),
        rounds=factor.rounds + 1,
    )
    return new._replace(signs=jnp.where(rounding * new.lengths < 1, new.signs, 0))


def confirmed(multiply: Callable[[Array, Array], Array], x: Array, eps: float) -> tuple[Factor, Array]:
    """The factor, and whether H is positive definite beyond rounding. `multiply(x, rows)` is H(x) times each row.

    On a curved valley of minima the least eigenvalue is a true one, of the size of the rounding of x. So unless the
    first round resolves all, a later one must confirm the factor at an x that differs in its last places.
    Nothing here has a derivative.
    """

    def one_round(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
        old, _ = carry
        pattern = jnp.sin(old.rounds.astype(x.dtype) * (1 + 2.4 * jnp.arange(len(x), dtype=x.dtype)))
        images = lax.stop_gradient(multiply(x + _BESIDE * eps * pattern * x, old.rows))
        new = refined(old._replace(pending=everything), images, eps, eps**0.5)
        return new, new.definite & ((old.rounds == 0) | is_conjugate(old.rows, images))

    def goes_on(carry: tuple[Factor, Array]) -> Array:
        factor, regular = carry
        singular = ((factor.signs == 0) & ~factor.pending).any()
        return ~(regular | singular | factor.indefinite) & (factor.rounds <= ROUNDS)

    x, everything = lax.stop_gradient(x), jnp.ones(len(x), bool)
    return repeat(goes_on, one_round, (Factor.start(jnp.ones_like(x), everything), jnp.array(False)), reads=x)
