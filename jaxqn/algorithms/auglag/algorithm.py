"""The augmented Lagrangian method (Nocedal & Wright, algorithm 17.4), around the quasi-Newton descent."""

from dataclasses import dataclass, field

import jax.numpy as jnp

from jaxqn.algorithms.auglag import outer
from jaxqn.algorithms.auglag.penalty import Augmented, Terms
from jaxqn.algorithms.auglag.run import AugmentedRun, Outer, Setting, unmet
from jaxqn.algorithms.base import Algorithm, Solution, typed_for
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, where
from jaxqn.curvature.constrained import Penalized, StoresPenalized
from jaxqn.curvature.method import Method
from jaxqn.line_search.base import LineSearch
from jaxqn.optimality.optimum import Optimum, resting_on, sides_of
from jaxqn.optimality.status import Status, is_lost, is_success
from jaxqn.problem.functions import Functions
from jaxqn.problem.inputs import Inputs
from jaxqn.results.saved import Saved

_RELIEF = 0.1  # of the penalties that a solve inherits from a success: within a solve they only rise


@dataclass(frozen=True)
class AugmentedLagrangianMethod(Algorithm[AugmentedRun]):
    method: Method
    line_search: LineSearch
    functions: Functions = field(kw_only=True)
    by_differences: bool = field(default=False, kw_only=True)  # the gradient, of f itself

    @property
    def stored(self) -> Method:
        return StoresPenalized(self.method)

    @property
    def _descent(self) -> QuasiNewton:
        return QuasiNewton(
            Augmented(self.functions), self.method, self.line_search, self.functions.eps,  # type: ignore[arg-type]
            by_differences=self.by_differences, trace_length=self.trace_length,
        )  # fmt: skip

    def _inner(self, inputs: Inputs, multipliers: Vector, penalties: Vector) -> Inputs:
        """Of the descent, for fixed multipliers. The caller's tolerances are for the outer iteration."""
        terms = Terms(inputs.of_functions(self.functions), multipliers, penalties)
        return inputs._replace(params=terms, limits=inputs.limits._replace(gtol=None, ftol=None, xtol=None))

    def init(self, inputs: Inputs) -> AugmentedRun:
        allowed = inputs.of_functions(self.functions).allowed
        multipliers = penalties = zeros = vectors.full_like(allowed.lower, 0)
        if (earlier := inputs.earlier) is not None:
            saved, status = earlier.core.curvature, earlier.core.progress.status
            failed = is_lost(status) | (status == int(Status.STALLED))
            multipliers = where(failed, 0, saved.multipliers)
            penalties = where(failed, 0, where(is_success(status), _RELIEF * saved.penalties, saved.penalties))
            inputs = inputs._replace(earlier=earlier._replace(core=earlier.core._replace(curvature=saved.pairs)))
        inner = self._descent.init(self._inner(inputs, multipliers, penalties)).replace(pause=None)
        x, count, no = inner.point.x, jnp.int32(0), jnp.array(False)
        own = Outer(
            multipliers=multipliers, penalties=penalties, misses=zeros + jnp.inf, anchor=x,
            sizes=vectors.full_like(x, 0), tolerance=zeros + inputs.ctol(self.objective.layout),
            value=jnp.full_like(inner.point.value, jnp.inf), until=count, closing=no, balanced=no, closings=count,
            stalls=count, returns=count, intervals=count, ran_away=no,
        )  # fmt: skip
        status = jnp.where(allowed.valid, inner.progress.status, jnp.int32(Status.INVALID_BOUNDS))
        return typed_for(inputs, AugmentedRun(**vars(inner), outer=own).with_progress(status=status))

    def step(self, inputs: Inputs, run: AugmentedRun) -> AugmentedRun:
        run = self._descent.step(self._inner(inputs, run.outer.multipliers, run.outer.penalties), run)
        ran_away = run.progress.status == int(Status.UNBOUNDED)
        status = jnp.where(ran_away, jnp.int32(Status.RUNNING), run.progress.status)
        return run.replace(outer=run.outer._replace(ran_away=ran_away)).with_progress(status=status)

    def verify(self, inputs: Inputs, run: AugmentedRun) -> AugmentedRun:
        def check(run: AugmentedRun) -> AugmentedRun:
            return self._descent.verify(self._inner(inputs, run.outer.multipliers, run.outer.penalties), run)

        layout, params = self.objective.layout, inputs.of_functions(self.functions)
        limits, box = inputs.limits.in_dtype(layout.dtype), inputs.whole_box(layout)
        return outer.judged(
            self.functions, Setting(params, limits, box, inputs.ctol(layout), inputs.initial.units), check, run
        )

    def finalize(self, inputs: Inputs, run: AugmentedRun) -> Solution:
        own, values, point, eps = run.outer, run.values, run.iterate, self.functions.eps
        allowed, box = inputs.of_functions(self.functions).allowed, inputs.whole_box(self.objective.layout)
        on_limits = sides_of(allowed, own.multipliers, -blockwise(jnp.sign, own.multipliers))
        on_bounds = box.binding(point.x, 0 * own.sizes)
        sizes = blockwise(lambda x, size: jnp.where(size > 0, jnp.maximum(abs(x), size), 1), point.x, own.sizes)
        optimum = Optimum(
            point, values, unmet(allowed, values, own.tolerance + 8 * eps * abs(values)), own.multipliers, on_limits,
            on_bounds, resting_on(box, point.x, on_bounds, eps * sizes), sizes, is_success(run.progress.status),
        )  # fmt: skip
        penalized = Penalized(run.curvature, own.multipliers, own.penalties)
        saved = Saved.of(self.stored, point, None, run.direction, penalized, run.progress)
        assert run.undetermined is not None
        terms = self._inner(inputs, own.multipliers, own.penalties).params
        marks, nhev = run.undetermined.resolved(
            Augmented(self.functions).with_product(point.x, terms), self.objective.layout
        )
        return Solution(
            point,
            saved,
            run.progress.nhev + nhev,
            run.records,
            run.undetermined._replace(marks=marks, valley=None),
            optimum,
        )

    def _beyond_saved(self, run: AugmentedRun) -> AugmentedRun:
        return run.replace(curvature=None)

    def _with_saved(self, run: AugmentedRun, saved: Saved) -> AugmentedRun:
        return run.replace(curvature=saved.core.curvature.pairs)
