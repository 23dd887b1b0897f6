"""Update formulas, each as a factor on the old matrix plus a few outer products."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import changed_if, dot, full_like, has_few_entries, norm, quotient, select
from jaxqn.checks import check_range


class Change(NamedTuple):
    """M₊ = factor·M + Σ u·vᵀ over the pairs (u, v)."""

    factor: Array | float
    pairs: tuple[tuple[Array, Array], ...]

    def applied(self, matrix: Array) -> Array:
        return self.factor * matrix + sum(jnp.outer(u, v) for u, v in self.pairs)

    def applied_if(self, enabled: Array, matrix: Array) -> Array:
        if has_few_entries(matrix):  # a change of nothing costs less than a branch
            return select(enabled, self, Change(1.0, full_like(self.pairs, 0))).applied(matrix)
        return changed_if(enabled, lambda matrix, change: change.applied(matrix), matrix, self)


class Update:
    """Base class of update formulas. A formula defines the sides that it has."""

    keeps_definite: ClassVar[bool] = True
    has_inverse: ClassVar[bool] = True
    has_hessian: ClassVar[bool] = True

    def inverse(self, s: Array, y: Array, hy: Array, sy: Array, b: Array) -> Change:
        """The change to H, given H·y and b = sᵀBs/sᵀy."""
        raise NotImplementedError

    def hessian(self, s: Array, y: Array, bs: Array, sy: Array) -> Change:
        """The change to B, given B·s."""
        raise NotImplementedError


def _product_form(s: Array, y: Array, my: Array, sy: Array) -> Change:
    """(I − ρsyᵀ) M (I − ρysᵀ) + ρssᵀ. With s and y swapped, BFGS on H is DFP on B."""
    v = (0.5 * (1 + dot(y, my) / sy) * s - my) * (1 / sy)
    return Change(1.0, ((s, v), (v, s)))


def _broyden(s: Array, y: Array, my: Array, sy: Array, phi: Array | float) -> Change:
    """M − My(My)ᵀ/yᵀMy + ρssᵀ + φ·yᵀMy·zzᵀ, gathered into two outer products."""
    ymy = dot(y, my)
    z = s / sy - my / ymy
    return Change(1.0, ((s, s / sy + phi * (ymy / sy) * z), (my, -my / ymy - phi * z)))


def _rank_one(residual: Array, along: Array) -> Change:
    overlap = dot(residual, along)
    safe = abs(overlap) > 1e-8 * norm(residual) * norm(along)
    return Change(1.0, ((residual, jnp.where(safe, quotient(residual, overlap), 0)),))


@dataclass(frozen=True)
class BFGSUpdate(Update):
    """H₊ = (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ with ρ = 1/sᵀy."""

    def inverse(self, s: Array, y: Array, hy: Array, sy: Array, b: Array) -> Change:
        return _product_form(s, y, hy, sy)

    def hessian(self, s: Array, y: Array, bs: Array, sy: Array) -> Change:
        return Change(1.0, ((y, y / sy), (bs, -bs / dot(s, bs))))


@dataclass(frozen=True)
class DFPUpdate(Update):
    """H₊ = H − Hy(Hy)ᵀ/yᵀHy + ρssᵀ."""

    def inverse(self, s: Array, y: Array, hy: Array, sy: Array, b: Array) -> Change:
        return _broyden(s, y, hy, sy, 0.0)

    def hessian(self, s: Array, y: Array, bs: Array, sy: Array) -> Change:
        return _product_form(y, s, bs, sy)


@dataclass(frozen=True)
class BroydenUpdate(Update):
    """The Broyden class on H: phi = 0 is DFP, and phi = 1 is the second formula for BFGS."""

    phi: float
    has_hessian: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_range("phi", self.phi, 0, closed=True)

    def inverse(self, s: Array, y: Array, hy: Array, sy: Array, b: Array) -> Change:
        return _broyden(s, y, hy, sy, self.phi)


@dataclass(frozen=True)
class SelfScaledBroyden(Update):
    """Chooses a member of the Broyden class and a scale at every step (Al-Baali 1998)."""

    has_hessian: ClassVar[bool] = False

    def inverse(self, s: Array, y: Array, hy: Array, sy: Array, b: Array) -> Change:
        n = s.size
        a = b * dot(y, hy) / sy - 1
        # Where y is parallel to B·s all members agree, and the formulas below would be 0/0.
        distinct = (a > 100 * jnp.finfo(s.dtype).eps) & (n > 1)
        a = jnp.where(distinct, a, 1)
        low = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))
        high = jnp.minimum(1, 1 / b)
        theta = jnp.maximum((low - 1) / a, jnp.minimum(1 / low, (1 - b) / b))
        sigma = 1 + a * theta
        spread = abs(sigma) ** (1 / min(1 - n, -1))
        shrink = jnp.where(
            theta <= 0,
            jnp.minimum(high * spread, sigma),
            high * jnp.minimum(spread, quotient(jnp.ones_like(theta), theta)),
        )
        factor = 1 / jnp.where(distinct, shrink, high)
        phi = jnp.where(distinct, (1 - theta) / sigma, 1)
        return Change(factor, _broyden(s, y, factor * hy, sy, phi).pairs)


@dataclass(frozen=True)
class SR1Update(Update):
    """B₊ = B + rrᵀ/rᵀs with r = y − Bs, skipped where r is nearly orthogonal to s."""

    keeps_definite: ClassVar[bool] = False

    def inverse(self, s: Array, y: Array, hy: Array, sy: Array, b: Array) -> Change:
        return _rank_one(s - hy, y)

    def hessian(self, s: Array, y: Array, bs: Array, sy: Array) -> Change:
        return _rank_one(y - bs, s)


@dataclass(frozen=True)
class PSBUpdate(Update):
    """The smallest symmetric change to B, in the Frobenius norm, that gives B₊s = y."""

    keeps_definite: ClassVar[bool] = False
    has_inverse: ClassVar[bool] = False

    def hessian(self, s: Array, y: Array, bs: Array, sy: Array) -> Change:
        residual, ss = y - bs, dot(s, s)
        v = (residual - 0.5 * dot(residual, s) / ss * s) / ss
        return Change(1.0, ((s, v), (v, s)))
