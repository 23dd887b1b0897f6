"""The one loop. Each trip evaluates the objective once and takes in what it found.

A trip has no branches: after a rejected trial the update is a no-op and the direction comes
out as before. So every member of a batch advances on every trip, and no branch copies the
curvature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn import stopping, vectors
from jaxqn.box import Box, minimize_model
from jaxqn.initial import Initial
from jaxqn.line_search.base import LineSearch
from jaxqn.method import Curvature, Method, usable_factor
from jaxqn.objective import Point
from jaxqn.search import Outcome, Search, Searcher
from jaxqn.status import Status
from jaxqn.step import Request, Step
from jaxqn.stopping import Limits, Monitor, Move
from jaxqn.trace import Records
from jaxqn.vectors import Vector, dot, max_norm, select, where


class Core(NamedTuple):
    """All that outlives an iteration. Users save this, so a change needs a new format version."""

    point: Point
    best: Point | None  # only with a line search that may go uphill
    direction: Vector
    bend: Array  # pᵀBp for the direction p, or 0 if it is unknown
    curvature: Curvature
    monitor: Monitor
    status: Array
    nit: Array
    nfev: Array


class Carry(NamedTuple):
    core: Core
    search: Search
    records: Records | None

    @property
    def running(self) -> Array:
        return self.core.status == int(Status.RUNNING)


class Context(NamedTuple):
    """The arrays that stay the same throughout a solve."""

    limits: Limits
    box: Box | None
    initial: Initial

    def projected(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.projected(point.x, point.grad)

    def usable(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.tamed(point.x, point.grad)


@dataclass(frozen=True)
class Loop:
    """The static side of a solve."""

    method: Method
    line_search: LineSearch
    eps: float
    trace_length: int = 0

    def start(self, context: Context, blank: Point, earlier: Core | None = None) -> Carry:
        """Returns a carry whose first trial is `blank.x` itself."""
        x, box = blank.x, context.box
        status = jnp.int32(Status.RUNNING)
        if box is not None:
            status = stopping.first_that_holds((~box.valid, Status.INVALID_BOUNDS))
            x = where(box.valid, box.clip(x), x)
        point, monitor = blank._replace(x=x), Monitor.start(max_norm(x))
        if earlier is None:
            curvature = self.method._init(x, context.initial)
        else:
            # The first evaluation will show whether this is still the same problem.
            value = jnp.where(max_norm(x - earlier.point.x) == 0, earlier.point.value, jnp.nan)
            point, curvature = point._replace(value=value, grad=earlier.point.grad), earlier.curvature
            monitor = earlier.monitor._replace(horizon=monitor.horizon)
        best = None if self.line_search.monotone else point
        count = jnp.int32(0)
        core = Core(point, best, vectors.full_like(x, 0), jnp.zeros_like(point.value), curvature, monitor, status, count, count)
        records = Records.empty(self.trace_length, point.value.dtype) if self.trace_length else None
        return Carry(core, self.begin_search(context, core), records)

    def begin_search(self, context: Context, core: Core) -> Search:
        point, box = core.point, context.box
        max_step = jnp.full_like(point.value, jnp.inf) if box is None else box.max_step(point.x, core.direction)
        noise = core.monitor.rounding(point.value, self.eps)
        return Searcher(self.line_search).begin(
            point.x, point.value, context.usable(point), core.direction, max_step, noise, core.monitor.steps == 0
        )

    def trial(self, context: Context, carry: Carry) -> Vector:
        """The next x to evaluate."""
        x, step = carry.core.point.x, carry.search.step
        move = where(step > 0, step * carry.core.direction, 0)
        return x + move if context.box is None else context.box.move(x, move)

    def digest(self, context: Context, carry: Carry, trial: Point) -> Carry:
        """Takes in the evaluation at the trial point."""
        core, search, records = carry
        old, opening = core.point, core.nfev == 0
        trial_grad_norm, trial_x_norm = max_norm(context.projected(trial)), max_norm(trial.x)
        slope = dot(context.usable(trial), core.direction)
        length = search.step * max_norm(core.direction)

        runaway = (trial.value < old.value) & (trial_x_norm > core.monitor.horizon)
        judged, outcome = Searcher(self.line_search).judge(search, trial.value, slope, runaway)
        outcome = outcome._replace(failed=outcome.failed & ~opening)
        point = select(outcome.moved | opening, trial, old)
        move = Move(length, old.value, point.value, max_norm(context.projected(point)), max_norm(point.x))

        unchanged = opening & (trial.value == old.value) & (max_norm(context.usable(trial) - context.usable(old)) == 0)
        monitor = self._after_trial(core.monitor, search, trial.value, slope, trial_grad_norm, move)
        noisier = ~opening & (monitor.rounding(old.value, self.eps) > search.line.noise) & (monitor.noise > core.monitor.noise)
        # What looked like a failure may have been noise, so the search gets another go.
        noisier &= ~outcome.moved & (judged.trials < self.line_search.max_trials)
        outcome = outcome._replace(failed=outcome.failed & ~noisier)
        monitor, stalled, recovered = self._after_search(monitor, outcome, move, search.line.noise)
        monitor = select(opening & ~unchanged, _for_new_problem(monitor, move), monitor)

        nit, nfev, limits = core.nit + outcome.moved, core.nfev + 1, context.limits
        status = stopping.first_that_holds(
            (opening & ~(jnp.isfinite(trial.value) & jnp.isfinite(slope) & jnp.isfinite(trial_x_norm)), Status.NON_FINITE),
            (outcome.moved & (runaway | (point.value < -1e-3 * jnp.finfo(length.dtype).max)), Status.UNBOUNDED),
            *stopping.tolerance_cases(limits, monitor, move, outcome.accepted),
            *stopping.stall_cases(limits, monitor, stalled, move.grad_norm, trial.value, self.eps),
            (nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
        )

        request = Request(
            # Across a step that barely changes x, y is rounding.
            learn=outcome.accepted & ~core.monitor.retrying & (search.step > 4 * search.line.min_step),
            restart=recovered | (opening & (monitor.steps == 0) & ~(self.method.is_dense and context.initial.operator is not None)),
            renew=outcome.moved | (opening & ~unchanged),
            scale=self._first_scale(context, point, move, recovered),
        )
        step = self._step(context, core, point, search)
        curvature, direction = self.method._advance(core.curvature, step, request, context.initial)
        fresh_line = outcome.moved | outcome.failed | opening
        direction, bend = self._steer(context, core, point, curvature, direction, monitor.retrying, move, fresh_line)

        best = core.best
        if best is not None:
            best = select(opening | (point.value < best.value), point, best)
        core = Core(point, best, direction, bend, curvature, monitor, status, nit, nfev)
        begun = self.begin_search(context, core)
        search = select(fresh_line | noisier, begun, judged)
        if records is not None:
            records = records.write(nit, Records(point.value, move.grad_norm, step.length, nfev), outcome.moved | opening)
        return Carry(core, search, records)

    def _after_trial(self, monitor: Monitor, search: Search, value: Array, slope: Array, grad_norm: Array, move: Move) -> Monitor:
        """Learns from any trial about the noise in f and the slopes near x."""
        line = search.line
        unexplained = abs(value - line.value) - 2 * search.step * jnp.maximum(abs(slope), abs(line.slope))
        is_noise = monitor.is_short(move.length, move.x_norm, self.eps) & (unexplained > line.noise) & (unexplained < jnp.inf)
        # A start near the solution has a small gradient, so the first search sets the scale too.
        probe = jnp.where((monitor.steps == 0) & (grad_norm < jnp.inf), grad_norm, 0)
        return monitor._replace(
            value_scale=jnp.fmax(monitor.value_scale, abs(move.value)),
            grad_scale=jnp.fmax(monitor.grad_scale, jnp.maximum(move.grad_norm, probe)),
            noise=jnp.where(is_noise, jnp.maximum(4 * unexplained, monitor.noise), monitor.noise),
            in_valley=monitor.retrying & (monitor.in_valley | (-line.slope <= self.eps ** (1 / 3) * slope)),
        )

    def _after_search(self, monitor: Monitor, outcome: Outcome, move: Move, noise: Array) -> tuple[Monitor, Array, Array]:
        """Returns the monitor, whether the solve has stalled, and whether a retry has freed it.

        A failed search is followed by one along the steepest descent. The curvature is forgotten
        only if that makes headway, so a solve that ends at the limit of precision keeps its H.
        """
        stepped, headway = stopping.record_step(monitor, move, noise, self.eps)
        monitor = select(outcome.moved, stepped, monitor)
        ended = outcome.moved | outcome.failed
        recovered = monitor.retrying & outcome.moved & headway
        stalled = monitor.retrying & ended & ~(outcome.moved & (monitor.idle == 0))
        stuck = outcome.failed | stopping.is_adrift(monitor)
        retrying = jnp.where(ended, stalled | (stuck & ~monitor.retrying), monitor.retrying)
        return monitor._replace(retrying=retrying), stalled, recovered

    def _first_scale(self, context: Context, point: Point, move: Move, recovered: Array) -> Array:
        if context.initial.is_given or not self.method._finds_own_scale:
            return jnp.ones_like(move.value)
        length = jnp.where(recovered, move.length, jnp.maximum(1, self.eps**0.5 * move.x_norm))
        return usable_factor(length / move.grad_norm)

    def _step(self, context: Context, core: Core, point: Point, search: Search) -> Step:
        old, alpha = core.point, search.step
        grad, old_grad = context.usable(point), context.usable(old)
        s, y = point.x - old.x, grad - old_grad
        sbs, bs = alpha * (alpha * core.bend), -alpha * old_grad
        if context.box is not None:
            # Variables that rested on a bound say nothing about the curvature among the others.
            y = vectors.blockwise(lambda s, y, side: jnp.where((s == 0) & (side != 0), 0, y), s, y, context.box.binding(old.x, old.grad))
            sbs, bs = jnp.where(core.bend > 0, sbs, dot(s, y)), y
        unbent = context.box is None
        return Step(s, y, bs, sbs, alpha, point.x, point.value, grad, old.value, old_grad, self.eps, unbent, unbent)

    def _steer(
        self, context: Context, core: Core, point: Point, curvature: Curvature, direction: Vector, retrying: Array, move: Move, wanted: Array
    ) -> tuple[Vector, Array]:
        """Bends the quasi-Newton direction into the box, or swaps it for steepest descent."""
        box, grad = context.box, context.usable(point)
        steepest = context.projected(point) / move.grad_norm * -jnp.maximum(1, move.x_norm)
        if box is None:
            direction = where(retrying, steepest, direction)
            return direction, -dot(grad, direction)

        def solve(held: Vector, moves: Vector) -> tuple[Vector, Vector]:
            return self.method._solve_on_face(curvature, grad, held, moves, context.initial)

        diagonal = self.method._diagonal(curvature, context.initial)
        direction, bend = minimize_model(box, point.x, grad, solve, diagonal, wanted & ~retrying)
        direction = where(retrying, box.room(point.x).clip(steepest), direction)
        return select(wanted, (direction, bend), (core.direction, core.bend))


def _for_new_problem(monitor: Monitor, move: Move) -> Monitor:
    """Forgets how the last steps went, for a start or when `args` have changed."""
    fresh = Monitor.start(move.x_norm)
    kept = {name: getattr(monitor, name) for name in ("grad_scale", "step_scale", "steps")}
    return fresh._replace(value_scale=abs(move.value), least_grad=move.grad_norm, **kept)
