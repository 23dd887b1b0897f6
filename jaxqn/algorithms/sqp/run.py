"""What the steps of SQP hand each other, and what stays the same throughout a solve. All vectors are flat."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.base import Run
from jaxqn.arrays.vectors import dot, matmul
from jaxqn.curvature.constrained import Factored
from jaxqn.optimality.noise import noise_floor, vanishing
from jaxqn.problem.box import Box
from jaxqn.problem.functions import Evaluation, Functions
from jaxqn.problem.limits import Limits


class Setting(NamedTuple):
    limits: Limits
    box: Box  # of x
    allowed: Box  # of the constraints
    ctol: Array
    units: Array | None  # the caller's `x_scale`
    functions: Functions

    @property
    def eps(self) -> float:
        return self.functions.eps

    @property
    def slope_eps(self) -> float:
        return self.functions.slope_eps


class Proposal(NamedTuple):
    """The subproblem's answer. The step itself is the run's direction."""

    coordinates: Array  # u, with a step of u·Z
    corrector: Array  # row i is the u that changes constraint i by 1, and no other that holds
    resolution: Array  # how far the rounding of those constraints moves each variable
    weights: Array  # of the violations in the merit function
    predicted: Array  # the reduction of the merit along the step, to first order
    by_curvature: Array  # and what negative curvature adds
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
    active: Array  # along these rows
    signs: Array  # of that curvature along each row of the factor
    push: Array  # along those rows that may lead down though they have no slope
    undetermined: Array  # the variables that move along the rows on which f is level
    predicted: Array  # the reduction by Newton's step along the rows that were active, however long
    probes: Array  # that are left to try with it
    age: Array  # the steps since
    fruitless: Array  # the checks since the merit last fell visibly
    record: Array  # the least f at a check of a feasible point
    returns: Array  # such checks since then


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SQPRun(Run):
    values: Array
    jacobian: Array
    best_values: Array  # at the best point, which is the lowest feasible one
    noise: Array  # in the constraints, as measured
    first_spans: Array  # the first scale that each has had
    proposal: Proposal
    restoration: Restoration
    trust: Trust

    @property
    def here(self) -> Evaluation:
        return Evaluation(self.point, self.values, self.jacobian)

    @property
    def model(self) -> Factored:
        return self.curvature

    @property
    def is_due(self) -> Array:
        return self.running & self.progress.needs_check

    def with_model(self, **changes: Any) -> "SQPRun":
        return self.replace(curvature=self.model._replace(**changes))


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


def resolution(setting: Setting, run: SQPRun) -> Array:
    """The least change in each variable that means anything."""
    return setting.eps * (abs(run.point.x) + setting.eps**0.5 * run.model.sizes)


def _vanished(setting: Setting, run: SQPRun) -> Array:
    """A violation like x², which no step makes exactly 0."""
    return jnp.minimum(100 * setting.eps**2 * run.first_spans, setting.eps**1.5)


def rounding(setting: Setting, run: SQPRun) -> Array:
    """Of each constraint: that of its terms, and what steps leave in variables that have come to zero."""
    eps, slopes = setting.eps, abs(run.jacobian)
    terms = abs(run.values) + matmul(slopes, abs(run.point.x))
    left = jnp.minimum(
        matmul(slopes, 4 * eps**1.5 * run.model.sizes + run.proposal.resolution), eps**0.75 * run.first_spans
    )
    return 4 * eps * terms + left + _vanished(setting, run) + 2 * run.noise


def unmet(setting: Setting, run: SQPRun) -> Array:
    return ~(abs(setting.allowed.excess(run.values)) <= jnp.maximum(setting.ctol, rounding(setting, run)))


def charged(setting: Setting, run: SQPRun, task: Task, values: Array) -> Array:
    """The violations that the merit counts. A constraint with no multiplier may keep a large old weight."""
    free = jnp.where(run.model.multipliers == 0, 2 * rounding(setting, run), _vanished(setting, run))
    return jnp.maximum(abs(task.allowed.excess(values)) - free, 0)


def spans(setting: Setting, run: SQPRun) -> Array:
    """The scale of each constraint: how far it is from a limit, and how much x can change it."""
    distance = jnp.minimum(*(abs(end - run.values) for end in setting.allowed))
    span = distance + matmul(abs(run.jacobian), run.model.sizes)
    return jnp.where(span > 0, span, jnp.inf)


def merit_floor(setting: Setting, run: SQPRun) -> Array:
    """The noise floor of the merit function."""
    task, progress, eps = Task.at(setting, run.restoration, run.here), run.progress, setting.eps
    free = run.model.sides[len(run.values) :] == 0
    sensitivity = dot(jnp.where(free, abs(task.grad), 0), resolution(setting, run)) / eps
    stated = 0 if setting.limits.noise is None else setting.limits.noise
    of_f = 2 * progress.noise + stated + vanishing(progress, eps**1.5)
    weights = jnp.where(run.model.multipliers == 0, 0, run.proposal.weights)
    of_constraints = dot(weights + abs(task.pulls), rounding(setting, run))
    # Nearly dependent rows have huge multipliers, which must not excuse everything.
    scale = abs(task.value) + dot(abs(task.grad), run.model.sizes)
    of_constraints = jnp.minimum(of_constraints, eps**0.5 * jnp.where(scale > 0, scale, 1))
    return noise_floor(task.value, sensitivity, eps, jnp.where(run.restoration.active, 0, of_f) + of_constraints)
