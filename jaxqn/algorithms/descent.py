"""What the algorithms without constraints share: steps along a line until the model is exhausted, and then the check.

A step evaluates the objective once. After a rejected trial the update is a no-op and the direction stays. So every
member of a batch advances on every step, and no branch copies the curvature.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms import stopping
from jaxqn.algorithms.base import Algorithm, Run, Solution, typed_for
from jaxqn.arrays import vectors
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import Vector, blockwise, dot, max_norm, norm, select, total, where
from jaxqn.curvature.method import Curvature, Method, Model
from jaxqn.curvature.step import Step
from jaxqn.line_search.base import Line, LineSearch, Origin
from jaxqn.line_search.runner import Search, begin_search, judge_trial, least_step
from jaxqn.optimality import factored, noise
from jaxqn.optimality.candidate import Candidate, Oracle, sensitivity_at
from jaxqn.optimality.check import Check, Finding
from jaxqn.optimality.factored import Factored
from jaxqn.optimality.progress import Progress
from jaxqn.optimality.status import Status, first_that_holds, is_success
from jaxqn.optimality.termination import Change, Evidence, has_plunged
from jaxqn.optimality.undetermined import Undetermined
from jaxqn.problem import face
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.limits import Limits
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.region import Region
from jaxqn.results.saved import Saved
from jaxqn.results.trace import Records

_ROUGHLY = 100  # the model's forecast of a last reduction may be too small by so much
_FAR_OFF = 1e-4  # a step length below which the model must learn, even from a y that is mostly rounding
_LEAST_INFORMATIVE = 4  # times the step that changes x at all; the y of a shorter one is rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DescentRun(Run):
    search: Search
    opening: Array  # the next trial is x itself, which gives the model its first direction
    afresh: Array  # and restarts it
    pause: Array | None  # after so many steps the scales are measured; None is never
    undetermined: Undetermined | None  # as the last check left it; None if a tolerance stands in for the check

    @property
    def paused(self) -> Array | bool:
        if self.pause is None:
            return False
        return self.running & ~(self.progress.needs_check | self.opening) & (self.progress.steps >= self.pause)

    @property
    def stepping(self) -> Array:
        return super().stepping if self.pause is None else super().stepping & ~self.paused

    @property
    def may_halt(self) -> bool:
        return self.undetermined is not None or self.pause is not None

    @property
    def is_opening(self) -> Array:
        return self.opening


D = TypeVar("D", bound=DescentRun)


def reopened(run: D, wanted: Array) -> D:
    """If `wanted`, the next trial is x itself, so that the model gives a new direction."""
    search = run.search._replace(step=jnp.where(wanted, 0, run.search.step))
    return run.replace(direction=where(wanted, 0, run.direction), search=search, opening=run.opening | wanted)


class Context(NamedTuple):
    """The inputs, in the form that the steps use."""

    limits: Limits
    region: Region
    initial: Initial
    is_resumed: bool


class Judged(NamedTuple):
    """What the line search has made of a trial."""

    trial: Point
    point: Point  # the iterate from now on
    search: Search
    progress: Progress
    evidence: Evidence
    learns: Array  # the step was accepted, and its y is more than rounding
    moved: Array
    taken: Array  # it moved, or the trial was x itself
    goes_on: Array  # with a shorter or longer trial
    repeats: Array  # the search begins again, because f proved noisier than was thought
    rescues: Array  # the model is stuck on a slope, and gets one fresh start
    keeps_direction: Array | bool  # that a resumed solve has brought


@dataclass(frozen=True)
class Descent(Algorithm[DescentRun]):
    method: Method
    line_search: LineSearch
    eps: float
    by_differences: bool = field(default=False, kw_only=True)  # the gradient, of f itself

    @property
    def stored(self) -> Method:
        return self.method

    def context(self, inputs: Inputs) -> Context:
        layout = self.objective.layout
        limits = inputs.limits.in_dtype(layout.dtype)
        if layout.has_half_precision:  # `finalize` needs one more evaluation
            limits = limits._replace(maxfev=limits.maxfev - 1)
        return Context(limits, inputs.region(layout), inputs.initial, inputs.earlier is not None)

    def model(self, context: Context) -> Model:
        return Model(self.method, context.initial)

    def init(self, inputs: Inputs) -> DescentRun:
        context, x = self.context(inputs), self.objective.layout.pack(inputs.variables)
        box, model, status = context.region.box, self.model(context), jnp.int32(Status.RUNNING)
        if box is not None:
            status = first_that_holds((~box.valid, Status.INVALID_BOUNDS))
            x = where(box.valid, box.clip(x), x)
        point, progress = self.objective.blank(x), Progress.start(max_norm(x))._replace(status=status)
        direction = vectors.full_like(x, 0)
        if (earlier := inputs.earlier) is None:
            curvature = model.init(x)
        else:
            # The first evaluation will show whether this is still the same problem.
            left, before = earlier.core.point, earlier.progress
            point = point._replace(value=jnp.where(max_norm(x - left.x) == 0, left.value, jnp.nan), grad=left.grad)
            curvature, progress = self._inherited(earlier), before.in_call(progress)
            if box is None:  # bounds may have changed without a trace
                is_sound = ~before.needs_check & vectors.all_finite(earlier.core.direction)
                direction = where(is_sound, earlier.core.direction, 0)
        zero = jnp.zeros_like(point.value)
        line, origin = Line(point.value, zero, zero, zero), Origin(zero, zero, zero > 0)
        run = DescentRun(
            point=point,
            best=None if self.line_search.monotone else point,
            direction=direction,
            curvature=curvature,
            progress=progress,
            records=Records.empty(self.trace_length, zero.dtype) if self.trace_length else None,
            search=begin_search(self.line_search, line, origin, zero, zero, zero),
            opening=jnp.array(True),
            afresh=(progress.steps == 0) & model.starts_by_restart,
            pause=self._next_pause(context, x, progress.steps),
            undetermined=Undetermined.none(x) if context.limits.is_default else None,
        )
        return typed_for(inputs, run)

    def _inherited(self, saved: Saved) -> Curvature:
        return saved.curvature(self.stored)

    def _next_pause(self, context: Context, x: Vector, steps: Array) -> Array | None:
        return None

    def save(self, inputs: Inputs, run: DescentRun) -> tuple[Solution, list[Array]]:
        """Between two iterations a new search begins, so the saved state is all there is."""
        return self._solution(run, run.point), []

    def restore(self, inputs: Inputs, saved: Saved, work: list[Array]) -> DescentRun:
        context, core, no = self.context(inputs), saved.core, jnp.array(False)
        curvature, progress = self._inherited(saved), saved.progress
        run = DescentRun(
            core.point, core.best, core.direction, curvature, progress, None,
            self._search_from(context, core.point, core.direction, curvature, progress), no, no,
            self._next_pause(context, core.point.x, progress.steps),
            Undetermined.none(core.point.x) if context.limits.is_default else None,
        )  # fmt: skip
        return typed_for(inputs, run)

    def finalize(self, inputs: Inputs, run: DescentRun) -> Solution:
        point, layout = run.point, self.objective.layout
        if run.best is not None:
            point = select(is_success(run.progress.status), point, run.best)
        if layout.has_half_precision:  # x goes back in its own dtype, and f, g and aux must belong to it
            point = self.objective(layout.pack(layout.unpack(point.x)), inputs.params)
            run = run.with_progress(
                nfev=jnp.minimum(run.progress.nfev + 1, inputs.limits.in_dtype(layout.dtype).maxfev)
            )
        return self._solution(run, point)

    def _solution(self, run: DescentRun, point: Point) -> Solution:
        saved = Saved.of(self.stored, run.point, run.best, run.direction, self._kept(run.curvature), run.progress)
        return Solution(point, saved, run.progress.nhev, run.records, run.undetermined)

    def _kept(self, curvature: Curvature) -> Curvature:
        return curvature

    # A step: `ask`, one evaluation, and the subclass's `tell`, which is `_judged`, its own update, and `_onward`.

    def ask(self, context: Context, run: DescentRun) -> Vector:
        step = run.search.step
        return context.region.move(run.point.x, where(step > 0, step * run.direction, 0))

    def _judged(self, context: Context, run: DescentRun, trial: Point, refused: Array | bool = False) -> Judged:
        (limits, region, *_), search, opening, progress, eps = context, run.search, run.opening, run.progress, self.eps
        slope = dot(region.along_path(trial), run.direction)
        grad_norm, x_norm = max_norm(region.projected(trial)), max_norm(trial.x)
        keeps_direction: Array | bool = False
        if context.is_resumed:
            unchanged = (trial.value == run.point.value) & (
                max_norm(region.usable(trial) - region.usable(run.point)) == 0
            )
            keeps_direction = (progress.nfev == 0) & unchanged & (slope < 0) & ~run.afresh
            progress = select(unchanged | (progress.nfev > 0), progress, progress.forgetting())

        runaway = (trial.value < search.line.value) & (x_norm > progress.horizon)
        value = trial.value if refused is False else jnp.where(refused, jnp.inf, trial.value)
        judged, (accepted, moved, failed) = judge_trial(self.line_search, search, value, slope, runaway)
        heard = jnp.where(opening, progress.noise, noise.measured(progress, search, trial.value, slope, eps))
        repeats = (heard > progress.noise) & ~moved & (judged.trials < self.line_search.max_trials)
        progress, taken = progress._replace(noise=heard, nfev=progress.nfev + 1), moved | opening
        progress = select(moved, stopping.after_step(progress, search, trial.value, slope, grad_norm, eps), progress)

        stuck = (failed & ~taken & ~repeats) | (moved & stopping.is_idle(progress, limits))
        rescues = jnp.array(False)
        if not limits.is_default:  # no check will follow
            rescues = stuck & progress.may_restart & ~stopping.is_flat(progress, search, eps)
        # A solve that starts at its answer learns the scale of g from the trials of its first search.
        shows_scale = (taken | (progress.nit == 0)) & (grad_norm < jnp.inf)
        progress = progress._replace(
            grad_norm=jnp.where(taken, grad_norm, progress.grad_norm),
            largest_grad=jnp.maximum(progress.largest_grad, jnp.where(shows_scale, grad_norm, 0)),
            may_restart=progress.may_restart & ~rescues,
            idle_steps=jnp.where(stuck, 0, progress.idle_steps),
            needs_check=stuck & ~rescues,
        )
        evidence = Evidence(
            non_finite=opening & ~(jnp.isfinite(trial.value) & jnp.isfinite(slope) & jnp.isfinite(x_norm)),
            unbounded=(moved & runaway) | ((moved | failed) & has_plunged(trial.value)),
            grad_norm=progress.grad_norm,
            changes=[Change(search.line.value, trial.value, search.step * search.length, x_norm, accepted)],
        )
        learns = accepted & ((search.step > _LEAST_INFORMATIVE * search.line.min_step) | (search.step < _FAR_OFF))
        return Judged(
            trial, select(taken, trial, run.point), judged, progress, evidence, learns, moved, taken,
            ~(taken | failed | repeats), repeats, rescues, keeps_direction,
        )  # fmt: skip

    def _step_to(self, context: Context, run: DescentRun, judged: Judged) -> Step:
        """s and y lead to the trial even if it was rejected. The model then learns nothing from them."""
        old, region, alpha, point = run.point, context.region, run.search.step, judged.point
        old_grad, is_straight = region.usable(old), region.box is None
        s, y = judged.trial.x - old.x, region.usable(judged.trial) - old_grad
        sbs, bs = -alpha * (alpha * run.search.line.slope), -alpha * old_grad
        if not is_straight:
            # Variables that rested on a bound say nothing about the curvature among the others.
            y = bs = where(blockwise(lambda s, active: (s == 0) & active, s, region.active(old)), 0, y)
            sbs = -alpha * dot(region.projected(old), s)
        return Step(
            s=s, y=y, bs=bs, sbs=sbs, length=alpha, x=point.x, value=point.value, grad=region.usable(point),
            old_value=old.value, old_grad=old_grad, eps=self.eps, y_is_difference=is_straight, on_model=is_straight,
        )  # fmt: skip

    def _onward(
        self, context: Context, run: D, judged: Judged, curvature: Curvature, proposed: Vector, renews: Array
    ) -> D:
        """Begins the next search, along the `proposed` direction if it `renews`, and tests whether to stop."""
        (limits, region, *_), point, progress, no = context, judged.point, judged.progress, jnp.array(False)
        if region.box is not None:
            proposed = where(region.active(point), 0, region.box.inward(point.x, region.projected(point), proposed))
        direction = where(renews & ~jnp.asarray(judged.keeps_direction), proposed, run.direction)
        fresh = self._search_from(context, point, direction, curvature, progress)
        begins = shared(renews | judged.repeats)
        search = select(begins, fresh, judged.search)
        if limits.is_default:
            progress = self._halted(context, judged, run.search, fresh, begins)
            evidence = judged.evidence._replace(waits=progress.needs_check)
        else:
            stuck, limits = progress.needs_check, limits if limits.gtol is not None else limits._replace(gtol=0)
            evidence = judged.evidence._replace(
                minimum=stuck & stopping.is_at_rounding(progress, search, self.eps),
                failures=[(stuck, stopping.failure(progress, search.blocked, self.eps))],
            )
        progress = progress._replace(status=evidence.status(limits, progress.nit, progress.nfev))
        new = run.replace(direction=direction, curvature=curvature, search=search, opening=no, afresh=no)
        return _arrived(new, point, progress, run.search.step, judged.moved | (run.progress.nfev == 0))

    def _halted(self, context: Context, judged: Judged, last: Search, fresh: Search, begins: Array) -> Progress:
        """A check is due if the model predicts nothing, and after an interval if it is cheap or the steps crawl."""
        x, progress, moved = judged.point.x, judged.progress, judged.moved
        predicted, is_dense = -0.5 * fresh.line.slope, face.is_dense(x)
        exhausted = ~(predicted > stopping.negligible(progress, fresh, self.eps))
        closes = moved & (jax.lax.rem(progress.steps, jnp.int32(stopping.check_interval(x))) == 0)
        if is_dense:
            is_tiny = fresh.relative_step <= self.eps**0.5
            exhausted |= is_tiny & (predicted <= stopping.last_reduction(progress, self.eps))
        else:
            gain = progress.recent_decrease + jnp.where(moved, last.line.value - fresh.line.value, 0)
            progress = progress._replace(recent_decrease=jnp.where(closes, 0, gain))
            closes &= gain <= stopping.CRAWL * stopping.scale_of_f(progress, fresh.line.value)
            if self.structure is not None and not self.method.is_dense:
                closes |= moved & (jax.lax.rem(progress.steps, jnp.int32(factored.interval(self.structure))) == 0)
        if context.region.box is not None and (is_dense or face.may_gather(x)):
            early = moved & (jax.lax.rem(progress.steps, jnp.int32(stopping.active_set_interval(x))) == 0)
            closes |= early & (is_dense or face.are_few(blockwise(jnp.invert, context.region.active(judged.point))))
        return progress._replace(needs_check=progress.needs_check | (begins & exhausted) | closes)

    def _search_from(
        self, context: Context, point: Point, direction: Vector, curvature: Curvature, progress: Progress
    ) -> Search:
        grad = context.region.projected(point)
        sensitivity = sensitivity_at(context.region, point)
        stated = context.limits.noise
        heard = progress.noise if stated is None else jnp.maximum(progress.noise, stated)
        floor = noise.noise_floor(point.value, sensitivity, self.eps, heard)
        slope = dot(grad, self._tangent(direction, curvature))
        line = Line(point.value, slope, least_step(point.x, direction, self.eps), floor)
        origin, relative = Origin(norm(grad), norm(direction), progress.steps == 0), total(abs(grad * direction))
        return begin_search(self.line_search, line, origin, max_norm(direction), relative / sensitivity, sensitivity)

    def _tangent(self, direction: Vector, curvature: Curvature) -> Vector:
        """The part of the direction that gives its slope."""
        return direction

    # The check.

    def verify(self, inputs: Inputs, run: D) -> D:
        context, objective = self.context(inputs), self.objective
        with_product = objective.with_product(run.point.x, inputs.params)
        by_hand = with_product is not None and objective.has_own_rules
        oracle = Oracle(lambda x: objective.at_trial(x, inputs.params), with_product, by_hand)
        check = self.check(context, run)
        if not context.limits.is_default:
            return self.after_check(context, run, check.scales(oracle))
        return self.after_check(context, run, check(oracle, self._factor(oracle, check, run)))

    def _factor(self, oracle: Oracle, check: Check, run: DescentRun) -> Callable[[Candidate], Factored] | None:
        if (structure := self.structure) is None:
            return None
        return lambda candidate: factored.factored(structure, oracle, candidate, check.variances, check.nfev)

    def check(self, context: Context, run: DescentRun) -> Check:
        model, curvature = self.model(context), run.curvature

        def precondition(v: Vector) -> Vector:
            product = model.apply(curvature, v) if model.is_definite else 0 * v
            return where(vectors.all_finite(product), product, 0)

        variances, candidate = model.variances(curvature, run.point.x), self._candidate(context, run)
        return Check(candidate, variances, precondition, run.direction, run.paused, run.progress.nfev)

    def _candidate(self, context: Context, run: DescentRun) -> Candidate:
        (limits, region, *_), point, progress = context, run.point, run.progress
        # Where x runs off along an asymptote, or a large model creeps, some lower point can always be found.
        patience = 2 * stopping.CRAWL * stopping.scale_of_f(progress, point.value)
        slack = jnp.where(progress.steps >= stopping.check_interval(point.x), patience, 0)
        slack += noise.vanishing(progress, 4 * self.eps**2)
        return Candidate(
            point=point,
            region=region,
            free=region.free(point),
            sensitivity=run.search.sensitivity if self.structure is None else sensitivity_at(region, point),
            slack=slack if limits.noise is None else slack + limits.noise,
            decrease=progress.decrease,
            budget=limits.maxfev - progress.nfev,
            due=run.running & progress.needs_check,
            layout=self.objective.layout,
            eps=self.eps,
            by_differences=self.by_differences,
            last_reduction=_ROUGHLY * stopping.last_reduction(progress, self.eps),
        )

    def after_check(self, context: Context, run: D, finding: Finding) -> D:
        before, limits = run.progress, context.limits
        moves = (finding.step > 0) & (before.nit < limits.maxiter)
        point, goes_on = select(moves, finding.point, run.point), moves & finding.lower
        progress = before._replace(
            nit=before.nit + jnp.int32(moves),
            steps=before.steps + jnp.int32(moves),
            nfev=before.nfev + finding.nfev,
            nhev=before.nhev + finding.nhev,
            grad_norm=max_norm(context.region.projected(point)),
            decrease=before.decrease + jnp.where(goes_on, run.point.value - point.value, 0),
            noise=jnp.where(finding.lower, 0, before.noise),
        )
        failure = finding.finished, stopping.failure(progress, finding.blocked, self.eps)
        evidence = Evidence(minimum=finding.finished & finding.minimum, failures=[failure])
        status = jnp.where(
            run.running & ~run.stepping, evidence.status(limits, progress.nit, progress.nfev), before.status
        )
        again = status != int(Status.RUNNING)
        again = again if finding.repeats is None else again | finding.repeats
        progress = progress._replace(status=status, needs_check=before.needs_check & again)
        new = _arrived(run, point, progress, finding.step, moves).replace(direction=finding.direction)
        new = new.replace(undetermined=select(finding.finished, finding.undetermined, run.undetermined))
        return self._restarted(context, new, finding, goes_on, run.paused)

    @abstractmethod
    def _restarted(self, context: Context, run: D, finding: Finding, goes_on: Array, was_paused: Array | bool) -> D:
        """Gives the model what the check has measured, if the solve `goes_on` from a lower point."""


def _arrived(run: D, point: Point, progress: Progress, step: Array, is_new: Array) -> D:
    best = run.best and select((run.progress.nfev == 0) | (point.value < run.best.value), point, run.best)
    return run.replace(point=point, best=best, progress=progress).recorded(step, is_new)
