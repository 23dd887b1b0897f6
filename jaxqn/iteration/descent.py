"""The textbook iteration: search, update, new direction, test. Without a tolerance it gives no verdict.

Each trip evaluates the objective once. After a rejected trial the update is a no-op and the direction
stays. So every member of a batch advances on every trip, and no branch copies the curvature.
"""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import Vector, blockwise, dot, max_norm, norm, select, total, where
from jaxqn.check import face, verdict
from jaxqn.curvature import gauss_newton
from jaxqn.curvature.method import Curvature, Method, Model
from jaxqn.curvature.step import Request, Step
from jaxqn.iteration import first_step, noise, stopping
from jaxqn.iteration.carry import Carry, Context, Core
from jaxqn.iteration.progress import Progress
from jaxqn.iteration.status import Status, first_that_holds
from jaxqn.iteration.trace import Records
from jaxqn.line_search.base import Line, LineSearch, Origin
from jaxqn.line_search.runner import Search, begin_search, judge_trial, least_step
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Linearized


def leg_length(x: Vector) -> int:
    """The steps after which a descent takes stock. They outweigh the products of a check."""
    return 100 + 10 * vectors.size(x) * verdict.is_dense(x) if isinstance(vectors.size(x), int) else 100


def next_pause(model: Model, x: Vector, steps: Array) -> Array | None:
    """When to measure the units, from `steps` on. That costs about twelve evaluations, so it waits ever longer."""
    if not model.learns_diagonal or verdict.is_dense(x):
        return None
    pauses = jnp.array([20 * 4**k for k in range(13)], jnp.int32)
    return jnp.min(jnp.where(pauses >= steps, pauses, jnp.iinfo(jnp.int32).max))


