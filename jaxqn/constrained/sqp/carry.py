"""What the steps of SQP hand each other, and what stays the same throughout a solve. All vectors are flat."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import dot, matmul
from jaxqn.constrained.functions import Evaluation, precision_of_slopes
from jaxqn.curvature.constrained import Factored
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.carry import Core
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.progress import Progress
from jaxqn.iteration.status import Status
from jaxqn.iteration.trace import Records
from jaxqn.problem.layout import Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Setting:
    limits: Limits
    box: Box  # of x
    allowed: Box  # of the constraints
    ctol: Array
    units: Array | None  # the caller's `x_scale`
    layout: Layout = field(metadata={"static": True})
    eps: float = field(metadata={"static": True})
    by_differences: bool = field(metadata={"static": True})  # the Jacobian

    @property
    def slope_eps(self) -> float:
        return precision_of_slopes(self.eps, self.by_differences)


class Proposal(NamedTuple):
    """The subproblem's answer. The step itself is the core's direction."""

    coordinates: Array  # u, with a step of u·Z
    corrector: Array  # row i is the u that changes constraint i by 1, and no other that holds
    blur: Array  # how far the rounding of those constraints moves each variable
    weights: Array  # of the violations in the merit function
    fall: Array  # of the merit along the step, to first order
    bend: Array  # and what negative curvature adds
    length: Array  # of the first trial; 0 if there is nothing to search
    inconsistent: Array  # the step leaves most of the violation


class Restoration(NamedTuple):
    """While it is active, the task is to lessen ½Σ(violation/scale)², and f plays no part."""

    active: Array
    scales: Array
    goal: Array
    shift: Array  # of limits that can be met only within the tolerance
    times: Array


class Trust(NamedTuple):
    """What the last check left."""

    measured: Array  # the factor is that of the true curvature here
    held: Array  # along these rows
    signs: Array  # of that curvature along each row of the factor
    push: Array  # along those rows that may lead down though they have no slope
    undetermined: Array  # the variables that move along the rows on which f is level
    promise: Array  # the fall by Newton's step along the rows that held, however long
    probes: Array  # that are left to try with it
    age: Array  # the steps since
    fruitless: Array  # the checks since the merit last fell visibly
    record: Array  # the least f at a check of a feasible point
    returns: Array  # such checks since then


class Carry(NamedTuple):
    core: Core
    values: Array
    jacobian: Array
    best_values: Array  # at the core's best point, which is the lowest feasible one
    noise: Array  # in the constraints, as measured
    first_spans: Array  # the first scale that each has had
    proposal: Proposal
    restoration: Restoration
    trust: Trust
    records: Records | None

    @property
    def here(self) -> Evaluation:
        return Evaluation(self.core.point, self.values, self.jacobian)

    @property
    def model(self) -> Factored:
        return self.core.curvature

    @property
    def progress(self) -> Progress:
        return self.core.progress

    @property
    def running(self) -> Array:
        return self.progress.status == int(Status.RUNNING)

    @property
    def descending(self) -> Array:
        return self.running & ~self.progress.spent

    @property
    def is_due(self) -> Array:
        return self.running & self.progress.spent

    @property
    def opening(self) -> Array:
        return self.progress.nfev == 0

    def with_progress(self, **changes: Any) -> "Carry":
        return self._replace(core=self.core._replace(progress=self.progress._replace(**changes)))

    def with_model(self, **changes: Any) -> "Carry":
        return self._replace(core=self.core._replace(curvature=self.model._replace(**changes)))


class Task(NamedTuple):
    """What is minimized at the moment: f within the limits, or else the violation."""

    value: Array
    grad: Array
    allowed: Box
    pulls: Array  # the multipliers that are part of `grad`

    @classmethod
    def at(cls, setting: Setting, restoration: Restoration, at: Evaluation) -> "Task":
        active, (lower, upper) = restoration.active, shifted(setting, restoration)
        scaled = Box(lower, upper).excess(at.values) / restoration.scales
        pulls = jnp.where(active, scaled / restoration.scales, 0)
        return cls(
            value=jnp.where(active, 0.5 * dot(scaled, scaled), at.point.value),
            grad=jnp.where(active, -matmul(pulls, at.jacobian), setting.box.tamed(at.point.x, at.point.grad)),
            allowed=Box(jnp.where(active, -jnp.inf, lower), jnp.where(active, jnp.inf, upper)),
            pulls=pulls,
        )


def shifted(setting: Setting, restoration: Restoration) -> Box:
    return Box(*(end - restoration.shift for end in setting.allowed))


def grain(setting: Setting, carry: Carry) -> Array:
    """The least change in each variable that means anything."""
    return setting.eps * (abs(carry.core.point.x) + setting.eps**0.5 * carry.model.sizes)


def _vanished(setting: Setting, carry: Carry) -> Array:
    """A violation like x², which no step makes exactly 0."""
    return jnp.minimum(100 * setting.eps**2 * carry.first_spans, setting.eps**1.5)


def rounding(setting: Setting, carry: Carry) -> Array:
    """Of each constraint: that of its terms, and what steps leave in variables that have come to zero."""
    eps, slopes = setting.eps, abs(carry.jacobian)
    terms = abs(carry.values) + matmul(slopes, abs(carry.core.point.x))
    left = jnp.minimum(
        matmul(slopes, 4 * eps**1.5 * carry.model.sizes + carry.proposal.blur), eps**0.75 * carry.first_spans
    )
    return 4 * eps * terms + left + _vanished(setting, carry) + 2 * carry.noise


def unmet(setting: Setting, carry: Carry) -> Array:
    return ~(abs(setting.allowed.excess(carry.values)) <= jnp.maximum(setting.ctol, rounding(setting, carry)))


def charged(setting: Setting, carry: Carry, task: Task, values: Array) -> Array:
    """The violations that the merit counts. A constraint with no multiplier may keep a large old weight."""
    free = jnp.where(carry.model.multipliers == 0, 2 * rounding(setting, carry), _vanished(setting, carry))
    return jnp.maximum(abs(task.allowed.excess(values)) - free, 0)


def spans(setting: Setting, carry: Carry) -> Array:
    """The scale of each constraint: how far it is from a limit, and how much x can change it."""
    distance = jnp.minimum(*(abs(end - carry.values) for end in setting.allowed))
    span = distance + matmul(abs(carry.jacobian), carry.model.sizes)
    return jnp.where(span > 0, span, jnp.inf)


def level(setting: Setting, carry: Carry) -> Array:
    """The least change in the merit that means anything."""
    task, progress, eps = Task.at(setting, carry.restoration, carry.here), carry.progress, setting.eps
    free = carry.model.sides[len(carry.values) :] == 0
    own = 4 * eps * abs(task.value) + dot(jnp.where(free, abs(task.grad), 0), grain(setting, carry))
    stated = 0 if setting.limits.noise is None else setting.limits.noise
    # An f that goes to zero would fall for ever. The cap keeps a far start from excusing anything.
    of_f = 2 * progress.noise + stated + eps**1.5 * jnp.minimum(progress.decrease, 1)
    weights = jnp.where(carry.model.multipliers == 0, 0, carry.proposal.weights)
    of_constraints = dot(weights + abs(task.pulls), rounding(setting, carry))
    # Nearly dependent rows have huge multipliers, which must not excuse everything.
    scale = abs(task.value) + dot(abs(task.grad), carry.model.sizes)
    of_constraints = jnp.minimum(of_constraints, eps**0.5 * jnp.where(scale > 0, scale, 1))
    return own + jnp.where(carry.restoration.active, 0, of_f) + of_constraints
