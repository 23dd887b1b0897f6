"""What a line search sees and answers."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import check_integer, check_range


class Line(NamedTuple):
    """f along the search direction, as a function of the step length, at step 0."""

    value: Array
    slope: Array  # negative
    min_step: Array  # shorter steps do not change x; 0 if the direction is far from that short
    noise: Array  # smaller changes in f are rounding


class Origin(NamedTuple):
    """More about step 0, for choosing the first trial."""

    grad_norm: Array
    direction_norm: Array
    first: Array  # whether this is the first iteration


class Trial(NamedTuple):
    """One evaluation on the line. `value` is +inf if f or its gradient was not finite."""

    step: Array
    value: Array
    slope: Array
    number: Array  # 1 for the first trial of a search


@dataclass(frozen=True, kw_only=True)
class LineSearch:
    """Base class of line searches. Subclass it as a frozen dataclass and define `judge`.

    The loop evaluates f, counts, refuses non-finite points and recovers from a failed search.

    Attributes:
        max_trials: The search has failed after this many evaluations.
    """

    max_trials: int = 30

    #: Whether accepted steps never raise f. If they may, the solver also keeps its best point.
    monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_integer("max_trials", self.max_trials)

    def start(self, line: Line, origin: Origin) -> tuple[Any, PyTree]:
        """Returns the first step to try, and a pytree of arrays that `judge` gets as `memory`."""
        return 1.0, ()

    def judge(self, line: Line, trial: Trial, memory: PyTree) -> tuple[Any, Any, PyTree]:
        """Returns whether to accept the trial, else the next step (0 gives up), and the memory."""
        raise NotImplementedError


def sufficient_decrease(line: Line, trial: Trial, c1: float) -> Array:
    """The Armijo condition, judged from slopes where the change in f is only noise."""
    return rise(line, line.value, line.slope, trial.step, trial) <= c1 * trial.step * line.slope


def rise(line: Line, value: Array, slope: Array, distance: Array, trial: Trial) -> Array:
    """How much f rises from a point `distance` before the trial (after Hager & Zhang 2005)."""
    measured = trial.value - value
    return jnp.where(abs(measured) <= line.noise, 0.5 * distance * (slope + trial.slope), measured)


def backtracked(linear: Array, change: Array) -> Array:
    """The share of a step to try next: the least point of a parabola, within the textbook's 0.1 and 0.5.

    `linear` is the change in f that the slope at the start predicts, and `change` the actual one.
    """
    share = 0.5 * linear / (linear - change)
    return jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)


def check_wolfe_constants(c1: float, c2: float) -> None:
    check_range("c1", c1, 0, 1)
    check_range("c2 (which must exceed c1)", c2, c1, 1)
