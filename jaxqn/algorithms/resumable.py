"""The quasi-Newton solve with its check unrolled into steps, for a caller who makes every evaluation.

The check takes its products as differences of gradients. All else is as in a compiled solve.
"""

import enum
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.base import Algorithm, Solution, typed_for
from jaxqn.algorithms.descent import Context, DescentRun
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.arrays.loops import only_when, repeat
from jaxqn.arrays.vectors import Vector, all_finite, select, where
from jaxqn.optimality import products
from jaxqn.optimality.candidate import Oracle
from jaxqn.optimality.products import Measurement
from jaxqn.optimality.search import Outcome
from jaxqn.optimality.status import is_success
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.objective import Point
from jaxqn.results.saved import Saved


class _Phase(enum.IntEnum):
    DESCENT = 0
    ANALYSIS = 1
    SEARCH = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ResumableRun(DescentRun):
    asked: Vector
    lowest: Point  # of all that were told
    phase: Array
    measured: list[Measurement[Any]]  # these two are empty if the run never halts
    outcome: Outcome


@dataclass(frozen=True)
class Resumable(QuasiNewton):
    """Its objective returns what the caller has told. A step is one evaluation, whatever that is for."""

    def init(self, inputs: Inputs) -> ResumableRun:
        context, run = self.context(inputs), super().init(inputs)
        measured: list[Measurement[Any]] = []
        outcome: Any = None
        if run.may_halt:
            check, oracle = self.check(context, run), Oracle(lambda x: run.point)
            analyses = check.analyses()
            measured = [products.start(oracle, analysis) for analysis in analyses]
            outcome = check.search(oracle, analyses, measured).start(jnp.int32(0))
        lowest, phase = run.point._replace(value=jnp.full_like(run.point.value, jnp.nan)), jnp.int32(_Phase.DESCENT)
        own = ResumableRun(
            **vars(run), asked=run.point.x, lowest=lowest, phase=phase, measured=measured, outcome=outcome
        )
        return typed_for(inputs, own)

    def step(self, inputs: Inputs, run: ResumableRun) -> ResumableRun:  # type: ignore[override]
        context, told = self.context(inputs), self.objective(run.asked, inputs.params)
        is_sound = all_finite((told.value, context.region.usable(told)))
        is_lowest = run.running & ((run.progress.nfev == 0) | (is_sound & ~(told.value >= run.lowest.value)))

        def take_in(carry: tuple[Array, ResumableRun]) -> tuple[Array, ResumableRun]:
            """After a check the descent reopens at a point that it knows, so the caller is not asked again."""
            turn, run = carry
            trial = select(turn == 0, told, run.point)

            def descend(run: ResumableRun) -> ResumableRun:
                run = self.tell(context, run.with_progress(nfev=run.progress.nfev - jnp.int32(turn > 0)), trial)
                return run.replace(asked=self.ask(context, run))

            run = only_when(run.stepping, descend, run)
            if run.may_halt:
                run = only_when(run.running & ~run.stepping, lambda run: self._checking(context, run, trial), run)
            return turn + 1, run

        start = jnp.int32(0), run.replace(lowest=select(is_lowest, told, run.lowest))
        return repeat(lambda carry: carry[1].running & ((carry[0] == 0) | carry[1].opening), take_in, start)[1]

    def _checking(self, context: Context, run: ResumableRun, told: Point) -> ResumableRun:
        """Takes in the evaluation that the check has asked for, if it has, and goes on until it needs another."""
        check, oracle, phase = self.check(context, run), Oracle(lambda x: told), run.phase
        analyses, measured, asked, analysing = check.analyses(), [], run.point.x, jnp.array(False)
        for analysis, now in zip(analyses, run.measured, strict=True):
            was_asking = (phase == int(_Phase.ANALYSIS)) & products.goes_on(oracle, analysis, now)
            now = only_when(was_asking, lambda now, one=analysis: products.tell(oracle, one, now), now)  # type: ignore[misc]
            measured.append(now := select(phase == int(_Phase.DESCENT), products.start(oracle, analysis), now))
            asks = products.goes_on(oracle, analysis, now)
            asked, analysing = where(asks, products.ask(oracle, analysis, now), asked), analysing | asks

        def searching(run: ResumableRun) -> ResumableRun:
            search = check.search(oracle, analyses, run.measured)
            start = search.start(sum(one.nfev for one in run.measured))  # type: ignore[arg-type]
            outcome = select(phase == int(_Phase.SEARCH), search.tell(run.outcome, told), start)
            finding = check.finding(analyses, run.measured, search, outcome)
            finding = finding if run.undetermined is not None else finding._replace(undetermined=None)
            ended = self.after_check(context, run, finding).replace(phase=jnp.int32(_Phase.DESCENT))
            asking = run.replace(asked=search.ask(outcome), phase=jnp.int32(_Phase.SEARCH), outcome=outcome)
            return select(search.goes_on(outcome), asking, ended.replace(asked=self.ask(context, ended)))

        return only_when(
            ~analysing, searching, run.replace(asked=asked, measured=measured, phase=jnp.int32(_Phase.ANALYSIS))
        )

    def save(self, inputs: Inputs, run: ResumableRun) -> tuple[Solution, list[Array]]:  # type: ignore[override]
        """The saved point is the lowest that was told, until one is found to be a minimum."""
        return Algorithm.save(self, inputs, run)

    def restore(self, inputs: Inputs, saved: Saved, work: list[Array]) -> DescentRun:
        return Algorithm.restore(self, inputs, saved, work)

    def finalize(self, inputs: Inputs, run: ResumableRun) -> Solution:  # type: ignore[override]
        point, nfev = select(is_success(run.progress.status), run.point, run.lowest), run.progress.nfev
        if run.may_halt:
            used = jnp.where(run.phase == int(_Phase.SEARCH), run.outcome.nfev, sum(one.nfev for one in run.measured))
            nfev += jnp.where(run.phase == int(_Phase.DESCENT), 0, used)
        return self._solution(replace(run, point=point, best=None).with_progress(nfev=nfev), point)

    def _beyond_saved(self, run: DescentRun) -> DescentRun:
        return run.replace(curvature=None)

    def _with_saved(self, run: DescentRun, saved: Saved) -> DescentRun:
        return run.replace(curvature=self._inherited(saved))
