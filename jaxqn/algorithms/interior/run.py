"""What the steps of the interior point hand each other. All is flat.

Each inequality has a slack s between its limits, so w = (x, s) has only bounds, and c(x) = s. A pair of rows, such as
z, has those of the lower bounds first.
"""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.base import Run
from jaxqn.problem.box import Box
from jaxqn.problem.functions import Functions, Params
from jaxqn.problem.limits import Limits
from jaxqn.problem.structure import Structure


class Phase(enum.IntEnum):
    """All three take Newton's steps on one KKT system, so they share their compiled code."""

    BARRIER = 0
    RESTORATION = 1  # f plays no part, and the squares of the violations are lessened
    ACTIVE_SET = 2  # the bounds and limits that seem active are equalities, and the others are absent


class Setting(NamedTuple):
    functions: Functions
    structure: Structure
    params: Params
    limits: Limits
    box: Box  # of w
    ctol: Array
    units: Array | None  # the caller's `x_scale`

    @property
    def eps(self) -> float:
        return self.functions.eps

    def split(self, w: Array) -> tuple[Array, Array]:
        return w[: self.functions.layout.size], w[self.functions.layout.size :]

    @property
    def moves(self) -> Array:
        return self.box.lower < self.box.upper

    @property
    def barred(self) -> Array:
        """The bounds that have a barrier."""
        return jnp.isfinite(jnp.stack(self.box)) & self.moves[None]

    @property
    def barriers(self) -> Array:
        return jnp.maximum(jnp.sum(self.barred), 1).astype(self.ctol.dtype)

    @property
    def variables(self) -> Array:
        """The number of those that may move."""
        return jnp.maximum(jnp.sum(self.split(self.moves)[0]), 1).astype(self.ctol.dtype)

    def gaps(self, w: Array) -> Array:
        """To each bound; 1 where it has no barrier."""
        gaps, limits = jnp.stack([w - self.box.lower, self.box.upper - w]), jnp.finfo(w.dtype)
        return jnp.where(self.barred, jnp.maximum(gaps, 0.25 * limits.eps * abs(w)[None] + limits.tiny**0.6), 1)


class Iterate(NamedTuple):
    w: Array
    multipliers: Array  # λ
    z: Array
    barrier: Array  # μ
    sides: Array  # for each of w: −1 if its lower bound seems active, +1 if its upper, else 0


class Scales(NamedTuple):
    """With these, nothing depends on the units of f, x or c."""

    sizes: Array  # of x, and then how much each constraint changes if x does by its sizes
    of_f: Array  # likewise
    peak: Array  # the most that it would have been with |x| for the sizes, since they were last cut
    largest: Array  # size that each variable has had


class Filter(NamedTuple):
    """The pairs of violation and barrier function that a trial must improve on in one or the other."""

    entries: Array  # the newest first
    most_violation: Array


class Counts(NamedTuple):
    in_phase: Array  # steps, since μ or f last fell
    crawls: Array  # steps in a row that were cut to almost nothing
    restorations: Array
    escapes: Array  # from a stationary point with negative curvature


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class InteriorRun(Run):
    """Its `curvature` is the inverse of the diagonal of the last system, which a saved state keeps."""

    values: Array
    best_values: Array  # at the best point, which is the lowest feasible one
    tolerance: Array  # of each constraint
    now: Iterate
    left: Iterate  # where μ last fell
    next_barrier: Array  # μ, when another phase hands back to the barrier
    phase: Array
    scales: Scales
    filter: Filter
    shift: Array  # δ, that the last factor needed
    damping: Array  # the least δ for the next, after a step that was far too long
    goal: Array  # by phase: the record of f, the violation at which a restoration ends, the energy of the last step
    counts: Counts
    opening: Array  # the next step only evaluates
    rescales: Array  # it renews the scales, and empties the filter
    escapes: Array  # it leaves a saddle
    is_last_barrier: Array  # no active set was found down to the least μ
    is_gentle: Array  # the rows in the next factor, until a phase or a linear solve fails
    sampled: Array

    @property
    def may_halt(self) -> bool:
        return False

    @property
    def is_opening(self) -> Array:
        return self.opening

    @property
    def sides(self) -> Array:
        return self.now.sides

    def is_in(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def with_iterate(self, **changes: Any) -> "InteriorRun":
        return self.replace(now=self.now._replace(**changes))

    def with_counts(self, **changes: Any) -> "InteriorRun":
        return self.replace(counts=self.counts._replace(**changes))


def misses(setting: Setting, w: Array, values: Array) -> Array:
    """c − s, of the rows that have a limit."""
    limited = setting.split(jnp.isfinite(jnp.stack(setting.box)).any(0))[1]
    return jnp.where(limited, values - setting.split(w)[1], 0)


def violation(setting: Setting, run: InteriorRun, w: Array, values: Array) -> Array:
    return jnp.sum(abs(misses(setting, w, values)) / setting.split(run.scales.sizes)[1])


def unmet(setting: Setting, run: InteriorRun) -> Array:
    return ~(abs(setting.params.allowed.excess(run.values)) <= run.tolerance)
