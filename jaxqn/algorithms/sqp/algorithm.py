"""Sequential quadratic programming (Han 1977; Powell 1978) on the factor Z: search, update, subproblem, test."""

import dataclasses
import functools
from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.base import Algorithm, Solution, typed_for
from jaxqn.algorithms.sqp import check, merit, model, restoration, subproblem, verdict
from jaxqn.algorithms.sqp.merit import Outcome
from jaxqn.algorithms.sqp.run import Proposal, Setting, SQPRun, Task, Trust, merit_floor, resolution, spans, unmet
from jaxqn.algorithms.sqp.verdict import Taken
from jaxqn.algorithms.trust_region import SLOW
from jaxqn.arrays import vectors
from jaxqn.arrays.loops import only_when
from jaxqn.arrays.vectors import Vector, all_finite, dot, matmul, max_norm, select, total
from jaxqn.curvature.constrained import AugmentedLagrangian, Factored, Penalized, StoresFactored, StoresPenalized
from jaxqn.curvature.method import Method, Model
from jaxqn.optimality.optimum import Optimum, falls_back, resting_on, sides_of
from jaxqn.optimality.progress import Progress
from jaxqn.optimality.status import Status, first_that_holds, is_lost, is_success
from jaxqn.optimality.undetermined import Undetermined
from jaxqn.problem.constraints import MOST_ENTRIES
from jaxqn.problem.functions import Evaluation, Functions
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.residuals import Residuals
from jaxqn.results.saved import Saved
from jaxqn.results.state import State, own_copy
from jaxqn.results.trace import Records

_LONG = 0.1  # of x: a step over which the curvature may have faded
_LEAST_INFORMATIVE = 100  # times the resolution of x; the y of a shorter step is rounding
_CRAWL = 0.01  # a step length that says that the model is wrong, and not that x is near


