"""The loop's decisions, made from scalars alone: accept, go on, recover or stop."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.kernels import once
from jaxqn.arrays.vectors import select
from jaxqn.curvature.method import usable_factor
from jaxqn.curvature.step import Request
from jaxqn.iteration import stopping
from jaxqn.iteration.status import Status
from jaxqn.iteration.stopping import Limits, Monitor, Move
from jaxqn.line_search.base import Line, LineSearch
from jaxqn.line_search.runner import Outcome, Search, judge_trial


class Progress(NamedTuple):
    """The scalars that outlive an iteration."""

    monitor: Monitor
    grad_norm: Array  # max|g| at the iterate, projected
    x_norm: Array
    status: Array
    nit: Array
    nfev: Array


class Reading(NamedTuple):
    """What an evaluation found."""

    value: Array
    slope: Array  # along the direction
    grad_norm: Array
    x_norm: Array
    same_grad: Array | bool  # as at the iterate; only a resumed solve asks


class Recovery(NamedTuple):
    stalled: Array  # steepest descent has failed too
    freed: Array  # it has made headway
    blamed: Array  # the model is forgotten at once


class Verdict(NamedTuple):
    progress: Progress
    search: Search
    request: Request
    take: Array  # the trial becomes the iterate
    redirect: Array  # a new direction is needed
    begin: Array  # a search begins, along a new direction or the old one


@dataclass(frozen=True)
class Controller:
    line_search: LineSearch
    eps: float
    first_length: float | None  # in the max-norm; None leaves H₀ as it is
    restarts_at_opening: bool

    def __call__(self, limits: Limits, progress: Progress, search: Search, trial: Reading) -> Verdict:
        before, line = progress.monitor, search.line
        opening = progress.nfev == 0  # the trial is x0 itself
        changed = once(opening & ~((trial.value == line.value) & trial.same_grad))
        length = search.step * search.direction_norm

        runaway = (trial.value < line.value) & (trial.x_norm > before.horizon)
        judged, outcome = judge_trial(self.line_search, search, trial.value, trial.slope, runaway)
        take = once(outcome.moved | opening)
        here = trial.value, trial.grad_norm, trial.x_norm
        move = Move(
            length,
            search.direction_norm,
            line.value,
            *select(take, here, (line.value, progress.grad_norm, progress.x_norm)),
        )

        monitor = self._after_trial(before, search, trial, move)
        # What looked like a rise in f was noise, so the search starts again, the wiser.
        noisier = (monitor.noise > before.noise) & (monitor.rounding(line.value, self.eps) > line.noise)
        noisier = once(noisier & ~take & (judged.trials < self.line_search.max_trials))
        outcome = outcome._replace(failed=once(outcome.failed & ~opening & ~noisier))
        monitor, (stalled, freed, blamed) = self._after_search(monitor, outcome, move, line)
        monitor = select(changed, _for_new_problem(monitor, move), monitor)

        nit, nfev = progress.nit + outcome.moved, progress.nfev + 1
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope) & jnp.isfinite(trial.x_norm)
        plunged = move.value < -1e-3 * jnp.finfo(length.dtype).max
        status = stopping.first_that_holds(
            (opening & ~finite, Status.NON_FINITE),
            (outcome.moved & (runaway | plunged), Status.UNBOUNDED),
            *stopping.tolerance_cases(limits, monitor, move, outcome.accepted),
            *stopping.stall_cases(limits, monitor, stalled, move.grad_norm, trial.value, self.eps),
            (nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
        )
        request = Request(
            # Across a step that barely changes x, y is rounding.
            learn=outcome.accepted & ~before.retrying & (search.step > 4 * line.min_step),
            restart=freed | blamed | (opening & (monitor.steps == 0) & self.restarts_at_opening),
            renew=outcome.moved | changed | blamed,
            scale=self._first_scale(move, freed),
        )
        progress = Progress(monitor, move.grad_norm, move.x_norm, status, nit, nfev)
        return Verdict(progress, judged, request, take, take | outcome.failed, once(take | outcome.failed | noisier))

    def _after_trial(self, monitor: Monitor, search: Search, trial: Reading, move: Move) -> Monitor:
        """Learns from any trial about the noise in f and the slopes near x."""
        line = search.line
        unexplained = abs(trial.value - line.value) - 2 * search.step * jnp.maximum(abs(trial.slope), abs(line.slope))
        is_noise = (
            monitor.is_short(move.length, move.x_norm, self.eps) & (unexplained > line.noise) & (unexplained < jnp.inf)
        )
        return monitor._replace(
            value_scale=jnp.fmax(monitor.value_scale, abs(move.value)),
            grad_scale=jnp.fmax(monitor.grad_scale, move.grad_norm),
            noise=jnp.where(is_noise, jnp.maximum(4 * unexplained, monitor.noise), monitor.noise),
            in_valley=monitor.retrying & (monitor.in_valley | (-line.slope < self.eps ** (1 / 3) * trial.slope)),
        )

    def _after_search(self, monitor: Monitor, outcome: Outcome, move: Move, line: Line) -> tuple[Monitor, Recovery]:
        """Decides how to recover if the search has failed or the steps lead nowhere.

        A model that asked for a long or an uphill step is to blame, and is forgotten. Otherwise
        x may be as good as f allows, so steepest descent is tried first and the curvature is
        forgotten only if that makes headway: a solve that ends at the limit of precision keeps its H.
        """
        stepped, headway = stopping.record_step(monitor, move, line.noise, self.eps)
        monitor = select(outcome.moved, stepped, monitor)
        ended = outcome.moved | outcome.failed
        freed = monitor.retrying & outcome.moved & headway
        stalled = once(monitor.retrying & ended & ~(outcome.moved & (monitor.idle == 0)))
        stuck = ended & ~monitor.retrying & (outcome.failed | stopping.is_adrift(monitor))
        suspect = ~(monitor.is_short(move.model_length, move.x_norm, self.eps) & (line.slope < 0))
        blamed = once(stuck & suspect & monitor.may_blame)
        monitor = monitor._replace(
            retrying=jnp.where(ended, stalled | (stuck & ~blamed), monitor.retrying),
            may_blame=(monitor.may_blame | (outcome.accepted & headway)) & ~blamed,
            idle=jnp.where(blamed, 0, monitor.idle),
        )
        return monitor, Recovery(stalled, freed, blamed)

    def _first_scale(self, move: Move, freed: Array) -> Array:
        if self.first_length is None:
            return jnp.ones_like(move.value)
        length = jnp.where(freed, move.length, jnp.maximum(self.first_length, self.eps**0.5 * move.x_norm))
        return usable_factor(length / move.grad_norm)


def _for_new_problem(monitor: Monitor, move: Move) -> Monitor:
    """Forgets how the last steps went, for a start or when `args` have changed."""
    kept = {name: getattr(monitor, name) for name in ("grad_scale", "step_scale", "steps", "horizon", "may_blame")}
    return Monitor.start(move.x_norm)._replace(value_scale=abs(move.value), least_grad=move.grad_norm, **kept)
