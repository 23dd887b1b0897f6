"""The one loop. Each trip evaluates the objective once and takes in what it found.

A trip has no branches: after a rejected trial the update is a no-op and the direction comes
out as before. So every member of a batch advances on every trip, and no branch copies the
curvature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, dot, max_norm, norm, select, where
from jaxqn.curvature.method import Curvature, Method, Model, usable_factor
from jaxqn.curvature.step import Step
from jaxqn.iteration import first_step, stopping
from jaxqn.iteration.box_step import Box, minimize_model
from jaxqn.iteration.control import Controller, Progress, Reading, Verdict
from jaxqn.iteration.status import Status
from jaxqn.iteration.stopping import Limits, Monitor
from jaxqn.iteration.trace import Records
from jaxqn.line_search.base import Line, LineSearch, Origin
from jaxqn.line_search.runner import Search, begin_search, least_step
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial


class Core(NamedTuple):
    """All that outlives an iteration. Users save this, so a change needs a new format version."""

    point: Point
    best: Point | None  # only with a line search that may go uphill
    direction: Vector
    bend: Array  # pᵀBp for the direction p, or 0 if it is unknown
    curvature: Curvature
    progress: Progress


class Carry(NamedTuple):
    core: Core
    search: Search
    records: Records | None

    @property
    def running(self) -> Array:
        return self.core.progress.status == int(Status.RUNNING)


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
    resumed: bool = False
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
            curvature = self._model(context).init(x)
        else:
            # The first evaluation will show whether this is still the same problem.
            value = jnp.where(max_norm(x - earlier.point.x) == 0, earlier.point.value, jnp.nan)
            point, curvature = point._replace(value=value, grad=earlier.point.grad), earlier.curvature
            monitor = earlier.progress.monitor._replace(horizon=monitor.horizon)
        zero, count = jnp.zeros_like(point.value), jnp.int32(0)
        progress = Progress(monitor, zero, zero, status, count, count)
        core = Core(
            point, None if self.line_search.monotone else point, vectors.full_like(x, 0), zero, curvature, progress
        )
        search = begin_search(self.line_search, Line(point.value, zero, zero, zero), Origin(zero, zero, zero > 0), zero)
        return Carry(core, search, Records.empty(self.trace_length, zero.dtype) if self.trace_length else None)

    def search_from(self, context: Context, core: Core) -> Search:
        """Begins the search along the core's direction."""
        point, direction, monitor = core.point, core.direction, core.progress.monitor
        grad = context.usable(point)
        noise = monitor.rounding(point.value, self.eps)
        length = max_norm(direction)
        near_resolution = monitor.retrying | monitor.is_short(length, core.progress.x_norm, self.eps)
        min_step = lax.cond(near_resolution, lambda: least_step(point.x, direction), lambda: jnp.zeros_like(length))
        line = Line(point.value, dot(grad, direction), min_step, noise)
        origin = Origin(norm(grad), norm(direction), monitor.steps == 0)
        return begin_search(self.line_search, line, origin, length)

    def trial(self, context: Context, carry: Carry) -> Vector:
        """The next x to evaluate."""
        x, step = carry.core.point.x, carry.search.step
        move = where(step > 0, step * carry.core.direction, 0)
        return x + move if context.box is None else context.box.move(x, move)

    def digest(self, context: Context, carry: Carry, trial: Point) -> Carry:
        """Takes in the evaluation at the trial point."""
        core, search, records = carry
        same_grad = self.resumed and max_norm(context.usable(trial) - context.usable(core.point)) == 0
        grad = context.projected(trial)  # the path bends along the bounds that it meets
        reading = Reading(trial.value, dot(grad, core.direction), max_norm(grad), max_norm(trial.x), same_grad)
        verdict = self._controller(context)(context.limits, core.progress, search, reading)

        point = select(verdict.take, trial, core.point)
        step = self._step(context, core, point, search.step)
        request = verdict.request
        if self._model(context).guesses_units:
            # With finite bounds the guess costs 4% more evaluations on CUTEst and solves no more.
            wanted = request.restart if context.box is None else request.restart & context.box.is_whole_space
            norms = verdict.progress.x_norm, verdict.progress.grad_norm
            request = request._replace(scale=first_step.with_units(request.scale, point, norms, wanted))
        curvature, direction = self._model(context).advance(core.curvature, step, request)
        direction, bend = self._steer(context, core, point, curvature, direction, verdict)
        best, progress = core.best, verdict.progress
        if best is not None:
            best = select((progress.nfev == 1) | (point.value < best.value), point, best)
        if records is not None:
            entry = Records(point.value, progress.grad_norm, search.step, progress.nfev)
            records = records.write(progress.nit, entry, verdict.take)
        core = Core(point, best, direction, bend, curvature, progress)
        return Carry(core, select(verdict.begin, self.search_from(context, core), verdict.search), records)

    def _model(self, context: Context) -> Model:
        return Model(self.method, context.initial)

    def _controller(self, context: Context) -> Controller:
        length = first_step.FIRST_LENGTH if context.box is None else first_step.FIRST_LENGTH_IN_BOX
        scales = self._model(context).scales_first_step
        return Controller(
            self.line_search, self.eps, length if scales else None, self._model(context).starts_by_restart
        )

    def _step(self, context: Context, core: Core, point: Point, alpha: Array) -> Step:
        old, box = core.point, context.box
        grad, old_grad = context.usable(point), context.usable(old)
        s, y = point.x - old.x, grad - old_grad
        sbs, bs = alpha * (alpha * core.bend), -alpha * old_grad
        if box is not None:
            # Variables that rested on a bound say nothing about the curvature among the others.
            rested = vectors.blockwise(lambda s, side: (s == 0) & (side != 0), s, box.binding(old.x, old.grad))
            y = where(rested, 0, y)
            sbs, bs = jnp.where((core.bend > 0) & (alpha <= 1), sbs, dot(s, y)), y
        unbent = box is None
        return Step(
            s=s, y=y, bs=bs, sbs=sbs, length=alpha, x=point.x, value=point.value, grad=grad,
            old_value=old.value, old_grad=old_grad, eps=self.eps, y_is_difference=unbent, on_model=unbent,
        )  # fmt: skip

    def _steer(
        self, context: Context, core: Core, point: Point, curvature: Curvature, direction: Vector, verdict: Verdict
    ) -> tuple[Vector, Array]:
        """Bends the quasi-Newton direction into the box, or swaps it for steepest descent."""
        box, grad, progress = context.box, context.usable(point), verdict.progress
        retrying = progress.monitor.retrying
        steepest = context.projected(point) * usable_factor(jnp.maximum(1, progress.x_norm) / progress.grad_norm)
        if box is None:
            direction = where(retrying, -steepest, direction)
            return direction, -dot(grad, direction)

        def solve(held: Vector, moves: Vector) -> tuple[Vector, Vector]:
            return self._model(context).solve_on_face(curvature, grad, held, moves)

        direction, bend = minimize_model(box, point.x, grad, solve, verdict.redirect & ~retrying)
        direction = where(retrying, box.room(point.x).clip(-steepest), direction)
        return select(verdict.redirect, (direction, bend), (core.direction, core.bend))
