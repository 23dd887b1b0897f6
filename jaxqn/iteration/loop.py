"""The one loop. Each trip evaluates the objective once and takes in what it found.

After a rejected trial the update is a no-op and the direction stays. So every member of a batch
advances on every trip, and no branch copies the curvature.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import branch
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, max_norm, norm, select, total, where
from jaxqn.curvature.method import Curvature, Method, Model, usable_factor
from jaxqn.curvature.step import Request, Step
from jaxqn.iteration import control, first_step, noise, probe, stopping
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.control import Decision
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.orthants import Orthants
from jaxqn.iteration.probe import Finding
from jaxqn.iteration.progress import AUDIT, DESCENT, PROBE, Progress, Reading
from jaxqn.iteration.status import Status, first_that_holds
from jaxqn.iteration.trace import Records
from jaxqn.line_search.base import Line, LineSearch, Origin
from jaxqn.line_search.runner import Search, begin_search, least_step
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.residuals import Linearized

# An audit needs a trial for each stiff direction, so it cannot finish on many more variables.
_AUDIT_UP_TO = 200


class Core(NamedTuple):
    """All that outlives an iteration. Users save it in the form that `results.saved` gives it."""

    point: Point
    best: Point | None  # only with a line search that may go uphill
    direction: Vector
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
    box: Box | Orthants | None
    initial: Initial

    def projected(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.projected(point.x, point.grad)

    def held(self, point: Point) -> Vector:
        sides = 0 * point.x if self.box is None else self.box.binding(point.x, point.grad)
        return blockwise(lambda side: side != 0, sides)

    def along_path(self, point: Point) -> Vector:
        return point.grad if self.box is None else self.box.along_path(point.x, point.grad)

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
            status = first_that_holds((~box.valid, Status.INVALID_BOUNDS))
            x = where(box.valid, box.clip(x), x)
        point, progress = blank._replace(x=x), Progress.start(max_norm(x))._replace(status=status)
        direction = vectors.full_like(x, 0)
        if earlier is None:
            curvature = self._model(context).init(x)
        else:
            # The first evaluation will show whether this is still the same problem.
            value = jnp.where(max_norm(x - earlier.point.x) == 0, earlier.point.value, jnp.nan)
            point, curvature = point._replace(value=value, grad=earlier.point.grad), earlier.curvature
            own = "status", "nit", "nfev", "phase", "horizon"
            progress = earlier.progress._replace(**{name: getattr(progress, name) for name in own})
            if box is None:  # bounds may have changed without a trace
                goes_on = (earlier.progress.phase == DESCENT) & vectors.all_finite(earlier.direction)
                direction = where(goes_on, earlier.direction, 0)
        zero = jnp.zeros_like(point.value)
        core = Core(point, None if self.line_search.monotone else point, direction, curvature, progress)
        line, origin = Line(point.value, zero, zero, zero), Origin(zero, zero, zero > 0)
        search = begin_search(self.line_search, line, origin, zero, zero, zero)
        return Carry(core, search, Records.empty(self.trace_length, zero.dtype) if self.trace_length else None)

    def trial(self, context: Context, carry: Carry) -> Vector:
        """The next x to evaluate."""
        x, step = carry.core.point.x, carry.search.step
        move = where(step > 0, step * carry.core.direction, 0)
        return x + move if context.box is None else context.box.move(x, move)

    def take_in(self, context: Context, carry: Carry, trial: Point, linearized: Linearized | None = None) -> Carry:
        """Takes in the evaluation at the trial point: decides, checks, updates, and begins the next search."""
        core, search, records = carry
        before, audits = core.progress, self._audits(context, trial)
        if self.resumed:
            unchanged = self._is_unchanged(context, core.point, trial)
            before = select(unchanged | (before.nfev > 0), before, before.forgetting())
        slope = dot(context.along_path(trial), core.direction)
        reading = Reading(trial.value, slope, max_norm(context.projected(trial)), max_norm(trial.x))
        outlook = self._model(context).outlook(core.curvature)
        trust = control.Trust(audits, False if outlook is None else outlook.undamped)
        decision = control.decide(self.line_search, context.limits, before, search, reading, self.eps, trust)
        point = select(decision.take, trial, core.point)

        s, y = trial.x - core.point.x, context.usable(trial) - context.usable(core.point)
        direction, finding = self._probe(context, carry, s, y, point, decision)
        lost_sizes = None
        if self._loses_variables(context):
            decision, lost_sizes = control.restarted(decision, finding.lost), where(finding.lost, direction, 0)
        begins_audit = finding.cleared & ~finding.flat & audits
        progress = decision.progress._replace(phase=control.next_phase(before, decision, begins_audit))

        measured = select(decision.measured, trial, point) if audits else point
        step = self._step(context, carry, s, y, measured)
        request = self._request(context, before, decision, step, point, begins_audit, lost_sizes)
        if outlook is not None:
            shorten = control.overshot(before, search, reading, decision)
            request = request._replace(shorten=shorten, noise=decision.tolerance, renew=request.renew | shorten)
        begins_search = request.renew | finding.redirect | decision.repeat
        if self.resumed:
            keeps_direction = (before.nfev == 0) & unchanged & (reading.slope < 0) & ~request.restart
            request = request._replace(renew=request.renew & ~keeps_direction)
        if linearized is not None:
            step = dataclasses.replace(step, **linearized._asdict())
        curvature, proposed = self._advance(context, core.curvature, measured, step, request)
        direction = where(request.renew & (progress.phase != PROBE), proposed, direction)
        if audits:
            progress = progress._replace(idle_steps=jnp.where(begins_audit, 0, progress.idle_steps))

        fresh = self.search_from(context, Core(point, None, direction, curvature, progress))
        confirmed = finding.cleared & ~begins_audit
        if audits:
            confirmed |= control.passes_audit(before, decision, fresh.line, self.eps)
        status = control.status(context.limits, before, search, reading, decision, finding, confirmed, self.eps)
        if (outlook := self._model(context).outlook(curvature)) is not None:
            outlook = outlook._replace(blind=outlook.blind & ~largest(context.held(point)))
            status = control.reviewed(status, outlook, point.value, decision, finding)

        best = core.best
        if best is not None:
            best = select((before.nfev == 0) | (point.value < best.value), point, best)
        if records is not None:
            entry = Records(point.value, progress.grad_norm, search.step, progress.nfev)
            records = records.write(progress.nit, entry, decision.take)
        search = select(begins_search, fresh, decision.search)
        return Carry(Core(point, best, direction, curvature, progress._replace(status=status)), search, records)

    def search_from(self, context: Context, core: Core) -> Search:
        """Begins the search along the core's direction."""
        point, direction, progress = core.point, core.direction, core.progress
        grad = context.projected(point)
        sensitivity = total(abs(grad * point.x))
        level = noise.noise_level(point.value, sensitivity, progress, context.limits.noise, self.eps)
        outlook = self._model(context).outlook(core.curvature)
        slope = dot(
            grad, direction if outlook is None else direction - where(progress.phase == DESCENT, outlook.bend, 0)
        )
        line = Line(point.value, slope, least_step(point.x, direction, self.eps), level)
        origin = Origin(norm(grad), norm(direction), progress.steps == 0)
        reach = total(abs(grad * direction)) / sensitivity
        search = begin_search(self.line_search, line, origin, max_norm(direction), reach, sensitivity)
        if self._audits(context, point):
            return search._replace(step=control.audit_step(progress, search, self.eps))
        return search

    def _model(self, context: Context) -> Model:
        return Model(self.method, context.initial)

    def _misses_valleys(self, context: Context) -> bool:
        """Whether rounding can hide a valley from the probe, and the model can be restarted to look for it."""
        return self.eps > 1e-10 and self._model(context).rescales

    def _audits(self, context: Context, point: Point) -> bool:
        size = vectors.size(point.x)
        return self._misses_valleys(context) and isinstance(size, int) and 1 < size <= _AUDIT_UP_TO

    def _loses_variables(self, context: Context) -> bool:
        """Whether such a valley can also hide behind sizes that are read from x."""
        return self._misses_valleys(context) and self._model(context).guesses_units

    def _is_unchanged(self, context: Context, saved: Point, trial: Point) -> Array:
        """Whether a resumed solve finds the value and the gradient that it left."""
        return (trial.value == saved.value) & (max_norm(context.usable(trial) - context.usable(saved)) == 0)

    def _probe(
        self, context: Context, carry: Carry, s: Vector, y: Vector, point: Point, decision: Decision
    ) -> tuple[Vector, Finding]:
        """Does a round of the probe at `point`, if one is due. Returns its direction, or else the old one."""
        direction, descended = carry.core.direction, carry.core.progress.phase == DESCENT

        def one_round() -> tuple[Vector, Finding]:
            sizes = context.initial.sizes(point.x)
            at = probe.Suspect(point.x, point.value, context.projected(point), sizes, decision.tolerance)
            change = where(decision.evidence, y, 0)
            last = probe.Evidence(direction, carry.search.step, s, change, descended, decision.failed)
            return probe.one_round(at, last, decision.progress, self.eps, self._loses_variables(context))

        # On an explicit mesh, vmap needs a branch to make its own constants.
        return branch(decision.check, one_round, lambda: (direction, Finding.nothing()))

    def _step(self, context: Context, carry: Carry, s: Vector, y: Vector, point: Point) -> Step:
        """s and y lead to the trial even if it was rejected. The model then learns nothing from them."""
        old, box, alpha = carry.core.point, context.box, carry.search.step
        grad, old_grad = context.usable(point), context.usable(old)
        sbs, bs = -alpha * (alpha * carry.search.line.slope), -alpha * old_grad
        if box is not None:
            # Variables that rested on a bound say nothing about the curvature among the others.
            rested = blockwise(lambda s, side: (s == 0) & (side != 0), s, box.binding(old.x, old.grad))
            y = bs = where(rested, 0, y)
            sbs = -alpha * dot(context.projected(old), s)
        unbent = box is None
        return Step(
            s=s, y=y, bs=bs, sbs=sbs, length=alpha, x=point.x, value=point.value, grad=grad,
            old_value=old.value, old_grad=old_grad, eps=self.eps, y_is_difference=unbent, on_model=unbent,
        )  # fmt: skip

    def _request(
        self, context: Context, before: Progress, decision: Decision, step: Step, point: Point,
        begins_audit: Array, lost_sizes: Vector | None,
    ) -> Request:  # fmt: skip
        model = self._model(context)
        restart = decision.restart | ((before.nfev == 0) & (before.steps == 0) & model.starts_by_restart)
        length = first_step.FIRST_LENGTH if context.box is None else first_step.FIRST_LENGTH_IN_BOX
        scale = first_step.fresh_scale(
            model, point.x, context.projected(point), length, self.eps,
            wanted=restart | model.restarts_itself, rescale=decision.restart,
            last=step, follow=decision.escaped, tolerance=decision.tolerance, least_sizes=lost_sizes,
        )  # fmt: skip
        request = Request(decision.learn, restart, decision.take | decision.restart, scale, moved=decision.take)
        if not self._audits(context, point):
            return request
        # With this H₀ the model predicts a fall that matters unless the relative gradient is flat.
        level = jnp.maximum(stopping.flat_level(decision.progress, point.value, self.eps), decision.tolerance)
        size, units = context.initial.sizes(point.x), context.initial.units
        generous = first_step.squares(size if units is None else size / units, usable_factor(1 / level))
        auditing = begins_audit | decision.measured | (before.phase > AUDIT)
        return request._replace(
            restart=restart | begins_audit,
            renew=request.renew | auditing,
            scale=where(begins_audit, generous, scale),
            keep_scale=auditing,
        )

    def _advance(
        self, context: Context, curvature: Curvature, point: Point, step: Step, request: Request
    ) -> tuple[Curvature, Vector]:
        box = context.box
        if box is None:
            return self._model(context).advance(curvature, step, request)
        held, grad = context.held(point), context.projected(point)
        if step.jacobian is not None:
            step = dataclasses.replace(step, jacobian=jnp.where(held[:, None], 0, step.jacobian))
        curvature, direction = self._model(context).advance(curvature, step, request, grad)
        return curvature, where(held, 0, box.inward(point.x, grad, direction))
