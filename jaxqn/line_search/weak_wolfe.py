"""The weak Wolfe search of Yuan (1991): bracketing with quadratic interpolation."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.line_search.base import Line, LineSearch, Origin, Trial, check_wolfe_constants, sufficient_decrease


class _Bracket(NamedTuple):
    short: Array  # the longest step known to be too short
    short_value: Array
    short_slope: Array
    long: Array  # the shortest step known to be too long
    long_value: Array


@dataclass(frozen=True, kw_only=True)
class WeakWolfe(LineSearch):
    """Finds a step with f₊ ≤ f + c1·α·gᵀp and g₊ᵀp ≥ c2·gᵀp."""

    c1: float = 0.01
    c2: float = 0.9

    monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_wolfe_constants(self.c1, self.c2)

    def start(self, line: Line, origin: Origin) -> tuple[float, _Bracket]:
        infinity = jnp.full_like(line.value, jnp.inf)
        return 1.0, _Bracket(jnp.zeros_like(infinity), line.value, line.slope, infinity, infinity)

    def judge(self, line: Line, trial: Trial, memory: _Bracket) -> tuple[Array, Array, _Bracket]:
        decreases = sufficient_decrease(line, trial, self.c1)
        accept = decreases & (trial.slope >= self.c2 * line.slope)
        bracket = _Bracket(
            *(jnp.where(decreases, new, old) for new, old in zip(trial[:3], memory[:3], strict=True)),
            *(jnp.where(decreases, old, new) for new, old in zip(trial[:2], memory[3:], strict=True)),
        )
        width = bracket.long - bracket.short
        predicted = -bracket.short_slope * width
        share = 0.5 * predicted / (bracket.long_value - bracket.short_value + predicted)
        inside = bracket.short + width * jnp.where(share >= 0, jnp.clip(share, 0.1, 0.9), 0.5)
        growth = line.slope / (line.slope - trial.slope)  # where the secant on the slopes is zero
        beyond = trial.step * jnp.where(growth > 0, jnp.clip(growth, 2, 10), 10)
        return accept, jnp.where(width <= line.min_step, 0, jnp.where(width < jnp.inf, inside, beyond)), bracket
