"""Runs a line search one trial at a time, and winds it up if it fails."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.line_search.base import Line, LineSearch, Origin, Trial
from jaxqn.vectors import PyTree, Vector, blockwise, dot, largest, norm, select


class Search(NamedTuple):
    line: Line
    memory: PyTree  # the line search's own
    step: Array  # the next trial
    trials: Array
    lowest_step: Array
    lowest_value: Array
    returning: Array  # the search has failed; the next trial is its lowest point again


class Outcome(NamedTuple):
    accepted: Array  # by the line search
    moved: Array  # accepted, or the lowest point of a failed search
    failed: Array


@dataclass(frozen=True)
class Searcher:
    line_search: LineSearch

    def begin(self, x: Vector, value: Array, grad: Vector, direction: Vector, max_step: Array, noise: Array, first: Array) -> Search:
        reach = largest(blockwise(lambda x, p: jnp.where(p == 0, 0, abs(p / x)), x, direction))
        line = Line(value, dot(grad, direction), max_step, jnp.finfo(value.dtype).eps / reach, noise)
        step, memory = self.line_search.start(line, Origin(norm(grad), norm(direction), first))
        step = jnp.minimum(jnp.asarray(step, value.dtype), max_step)
        # Step 0 evaluates x again and fails, which is the way to recover from a bad direction.
        descends = (line.slope < 0) & (line.slope > -jnp.inf) & (step > 0) & (step < jnp.inf)
        memory = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), memory)
        return Search(line, memory, jnp.where(descends, step, 0), jnp.int32(0), jnp.zeros_like(value), value, jnp.array(False))

    def judge(self, search: Search, value: Array, slope: Array, runaway: Array) -> tuple[Search, Outcome]:
        """Takes in the trial at `search.step`. A `runaway` trial is accepted whatever the search says."""
        line, step = search.line, search.step
        finite = jnp.isfinite(value) & jnp.isfinite(slope) & (step > 0)
        trial = Trial(step, jnp.where(finite, value, jnp.inf), jnp.where(finite, slope, 0), search.trials + 1)
        accept, proposal, memory = self.line_search.judge(line, trial, search.memory)
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, search.memory)
        proposal = jnp.minimum(jnp.asarray(proposal, step.dtype), line.max_step)

        accepted = finite & (accept | runaway) & ~search.returning
        hopeless = ~((proposal > 0) & (proposal < jnp.inf) & (step > 0)) | (trial.number >= self.line_search.max_trials)
        hopeless = ~accepted & (hopeless | search.returning)
        lowest_step, lowest_value = select(
            trial.value <= search.lowest_value, (step, trial.value), (search.lowest_step, search.lowest_value)
        )
        worthwhile = hopeless & (lowest_value < line.value - line.noise)
        arrived = worthwhile & finite & (lowest_step == step)
        returning = worthwhile & ~arrived & ~search.returning
        step = jnp.where(returning, lowest_step, proposal)
        search = Search(line, memory, step, trial.number, lowest_step, lowest_value, returning)
        return search, Outcome(accepted, accepted | arrived, hopeless & ~returning)
