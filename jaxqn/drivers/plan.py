"""A solve as pure functions of arrays, ready to compile."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import on_mesh, only_when, vary_like
from jaxqn.arrays.stages import directly
from jaxqn.arrays.vectors import PyTree, Vector, blockwise, full_like, select, where
from jaxqn.check import verdict
from jaxqn.check.site import Oracle
from jaxqn.constrained.optimum import Optimum
from jaxqn.curvature.gauss_newton import GaussNewton
from jaxqn.curvature.limited import memory
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.curvature.method import Method
from jaxqn.derivatives.errors import Estimate, Root, from_hessian, from_jacobian
from jaxqn.derivatives.frame import Frame
from jaxqn.derivatives.implicit import AtMinimum, Found, Implicit
from jaxqn.iteration import loop, rescaling
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.carry import Carry, Context, Core
from jaxqn.iteration.descent import Descent
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.orthants import Orthants
from jaxqn.iteration.status import is_lost, is_success
from jaxqn.iteration.trace import Records
from jaxqn.problem.bounds import Bounds
from jaxqn.problem.objective import Objective, Point, needs_second_derivative
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.program import Program
from jaxqn.problem.residuals import Residuals
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.work import work
from jaxqn.results import saved
from jaxqn.results.saved import Saved
from jaxqn.results.state import State


class Constrained(NamedTuple):
    params: list[Array]
    limits: Bounds  # with an entry for each array that the constraints return
    ctol: Any


class Inputs(NamedTuple):
    """All the arrays of a solve."""

    variables: list[Array]
    params: PyTree
    limits: Limits
    bounds: Bounds | None
    initial: Initial
    earlier: Saved | None
    l1: list[Array] | None
    constraints: Constrained | None = None


class Met(NamedTuple):
    """How a solution meets its constraints."""

    multipliers: list[Array]
    violation: Array
    unmet: list[Array]  # each violation that is beyond the tolerance, else 0
    optimum: Optimum


class Answer(NamedTuple):
    """The arrays of a result."""

    variables: list[Array]
    value: Array
    grad: list[Array]
    aux: list[Array]
    success: Array
    nhev: Array
    saved: Saved
    records: Records | None
    undetermined: list[Array]  # for each variable, whether a success found f level along it
    met: Met | None = None


def is_short_of(until: Array, carry: Any) -> Array:
    return (carry.core.progress.nit < until) | carry.opening


@dataclass(frozen=True)
class Plan:
    """Everything about a solve that is known before it runs."""

    objective: Objective
    descent: Descent
    implicit: Implicit
    saves: Method | None = field(default=None, kw_only=True)  # if that is fewer pairs than the descent holds

    def compiled(self, function: Callable[..., Any], *statics: Hashable) -> Any:
        """Returns `function(self, *statics, ...)` under jit, the same one each time."""
        return self.objective.program.jit(function, self, *statics)

    @property
    def stored(self) -> Method:
        """Says what the state holds."""
        return self.saves or self.descent.method

    def with_more_pairs(self, members: Any = 1) -> "Plan":
        """As many as the cost of the objective makes worthwhile, for a batch of so many."""
        method, program, size = self.stored, self.objective.program, self.objective.layout.size
        if not (isinstance(method, LBFGS) and isinstance(program, Program) and isinstance(size * members, int)):
            wider = method
        else:
            wider = replace(method, memory=memory.affordable(method, size, work(program.jaxpr), members))
        return replace(self, descent=replace(self.descent, method=wider), saves=None if wider == method else method)

    def _held_by(self, method: Method, core: Core) -> Core:
        if self.saves is None:
            return core
        assert isinstance(method, LBFGS)
        return core._replace(curvature=memory.resized(core.curvature, method.memory))

    def kept(self, core: Core) -> Core:
        """Without the pairs that are not saved."""
        return self._held_by(self.stored, core)

    def _box(self, inputs: Inputs) -> Box | None:
        return None if inputs.bounds is None else Box.of(inputs.bounds, self.objective.layout, inputs.variables)

    def _region(self, inputs: Inputs) -> Box | Orthants | None:
        if inputs.l1 is None:
            return self._box(inputs)
        layout = self.objective.layout
        # Rounded as the objective rounds them.
        weights = [jnp.asarray(w).astype(leaf.work_dtype) for w, leaf in zip(inputs.l1, layout.leaves, strict=True)]
        return Orthants(layout.fill(weights, inputs.variables), self._box(inputs))

    def _sides(self, inputs: Inputs, point: Point, status: Array) -> Vector | None:
        """At a minimum all that lies on a bound or at zero is held, though rounding may make its gradient pull away."""
        region = self._region(lax.stop_gradient(inputs))
        if region is None:
            return None
        pressed, resting = (region.binding(point.x, grad) for grad in (point.grad, full_like(point.x, 0)))
        return where(blockwise(lambda side: (side == 0) & is_success(status), pressed), resting, pressed)

    def context(self, inputs: Inputs) -> Context:
        limits = inputs.limits.in_dtype(self.objective.layout.dtype)
        if self.objective.layout.has_half_precision:  # `_reported` needs one more evaluation
            limits = limits._replace(maxfev=limits.maxfev - 1)
        return Context(limits, self._region(inputs), inputs.initial)

    def start(self, inputs: Inputs) -> Carry:
        blank = self.objective.blank(self.objective.layout.pack(inputs.variables))
        earlier = inputs.earlier and self._held_by(self.descent.method, inputs.earlier.read(self.stored))
        return vary_like(on_mesh(self.descent.start(self.context(inputs), blank, earlier), inputs), inputs.variables)

    def trip(self, inputs: Inputs, carry: Carry, call: Callable[..., Any] = directly) -> Carry:
        context = self.context(inputs)
        x = self.descent.trial(context, carry)
        if isinstance(self.objective, Residuals) and isinstance(self.descent.method, GaussNewton):
            found: tuple[Any, ...] = self.objective.with_jacobian(x, inputs.params, carry.core.point)
        else:
            found = (self.objective(x, inputs.params),)
        return vary_like(call(self.descent.take_in, context, carry, *found), inputs.variables)

    def descend(self, inputs: Inputs, carry: Carry, until: Array | None = None) -> Carry:
        def goes_on(carry: Carry) -> Array:
            return carry.descending if until is None else carry.descending & is_short_of(until, carry)

        return lax.while_loop(goes_on, functools.partial(self.trip, inputs), carry)

    def _stage(self, stage: Callable[..., Carry], inputs: Inputs, carry: Carry) -> Carry:
        objective, context = self.objective, self.context(inputs)
        product = objective.product(carry.core.point.x, inputs.params)
        oracle = Oracle(lambda x: objective(x, inputs.params), product, product is not None and objective.has_own_rules)
        return vary_like(stage(self.descent, objective.layout, oracle, context, carry), inputs.variables)

    def glances(self, inputs: Inputs) -> bool:
        """Whether a glance comes before the whole check."""
        if not inputs.limits.is_default:
            return False
        x = jax.eval_shape(self.objective.layout.pack, inputs.variables)
        return verdict.is_dense(x) and self.objective.product(x, inputs.params) is not None

    def glance(self, inputs: Inputs, carry: Carry) -> Carry:
        return self._stage(loop.glanced, inputs, carry)

    def rescale(self, inputs: Inputs, carry: Carry) -> Carry:
        return self._stage(rescaling.rescaled, inputs, carry)

    def check(self, inputs: Inputs, carry: Carry) -> Carry:
        if not inputs.limits.is_default:
            return loop.judged_by_tolerance(self.descent, carry)
        return self._stage(loop.checked, inputs, carry)

    def judge(self, inputs: Inputs, carry: Carry) -> Carry:
        """Sends a descent that has halted on, or ends it. Any other carry stays as it is."""
        if self.glances(inputs):
            for stage in (self.glance, self.check):
                carry = only_when(loop.is_due(carry), functools.partial(stage, inputs), carry)
            return carry
        if carry.pause is not None:
            carry = only_when(carry.paused, functools.partial(self.rescale, inputs), carry)
        return self.check(inputs, carry)

    def advance(
        self, inputs: Inputs, carry: Carry, until: Array | None = None, descend: Callable[..., Carry] | None = None
    ) -> Carry:
        """Runs to the end, or until that many iterations are done. `descend` stands in for the method of that name."""
        descend = descend or functools.partial(self.descend, until=until)
        wanted = None if until is None else functools.partial(is_short_of, until)
        stages = functools.partial(descend, inputs), functools.partial(self.judge, inputs)
        return loop.run(inputs.limits, carry, *stages, wanted)

    def shown(self, carry: Any) -> Point:
        """The iterate, for a callback."""
        return carry.core.point

    def ending(self, inputs: Inputs, carry: Any) -> tuple[Any, ...]:
        """What `conclude` takes beside the inputs, the core first."""
        return carry.core, carry.records

    def _reported(self, inputs: Inputs, core: Core) -> tuple[Point, Array]:
        """The point to hand back, and the evaluations that it took."""
        point, layout = core.point, self.objective.layout
        if core.best is not None:
            point = select(is_success(core.progress.status), point, core.best)
        if not layout.has_half_precision:
            return point, core.progress.nfev
        # x goes back in its own dtype, and f, g and aux must belong to it.
        rounded = self.objective(layout.pack(layout.unpack(point.x)), lax.stop_gradient(inputs.params))
        return rounded, jnp.minimum(core.progress.nfev + 1, inputs.limits.in_dtype(layout.dtype).maxfev)

    def conclude(self, inputs: Inputs, core: Core, records: Records | None) -> Answer:
        point, nfev = self._reported(inputs, core)
        sides = self._sides(inputs, point, core.progress.status)
        found = Found(point, (core.curvature, lax.stop_gradient(inputs.initial)), ~is_lost(core.progress.status), sides)
        point = AtMinimum(self.objective, self.implicit, self.stored).attach(found, inputs.params, self._box(inputs))
        unpack = self.objective.layout.unpack
        if isinstance(region := self._region(inputs), Orthants):
            point = point._replace(grad=region.subgradient(point.x, point.grad))
        grad = [jnp.conj(leaf) for leaf in unpack(point.grad)]
        core = core._replace(progress=core.progress._replace(nfev=nfev))
        success, nhev = is_success(core.progress.status), core.progress.nhev
        marked = blockwise(lambda mark: (mark != 0) & inputs.limits.is_default, core.direction)
        named = self._named(marked, core.progress.status)
        return Answer(unpack(point.x), point.value, grad, point.aux, success, nhev, self.save(core), records, named)

    def _named(self, marked: Vector, status: Array) -> list[Array]:
        layout = self.objective.layout
        marks = blockwise(lambda mark: (mark & is_success(status)).astype(layout.dtype), marked)
        return [leaf != 0 for leaf in layout.unpack(marks, work=True)]

    def answer(self, inputs: Inputs, carry: Any) -> Answer:
        core, *others = self.ending(lax.stop_gradient(inputs), carry)
        return self.conclude(inputs, self.kept(core), *others)

    def errors(self, kind: bool | str, inputs: Inputs, answer: Answer) -> Root:
        with needs_second_derivative("covariance"):
            root = self._root(kind, inputs, answer)
        # NaN is made only when errors are read, so that an invalid member does not trip `jax.debug_nans`.
        return Root(jnp.where(root.flaw == 0, root.factor, 0), jnp.where(root.flaw == 0, root.logdet, 0), root.flaw)

    def _estimate(self, inputs: Inputs, answer: Answer, params: PyTree) -> Estimate:
        layout, box = self.objective.layout, self._box(inputs)
        box = box and Box(*(layout.flattened().convert(end, layout) for end in box))
        return Estimate(layout.pack(answer.variables), params, box, answer.success)

    def _root(self, kind: bool | str, inputs: Inputs, answer: Answer) -> Root:
        objective, layout, core = self.objective, self.objective.layout, answer.saved.core
        sides = lax.stop_gradient(self._sides(inputs, core.point, core.progress.status))
        frame = Frame(jnp.ones(layout.size, bool) if sides is None else layout.flattened().convert(sides, layout) == 0)
        estimate = self._estimate(inputs, answer, inputs.params)
        if isinstance(objective, Residuals):
            return from_jacobian(objective, estimate, frame, kind == "absolute")
        return from_hessian(objective, estimate, frame)

    def save(self, core: Core) -> Saved:
        return Saved(*saved.stamp(self.stored), saved.write(core))

    def state(self, saved: Saved, fixed: list[Array], initial: Initial) -> State:
        fixed, initial = jax.tree.map(own_copy, (fixed, initial))
        return State(*saved, fixed, initial, self.objective.layout, self.stored, self.objective.own_aux)


def own_copy(leaf: Any) -> Any:
    """A state may be donated, which must not delete the caller's arrays."""
    return jax.device_put(leaf, may_alias=False) if isinstance(leaf, Array) and not is_traced(leaf) else leaf
