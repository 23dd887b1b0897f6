"""Scalings: the factor on H before a dense update, or on H₀ of a limited-memory method.

They are functions of b = sᵀBs/sᵀy and h = yᵀHy/sᵀy, which are both 1 where the model is right.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, blockwise, dot
from jaxqn.curvature.step import Step


class Scaling:
    """Base class of scalings. Subclass it as a frozen dataclass and define `factor`."""

    fits_dense: ClassVar[bool] = True
    fits_limited: ClassVar[bool] = True

    def factor(self, b: Array, h: Array, first: Array) -> Array:
        """Returns the factor. `first` marks the first update after a start or restart."""
        raise NotImplementedError


@dataclass(frozen=True)
class FirstScaling(Scaling):
    """1/h at the first update and none later (Shanno & Phua 1978)."""

    def factor(self, b: Array, h: Array, first: Array) -> Array:
        return jnp.where(first, 1 / h, 1)


@dataclass(frozen=True)
class InverseScaling(Scaling):
    """1/h at every update. On H₀ this is the usual L-BFGS scaling sᵀy/yᵀy."""

    def factor(self, b: Array, h: Array, first: Array) -> Array:
        return 1 / h


@dataclass(frozen=True)
class HessianScaling(Scaling):
    """b at every update: B is multiplied by sᵀy/sᵀBs (Oren & Luenberger 1974)."""

    fits_limited: ClassVar[bool] = False

    def factor(self, b: Array, h: Array, first: Array) -> Array:
        return b


@dataclass(frozen=True)
class RestrictedScaling(Scaling):
    """1/h at the first update, then max(1, b): H may grow but not shrink (Al-Baali 1998)."""

    fits_limited: ClassVar[bool] = False

    def factor(self, b: Array, h: Array, first: Array) -> Array:
        return jnp.where(first, 1 / h, jnp.maximum(1, b))


@dataclass(frozen=True)
class BalancedScaling(Scaling):
    """Restricted scaling by √(b/h), the factor that conditions H best (Oren & Spedicato 1976).

    Since 1/h ≤ √(b/h) ≤ b, it inflates H less than `RestrictedScaling`, and overshoots less often.
    """

    fits_limited: ClassVar[bool] = False

    def factor(self, b: Array, h: Array, first: Array) -> Array:
        return jnp.where(first, 1 / h, jnp.maximum(1, jnp.sqrt(b / h)))


@dataclass(frozen=True)
class DiagonalScaling(InverseScaling):
    """A diagonal H₀ that learns each variable's scale (Gilbert & Lemaréchal 1989).

    Beside a preconditioner that is not diagonal it acts as `InverseScaling`.
    """

    fits_dense: ClassVar[bool] = False

    def update(self, diagonal: Vector, step: Step, h: Array, wanted: Array) -> Vector:
        """Returns the inverse of the diagonal of BFGS(h/diagonal, s, y), if that is `wanted`."""
        spread, limits = dot(step.s, step.s / diagonal), jnp.finfo(h.dtype)
        sound = wanted & jnp.isfinite(spread + 1 / spread + h + 1 / h)

        def entry(d: Array, s: Array, y: Array) -> Array:
            # Both shares lie in [0, 1], and are ordered so that no scale of f can overflow them.
            lost, gained = s * (s * (1 / spread)) / d, y * (1 / (h * step.sy)) * d * y
            new = d / (h * jnp.maximum(1 - lost + gained, max(1e-12, step.eps)))
            return jnp.where(sound, jnp.clip(new, limits.tiny, limits.max), d)

        return blockwise(entry, diagonal, step.s, step.y)
