"""Steps that are taken whether or not f falls."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import check_range
from jaxqn.line_search.base import Line, LineSearch, Origin, Trial


@dataclass(frozen=True)
class FixedStep(LineSearch):
    """Always takes the same step length, halved only to escape a non-finite value."""

    step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("step", self.step, 0)

    def start(self, line: Line, origin: Origin) -> tuple[float, PyTree]:
        return self.step, ()

    def judge(self, line: Line, trial: Trial, memory: PyTree) -> tuple[bool, Array, PyTree]:
        return True, 0.5 * trial.step, memory


@dataclass(frozen=True)
class ExactQuadratic(LineSearch):
    """Probes α = 1 and goes to where the secant on the slopes is zero: exact on a quadratic."""

    def judge(self, line: Line, trial: Trial, memory: PyTree) -> tuple[Array, Array, PyTree]:
        root = trial.step * line.slope / (line.slope - trial.slope)
        return trial.number > 1, jnp.where(trial.value < jnp.inf, root, 0.5 * trial.step), memory
