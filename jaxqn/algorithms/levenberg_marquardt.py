"""Levenberg–Marquardt: a trial that is too long shrinks the trust region, and gets another direction.

Near the noise floor only slopes can judge a trial, so there it backtracks along its line instead.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms import stopping, trust_region
from jaxqn.algorithms.descent import Context, D, Descent, DescentRun, Judged, reopened
from jaxqn.algorithms.trust_region import GaussNewtonState, Outcome
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import PyTree, largest, norm
from jaxqn.line_search.base import Line, LineSearch, Origin, Trial, backtracked, rise, sufficient_decrease
from jaxqn.optimality.candidate import Candidate
from jaxqn.optimality.check import Finding
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Linearized, Residuals

_ARMIJO = 1e-4
_CLEAR_CHANGE, _CLEAR_STEP = 40, 100  # times the noise floor and the least step, beyond which f alone judges a trial
_REGULAR = 0.01  # over ε: a Jacobian with a condition number below this has full rank


@dataclass(frozen=True, kw_only=True)
class Backtracking(LineSearch):
    """Accepts any trial at which f has fallen, whatever its slope. The radius sees to longer steps."""

    monotone: ClassVar[bool] = True

    def start(self, line: Line, origin: Origin) -> tuple[Array, PyTree]:
        return jnp.maximum(1, line.min_step), ()

    def judge(self, line: Line, trial: Trial, memory: PyTree) -> tuple[Array, Array, PyTree]:
        step = trial.step * backtracked(trial.step * line.slope, rise(line, line.value, line.slope, trial.step, trial))
        step = jnp.where(trial.step > 2 * line.min_step, jnp.maximum(step, line.min_step), 0)
        return sufficient_decrease(line, trial, _ARMIJO), step, memory


def is_too_long(run: DescentRun, judged: Judged, value: Array) -> Array:
    """Whether a first trial with this f has failed so clearly that another direction is due."""
    search, line = run.search, run.search.line
    change = jnp.maximum(-search.step * line.slope, value - line.value)
    is_clear = ~(change <= _CLEAR_CHANGE * line.noise) & (search.step > _CLEAR_STEP * line.min_step)
    return ~run.opening & (search.trials == 0) & judged.goes_on & is_clear & (judged.search.step < search.step)


@dataclass(frozen=True)
class LevenbergMarquardt(Descent):
    objective: Residuals

    def step(self, inputs: Inputs, run: DescentRun) -> DescentRun:
        context = self.context(inputs)
        found = self.objective.with_jacobian(self.ask(context, run), inputs.params, run.point)
        return self.tell(context, run, *found)

    def tell(self, context: Context, run: DescentRun, trial: Point, linearized: Linearized) -> DescentRun:
        search, line, region = run.search, run.search.line, context.region
        is_first = ~run.opening & (search.trials == 0)
        flung = trust_region.flung(run.point, trial, linearized.jacobian, self.eps)
        flung &= is_first & (trial.value <= line.value + line.noise)
        judged = self._judged(context, run, trial, refused=flung.any())
        too_long = is_too_long(run, judged, jnp.where(flung.any(), jnp.inf, trial.value))

        step = replace(self._step_to(context, run, judged), grad=region.projected(judged.point))
        if region.box is not None:
            linearized = linearized._replace(
                jacobian=jnp.where(region.active(judged.point)[:, None], 0, linearized.jacobian)
            )
        restart, renews = run.afresh | judged.rescues, shared(judged.taken | judged.rescues | too_long)
        outcome = Outcome(judged.taken, judged.learns & ~restart, restart, too_long, flung & too_long, 4 * line.noise)
        curvature, direction = trust_region.updated(run.curvature, step, linearized, outcome, context.initial)
        kept = ~renews | jnp.asarray(judged.keeps_direction)
        curvature = curvature._replace(bend=jnp.where(kept, run.curvature.bend, curvature.bend))
        return self._onward(context, run, judged, curvature, direction, renews)

    def _tangent(self, direction: Array, curvature: GaussNewtonState) -> Array:
        return direction - curvature.bend

    def _candidate(self, context: Context, run: DescentRun) -> Candidate:
        """Rounding puts x beside a curved valley, where the true Hessian hides the way along it. JᵀJ does not."""
        state = run.curvature
        return replace(
            super()._candidate(context, run),
            model_reduction=jnp.where(stopping.is_flat(run.progress, run.search, self.eps), 0, state.fall),
            regular=(state.damping == 0) & (norm(state.factor) * jnp.finfo(state.fall.dtype).eps < _REGULAR),
        )

    def after_check(self, context: Context, run: D, finding: Finding) -> D:
        # If no variable has a visible effect, a gradient of zero shows nothing.
        sees = ~run.curvature.blind | largest(context.region.active(run.point))
        return super().after_check(context, run, finding._replace(minimum=finding.minimum & sees))

    def _restarted(self, context: Context, run: D, finding: Finding, goes_on: Array, was_paused: Array | bool) -> D:
        return reopened(run.replace(afresh=run.afresh | goes_on), goes_on)
