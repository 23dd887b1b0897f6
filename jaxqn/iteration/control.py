"""The loop's decisions, made from scalars alone: move, restart, check or stop.

A solve descends until it seems to have converged or is stuck. Then it must earn its success:

1. A model that asked for a long step and failed is at fault. It is restarted, rescaled by x.
2. Otherwise the `probe` tests each variable. If f falls there, or one is lost, the model is restarted too.
3. In float32 a narrow valley can pass that test, with its slope hidden in the rounding of the
   gradient. Unless the relative gradient rules that out, an audit follows: a fresh model that
   underrates every curvature learns from trials around x, until f falls or it predicts no fall.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import select
from jaxqn.curvature.step import Outlook
from jaxqn.iteration import noise, probe, stopping
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.probe import Finding
from jaxqn.iteration.progress import AUDIT, AUDIT_RETURN, DESCENT, PROBE, Progress, Reading
from jaxqn.iteration.status import Status, first_that_holds
from jaxqn.line_search.base import Line, LineSearch
from jaxqn.line_search.runner import Search, judge_trial

_MOST_MEASUREMENTS = 30  # in one audit


class Decision(NamedTuple):
    """What follows from a trial. All but the first three are flags."""

    progress: Progress
    search: Search
    tolerance: Array
    take: Array  # the trial becomes the iterate
    accepted: Array  # and its line search accepted it
    failed: Array  # the search has ended without a move
    repeat: Array  # the same search begins again, because f is noisier than was thought
    learn: Array  # the step updates the model
    restart: Array
    escaped: Array  # a probe has found a lower point
    check: Array  # a round of the probe is due
    evidence: Array  # the trial may clear variables in it
    measured: Array  # the trial was a measurement for an audit
    unbounded: Array


class Trust(NamedTuple):
    """How far the model's word goes."""

    audits: bool  # it may miss a valley that only an audit finds
    sees_minimum: Array | bool  # its direction comes from the full curvature, so the fall that it predicts is real


def decide(
    line_search: LineSearch, limits: Limits, before: Progress, search: Search, trial: Reading, eps: float, trust: Trust
) -> Decision:
    line, opening = search.line, before.nfev == 0  # the opening trial is x0 itself
    descending, probing = before.phase == DESCENT, before.phase == PROBE
    runaway = (trial.value < line.value) & (trial.x_norm > before.horizon)
    judged, outcome = judge_trial(line_search, search, trial.value, trial.slope, runaway)
    progress = before._replace(noise=noise.measure(before, search, trial, eps))
    repeat = (progress.noise > before.noise) & ~outcome.moved & (judged.trials < line_search.max_trials)

    # While x is in doubt, only a fall that is well above the noise moves it.
    tolerance, fall = stopping.tolerance(before, search, eps), line.value - judged.lowest_value
    fell = fall > jnp.where(probing & (search.step < 1), 0.1, 0.5) * tolerance
    moved = outcome.moved & (descending | fell)
    failed = (outcome.failed | outcome.moved) & ~moved & ~opening & ~repeat
    stepped, signs = stopping.record_step(progress, search, trial, eps, trust.sees_minimum)
    progress = select(moved, stepped, progress)

    converged = descending & moved & signs.converged & limits.is_default
    stuck = descending & ~converged & (failed | (moved & signs.idle))
    modest = (line.slope < 0) & ((search.reach <= eps**0.5) | (-line.slope <= line.noise))
    at_fault = stuck & ~modest & progress.may_restart
    escaped = probing & moved
    restart = at_fault | escaped
    measured = (before.phase == AUDIT) & ~fell & ~(trial.slope < 0.9 * line.slope) if trust.audits else jnp.array(False)
    # A fall that barely shows may be noise after all. Raising the level keeps x from cycling on it.
    marginal = moved & ~descending & (fall < 4 * tolerance) & (tolerance < noise.credible(line.value, before))

    take = moved | opening
    grad_norm = jnp.where(take, trial.grad_norm, before.grad_norm)
    progress = progress._replace(
        nit=before.nit + jnp.int32(moved),
        nfev=before.nfev + 1,
        grad_norm=grad_norm,
        largest_grad=jnp.fmax(before.largest_grad, grad_norm),
        noise=jnp.where(marginal, tolerance, progress.noise),
        idle_steps=progress.idle_steps + jnp.int32(measured),
    )
    progress = _afresh(progress, restart, at_fault | (moved & ~descending))
    # A model that overshoots this far must learn, even from a step of a few units in the last place.
    informative = ~stopping.is_rounding(search) | stopping.is_cut_back(search)
    plunged = trial.value < -1e-3 * jnp.finfo(trial.value.dtype).max
    return Decision(
        progress=progress,
        search=judged,
        tolerance=stopping.tolerance(progress, search, eps),
        take=take,
        accepted=outcome.accepted & moved,
        failed=failed,
        repeat=repeat,
        learn=(outcome.accepted & moved & ~probing & informative) | measured,
        restart=restart,
        escaped=escaped,
        check=((converged | stuck) & ~at_fault) | (probing & ~moved),
        # A trial that was cut back may sit just across a kink, and one that lowered f may have hit a wall.
        evidence=(converged | (probing & (search.step >= 1) & ~fell)) & (trial.value < jnp.inf),
        measured=measured,
        unbounded=(moved & (runaway | plunged)) | (probing & failed & plunged),
    )


