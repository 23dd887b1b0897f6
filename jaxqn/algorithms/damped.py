"""Levenberg–Marquardt past 200 variables: one Cholesky factor of JᵀJ + λD² for each step, dense or sparse.

With fewer residuals than variables the factor is that of KKᵀ + λI, for K = JD⁻¹. A radius would take several factors
to meet, so λ follows the gain ratio directly (Nielsen 1999).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.base import Algorithm, Solution
from jaxqn.algorithms.descent import Context, D, Descent, DescentRun, Judged, reopened
from jaxqn.algorithms.levenberg_marquardt import is_too_long
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.algorithms.trust_region import MEMORY, MOST_ACCELERATION, VISIBLE, GaussNewton
from jaxqn.arrays.loops import only_when
from jaxqn.arrays.vectors import Vector, dot, matmul, norm, quotient
from jaxqn.curvature.method import Curvature, Model
from jaxqn.linalg import cholesky
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.equilibration import own_scale
from jaxqn.linalg.matrices import squared
from jaxqn.linalg.measuring import Whole
from jaxqn.optimality.candidate import Candidate, Oracle
from jaxqn.optimality.check import Check, Finding
from jaxqn.optimality.factored import Factored
from jaxqn.problem.face import WHOLE
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.residuals import Residuals
from jaxqn.problem.structure import Structure

_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 0.85  # the power of ε. With less, rounding would move x far along the directions that change nothing.
_RISE = 2  # of λ after a step that was too long, doubled for each more in a row
_EXACT, _LEAP = 0.02, 0.03  # where the gain ratio is within so much of 1, λ falls by this factor
_ALIKE = 100  # columns within this factor of the typical one get its weight in an underdetermined fit


class Damped(NamedTuple):
    """All is flat."""

    weights: Array  # D
    damping: Array
    rise: Array
    length: Array  # ‖Dp‖
    bend: Array  # the direction's part of second order, which is no part of its slope
    factor: Cholesky
    is_true: Array  # the Jacobian, whose pattern may be wrong


@dataclass(frozen=True)
class DampedGaussNewton(Descent):
    """Its `method` only says how the state is saved."""

    objective: Residuals
    structure: Structure = field(kw_only=True)
    insists: bool = field(default=False, kw_only=True)  # even in a batch for whose factors there is no room

    def sized_for(self, members: Any) -> Algorithm[Any]:
        if structure := self.structure.for_batch(members):
            return replace(self, structure=structure)
        if self.insists or isinstance(self.method, GaussNewton):
            return self
        given = self.objective, self.method, self.method.line_search, self.eps
        return QuasiNewton(*given, trace_length=self.trace_length)

    @property
    def _is_dual(self) -> bool:
        return isinstance(self.structure.measuring, Whole) and self.objective.count < self.objective.layout.size

    def _flat(self, v: Vector) -> Array:
        return WHOLE.take(v, self.objective.layout)

    def _unflat(self, v: Array) -> Vector:
        return WHOLE.put(v, self.objective.layout)

    def init(self, inputs: Inputs) -> DescentRun:
        run = super().init(inputs)
        zeros = jnp.zeros_like(self._flat(run.point.x))
        weights, damping = zeros, zeros[0] + _FIRST_DAMPING
        if inputs.earlier is not None and isinstance(self.method, GaussNewton):
            weights, damping = run.curvature.weights, run.curvature.damping
        start = Damped(weights, damping, zeros[0] + _RISE, zeros[0], zeros, None, jnp.array(False))  # type: ignore[arg-type]
        blank = cholesky.blank(lambda: self._modelled(inputs, run.point, start)[0].factor)
        return run.replace(curvature=start._replace(factor=blank), direction=0 * run.direction)

    def step(self, inputs: Inputs, run: DescentRun) -> DescentRun:
        context = self.context(inputs)
        judged = self._judged(context, run, self.objective.at_trial(self.ask(context, run), inputs.params))
        too_long = is_too_long(run, judged, judged.trial.value)
        renews, state = judged.taken | judged.rescues | too_long, _adapted(run, judged, too_long)

        def renewed(carry: tuple[Point, Damped, Vector]) -> tuple[Point, Damped, Vector]:
            return carry[0], *self._modelled(inputs, *carry[:2])

        _, state, direction = only_when(renews, renewed, (judged.point._replace(aux=[]), state, run.direction))
        return self._onward(context, run, judged._replace(keeps_direction=False), state, direction, renews)

    def _modelled(self, inputs: Inputs, point: Point, state: Damped) -> tuple[Damped, Vector]:
        factor = state._replace(factor=None)  # type: ignore[arg-type]
        return self.compiled(DampedGaussNewton._model_at)(inputs, point._replace(aux=[]), factor)

    def _model_at(self, inputs: Inputs, point: Point, state: Damped) -> tuple[Damped, Vector]:
        region, x, structure = inputs.region(self.objective.layout), self._flat(point.x), self.structure
        residuals, true, row_weights = self.objective.gauss_newton(x, inputs.params)
        free, guess = self._flat(1 - self._active(region, point)) > 0, own_scale(x)
        rows, is_true = structure.measuring.jacobian(true, jnp.where(free, guess, 0), self.eps, structure.at_once)
        columns = jnp.sqrt(squared(rows).pull(row_weights))
        weights = self._weights(columns, state.weights, inputs.initial)
        scale = jnp.where(free & (weights > 0), 1 / weights, 0)
        least, yes = jnp.maximum(state.damping, self.eps**_LEAST_DAMPING), jnp.array(True)
        bend = jnp.zeros_like(x)
        if self._is_dual:
            scaled = jnp.sqrt(row_weights)[:, None] * rows.entries * scale[None]
            gram = matmul(scaled, scaled.T)
            factor, damping = cholesky.until_definite(
                lambda damping: Cholesky.of_rows(scaled, gram, scale, damping), least, yes, _tenfold
            )
            step = -factor.fitted(jnp.sqrt(row_weights) * residuals)
            # Geodesic acceleration (Transtrum & Sethna 2012). Solutions that are not isolated lie in curved valleys.
            if (turn := self.objective.second_change(x, inputs.params, step)) is not None:
                bend = -0.5 * factor.fitted(jnp.sqrt(row_weights) * turn)
                bend = jnp.where(norm(weights * bend) < MOST_ACCELERATION * norm(weights * step), bend, 0)
        else:
            matrix, long = rows.gram(row_weights)
            factor, damping = cholesky.until_definite(
                lambda damping: Cholesky.of(matrix, scale, damping, long), least, yes, _tenfold
            )
            step = -factor.solve(self._flat(region.projected(point)))
        return Damped(weights, damping, state.rise, norm(weights * step), bend, factor, is_true), self._unflat(
            step + bend
        )

    def _tangent(self, direction: Vector, curvature: Damped) -> Vector:
        return direction - self._unflat(curvature.bend)

    def _active(self, region: Any, point: Point) -> Vector:
        return jax.tree.map(lambda flag: flag.astype(point.value.dtype), region.active(point))

    def _weights(self, columns: Array, last: Array, initial: Initial) -> Array:
        """The norms of the columns, so that no step depends on units.

        Among the many solutions of an underdetermined fit, those would choose one with large weak variables.
        """
        units = 1 if initial.units is None else self._flat(initial.units)
        columns, seen = columns * units, columns > 0
        logs = jnp.sum(jnp.log(jnp.where(seen, columns, 1)))
        typical = jnp.exp(quotient(logs, jnp.sum(seen).astype(logs.dtype)))
        if self._is_dual:
            columns = jnp.clip(typical, columns / _ALIKE, columns * _ALIKE)
        return jnp.maximum(jnp.where(seen, columns, typical) / units, MEMORY * last)

    def finalize(self, inputs: Inputs, run: DescentRun) -> Solution:
        return super().finalize(inputs, run.replace(curvature=self._stored(run.curvature, inputs.initial)))

    def save(self, inputs: Inputs, run: DescentRun) -> tuple[Solution, list[Array]]:
        return self.finalize(inputs, run), []

    def _stored(self, state: Damped, initial: Initial) -> Curvature:
        x, model = self._unflat(state.weights), Model(self.method, initial)
        if not isinstance(self.method, GaussNewton):
            return model.adopt(model.init(x), self._variances(state), None, (state.weights > 0).all())[0]
        factor = jax.vmap(state.factor.root)(jnp.eye(len(x), dtype=x.dtype)) * state.weights[None]
        return model.init(x)._replace(
            factor=jnp.where(jnp.isfinite(factor), factor, 0), weights=state.weights, columns=state.weights,
            damping=state.damping, radius=state.length,
        )  # fmt: skip

    def _variances(self, state: Damped) -> Vector:
        return self._unflat(quotient(jnp.ones_like(state.weights), state.weights) ** 2)

    def check(self, context: Context, run: DescentRun) -> Check:
        given = self._candidate(context, run), self._variances(run.curvature), lambda v: 0 * v
        return Check(*given, run.direction, False, run.progress.nfev)

    def _factor(self, oracle: Oracle, check: Check, run: DescentRun) -> Callable[[Candidate], Factored] | None:
        """That of the last step. JᵀJ has no negative curvature, so the true products must look for it."""
        state, no = run.curvature, jnp.array(False)
        if self._is_dual:  # with little damping, its solve is all cancellation
            return None
        return lambda candidate: Factored(candidate, state.factor, ~no, state.is_true, no, no, None, jnp.int32(0))

    def _restarted(self, context: Context, run: D, finding: Finding, goes_on: Array, was_paused: Array | bool) -> D:
        return reopened(run, goes_on)


def _tenfold(damping: Array) -> Array:
    return 10 * damping


def _adapted(run: DescentRun, judged: Judged, too_long: Array) -> Damped:
    """λ falls where f fell as the model said, and rises where it did not."""
    state, line, step, trial = run.curvature, run.search.line, run.search.step, judged.trial
    predicted = -step * line.slope + 0.5 * step**2 * (line.slope + state.damping * state.length**2)
    by_slopes = -0.5 * step * (line.slope + dot(trial.grad, run.direction))
    ratio = jnp.where(predicted > VISIBLE * line.noise, line.value - trial.value, by_slopes) / predicted
    change = jnp.where(abs(1 - ratio) < _EXACT, _LEAP, jnp.clip(1 - (2 * ratio - 1) ** 3, 1 / 3, _RISE))
    change = jnp.where(too_long, state.rise, jnp.where(judged.moved & jnp.isfinite(ratio), change, 1))
    return state._replace(damping=change * state.damping, rise=jnp.where(too_long, 2 * state.rise, _RISE))
