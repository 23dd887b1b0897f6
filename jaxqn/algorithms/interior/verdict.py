"""What a step has shown: whether μ may fall, whether another phase should take over, and whether the solve ends.

A success needs a factor that exists with next to no shift, which shows the curvature along the constraints, and a
Newton step from it that predicts nothing that f could show.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.interior import arrival
from jaxqn.algorithms.interior.newton import System, penalties
from jaxqn.algorithms.interior.run import InteriorRun, Phase, Setting, misses, unmet, violation
from jaxqn.algorithms.interior.search import Outcome
from jaxqn.arrays.vectors import dot, max_norm, norm
from jaxqn.linalg.condensed import Derivatives
from jaxqn.optimality.noise import noise_floor, vanishing
from jaxqn.optimality.status import Status
from jaxqn.optimality.termination import Change, Evidence, has_plunged

# The gap is μ times the number of barriers: about how far f lies above its least value.
_CENTRED = 3  # times the gap: the energy of a step after which μ falls
_LONG = 0.5  # of a step. A shorter one has not come to the central path.
FALL, _POWER = 0.2, 1.5  # of the gap, as Wächter and Biegler have them
_ACTIVE_FROM = 1e-5  # of the scale of f: the gap from which the active set is tried
_LEAST_GAP = 8  # times the noise floor, and what the rounding of w at its bounds is worth
_MOST_ON_SET, _MOST_NEAR_END = 8, 100  # steps on an active set, and without headway for a μ that is so small
_NEAR = 0.3  # of the sizes. A longer step on the active set shows that it is the wrong one.
CLEARLY_NEGATIVE = 1e-2  # a δ beyond what lying beside a valley of minima accounts for
_AT_REST = 0.01  # of the sizes: the longest step beside such a valley
_CRAWL, _MOST_CRAWLS = 0.01, 8  # a step length that leads nowhere, and how many in a row
_JAM = 0.03  # of a step, that the bounds allow if μ is too small
_MOST_RESTORATIONS, _MOST_ESCAPES = 20, 4
_CLEAR_VIOLATION = 30  # times the tolerance
_REACH = 20  # times the sizes of x, within which nothing is feasible to first order if the verdict is INFEASIBLE


def floor_of(setting: Setting, run: InteriorRun, derivatives: Derivatives) -> Array:
    """The noise floor of f along the constraints."""
    x, stated, eps = abs(run.point.x), setting.limits.noise, setting.eps
    slopes = jnp.where(jnp.isfinite(run.point.grad), abs(run.point.grad), 0)
    # A solution that no x represents leaves the energy of a step of ε·x, and the rounding of the rows.
    of_rows = (4 * eps) ** 2 * dot(x, derivatives.matrix.absolute.times(x))
    of_rows += 4 * eps * norm(run.now.multipliers * derivatives.rows.absolute.push(x))
    # Nearly dependent rows have huge multipliers, which must not excuse everything.
    noise = jnp.minimum(of_rows, eps**0.5 * (abs(run.point.value) + dot(slopes, setting.split(run.scales.sizes)[0])))
    noise += vanishing(run.progress, eps**1.5) + jnp.minimum(eps**1.75 * run.scales.of_f, eps)
    noise += 0 if stated is None else stated
    return noise_floor(run.point.value, 4 * dot(slopes, x), eps, noise)


class Model(NamedTuple):
    """What the quadratic model said before the step."""

    energy: Array
    unsolved: Array  # the energy that the linear solve may have missed
    is_tiny: Array
    is_flat: Array  # no reduction is visible
    is_concave: Array
    is_sound: Array  # it is convex along the constraints, and its step was not damped

    @classmethod
    def of(cls, setting: Setting, run: InteriorRun, system: System, end: Outcome, floor: Array) -> "Model":
        old, condensed, eps = system.run, system.condensed, setting.eps
        energy, is_tiny = system.energy(end.newton), arrival.is_tiny(setting, old, end)
        # What is left may lie along soft directions, where it is worth far more than the diagonal says.
        scaled = jnp.where(condensed.scale > 0, system.residual * condensed.scale, 0)
        unsolved = end.newton.left**2 * dot(scaled, scaled) / eps**0.5
        is_flat = energy + unsolved <= jnp.maximum(floor, jnp.where(is_tiny, eps**0.5 * abs(run.point.value), 0))
        is_concave = (system.shift > CLEARLY_NEGATIVE) & system.is_indefinite
        if setting.structure.is_sparse:
            doubted = ~old.opening & is_flat & run.sampled
            is_concave |= condensed.has_negative_curvature(system.factor, system.added, doubted)
        is_sound = ~is_concave & (system.shift <= CLEARLY_NEGATIVE) & system.factor.definite
        # Beside a valley the steps die away. They do not if the shift is small only because the sizes are.
        is_sound &= ~system.is_indefinite | (max_norm(setting.split(end.newton.w / old.scales.sizes)[0]) <= _AT_REST)
        return cls(energy, unsolved, is_tiny, is_flat, is_concave, is_sound)


class OnPath(NamedTuple):
    """After a step of the barrier or of the restoration."""

    centred: Array
    is_least: Array  # μ
    is_solved: Array  # both, by a sound model
    barrier: Array  # the next μ
    advances: Array  # f has come clearly below its record for this μ
    escapes: Array
    crawls: Array
    stuck: Array
    tries_set: Array
    begins: Array  # a restoration
    restored: Array
    squares: Array  # what a restoration lessens
    violation: Array

    @classmethod
    def of(cls, setting: Setting, run: InteriorRun, model: Model, end: Outcome, floor: Array) -> "OnPath":
        now, counts, eps, spans = run.now, run.counts, setting.eps, setting.split(run.scales.sizes)[1]
        in_barrier, restores = (~run.opening & run.is_in(phase) for phase in (Phase.BARRIER, Phase.RESTORATION))
        missed, gap = abs(misses(setting, now.w, run.values)), now.barrier * setting.barriers
        squares, violated = 0.5 * dot(penalties(setting, run), missed**2), violation(setting, run, now.w, run.values)
        scale = jnp.where(restores, squares, run.scales.of_f)
        least = _LEAST_GAP * (floor + eps * jnp.sum(now.z * abs(now.w)[None]))
        least = jnp.where(restores, eps**0.5 * squares, least)
        is_least = gap <= 2 * least
        is_late = is_least | (gap <= _ACTIVE_FROM * scale)

        slack = jnp.where(restores, 0, dot(abs(now.multipliers), jnp.maximum(missed - run.tolerance, 0)))
        is_near = restores | (missed <= jnp.maximum(run.tolerance, jnp.sqrt(gap / scale) * spans)).all()
        rests = (in_barrier | restores) & (model.energy + slack <= _CENTRED * gap) & is_near & ~run.escapes
        rests &= (end.length >= _LONG) | model.is_flat | model.is_tiny
        rests &= jnp.sum(now.z * setting.gaps(now.w)) <= _CENTRED * gap  # or z would make any step look short
        escapes = rests & model.is_concave & is_late & (counts.escapes < _MOST_ESCAPES)
        centred = rests & ~escapes
        lowered = jnp.maximum(gap * jnp.minimum(FALL, (gap / scale) ** (_POWER - 1)), least) / setting.barriers
        tries_set = in_barrier & centred & is_late & ~run.is_last_barrier

        # With a μ that is far too small for the way that is left, x runs into one bound after another.
        jams = in_barrier & (end.longest < _JAM) & (FALL * model.energy > _CENTRED * gap)
        idles = (end.length < _CRAWL) | ~end.accepted | jnp.where(centred, is_least, model.is_tiny)
        crawls = jnp.where((in_barrier | restores) & idles, counts.crawls + 1, 0)
        stuck = (crawls >= _MOST_CRAWLS) | (in_barrier & is_late & (counts.in_phase >= _MOST_NEAR_END))
        is_off = (missed > _CLEAR_VIOLATION * run.tolerance).any()
        return cls(
            centred=centred,
            is_least=is_least,
            is_solved=centred & is_least & model.is_sound & (model.unsolved <= gap),
            barrier=jnp.where(centred, jnp.minimum(lowered, now.barrier), now.barrier / jnp.where(jams, FALL, 1)),
            advances=in_barrier & ((counts.in_phase == 0) | (run.point.value < run.goal - _ACTIVE_FROM * scale)),
            escapes=escapes,
            crawls=crawls,
            stuck=stuck,
            tries_set=tries_set,
            begins=in_barrier & is_off & (~end.accepted | stuck) & ~tries_set,
            restored=restores & ((violated <= run.goal) | ~is_off),
            squares=squares,
            violation=violated,
        )


class OnSet(NamedTuple):
    """After a step on the active set."""

    complementary: Array  # x is feasible and lies on it, and every multiplier has its sign
    minimum: Array
    gives_up: Array

    @classmethod
    def of(cls, setting: Setting, run: InteriorRun, model: Model, end: Outcome, sides: Array, floor: Array) -> "OnSet":
        on_set, steps = ~run.opening & run.is_in(Phase.ACTIVE_SET), run.counts.in_phase
        length = max_norm(setting.split(end.newton.w / run.scales.sizes)[0])
        settled = on_set & end.accepted & (sides == run.sides).all()
        on_rows = (abs(misses(setting, run.now.w, run.values)) <= run.tolerance).all()
        complementary = settled & on_rows & ~unmet(setting, run).any()
        # Newton's step doubles the digits of x, so one more is taken even where f cannot show its gain.
        is_polished = (length <= setting.eps ** (1 / 3)) | ((steps > 0) & (run.goal <= floor))
        minimum = complementary & model.is_flat & model.is_sound & is_polished
        diverges = settled & (steps > 1) & ~model.is_flat & (model.energy > run.goal)
        is_wrong = on_set & (model.is_concave | (length > _NEAR) | diverges | (steps >= _MOST_ON_SET))
        return cls(complementary, minimum, ~minimum & (is_wrong | (run.is_in(Phase.ACTIVE_SET) & ~end.accepted)))


def status_of(setting: Setting, run: InteriorRun, system: System, end: Outcome, path: OnPath, on_set: OnSet) -> Array:
    old, point, progress = system.run, run.point, run.progress
    in_barrier, restores = run.is_in(Phase.BARRIER), run.is_in(Phase.RESTORATION)
    # Farkas's test, which rests on no linear solve.
    slopes = jnp.where(system.condensed.scale > 0, abs(system.residual), 0)
    is_clear = _REACH * dot(slopes, setting.split(run.scales.sizes)[0]) <= 2 * path.squares
    is_clear &= (abs(setting.params.allowed.excess(run.values)) > _CLEAR_VIOLATION * run.tolerance).any()
    runs_off = (max_norm(point.x) > progress.horizon) | has_plunged(point.value)
    # At a degenerate solution no active set may be found. Then the barrier's own point has to do.
    at_least_barrier = in_barrier & path.is_solved & run.is_last_barrier & ~unmet(setting, run).any()
    evidence = Evidence(
        non_finite=run.opening & ~end.accepted & in_barrier,
        unbounded=in_barrier & (point.value < old.point.value) & runs_off,
        feasible=on_set.complementary,
        grad_norm=progress.grad_norm,
        changes=[Change(old.point.value, point.value, max_norm(run.direction), max_norm(point.x))],
        minimum=on_set.minimum | at_least_barrier,
        failures=[
            (restores & path.is_solved & is_clear & ~path.restored & ~system.is_indefinite, Status.INFEASIBLE),
            (path.stuck & ~(path.begins | path.tries_set | path.restored), Status.STALLED),
            (path.begins & (run.counts.restorations >= _MOST_RESTORATIONS), Status.STALLED),
        ],
    )
    return evidence.status(setting.limits, progress.nit, progress.nfev)
