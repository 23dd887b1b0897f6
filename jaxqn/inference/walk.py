"""Walks out from a minimum along its profiles, to one goal after another.

The minimum itself is the first stop, where f is free. So one compiled solver serves them all, and the true Hessian that
its check measures is the model for the others.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.base import Algorithm, Run, Solution
from jaxqn.algorithms.descent import Context, D, DescentRun
from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.answer import answer_of
from jaxqn.arrays.loops import repeat
from jaxqn.arrays.tangents import Moving, only_if
from jaxqn.arrays.vectors import PyTree, Vector, all_finite, dot, full_like, largest, select, total, where
from jaxqn.curvature.method import Model
from jaxqn.drivers import loop
from jaxqn.inference.tether import Tether, Tethered
from jaxqn.linalg.equilibration import own_scale
from jaxqn.optimality.check import Finding
from jaxqn.optimality.status import is_lost, is_success
from jaxqn.problem.inputs import Inputs
from jaxqn.results.saved import Saved
from jaxqn.sensitivity.implicit import Implicit

SAME_MINIMUM = 1e-3  # in units of the log-likelihood. So much moves the end of an interval by a thousandth of it.
_ROUNDING = 4  # in ε of f


@dataclass(frozen=True)
class Remembering(QuasiNewton):
    """It takes in what the check has measured even if the solve ends there, since another begins nearby."""

    def _restarted(self, context: Context, run: D, finding: Finding, goes_on: Array, was_paused: Array | bool) -> D:
        run = run.with_progress(steps=jnp.maximum(run.progress.steps, 1))  # or the next would start afresh
        return super()._restarted(context, run, finding, goes_on | finding.finished, was_paused)


class Reached(NamedTuple):
    """Where a solve has ended."""

    x: Vector
    value: Array  # f, without the tether
    q: Array
    slope: Array  # of the profile, away from the minimum
    feasible: Array  # then the profile is no higher there, whether the solve has succeeded or not
    checked: Array  # the solve was not broken off
    solved: Array


class Origin(NamedTuple):
    """The minimum, as one quantity sees it."""

    x: Vector
    value: Array
    unit: Array  # the change in f that is 1 in the log-likelihood
    noise: Array  # in that unit
    q: Array
    slopes: Vector  # of q, in the free variables
    path: Vector  # the change in x for a change of 1 in q, by the quadratic; zeros if that does not move q
    error: Array  # the standard error of q
    leeway: Array  # the change in q that raises f by a unit through the slopes against the bounds
    size: Array  # any change in q that is not absurd
    has_slope: Array

    def distance(self, height: Array | float) -> Array:
        """A guess at how far the profile goes until it has risen as a parabola does in so many standard errors."""
        guess = jnp.maximum(height * self.error, 0.5 * height**2 * self.leeway)
        return jnp.where((guess > 0) & (guess < jnp.inf), guess, self.size)

    def rise(self, value: Array) -> Array:
        return (value - self.value) / self.unit


class Trial(NamedTuple):
    tether: Tether
    x: Vector
    follows: Array  # it starts where the last solve ended, and with its model


class Search(Protocol):
    """For one goal."""

    @property
    def trial(self) -> Trial: ...
    @property
    def goes_on(self) -> Array: ...
    @property
    def is_true(self) -> Array:
        """Whether the last solve is the answer."""

    @property
    def is_root(self) -> Array:
        """Whether the tether must follow the params, to keep the miss at zero."""

    def accuracy(self, origin: Origin, value: Array) -> Array:
        """The error in f at which a solve may be broken off unchecked, if it has come to this value; 0 for none."""

    def judged(self, origin: Origin, reached: Reached) -> "Search": ...


class Goal(Protocol):
    """A pytree. A walk takes many, along the first axis."""

    @property
    def which(self) -> Array: ...
    def begin(self, origin: Origin, last: Reached, eps: float) -> Search: ...
    def miss(self, least: Array, unit: Array, value: Array, q: Array) -> Array: ...
    def report(self, origin: Origin, search: Any, stop: "Stop") -> PyTree: ...


class Stop(NamedTuple):
    """With derivatives."""

    variables: list[Array]
    rise: Array  # of f
    q: Array


class Walked(NamedTuple):
    reports: PyTree
    stated: Array  # f at the x that was given
    least: Array  # and at the minimum beside it
    tolerance: Array  # for a difference in f that means nothing
    solved: Array
    lowest: list[Array]
    nfev: Array
    nhev: Array


class _Carry(NamedTuple):
    least: Array  # the only one with a derivative
    minimum: Reached
    model: Saved  # at the minimum
    last: Reached
    solution: Solution  # of the last solve
    lowest: Reached
    nfev: Array
    nhev: Array


def unit_of(least: Array, freedom: Array | None) -> Array:
    return jnp.ones_like(least) if freedom is None else 2 * least / freedom


@dataclass(frozen=True)
class Walk:
    """All that is static about it."""

    algorithm: Algorithm[Any]
    implicit: Implicit

    @property
    def objective(self) -> Tethered:
        assert isinstance(self.algorithm.objective, Tethered)
        return self.algorithm.objective

    def __call__(self, inputs: Inputs, freedom: Array | None, wanted: Array, goals: Any) -> Walked:
        """`freedom` is that of a fit whose scatter is unknown. Unless it is `wanted`, nothing is solved."""
        algorithm, layout, fixed = self.algorithm, self.objective.layout, lax.stop_gradient(inputs)
        x, no, count = layout.pack(fixed.variables), jnp.array(False), jnp.int32(0)
        stated = self.objective(x, fixed.params).aux[0]
        blank = algorithm.finalize(fixed, algorithm.init(fixed))
        given = Reached(x, stated, 0 * stated, 0 * stated, no, no, no)

        def visit(carry: _Carry, both: tuple[Array, Goal]) -> tuple[_Carry, PyTree]:
            is_first, goal = both
            still, aim = lax.stop_gradient((carry, goal))
            origin = self._origin(fixed, still, freedom, aim.which)
            due = wanted & (is_first | still.minimum.solved)
            search = aim.begin(origin, still.last, self.objective.eps)
            search, tether, new = self._search(fixed, still, origin, search, is_first, due)
            is_true = jnp.where(is_first, new.last.solved, search.is_true)
            moving = _Moving(_tethered(inputs, tether), carry.least, goal)
            held = _Held(new.solution, freedom, search.is_root & ~is_first)
            variables, value, q = self._attached(held, only_if(is_true, moving))
            minimum, model = select(is_first, (new.last, new.solution.saved), (still.minimum, still.model))
            new = new._replace(least=jnp.where(is_first, value, carry.least), minimum=minimum, model=model)
            return new, goal.report(origin, search, Stop(variables, value - carry.least, q))

        goals = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), goals)
        start = _Carry(stated, given, blank.saved, given, blank, given, count + 1, count)
        end, reports = lax.scan(visit, start, (jnp.arange(len(goals.which)) == 0, goals))
        least, lowest = lax.stop_gradient((end.least, end.lowest))
        tolerance = SAME_MINIMUM * unit_of(least, freedom) + _ROUNDING * self._noise(fixed, least)
        reports, variables = jax.tree.map(lambda leaf: leaf[1:], reports), layout.unpack(lowest.x)
        return Walked(reports, stated, least, tolerance, end.minimum.solved, variables, end.nfev, end.nhev)

    def _noise(self, inputs: Inputs, value: Array) -> Array:
        stated = inputs.limits.in_dtype(value.dtype).noise
        return _ROUNDING * self.objective.eps * abs(value) + (0 if stated is None else stated)

    def _origin(self, inputs: Inputs, carry: _Carry, freedom: Array | None, which: Array) -> Origin:
        objective, point, value = self.objective, carry.model.core.point, carry.minimum.value
        params, x = inputs.params._replace(tether=inputs.params.tether._replace(which=which)), carry.minimum.x
        q, slopes, unit = objective.quantity(x, params), objective.slopes(x, params), unit_of(value, freedom)
        slopes, free = where(all_finite(slopes), slopes, 0), inputs.region(objective.layout).free(point)
        free = True if free is None else free
        model = Model(self.algorithm.stored, inputs.initial)
        response = where(free, model.apply(carry.model.core.curvature, where(free, slopes, 0)), 0)
        variance = dot(slopes, response)
        # With constraints the model is no guide, since it is that of their Lagrangian.
        path = where((variance > 0) & all_finite(response) & (self.algorithm.functions is None), response / variance, 0)
        against = where(free, 0, abs(slopes) / abs(where(free, 1, point.grad)))
        size = total(abs(slopes) * jax.tree.map(own_scale, x))
        return Origin(
            x=x,
            value=value,
            unit=unit,
            noise=self._noise(inputs, value) / unit,
            q=q,
            slopes=where(free, slopes, 0),
            path=path,
            error=jnp.sqrt(unit * jnp.fmax(variance, 0)),
            leeway=unit * largest(against + full_like(x, 0)),
            size=jnp.where(size > 0, size, own_scale(q)),
            has_slope=size > 0,
        )

    def _search(
        self, inputs: Inputs, carry: _Carry, origin: Origin, search: Search, is_first: Array, due: Array
    ) -> tuple[Search, Tether, _Carry]:
        """Also returns the last tether."""
        free = Trial(inputs.params.tether, carry.minimum.x, jnp.array(False))

        def one_solve(state: tuple[Array, Search, Tether, _Carry]) -> tuple[Array, Search, Tether, _Carry]:
            _, search, _, carry = state
            tether, x, follows = select(is_first, free, search.trial)
            last = carry.solution.saved
            curvature = tether.stiffened(self.algorithm.stored, carry.model.core.curvature, origin.slopes)
            fresh = carry.model._replace(core=carry.model.core._replace(curvature=curvature))
            model = select(follows & ~is_lost(last.core.progress.status), last, fresh)
            own = _tethered(inputs, tether)._replace(variables=self.objective.layout.unpack(x), earlier=model)
            solution = self._solve(own, lambda value: jnp.where(is_first, 0, search.accuracy(origin, value)))
            reached, progress = _reached(solution, tether), solution.saved.core.progress
            lowest = select(reached.feasible & (reached.value < carry.lowest.value), reached, carry.lowest)
            carry = carry._replace(nfev=carry.nfev + progress.nfev, nhev=carry.nhev + solution.nhev)
            search = search.judged(origin, reached)
            carry = carry._replace(last=reached, solution=solution, lowest=lowest)
            return search.goes_on & ~is_first, search, tether, carry

        start = due & (is_first | search.goes_on), search, free.tether, carry
        return repeat(lambda state: state[0], one_solve, start)[1:]

    def _solve(self, inputs: Inputs, accuracy: Any) -> Solution:
        """As an inexact Newton method does, it leaves a point that is far from the goal early."""
        algorithm = self.algorithm

        def wanted(run: Run) -> Array:
            if not isinstance(run, DescentRun) or algorithm.functions is not None:
                return run.running
            return run.opening | ~(-0.5 * run.search.line.slope < accuracy(run.point.aux[0]))

        def steps(run: Run) -> Run:
            return repeat(lambda run: run.stepping & wanted(run), functools.partial(loop.step, algorithm, inputs), run)

        verify = functools.partial(loop.verify, algorithm, inputs)
        return algorithm.finalize(inputs, loop.alternate(algorithm.init(inputs), steps, verify, wanted))

    def _attached(self, held: "_Held", moving: "_Moving") -> tuple[list[Array], Array, Array]:
        return self.at(held, moving, _target(self, held, moving))

    def at(self, held: "_Held", moving: "_Moving", target: Array) -> tuple[list[Array], Array, Array]:
        """x, f and q of the solution, as functions of the params and of the tether's target."""
        inputs = _tethered(moving.inputs, moving.inputs.params.tether._replace(target=target))
        answer = answer_of(self.algorithm, self.implicit, inputs, held.solution._replace(undetermined=None))
        return answer.variables, answer.aux[0], answer.aux[1]


