"""The Armijo search with polynomial backtracking of Kelley (1999)."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn.checks import check_range
from jaxqn.line_search.base import Line, LineSearch, Origin, Trial, sufficient_decrease


@dataclass(frozen=True, kw_only=True)
class Armijo(LineSearch):
    """Backtracks, by a quadratic and then by cubics, until f₊ ≤ f + c1·α·gᵀp.

    Attributes:
        guard: The first trial is min(1, guard/(1 + ‖g‖)).
    """

    c1: float = 1e-4
    guard: float = 100.0
    max_trials: int = 11

    monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("c1", self.c1, 0, 1)
        check_range("guard", self.guard, 0, closed=True)

    def start(self, line: Line, origin: Origin) -> tuple[Array, tuple[Array, Array]]:
        zero = jnp.zeros_like(line.value)
        return jnp.minimum(1, self.guard / (1 + origin.grad_norm)), (zero, zero)

    def judge(self, line: Line, trial: Trial, memory: tuple[Array, Array]) -> tuple[Array, Array, tuple[Array, Array]]:
        last_step, last_curvature = memory
        curvature = ((trial.value - line.value) / trial.step - line.slope) / trial.step
        cubic = jnp.where(trial.number > 1, (curvature - last_curvature) / (trial.step - last_step), 0)
        square = curvature - cubic * trial.step
        denominator = square + jnp.sqrt(square * square - 3 * cubic * line.slope)
        step = jnp.clip(-line.slope / denominator, 0.1 * trial.step, 0.5 * trial.step)
        step = jnp.where((denominator > 0) & (denominator < jnp.inf), step, 0.5 * trial.step)
        return sufficient_decrease(line, trial, self.c1), step, (trial.step, curvature)
