"""Secant rules: which y enters the update."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector, dot, quotient
from jaxqn.checks import check_range
from jaxqn.curvature.step import Step


class Secant:
    """Base class of secant rules. Subclass it as a frozen dataclass and define `__call__`."""

    #: Whether the rule makes sᵀy positive by itself. The safeguard then judges the new y.
    repairs_curvature: ClassVar[bool] = False

    def __call__(self, step: Step) -> Vector:
        """Returns the vector that takes the place of `step.y`."""
        raise NotImplementedError


def _interpolating_factor(step: Step) -> Array:
    """The multiple of y with which the new model reproduces the old value of f."""
    reduction = step.old_value - step.value
    factor = 2 * (jnp.where(jnp.isfinite(reduction), reduction, 0) + dot(step.grad, step.s)) / step.sy
    rounding = 100 * step.eps * (abs(step.old_value) + abs(step.value))
    return jnp.where(abs(factor - 1) * step.sy > rounding, factor, 1)


@dataclass(frozen=True)
class YuanSecant(Secant):
    """ỹ = t·y with t = 2(f − f₊ + g₊ᵀs)/sᵀy, clamped to [lower, upper] (Yuan 1991)."""

    lower: float = 0.01
    upper: float = 100.0

    def __post_init__(self) -> None:
        check_range("lower", self.lower, 0)
        check_range("upper", self.upper, self.lower, closed=True)

    def __call__(self, step: Step) -> Vector:
        return jnp.clip(_interpolating_factor(step), self.lower, self.upper) * step.y


@dataclass(frozen=True)
class AndreiSecant(Secant):
    """ỹ = ν·y with ν = min(1, sᵀy/(yᵀy + |g₊ᵀs|)) (Andrei 2018)."""

    def __call__(self, step: Step) -> Vector:
        return jnp.minimum(1, step.sy / (dot(step.y, step.y) + abs(dot(step.grad, step.s)))) * step.y


@dataclass(frozen=True)
class ZhangSecant(Secant):
    """ỹ = y + θ·s/sᵀs, which has the exact curvature on cubics (Zhang, Deng & Chen 1999)."""

    def __call__(self, step: Step) -> Vector:
        ss = dot(step.s, step.s)
        theta = 3 * (_interpolating_factor(step) - 1) * step.sy
        return step.y + jnp.where(step.sy + theta >= 1e-18 * ss, theta / ss, 0) * step.s


@dataclass(frozen=True)
class PowellDamping(Secant):
    """Mixes B·s into y, so that sᵀỹ ≥ (1 − eta)·sᵀB·s and no update is skipped (Powell 1978)."""

    eta: float = 0.8
    repairs_curvature: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("eta", self.eta, 0, 1)

    def __call__(self, step: Step) -> Vector:
        enough = step.sy >= (1 - self.eta) * step.sbs
        share = jnp.where(enough, 1, quotient(self.eta * step.sbs, step.sbs - step.sy))
        return share * step.y + (1 - share) * step.bs