class _Held(NamedTuple):
    solution: Solution
    freedom: Array | None
    is_root: Array


class _Moving(NamedTuple):
    inputs: Inputs
    least: Array
    goal: Any


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _target(walk: Walk, held: _Held, moving: _Moving) -> Array:
    """That of the tether. By the implicit function theorem, it moves so that the goal is still met."""
    return moving.inputs.params.tether.target


@functools.partial(_target.defjvp, symbolic_zeros=True)
def _target_jvp(walk: Walk, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (held, moving), target = primals, _target(walk, *primals)

    def miss(moving: _Moving, target: Array) -> Array:
        return moving.goal.miss(moving.least, unit_of(moving.least, held.freedom), *walk.at(held, moving, target)[1:])

    slope = jax.jvp(functools.partial(miss, moving), (target,), (jnp.ones_like(target),))[1]
    change = Moving.of(moving, tangents[1]).jvp(lambda moving: miss(moving, target))
    return target, jnp.where(held.is_root, -change, 0) / jnp.where(held.is_root & (abs(slope) > 0), slope, 1)


def _tethered(inputs: Inputs, tether: Tether) -> Inputs:
    return inputs._replace(params=inputs.params._replace(tether=tether))


def _reached(solution: Solution, tether: Tether) -> Reached:
    (value, q), status = solution.point.aux, solution.saved.core.progress.status
    feasible = jnp.isfinite(value) & jnp.isfinite(q)
    if solution.optimum is not None:
        feasible &= ~largest(solution.optimum.unmet)
    return Reached(solution.point.x, value, q, tether.slope(q), feasible, status >= 0, is_success(status) & feasible)
