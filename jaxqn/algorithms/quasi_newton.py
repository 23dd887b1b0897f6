"""The textbook iteration (Nocedal & Wright, algorithms 6.1 and 7.5), for any `Method`."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms import first_step
from jaxqn.algorithms.base import Algorithm
from jaxqn.algorithms.descent import Context, D, Descent, reopened
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.loops import branch
from jaxqn.arrays.stages import in_stages
from jaxqn.arrays.vectors import Vector, where
from jaxqn.curvature.limited import memory
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.curvature.method import Curvature, Method
from jaxqn.curvature.step import Request
from jaxqn.optimality.check import Finding
from jaxqn.problem.face import is_dense
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.objective import Point
from jaxqn.problem.program import Program
from jaxqn.problem.work import work
from jaxqn.results.saved import Saved

# Measuring the scales costs about twelve evaluations, so a long descent waits ever longer for it.
_PAUSES = tuple(20 * 4**k for k in range(13))
# Measured scales err by a factor of two or so, which harms a problem that was well scaled. So they must fit far better.
_BETTER_BY_FACTOR, _BETTER_BY = 0.75, 0.1


@dataclass(frozen=True)
class QuasiNewton(Descent):
    saves: LBFGS | None = field(default=None, kw_only=True)  # the method, if the descent may hold more pairs than that

    @property
    def stored(self) -> Method:
        return self.saves or self.method

    def sized_for(self, members: Any) -> Algorithm[Any]:
        """With as many pairs as the cost of the objective makes worthwhile."""
        program, size = self.objective.program, self.objective.layout.size
        sized = replace(self, structure=self.structure and self.structure.for_batch(members))
        if self.saves is None or not isinstance(program, Program) or not isinstance(size * members, int):
            return sized
        pairs = memory.affordable(self.saves, size, work(program.jaxpr), members)
        return replace(sized, method=replace(self.saves, memory=pairs))

    def _inherited(self, saved: Saved) -> Curvature:
        return self._resized(saved.curvature(self.stored), self.method)

    def _kept(self, curvature: Curvature) -> Curvature:
        return self._resized(curvature, self.stored)

    def _resized(self, curvature: Curvature, method: Any) -> Curvature:
        return curvature if self.method == self.stored else memory.resized(curvature, method.memory)

    def _next_pause(self, context: Context, x: Vector, steps: Array) -> Array | None:
        if not self.model(context).learns_diagonal or is_dense(x):
            return None
        pauses = jnp.array(_PAUSES, jnp.int32)
        return jnp.min(jnp.where(pauses >= steps, pauses, jnp.iinfo(jnp.int32).max))

    def step(self, inputs: Inputs, run: D) -> D:
        context = self.context(inputs)
        return in_stages(
            functools.partial(self.tell, context), run, self.objective.at_trial(self.ask(context, run), inputs.params)
        )

    def tell(self, context: Context, run: D, trial: Point) -> D:
        judged, model, region = self._judged(context, run, trial), self.model(context), context.region
        grad = region.projected(judged.point)
        restart = run.afresh | judged.rescues
        renews = shared(judged.taken | judged.rescues)
        length = first_step.FIRST_LENGTH if region.box is None else first_step.FIRST_LENGTH_IN_BOX
        wanted = restart | model.restarts_itself
        scale = first_step.fresh_scale(model, judged.point.x, grad, length, self.eps, wanted, judged.rescues)
        request = Request(judged.learns, restart, renews & ~jnp.asarray(judged.keeps_direction), scale)
        step = self._step_to(context, run, judged)
        curvature, direction = model.advance(run.curvature, step, request, None if region.box is None else grad)
        return self._onward(context, run, judged, curvature, direction, renews)

    def _restarted(self, context: Context, run: D, finding: Finding, goes_on: Array, was_paused: Array | bool) -> D:
        model, x = self.model(context), run.point.x
        if run.pause is not None:  # the scales are taken if the descent's own pairs agree

            def fit_better() -> Array:
                own, new = model.misfits(run.curvature, [model.variances(run.curvature, x), finding.variances])
                return new < _BETTER_BY_FACTOR * own - _BETTER_BY

            goes_on |= branch(was_paused & run.running, fit_better, lambda: jnp.array(False), reads=x)
            following = self._next_pause(context, x, run.progress.steps + 1)
            run = run.replace(pause=where(was_paused, following, run.pause))
        curvature, adopted = model.adopt(run.curvature, finding.variances, finding.factor, goes_on)
        run = run.replace(curvature=curvature, afresh=run.afresh | (goes_on & (not adopted)))
        return reopened(run, goes_on if finding.repeats is None else goes_on & ~finding.repeats)
