"""The interior point as an `Algorithm`. Each step has the true curvature, so it needs no check."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.auglag.algorithm import AugmentedLagrangianMethod
from jaxqn.algorithms.base import Algorithm, Solution, typed_for
from jaxqn.algorithms.interior import newton, phases, scales, search, verdict
from jaxqn.algorithms.interior.run import Counts, Filter, InteriorRun, Iterate, Phase, Scales, Setting, unmet
from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import max_norm, select
from jaxqn.curvature.constrained import AugmentedLagrangian, Penalized, StoresPenalized
from jaxqn.curvature.method import Method, Model
from jaxqn.optimality.optimum import Optimum, falls_back, resting_on, sides_of
from jaxqn.optimality.progress import Progress
from jaxqn.optimality.status import Status, first_that_holds, is_lost, is_success
from jaxqn.optimality.undetermined import Undetermined
from jaxqn.problem.box import Box
from jaxqn.problem.face import WHOLE
from jaxqn.problem.functions import Functions
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.objective import Point
from jaxqn.problem.structure import Structure
from jaxqn.results.saved import Saved
from jaxqn.results.trace import Records

_FILTER_ENTRIES = 16


@dataclass(frozen=True)
class InteriorPoint(Algorithm[InteriorRun]):
    """Its run is flat. Its solution has the layout of `auglag`, whose tree it saves."""

    functions: Functions = field(kw_only=True)
    structure: Structure = field(kw_only=True)
    insists: bool = field(default=False, kw_only=True)  # even in a batch for whose factors there is no room

    @property
    def stored(self) -> Method:
        return StoresPenalized(AugmentedLagrangian())

    def sized_for(self, members: Any) -> Algorithm[Any]:
        if (structure := self.structure.for_batch(members)) or self.insists:
            return replace(self, structure=structure or self.structure)
        method, given = AugmentedLagrangian(), {"functions": self.functions, "trace_length": self.trace_length}
        return AugmentedLagrangianMethod(self.objective, method, method.line_search, **given)  # type: ignore[arg-type]

    def _setting(self, inputs: Inputs) -> Setting:
        flat, units = self.functions.flattened(), inputs.initial.units
        params, layout = inputs.of_functions(flat), flat.layout
        box = Box(*map(jnp.append, inputs.whole_box(layout), params.allowed))
        units = None if units is None else WHOLE.take(units, self.objective.layout)
        return Setting(
            flat, self.structure, params, inputs.limits.in_dtype(layout.dtype), box, inputs.ctol(layout), units
        )

    def init(self, inputs: Inputs) -> InteriorRun:
        setting = self._setting(inputs)
        layout, valid = setting.functions.layout, setting.box.valid
        box, x = inputs.whole_box(layout), layout.pack(inputs.variables)
        x, rows = jnp.where(valid, box.clip(x), x), jnp.zeros_like(setting.params.allowed.lower)
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
        progress = Progress.start(max_norm(x))._replace(status=first_that_holds((~valid, Status.INVALID_BOUNDS)))
        multipliers, is_solved = rows, no
        if (earlier := inputs.earlier) is not None:
            status, saved = earlier.progress.status, earlier.core.curvature.multipliers
            multipliers = jnp.where(is_lost(status), 0, WHOLE.take(saved, self.functions.constraints.rows))
            progress, is_solved = progress._replace(steps=earlier.progress.steps), is_success(status)
        # After a success, its active set is tried first.
        sides = jnp.concatenate([box.binding(x, 0 * x), -jnp.sign(multipliers)])
        sides = jnp.where(setting.moves, jnp.where(jnp.isfinite(jnp.where(sides < 0, *setting.box)), sides, 0), -1)
        own = abs(x) if setting.units is None else jnp.maximum(abs(x), setting.units)
        widths = box.upper - box.lower
        pushed = scales.inside(box, x, jnp.where(own > 0, own, jnp.where(widths < jnp.inf, widths, 1)))
        is_inside = (multipliers != 0).any() & (box.lower < x) & (x < box.upper)
        x = jnp.where(is_solved | is_inside | ~valid, x, pushed)
        w, point = jnp.append(x, rows), setting.functions.objective.blank(x)
        now = Iterate(w, multipliers, jnp.zeros((2, len(w)), x.dtype), zero, sides)
        run = InteriorRun(
            point=point, best=point, direction=0 * x, curvature=0 * x, progress=progress,
            records=Records.empty(self.trace_length, x.dtype) if self.trace_length else None,
            values=rows + jnp.nan, best_values=rows, tolerance=rows + setting.ctol, now=now, left=now,
            next_barrier=zero, phase=jnp.where(is_solved, jnp.int32(Phase.ACTIVE_SET), jnp.int32(Phase.BARRIER)),
            scales=Scales(jnp.append(own, rows), zero, zero, own),
            filter=Filter(jnp.zeros((_FILTER_ENTRIES, 2), x.dtype), zero),
            shift=zero, damping=zero, goal=zero, counts=Counts(count, count, count, count), opening=~no, rescales=~no,
            escapes=no, is_last_barrier=no, is_gentle=~no, sampled=no,
        )  # fmt: skip
        return typed_for(inputs, run)

    def step(self, inputs: Inputs, run: InteriorRun) -> InteriorRun:
        setting = self._setting(inputs)
        run = run.with_iterate(
            multipliers=jnp.where(run.opening, run.now.multipliers, newton.multipliers_of(setting, run))
        )
        sizes = setting.split(jnp.where(setting.moves, jnp.where(run.scales.sizes > 0, run.scales.sizes, 1), 0))[0]
        derivatives = self.structure.derivatives(
            setting.functions, run.point.x, setting.params, run.now.multipliers, ~run.is_in(Phase.RESTORATION), sizes
        )
        old = scales.renewed(setting, run, derivatives)
        system, floor = newton.System.of(setting, old, derivatives), verdict.floor_of(setting, old, derivatives)
        end = search.search(setting, old, system, floor)
        run = phases.advanced(setting, old, system, end, floor)
        assert run.best is not None
        is_best = end.accepted & ~unmet(setting, run).any() & ~(run.point.value > run.best.value)
        best, values = select(is_best, (run.point, run.values), (run.best, run.best_values))
        return run.replace(best=best, best_values=values).recorded(end.length, ~old.opening | (old.progress.nfev == 0))

    def verify(self, inputs: Inputs, run: InteriorRun) -> InteriorRun:
        return run

    def iterate(self, run: InteriorRun) -> Point:
        return self._in_layout(run.point)

    def _in_layout(self, point: Point) -> Point:
        return point._replace(
            x=WHOLE.put(point.x, self.objective.layout), grad=WHOLE.put(point.grad, self.objective.layout)
        )

    def finalize(self, inputs: Inputs, run: InteriorRun) -> Solution:
        setting, status, layout = self._setting(inputs), run.progress.status, self.objective.layout
        assert run.best is not None
        failing = unmet(setting, run)
        returns, status = falls_back(status, run.point.value, run.best.value, failing)
        point, values = select(returns, (run.best, run.best_values), (run.point, run.values))
        (on_bounds, on_limits), sizes = setting.split(run.sides), setting.split(run.scales.sizes)[0]
        box, sizes = inputs.whole_box(setting.functions.layout), jnp.where(sizes > 0, sizes, 1)
        multipliers = jnp.where(is_success(status) & (on_limits == 0), 0, run.now.multipliers)
        on_bounds = sides_of(box, point.grad, on_bounds)

        def of_x(v: Array) -> Any:
            return _unflat(v, layout)

        def of_rows(v: Array) -> Any:
            return _unflat(v, self.functions.constraints.rows)

        resting = resting_on(box, point.x, on_bounds, setting.eps * sizes)
        point = self._in_layout(point)
        rows = values, failing & ~returns, multipliers, sides_of(setting.params.allowed, multipliers, on_limits)
        values, failing, multipliers, on_limits = map(of_rows, rows)
        on_bounds, resting, sizes = map(of_x, (on_bounds, resting, sizes))
        optimum = Optimum(point, values, failing, multipliers, on_limits, on_bounds, resting, sizes, is_success(status))
        limited = Model(AugmentedLagrangian(), inputs.initial)
        variances = jnp.where((run.curvature > 0) & (run.curvature < jnp.inf), run.curvature, 1)
        pairs = limited.adopt(limited.init(point.x), of_x(variances), None, jnp.array(True))[0]
        penalized = Penalized(pairs, optimum.multipliers, vectors.full_like(optimum.multipliers, 0))
        progress = run.progress._replace(status=status)
        saved = Saved.of(self.stored, point, None, vectors.full_like(point.x, 0), penalized, progress)
        undetermined = Undetermined(vectors.full_like(point.x, False, bool), None, run.sampled)
        return Solution(point, saved, progress.nhev, run.records, undetermined, optimum)


def _unflat(v: Array, layout: Any) -> Any:
    whole = WHOLE.put(v.astype(layout.dtype), layout)
    return jax.tree.map(lambda block: block.astype(v.dtype), whole)
