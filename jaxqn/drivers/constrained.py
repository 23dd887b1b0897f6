"""Solves with constraints as pure functions of arrays. Each plan has a carry of its own, and the same drivers."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import on_mesh, only_when, vary_like
from jaxqn.arrays.vectors import Vector, blockwise, max_norm, where
from jaxqn.check.site import Oracle
from jaxqn.constrained import sensitivity
from jaxqn.constrained.augmented import carry as augmented
from jaxqn.constrained.augmented import outer as outer_iteration
from jaxqn.constrained.augmented.penalty import Augmented, Terms
from jaxqn.constrained.errors import along_constraints
from jaxqn.constrained.functions import Functions, Params
from jaxqn.constrained.optimum import Optimum, resting_on, sides_of
from jaxqn.constrained.sqp import check
from jaxqn.constrained.sqp import loop as sqp
from jaxqn.constrained.sqp.carry import Carry, Setting
from jaxqn.curvature.constrained import AugmentedLagrangian, Factored, Penalized, StoresFactored, StoresPenalized
from jaxqn.curvature.method import Method, Model
from jaxqn.derivatives.errors import Root
from jaxqn.derivatives.implicit import Implicit, is_direct
from jaxqn.drivers.plan import Answer, Inputs, Met, Plan, is_short_of, own_copy
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.carry import Core
from jaxqn.iteration.status import Status, is_lost, is_success
from jaxqn.iteration.trace import Records
from jaxqn.problem.constraints import Constraints
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.results.saved import Saved
from jaxqn.results.state import State

DIRECT_UP_TO = 500  # variables, for derivatives


@dataclass(frozen=True)
class ConstrainedPlan(Plan):
    constraints: Constraints

    @property
    def functions(self) -> Functions:
        return Functions(self.objective, self.constraints)

    def _params(self, inputs: Inputs) -> Params:
        assert inputs.constraints is not None
        like = self.constraints.zeros(self.objective.layout.pack(inputs.variables))
        allowed = Box.of(inputs.constraints.limits, self.constraints.rows, like)
        return Params(inputs.params, inputs.constraints.params, allowed)

    def _whole_box(self, inputs: Inputs) -> Box:
        x = self.objective.layout.pack(inputs.variables)
        return self._box(inputs) or Box(vectors.full_like(x, -jnp.inf), vectors.full_like(x, jnp.inf))

    def _ctol(self, inputs: Inputs) -> Array:
        assert inputs.constraints is not None
        return jnp.asarray(inputs.constraints.ctol).astype(self.objective.layout.dtype)

    def conclude(self, inputs: Inputs, core: Core, records: Records | None, optimum: Optimum) -> Answer:  # type: ignore[override]
        layout, rows, status = self.objective.layout, self.constraints.rows, core.progress.status
        meaningful, options = ~is_lost(status), self.implicit
        if options.solver == "auto":
            is_small = layout.flat or max(layout.size, rows.size) <= DIRECT_UP_TO
            direct = Implicit(solver="direct", ridge=options.ridge)
            options = direct if is_direct(options, is_small) else dataclasses.replace(options, solver="cg")
        params = self._params(inputs)
        point, multipliers = sensitivity.attach(self.functions, options, optimum, meaningful, params, self._box(inputs))
        excess = lax.stop_gradient(abs(params.allowed.excess(optimum.values)))
        met = Met(rows.unpack(multipliers), max_norm(excess), rows.unpack(where(optimum.unmet, excess, 0)), optimum)
        grad = [jnp.conj(leaf) for leaf in layout.unpack(point.grad)]
        return Answer(
            layout.unpack(point.x), point.value, grad, point.aux, is_success(status), core.progress.nhev,
            self.save(core), records, self._named(optimum.undetermined, status), met,
        )  # fmt: skip

    def _root(self, kind: bool | str, inputs: Inputs, answer: Answer) -> Root:
        assert answer.met is not None
        both = self._params(inputs), self.constraints.rows.pack(answer.met.multipliers)
        estimate = self._estimate(inputs, answer, both)
        return along_constraints(self.functions, estimate, answer.met.optimum, kind == "absolute")


@dataclass(frozen=True)
class SQPPlan(ConstrainedPlan):
    @property
    def stored(self) -> Method:
        return StoresFactored()

    def _setting(self, inputs: Inputs) -> Setting:
        layout, allowed = self.objective.layout, self._params(inputs).allowed
        limits, box = inputs.limits.in_dtype(layout.dtype), self._whole_box(inputs)
        statics = layout, self.functions.eps, self.functions.by_differences
        return Setting(limits, box, allowed, self._ctol(inputs), inputs.initial.units, *statics)

    def _restored(self, saved: Saved) -> Core:
        return saved.read(self.stored)

    def start(self, inputs: Inputs) -> Any:
        blank = self.objective.blank(self.objective.layout.pack(inputs.variables))
        earlier = None if inputs.earlier is None else self._restored(inputs.earlier)
        carry = sqp.start(self._setting(inputs), blank, earlier, self.descent.trace_length)
        return vary_like(on_mesh(carry, inputs), inputs.variables)

    def advance(self, inputs: Inputs, carry: Any, until: Array | None = None, descend: Any = None) -> Any:
        functions, params, setting = self.functions, self._params(inputs), self._setting(inputs)
        has_hessian = functions.has_hessian(carry.core.point.x, params)
        evaluate = jax.jit(functions.evaluate)
        oracle = Oracle(lambda x: evaluate(x, params), by_hand=has_hessian and functions.has_own_rules)
        wanted = None if until is None else functools.partial(is_short_of, until)

        def hessian(x: Array, with_f: Array, multipliers: Array) -> Callable[[Array], Array] | None:
            return functions.hessian(x, params, multipliers, with_f) if has_hessian else None

        def goes_on(carry: Carry) -> Array:
            return carry.descending if wanted is None else carry.descending & wanted(carry)

        def steps(carry: Carry) -> Carry:
            return oracle.repeat(goes_on, functools.partial(sqp.iterate, oracle, setting), carry)

        def checked(carry: Carry) -> Carry:
            return vary_like(check.checked(oracle, hessian, int(has_hessian), setting, carry), inputs.variables)

        def one_leg(carry: Carry) -> Carry:
            return steps(only_when(carry.is_due, checked, carry))

        return oracle.repeat(lambda carry: carry.running & (wanted is None or wanted(carry)), one_leg, carry)

    def ending(self, inputs: Inputs, carry: Any) -> tuple[Any, ...]:
        core, optimum = sqp.ending(self._setting(inputs), carry)
        return core, carry.records, optimum


@dataclass(frozen=True)
class TallPlan(SQPPlan):
    """Saves the multipliers, the diagonal of H and no penalties, in the tree of `auglag`."""

    @property
    def stored(self) -> Method:
        return StoresPenalized(AugmentedLagrangian())

    def _converted(self, core: Core, multipliers: Vector, flat: bool) -> tuple[Core, Vector, Callable[..., Vector]]:
        """Between flat vectors and those of `auglag`. Also returns the function that does it for one like x."""

        def convert(v: Vector, layout: Layout = self.objective.layout) -> Vector:
            return dataclasses.replace(layout, flat=flat).convert(v, dataclasses.replace(layout, flat=not flat))

        point = core.point._replace(x=convert(core.point.x), grad=convert(core.point.grad))
        core = core._replace(point=point, direction=vectors.full_like(point.x, 0))
        return core, convert(multipliers, self.constraints.rows), convert

    def save(self, core: Core) -> Saved:
        variances = jnp.sum(core.curvature.factor**2, 0)
        core, multipliers, convert = self._converted(core, core.curvature.multipliers, flat=False)
        model = Model(AugmentedLagrangian(), Initial())
        pairs = model.adopt(model.init(core.point.x), convert(variances), None, (variances > 0).all())[0]
        return super().save(core._replace(curvature=Penalized(pairs, multipliers, vectors.full_like(multipliers, 0))))

    def _restored(self, saved: Saved) -> Core:
        pairs, multipliers, penalties = saved.core.curvature
        core, multipliers, convert = self._converted(saved.read(self.stored), multipliers, flat=True)
        # With penalties, the diagonal is that of another function.
        factor = jnp.diag(jnp.where(max_norm(penalties) > 0, 0, jnp.sqrt(convert(pairs.scale))))
        zeros = jnp.zeros_like(core.point.x)
        sides = jnp.concatenate([-jnp.sign(multipliers), zeros])
        return core._replace(curvature=Factored(factor, multipliers, sides, zeros))

    def state(self, saved: Saved, fixed: list[Array], initial: Initial) -> State:
        flat = self.objective.layout
        own = dataclasses.replace(flat, flat=False)
        if initial.diagonal is not None:  # x_scale, which the saved diagonal has in it already
            initial = dataclasses.replace(initial, diagonal=vectors.full_like(own.convert(initial.diagonal, flat), 1))
        return State(*saved, jax.tree.map(own_copy, fixed), initial, own, self.stored, self.objective.own_aux)


@dataclass(frozen=True)
class AugmentedPlan(ConstrainedPlan):
    @property
    def stored(self) -> Method:
        return StoresPenalized(self.descent.method)

    def _inner(self, inputs: Inputs, multipliers: Any, penalties: Any) -> tuple[Plan, Inputs]:
        """The solve for fixed multipliers. The caller's tolerances are for the outer iteration."""
        terms, limits = Terms(self._params(inputs), multipliers, penalties), inputs.limits
        inputs = inputs._replace(params=terms, limits=limits._replace(gtol=None, ftol=None, xtol=None))
        return Plan(Augmented(self.functions), self.descent, self.implicit), inputs  # type: ignore[arg-type]

    def start(self, inputs: Inputs) -> Any:
        allowed = self._params(inputs).allowed
        multipliers = penalties = vectors.full_like(allowed.lower, 0)
        if (earlier := inputs.earlier) is not None:
            saved, status = earlier.core.curvature, earlier.core.progress.status
            multipliers, penalties = augmented.inherited(saved.multipliers, saved.penalties, status)
            inputs = inputs._replace(earlier=earlier._replace(core=earlier.core._replace(curvature=saved.pairs)))
        plan, inputs = self._inner(inputs, multipliers, penalties)
        carry = augmented.start(plan.start(inputs)._replace(pause=None), multipliers, penalties, self._ctol(inputs))
        status = jnp.where(allowed.valid, carry.core.progress.status, jnp.int32(Status.INVALID_BOUNDS))
        return vary_like(carry.with_progress(status=status), inputs.variables)

    def advance(self, inputs: Inputs, carry: Any, until: Array | None = None, descend: Any = None) -> Any:
        limits = inputs.limits.in_dtype(self.objective.layout.dtype)
        setting = augmented.Setting(
            self._params(inputs), limits, self._whole_box(inputs), self._ctol(inputs), inputs.initial.units
        )

        def check(carry: augmented.Carry) -> augmented.Carry:
            plan, own = self._inner(inputs, carry.outer.multipliers, carry.outer.penalties)
            return augmented.Carry(*plan.check(own, carry.inner), carry.outer)

        def one_leg(carry: augmented.Carry) -> augmented.Carry:
            plan, own = self._inner(inputs, carry.outer.multipliers, carry.outer.penalties)
            stop = carry.outer.until if until is None else jnp.minimum(until, carry.outer.until)

            def trip(inner: Any) -> Any:
                return _with_f_recorded(plan.trip(own, inner))

            inner = lax.while_loop(lambda inner: inner.descending & is_short_of(stop, inner), trip, carry.inner)
            carry = outer_iteration.judged(self.functions, setting, check, augmented.Carry(*inner, carry.outer))
            return vary_like(_with_f_recorded(carry), inputs.variables)

        return lax.while_loop(
            lambda carry: carry.running & (until is None or is_short_of(until, carry)), one_leg, carry
        )

    def shown(self, carry: Any) -> Point:
        return carry.parts.point(carry.core.point.x)

    def ending(self, inputs: Inputs, carry: Any) -> tuple[Any, ...]:
        outer, values, point, allowed = carry.outer, carry.parts.values, self.shown(carry), self._params(inputs).allowed
        on_limits = sides_of(allowed, outer.multipliers, -blockwise(jnp.sign, outer.multipliers))
        on_bounds = self._whole_box(inputs).binding(point.x, 0 * outer.sizes)
        sizes = blockwise(lambda x, size: jnp.where(size > 0, jnp.maximum(abs(x), size), 1), point.x, outer.sizes)
        unmet = augmented.unmet(allowed, values, outer.tolerance + 8 * self.functions.eps * abs(values))
        saved = Penalized(carry.core.curvature, outer.multipliers, outer.penalties)
        optimum = Optimum(
            point, values, unmet, outer.multipliers, on_limits, on_bounds,
            resting_on(self._whole_box(inputs), point.x, on_bounds, self.functions.eps * sizes), sizes,
            is_success(carry.core.progress.status), outer.undetermined,
        )  # fmt: skip
        return carry.core._replace(point=point, best=None, curvature=saved), carry.records, optimum


def _with_f_recorded(carry: Any) -> Any:
    """The descent has recorded the augmented Lagrangian."""
    if carry.records is None:
        return carry
    fun = carry.records.fun.at[carry.core.progress.nit].set(carry.core.point.aux.value, mode="drop")
    return carry._replace(records=carry.records._replace(fun=fun))