@dataclass(frozen=True)
class SequentialQuadratic(Algorithm[SQPRun]):
    functions: Functions = field(kw_only=True)

    @property
    def stored(self) -> Method:
        return StoresFactored()

    def _setting(self, inputs: Inputs) -> Setting:
        layout, allowed = self.objective.layout, inputs.of_functions(self.functions).allowed
        limits, box = inputs.limits.in_dtype(layout.dtype), inputs.whole_box(layout)
        return Setting(limits, box, allowed, inputs.ctol(layout), inputs.initial.units, self.functions)

    def init(self, inputs: Inputs) -> SQPRun:
        setting, blank = self._setting(inputs), self.objective.blank(self.objective.layout.pack(inputs.variables))
        valid = setting.box.valid & setting.allowed.valid
        x, rows = jnp.where(valid, setting.box.clip(blank.x), blank.x), jnp.zeros_like(setting.allowed.lower)
        zeros, zero, no, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(False), jnp.int32(0)
        jacobian, sides = jnp.outer(rows, zeros), jnp.concatenate([rows, zeros])
        progress = Progress.start(max_norm(x))._replace(status=first_that_holds((~valid, Status.INVALID_BOUNDS)))
        curvature = Factored(jnp.outer(zeros, zeros), rows, sides, zeros)
        if (earlier := inputs.earlier) is not None:
            inherited = self._inherited(earlier), earlier.progress.steps
            curvature, steps = select(is_lost(earlier.progress.status), (curvature, count), inherited)
            progress = progress._replace(steps=steps)
        run = SQPRun(
            point=blank._replace(x=x), best=blank, direction=zeros, curvature=curvature, progress=progress,
            records=Records.empty(self.trace_length, x.dtype) if self.trace_length else None,
            values=rows + jnp.nan, jacobian=jacobian, best_values=rows, noise=rows, first_spans=rows,
            proposal=Proposal(zeros, jacobian, zeros, rows, zero, zero, zero, no), restoration=restoration.idle(rows),
            trust=Trust(no, sides != 0, zeros, zeros, zeros > 0, zero, count, count, count, zero + jnp.inf, count),
        )  # fmt: skip
        return typed_for(inputs, run)

    def _evaluate(self, inputs: Inputs, x: Array) -> Evaluation:
        return self.functions.evaluate(x, inputs.of_functions(self.functions))

    def step(self, inputs: Inputs, run: SQPRun) -> SQPRun:
        """A whole search, since the subproblem after it costs far more than a trial. After a check there is none."""
        setting = self._setting(inputs)
        outcome = merit.search(functools.partial(self._evaluate, inputs), setting, run)
        new, taken = _arrived(setting, run, outcome)
        return _onward(setting, self._with_gauss_newton(inputs, run, new), taken, outcome)

    def _with_gauss_newton(self, inputs: Inputs, old: SQPRun, run: SQPRun) -> SQPRun:
        """A fit has JᵀJ as its model while f changes fast. Then BFGS adds what that lacks (Fletcher & Xu 1987)."""
        fit = self.objective
        if not isinstance(fit, Residuals) or fit.program.has_effects or not isinstance(fit.count, int):
            return run
        if fit.gradient == "differences" or fit.count * fit.layout.size > MOST_ENTRIES:
            return run
        is_fast = abs(run.point.value - old.point.value) > SLOW * old.point.value
        due = jnp.where(
            old.is_opening, ~old.model.factor.any(), is_fast & ~run.restoration.active & ~run.trust.measured
        )

        def modelled(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            jacobian = fit.with_jacobian(carry[0], inputs.params, run.point)[1].jacobian
            factor = model.gauss_newton(jacobian, run.model.sizes, run.point.grad, fit.eps)
            return carry[0], jnp.where(all_finite(factor), factor, carry[1])

        return run.with_model(factor=only_when(due, modelled, (run.point.x, run.model.factor))[1])

    def verify(self, inputs: Inputs, run: SQPRun) -> SQPRun:
        given = functools.partial(self._evaluate, inputs), inputs.of_functions(self.functions), self._setting(inputs)
        return only_when(run.is_due, functools.partial(check.checked, *given), run)

    def finalize(self, inputs: Inputs, run: SQPRun) -> Solution:
        setting, model, count, status = self._setting(inputs), run.model, len(run.values), run.progress.status
        assert run.best is not None
        failing = unmet(setting, run)
        returns, status = falls_back(status, run.point.value, run.best.value, failing)
        point, values = select(returns, (run.best, run.best_values), run.here[:2])
        on_limits = sides_of(setting.allowed, model.multipliers, model.sides[:count])
        on_bounds = sides_of(setting.box, point.grad - matmul(model.multipliers, run.jacobian), model.sides[count:])
        resting = resting_on(setting.box, point.x, on_bounds, setting.eps * model.sizes)
        optimum = Optimum(
            point, values, failing & ~returns, model.multipliers, on_limits, on_bounds, resting, model.sizes,
            is_success(status),
        )  # fmt: skip
        saved = self._saved(point, run.direction, model, run.progress._replace(status=status))
        undetermined = Undetermined(run.trust.undetermined & run.trust.measured)
        return Solution(point, saved, run.progress.nhev, run.records, undetermined, optimum)

    def _saved(self, point: Point, direction: Array, model: Factored, progress: Progress) -> Saved:
        return Saved.of(self.stored, point, None, direction, model, progress)

    def _inherited(self, saved: Saved) -> Factored:
        return saved.core.curvature


@dataclass(frozen=True)
class TallSequentialQuadratic(SequentialQuadratic):
    """Saves the multipliers, the diagonal of H and no penalties, in the tree of `auglag`."""

    @property
    def stored(self) -> Method:
        return StoresPenalized(AugmentedLagrangian())

    def _saved(self, point: Point, direction: Array, model: Factored, progress: Progress) -> Saved:
        layout, variances = self.objective.layout, jnp.sum(model.factor**2, 0)
        point = point._replace(x=_unflat(layout, point.x), grad=_unflat(layout, point.grad))
        multipliers = _unflat(self.functions.constraints.rows, model.multipliers)
        limited = Model(AugmentedLagrangian(), Initial())
        pairs = limited.adopt(limited.init(point.x), _unflat(layout, variances), None, (variances > 0).all())[0]
        penalized = Penalized(pairs, multipliers, vectors.full_like(multipliers, 0))
        return Saved.of(self.stored, point, None, vectors.full_like(point.x, 0), penalized, progress)

    def _inherited(self, saved: Saved) -> Factored:
        pairs, multipliers, penalties = saved.core.curvature
        multipliers = _flat(self.functions.constraints.rows, multipliers)
        scale = _flat(self.objective.layout, pairs.scale)
        # With penalties, the diagonal is that of another function.
        factor, zeros = jnp.diag(jnp.where(max_norm(penalties) > 0, 0, jnp.sqrt(scale))), jnp.zeros_like(scale)
        return Factored(factor, multipliers, jnp.concatenate([-jnp.sign(multipliers), zeros]), zeros)

    def state(self, saved: Saved, fixed: list[Array], initial: Initial) -> State:
        layout = self.objective.layout
        if initial.diagonal is not None:  # x_scale, which the saved diagonal has in it already
            initial = dataclasses.replace(initial, diagonal=vectors.full_like(_unflat(layout, initial.diagonal), 1))
        own = dataclasses.replace(layout, flat=False)
        return State(*saved, own_copy(fixed), initial, own, self.stored, self.objective.own_aux)


def _unflat(flat: Layout, v: Array) -> Vector:
    return dataclasses.replace(flat, flat=False).convert(v, flat)


def _flat(flat: Layout, v: Vector) -> Array:
    return flat.convert(v, dataclasses.replace(flat, flat=False))


def _onward(setting: Setting, run: SQPRun, taken: Taken, outcome: Outcome) -> SQPRun:
    run = verdict.judged(setting, subproblem.proposed(setting, run), taken)
    point = run.point
    sound = all_finite((point.value, setting.box.tamed(point.x, point.grad), run.values, run.jacobian))
    run = run.with_progress(status=jnp.where(sound, run.progress.status, jnp.int32(Status.NON_FINITE)))
    assert run.best is not None
    is_best = sound & ~unmet(setting, run).any() & ~(run.point.value > run.best.value)
    best, values = select(is_best, run.here[:2], (run.best, run.best_values))
    return run.replace(best=best, best_values=values).recorded(outcome.length, outcome.accepted)


def _arrived(setting: Setting, old: SQPRun, outcome: Outcome) -> tuple[SQPRun, Taken]:
    """Takes the accepted trial, and learns from the step."""
    here, trust, progress = select(outcome.accepted, outcome.trial, old.here), old.trust, old.progress
    moved, probed, step = outcome.accepted & ~old.is_opening, trust.probes > 0, here.point.x - old.point.x
    before, after = (_lagrangian_gradient(setting, old, at) for at in (old.here, here))
    run = old.replace(point=here.point, values=here.values, jacobian=here.jacobian)
    noisy = old.replace(noise=outcome.noise[1:]).with_progress(noise=outcome.noise[0])
    visible = moved & (outcome.change < -2 * merit_floor(setting, noisy))
    # Where the curvature fades along a step, as that of x·log x does near 0, the predicted reduction means nothing.
    long = total(abs(before * step)) > _LONG * total(abs(jnp.where(step == 0, 0, before) * old.point.x))
    steep = moved & ~visible & long & (dot(after, step) < 0.5 * dot(before, step)) & (dot(before, step) < 0)

    sizes = jnp.maximum(old.model.sizes, abs(here.point.x))
    learns = moved & ~probed & (abs(step) > _LEAST_INFORMATIVE * resolution(setting, old)).any()
    u = outcome.length * old.proposal.coordinates
    factor = jnp.where(
        learns, model.updated(old.model.factor, u, after - before, progress.steps == 0), old.model.factor
    )

    sizes = only_when(old.is_opening, functools.partial(model.first_sizes, setting, here), sizes)
    factor = jnp.where(old.model.factor.any(), factor, jnp.diag(sizes) * lax.rsqrt(model.steepness(sizes, after)))

    noise, change = jnp.where(visible, 0, outcome.noise), here.point.value - old.point.value
    trust = trust._replace(
        measured=trust.measured & ~visible & ~steep,
        probes=jnp.where(moved, 0, jnp.maximum(trust.probes - 1, 0)),
        age=trust.age + jnp.int32(moved),
        fruitless=jnp.where(visible, 0, trust.fruitless),
    )
    run = run.replace(noise=noise[1:], trust=trust).with_model(factor=factor, sizes=sizes)
    scales = spans(setting, run)
    run = run.replace(first_spans=jnp.where((old.first_spans == 0) & (scales < jnp.inf), scales, old.first_spans))
    was, is_now = (max_norm(setting.allowed.excess(one.values) / scales) for one in (old, run))
    nearer = moved & unmet(setting, old).any() & (is_now < 0.5 * was)
    run = run.with_progress(
        nit=progress.nit + jnp.int32(moved),
        steps=progress.steps + jnp.int32(moved),
        nfev=progress.nfev + outcome.trials,
        decrease=progress.decrease + jnp.where(moved, abs(change), 0),
        noise=noise[0],
    )
    failed = (outcome.trials > 0) & ~outcome.accepted & ~probed
    crawled = moved & (outcome.length < _CRAWL) & (outcome.trials > 1)
    blocked = failed & (outcome.change == jnp.inf)
    return run, Taken(
        moved, failed, blocked, visible | steep | nearer, steep, crawled, step, change, old.proposal.predicted
    )


def _lagrangian_gradient(setting: Setting, run: SQPRun, at: Evaluation) -> Array:
    return Task.at(setting, run.restoration, at).grad - matmul(run.model.multipliers, at.jacobian)
