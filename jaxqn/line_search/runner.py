"""Runs a line search one trial at a time, and winds it up if it fails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import PyTree, Vector, blockwise, largest, select
from jaxqn.line_search.base import Line, LineSearch, Origin, Trial


class Search(NamedTuple):
    line: Line
    length: Array  # of the direction, in the max-norm
    relative_step: Array  # the same beside x, in no units: Σ|gᵢpᵢ|/Σ|gᵢxᵢ|
    sensitivity: Array  # that denominator
    memory: PyTree  # the line search's own
    step: Array  # the next trial
    trials: Array
    lowest_step: Array
    lowest_value: Array
    returning: Array  # the search has failed; the next trial is its lowest point again
    blocked: Array  # the last trial that was higher had a non-finite f or gradient


class Outcome(NamedTuple):
    accepted: Array  # by the line search
    moved: Array  # accepted, or the lowest point of a failed search
    failed: Array


def least_step(x: Vector, direction: Vector, eps: float) -> Array:
    """The step below which no component of x changes."""
    ratio = largest(blockwise(lambda x, p: jnp.where(p == 0, 0, abs(p / x)), x, direction))
    return eps / ratio


def begin_search(
    line_search: LineSearch, line: Line, origin: Origin, length: Array, relative_step: Array, sensitivity: Array
) -> Search:
    step, memory = line_search.start(line, origin)
    step = jnp.asarray(step, line.value.dtype)
    # Step 0 evaluates x again and fails, which is the way to recover from a bad direction.
    descends = (line.slope < 0) & (line.slope > -jnp.inf) & (step > 0) & (step < jnp.inf)
    memory = jax.tree.map(lambda leaf: jnp.asarray(leaf, _strong_dtype(leaf, step)), memory)
    step = jnp.where(descends, step, 0)
    no = jnp.array(False)
    return Search(
        line=line, length=length, relative_step=relative_step, sensitivity=sensitivity, memory=memory, step=step,
        trials=jnp.int32(0), lowest_step=jnp.zeros_like(step), lowest_value=line.value, returning=no, blocked=no,
    )  # fmt: skip


def _strong_dtype(leaf: PyTree, like: Array) -> jnp.dtype:
    return like.dtype if isinstance(leaf, float) else jnp.result_type(leaf)


def judge_trial(
    line_search: LineSearch, search: Search, value: Array, slope: Array, runaway: Array
) -> tuple[Search, Outcome]:
    """Takes in the trial at `search.step`. A `runaway` trial is accepted whatever the search says."""
    line, step = search.line, search.step
    finite = jnp.isfinite(value) & jnp.isfinite(slope) & (step > 0)
    trial = Trial(step, jnp.where(finite, value, jnp.inf), jnp.where(finite, slope, 0), search.trials + 1)
    accept, proposal, memory = line_search.judge(line, trial, search.memory)
    memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, search.memory)
    proposal = jnp.asarray(proposal, step.dtype)

    accepted = finite & (accept | runaway) & ~search.returning
    hopeless = ~((proposal > 0) & (proposal < jnp.inf) & (step > 0)) | (trial.number >= line_search.max_trials)
    hopeless = ~accepted & (hopeless | search.returning)
    lowest = search.lowest_step, search.lowest_value
    lowest_step, lowest_value = select(trial.value <= search.lowest_value, (step, trial.value), lowest)
    worthwhile = hopeless & (lowest_value < line.value - line.noise)
    arrived = worthwhile & finite & (lowest_step == step)
    returning = worthwhile & ~arrived & ~search.returning
    blocked = jnp.where(trial.value > line.value + line.noise, ~finite & (search.step > 0), search.blocked)
    step = jnp.where(returning, lowest_step, proposal)
    search = search._replace(
        memory=memory, step=step, trials=trial.number, lowest_step=lowest_step, lowest_value=lowest_value,
        returning=returning, blocked=blocked,
    )  # fmt: skip
    return search, Outcome(accepted, accepted | arrived, hopeless & ~returning)
