"""Safeguards: whether to update, skip or restart."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import dot, norm
from jaxqn.checks import check_choice, check_range
from jaxqn.curvature.step import Step


@dataclass(frozen=True, kw_only=True)
class Safeguard:
    """Base class of safeguards. Subclass it as a frozen dataclass and define `admits`.

    Attributes:
        restart: Forget the curvature when a step is not admitted, instead of keeping it.
        min_cosine: Also restart when the cosine between the direction and −g is below this.
    """

    restart: bool = False
    min_cosine: float = 0.0

    def __post_init__(self) -> None:
        check_range("min_cosine", self.min_cosine, 0, 1, closed=True)

    def admits(self, step: Step) -> Array:
        """Returns whether the step may update the curvature."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class PositiveCurvature(Safeguard):
    """Admits a step if sᵀy > 0."""

    def admits(self, step: Step) -> Array:
        return step.sy > 0


@dataclass(frozen=True, kw_only=True)
class AnyCurvature(Safeguard):
    """Admits every step: for SR1 and PSB, whose matrices may be indefinite."""

    min_cosine: float = 1e-6

    def admits(self, step: Step) -> Array:
        return jnp.isfinite(step.sy)


@dataclass(frozen=True)
class Cautious(Safeguard):
    """Admits a step if sᵀy/sᵀs ≥ threshold·‖g‖ᵃ (Li & Fukushima 2001).

    Rule 1 has a = 0.01 where ‖g‖ ≥ 1 and a = 3 elsewhere. Rule 2 has a = 1.
    """

    rule: int = 1
    threshold: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("rule", self.rule, 1, 2)
        check_range("threshold", self.threshold, 0)

    def admits(self, step: Step) -> Array:
        length = norm(step.old_grad)
        power = jnp.where(length >= 1, length**0.01, length**3) if self.rule == 1 else length
        return step.sy >= self.threshold * power * dot(step.s, step.s)