def overshot(before: Progress, search: Search, trial: Reading, decision: Decision) -> Array:
    """Whether a first trial was clearly too long. Near the noise, only a line search can tell."""
    rejected = (before.phase == DESCENT) & (search.trials == 0) & ~(decision.take | decision.failed | decision.repeat)
    change = jnp.maximum(-search.step * search.line.slope, trial.value - search.line.value)
    clear = ~(change <= 10 * decision.tolerance) & (search.step > 100 * search.line.min_step)
    return rejected & clear & (decision.search.step < search.step)


def restarted(decision: Decision, lost: Array) -> Decision:
    """Ends the probe with a restart, if the model has `lost` a variable."""
    progress = _afresh(decision.progress, lost, lost)._replace(may_resize=decision.progress.may_resize & ~lost)
    return decision._replace(progress=progress, restart=decision.restart | lost, check=decision.check & ~lost)


def _afresh(progress: Progress, restart: Array, descends_anew: Array) -> Progress:
    """A restart must be earned again, and a new descent forgets how the last one ended."""
    return progress._replace(
        may_restart=progress.may_restart & ~restart,
        negligible_steps=jnp.where(descends_anew, 0, progress.negligible_steps),
        idle_steps=jnp.where(descends_anew, 0, progress.idle_steps),
    )


def next_phase(before: Progress, decision: Decision, begins_audit: Array) -> Array:
    auditing = (before.phase >= AUDIT) & ~decision.take
    phase = jnp.where(decision.check, jnp.int32(PROBE), DESCENT)
    return jnp.where(decision.measured, AUDIT_RETURN, jnp.where(begins_audit | auditing, AUDIT, phase))


def audit_step(progress: Progress, search: Search, eps: float) -> Array:
    """The first trial of a search. In an audit it is long enough for an accurate y, yet within 1% of x."""
    line, step = search.line, search.step
    visible = probe.visible_step(stopping.tolerance(progress, search, eps), line.slope)
    measuring = jnp.maximum(jnp.minimum(visible, 0.01 / eps * line.min_step), 30 * line.min_step)
    return jnp.where(
        progress.phase == AUDIT_RETURN, 0, jnp.where((progress.phase == AUDIT) & (step > 0), measuring, step)
    )


def passes_audit(before: Progress, decision: Decision, line: Line, eps: float) -> Array:
    """Whether an audit has ended without finding a way down. `line` is along its next direction."""
    progress = decision.progress
    enough = jnp.maximum(decision.tolerance, 0.01 * stopping.flat_level(progress, line.value, eps))
    done = ~(-line.slope > enough) | (progress.idle_steps >= _MOST_MEASUREMENTS)
    return ((before.phase == AUDIT_RETURN) & done) | ((before.phase == AUDIT) & decision.failed & ~decision.measured)


def reviewed(status: Array, outlook: Outlook, value: Array, decision: Decision, finding: Finding) -> Array:
    """Withholds a success that a model of the full curvature contradicts, or cannot see."""
    falls = finding.cleared & ~finding.flat & (outlook.fall > jnp.maximum(1e-3 * abs(value), 0.5 * decision.tolerance))
    claimed = (status == int(Status.CONVERGED)) | (status == int(Status.PRECISION_LIMIT))
    return jnp.where(claimed & (falls | outlook.blind), int(Status.STALLED), status)


def status(
    limits: Limits, before: Progress, search: Search, trial: Reading, decision: Decision, finding: Finding,
    confirmed: Array, eps: float,
) -> Array:  # fmt: skip
    """Why the solve ends, if it does. `confirmed` says that x has passed every check."""
    progress = decision.progress
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope) & jnp.isfinite(trial.x_norm)
    stalled = (before.phase == PROBE) & decision.failed & ~finding.redirect
    return first_that_holds(
        ((before.nfev == 0) & ~finite, Status.NON_FINITE),
        (decision.unbounded, Status.UNBOUNDED),
        (progress.grad_norm <= (0 if limits.gtol is None else limits.gtol), Status.CONVERGED),
        *stopping.tolerance_cases(limits, search, trial, decision.accepted),
        (stalled & (~finite | decision.search.blocked), Status.NON_FINITE),
        (confirmed | (stalled & finding.flat), Status.CONVERGED if limits.is_default else Status.PRECISION_LIMIT),
        # A gradient that never became small points to a kink, or is wrong.
        (stalled & (progress.grad_norm > eps ** (1 / 3) * progress.largest_grad), Status.LINE_SEARCH_FAILED),
        (stalled, Status.STALLED),
        (progress.nit >= limits.maxiter, Status.MAX_ITERATIONS),
        (progress.nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
    )