@dataclass(frozen=True)
class Descent:
    """The static side of a solve."""

    method: Method
    line_search: LineSearch
    eps: float
    resumed: bool = False
    trace_length: int = 0
    by_differences: bool = False  # the gradient, of f itself

    def model(self, context: Context) -> Model:
        return Model(self.method, context.initial)

    def start(self, context: Context, blank: Point, earlier: Core | None = None) -> Carry:
        """Returns a carry whose first trial is `blank.x` itself."""
        x, box, model = blank.x, context.box, self.model(context)
        status = jnp.int32(Status.RUNNING)
        if box is not None:
            status = first_that_holds((~box.valid, Status.INVALID_BOUNDS))
            x = where(box.valid, box.clip(x), x)
        point, progress = blank._replace(x=x), Progress.start(max_norm(x))._replace(status=status)
        direction = vectors.full_like(x, 0)
        if earlier is None:
            curvature = model.init(x)
        else:
            # The first evaluation will show whether this is still the same problem.
            value = jnp.where(max_norm(x - earlier.point.x) == 0, earlier.point.value, jnp.nan)
            point, curvature = point._replace(value=value, grad=earlier.point.grad), earlier.curvature
            progress = earlier.progress.in_call(progress)
            if box is None:  # bounds may have changed without a trace
                direction = where(~earlier.progress.spent & vectors.all_finite(earlier.direction), earlier.direction, 0)
        zero = jnp.zeros_like(point.value)
        core = Core(point, None if self.line_search.monotone else point, direction, curvature, progress)
        line, origin = Line(point.value, zero, zero, zero), Origin(zero, zero, zero > 0)
        search = begin_search(self.line_search, line, origin, zero, zero, zero)
        records = Records.empty(self.trace_length, zero.dtype) if self.trace_length else None
        afresh = (progress.steps == 0) & model.starts_by_restart
        return Carry(core, search, records, jnp.array(True), afresh, next_pause(model, x, progress.steps))

    def resume(self, context: Context, core: Core) -> Carry:
        """Returns a carry that goes on along the core's direction."""
        no, pause = jnp.array(False), next_pause(self.model(context), core.point.x, core.progress.steps)
        return Carry(core, self._search_from(context, core), None, no, no, pause)

    def trial(self, context: Context, carry: Carry) -> Vector:
        """The next x to evaluate."""
        step = carry.search.step
        return context.move(carry.core.point.x, where(step > 0, step * carry.core.direction, 0))

    def take_in(self, context: Context, carry: Carry, trial: Point, linearized: Linearized | None = None) -> Carry:
        """One trip, given the evaluation at the trial point."""
        core, search, opening = carry.core, carry.search, carry.opening
        limits, progress, eps = context.limits, core.progress, self.eps
        slope = dot(context.along_path(trial), core.direction)
        grad_norm, x_norm = max_norm(context.projected(trial)), max_norm(trial.x)
        keeps_direction: Array | bool = False
        if self.resumed:
            unchanged = self._is_unchanged(context, core.point, trial)
            keeps_direction = (progress.nfev == 0) & unchanged & (slope < 0) & ~carry.afresh
            progress = select(unchanged | (progress.nfev > 0), progress, progress.forgetting())

        # The search accepts the trial, or goes on. If f proves noisier than was thought, it begins again.
        runaway = (trial.value < search.line.value) & (x_norm > progress.horizon)
        value, flung = trial.value, jnp.array(False)
        if linearized is not None:
            is_first = ~opening & (search.trials == 0) & (value <= search.line.value + search.line.noise)
            flung = gauss_newton.flung(core.point, trial, linearized.jacobian, eps) & is_first
            value = jnp.where(flung.any(), jnp.inf, value)
        judged, (accepted, moved, failed) = judge_trial(self.line_search, search, value, slope, runaway)
        level = jnp.where(opening, progress.noise, noise.measured(progress, search, trial.value, slope, eps))
        repeats = (level > progress.noise) & ~moved & (judged.trials < self.line_search.max_trials)
        progress, taken = progress._replace(noise=level, nfev=progress.nfev + 1), moved | opening
        progress = select(moved, stopping.after_step(progress, search, trial.value, slope, grad_norm, eps), progress)
        # A solve that starts at its answer learns the scale of g from the trials of its first search.
        shows_scale = (taken | (progress.nit == 0)) & (grad_norm < jnp.inf)
        progress = progress._replace(
            grad_norm=jnp.where(taken, grad_norm, progress.grad_norm),
            largest_grad=jnp.maximum(progress.largest_grad, jnp.where(shows_scale, grad_norm, 0)),
        )
        point = select(taken, trial, core.point)

        # With no check to follow, a model that is stuck on a slope gets one fresh start.
        stuck = (failed & ~taken & ~repeats) | (moved & stopping.is_idle(progress, limits))
        rescues = stuck & progress.may_restart & ~stopping.is_flat(progress, search, eps) & (not limits.is_default)
        progress = progress._replace(
            may_restart=progress.may_restart & ~rescues, idle_steps=jnp.where(stuck, 0, progress.idle_steps)
        )

        # The model learns from the step, and gives a new direction.
        step = self._step(context, carry, trial, point, linearized)
        request = self._request(context, carry, point, accepted, taken, rescues)
        if linearized is not None:
            shorten = _overshot(search, judged, value) & ~(taken | failed | repeats)
            request = request._replace(
                shorten=shorten, flung=flung & shorten, noise=4 * search.line.noise, renew=request.renew | shorten
            )
        begins_search = shared(request.renew | repeats)
        request = request._replace(renew=request.renew & ~jnp.asarray(keeps_direction))
        curvature, proposed = self._advance(context, core.curvature, point, step, request)
        direction = where(request.renew, proposed, core.direction)
        fresh = self._search_from(context, Core(point, None, direction, curvature, progress))

        # The tests.
        progress = progress._replace(spent=stuck & ~rescues)
        if limits.is_default:
            progress = self._taking_stock(context, progress, point, fresh, search, moved, begins_search)
        finite = jnp.isfinite(trial.value) & jnp.isfinite(slope) & jnp.isfinite(x_norm)
        plunged = trial.value < -1e-3 * jnp.finfo(trial.value.dtype).max
        status = first_that_holds(
            (opening & ~finite, Status.NON_FINITE),
            ((moved & runaway) | ((moved | failed) & plunged), Status.UNBOUNDED),
            *stopping.tolerance_cases(limits, search, trial.value, x_norm, progress.grad_norm, accepted),
            (progress.spent, Status.RUNNING),
            *stopping.budget_cases(limits, progress),
        )
        carry = carry.arrived(point, progress._replace(status=status), search.step, moved | (core.progress.nfev == 0))
        core, no = carry.core._replace(direction=direction, curvature=curvature), jnp.array(False)
        return carry._replace(core=core, search=select(begins_search, fresh, judged), opening=no, afresh=no)

    def _taking_stock(
        self, context: Context, progress: Progress, point: Point, fresh: Search, last: Search, moved: Array,
        begins: Array,
    ) -> Progress:  # fmt: skip
        """Ends the descent if its model offers no fall, and after a leg if a check is cheap or the leg was a crawl."""
        fall, is_dense = -0.5 * fresh.line.slope, verdict.is_dense(point.x)
        offers_nothing = ~(fall > stopping.negligible(progress, fresh, self.eps))
        if is_dense:
            offers_nothing |= (fresh.reach <= self.eps**0.5) & (fall <= stopping.last_fall(progress, self.eps))
        gain = progress.leg_decrease + jnp.where(moved, last.line.value - fresh.line.value, 0)
        closes = moved & (progress.steps % leg_length(point.x) == 0)
        crawls = gain <= stopping.CRAWL * stopping.typical_fall(progress, fresh.line.value)
        spent = progress.spent | (begins & offers_nothing) | (closes & (crawls | is_dense))
        if context.box is not None and (is_dense or face.may_gather(point.x)):
            # The descent finds the active set slowly, and the check at once.
            closes_early = moved & (progress.steps % (100 + 2 * min(vectors.size(point.x), face.DENSE_UP_TO)) == 0)
            spent |= closes_early & (is_dense or face.are_few(blockwise(jnp.invert, context.held(point))))
        return progress._replace(spent=spent, leg_decrease=jnp.where(closes, 0, gain))

    def _search_from(self, context: Context, core: Core) -> Search:
        """Begins the search along the core's direction."""
        point, direction, progress = core.point, core.direction, core.progress
        grad = context.projected(point)
        sensitivity = total(abs(grad * point.x))
        level = noise.rounding(point.value, self.eps)
        level += noise.beyond_rounding(sensitivity, progress, context.limits.noise, self.eps)
        outlook = self.model(context).outlook(core.curvature)
        slope = dot(grad, direction if outlook is None else direction - outlook.bend)
        line = Line(point.value, slope, least_step(point.x, direction, self.eps), level)
        origin = Origin(norm(grad), norm(direction), progress.steps == 0)
        reach = total(abs(grad * direction)) / sensitivity
        return begin_search(self.line_search, line, origin, max_norm(direction), reach, sensitivity)

    def _is_unchanged(self, context: Context, saved: Point, trial: Point) -> Array:
        """Whether a resumed solve finds the value and the gradient that it left."""
        return (trial.value == saved.value) & (max_norm(context.usable(trial) - context.usable(saved)) == 0)

    def _step(self, context: Context, carry: Carry, trial: Point, point: Point, linearized: Linearized | None) -> Step:
        """s and y lead to the trial even if it was rejected. The model then learns nothing from them."""
        old, box, alpha = carry.core.point, context.box, carry.search.step
        grad, old_grad = context.usable(point), context.usable(old)
        s, y = trial.x - old.x, context.usable(trial) - old_grad
        sbs, bs = -alpha * (alpha * carry.search.line.slope), -alpha * old_grad
        if box is not None:
            # Variables that rested on a bound say nothing about the curvature among the others.
            rested = blockwise(lambda s, held: (s == 0) & held, s, context.held(old))
            y = bs = where(rested, 0, y)
            sbs = -alpha * dot(context.projected(old), s)
        unbent = box is None
        return Step(
            s=s, y=y, bs=bs, sbs=sbs, length=alpha, x=point.x, value=point.value, grad=grad,
            old_value=old.value, old_grad=old_grad, eps=self.eps, y_is_difference=unbent, on_model=unbent,
            **({} if linearized is None else linearized._asdict()),
        )  # fmt: skip

    def _request(
        self, context: Context, carry: Carry, point: Point, accepted: Array, taken: Array, rescues: Array
    ) -> Request:
        model, search, restart = self.model(context), carry.search, carry.afresh | rescues
        length = first_step.FIRST_LENGTH if context.box is None else first_step.FIRST_LENGTH_IN_BOX
        scale = first_step.fresh_scale(
            model, point.x, context.projected(point), length, self.eps, restart | model.restarts_itself, rescues
        )
        # The y of a step of a few units in the last place is rounding, but a model that far off must learn.
        informative = (search.step > 4 * search.line.min_step) | (search.step < 1e-4)
        return Request(accepted & informative, restart, taken | rescues, scale, moved=taken)

    def _advance(
        self, context: Context, curvature: Curvature, point: Point, step: Step, request: Request
    ) -> tuple[Curvature, Vector]:
        box = context.box
        if box is None:
            return self.model(context).advance(curvature, step, request)
        held, grad = context.held(point), context.projected(point)
        if step.jacobian is not None:
            step = dataclasses.replace(step, jacobian=jnp.where(held[:, None], 0, step.jacobian))
        curvature, direction = self.model(context).advance(curvature, step, request, grad)
        return curvature, where(held, 0, box.inward(point.x, grad, direction))


def _overshot(search: Search, judged: Search, value: Array) -> Array:
    """Whether a first trial was clearly too long for a trust region. Near the noise, only a line search can tell."""
    change = jnp.maximum(-search.step * search.line.slope, value - search.line.value)
    clear = ~(change <= 40 * search.line.noise) & (search.step > 100 * search.line.min_step)
    return (search.trials == 0) & clear & (judged.step < search.step)
