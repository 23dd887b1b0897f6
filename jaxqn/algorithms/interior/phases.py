"""After a step: when μ falls, when another phase takes over, and when the solve ends.

A success needs a factor that exists with next to no shift, which shows the curvature along the constraints, and a
Newton step from it that predicts nothing that f could show.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.interior.newton import System, penalties
from jaxqn.algorithms.interior.run import InteriorRun, Iterate, Phase, Setting, misses, unmet, violation
from jaxqn.algorithms.interior.search import Outcome, longest_step, merit
from jaxqn.arrays.vectors import dot, max_norm, norm, select
from jaxqn.linalg.condensed import Derivatives
from jaxqn.optimality.noise import noise_floor, vanishing
from jaxqn.optimality.status import Status
from jaxqn.optimality.termination import Change, Evidence, has_plunged

_CENTRED = 3  # times μ for each barrier: the energy of a step after which μ falls
_LONG = 0.5  # of a step. A shorter one has not come to the central path.
_FALL, _POWER = 0.2, 1.5
_ACTIVE_FROM = 1e-5  # of the scale of f: the gap from which the active set is tried
_LEAST_GAP = 8  # times the noise floor, and what the rounding of w at its bounds is worth
_MOST_ON_SET, _MOST_NEAR_END = 8, 100  # steps on an active set, and for one μ that is so small
_NEAR = 0.3  # of the sizes. A longer step on the active set shows that it is the wrong one.
_SOLVED = 0.1  # of its right-hand side, that a linear solve may leave
_CLEARLY_NEGATIVE = 1e-2  # a δ beyond what lying beside a valley of minima accounts for
_CRAWL, _MOST_CRAWLS = 0.01, 8
_RESTORED, _MOST_RESTORATIONS, _MOST_ESCAPES = 0.1, 20, 4
_CLEAR_VIOLATION = 30  # times the tolerance
_SPREAD = 1e10  # of z about μ over its distance
_SHORT, _DAMPING, _FADING = 0.1, 1e-4, 0.1
_OUTGROWN = 10  # times its size


def floor_of(setting: Setting, run: InteriorRun, derivatives: Derivatives) -> Array:
    """The noise floor of f along the constraints."""
    x, stated = run.point.x, setting.limits.noise
    slopes = jnp.where(jnp.isfinite(run.point.grad), abs(run.point.grad), 0)
    noise = vanishing(run.progress, setting.eps**1.5) + setting.eps**1.75 * run.scales.of_f
    # A solution that no x represents leaves the energy of a step of ε·x.
    of_rows = (4 * setting.eps) ** 2 * dot(abs(x), abs(derivatives.matrix).times(abs(x)))
    of_rows += 4 * setting.eps * norm(run.now.multipliers * abs(derivatives.rows).push(abs(x)))
    # Nearly dependent rows have huge multipliers, which must not excuse everything.
    scale = abs(run.point.value) + dot(slopes, setting.split(run.scales.sizes)[0])
    noise += jnp.minimum(of_rows, setting.eps**0.5 * scale)
    return noise_floor(run.point.value, 4 * dot(slopes, abs(x)), setting.eps, noise + (0 if stated is None else stated))


class _Seen(NamedTuple):
    """What a step has shown."""

    energy: Array
    is_tiny: Array  # so that what it leaves is rounding
    is_solved: Array  # its linear system
    is_convex: Array
    is_undamped: Array
    floor: Array


def _arrived(setting: Setting, old: InteriorRun, system: System, end: Outcome, is_tiny: Array) -> InteriorRun:
    now, trial, eps, moved = old.now, end.trial, setting.eps, end.accepted & ~old.opening
    gaps, changes = setting.gaps(now.w), jnp.stack([end.taken.w, -end.taken.w])
    change = jnp.where(setting.barred, (now.barrier - now.z * (gaps + changes)) / gaps, 0)
    central = jnp.where(setting.barred, now.barrier / setting.gaps(trial.w), 0)
    z = jnp.clip(now.z + longest_step(setting, old, now.z, change) * change, central / _SPREAD, central * _SPREAD)
    # Rows that contradict each other have no multipliers.
    multipliers = jnp.where(end.taken.left <= 1 - _SOLVED, trial.multipliers, now.multipliers)
    new = select(moved, Iterate(trial.w, multipliers, z, now.barrier, now.sides), now)
    point, values = select(end.accepted | old.opening, (trial.point, trial.values), (old.point, old.values))

    slopes, (sizes, spans) = abs(system.condensed.derivatives.rows), setting.split(old.scales.sizes)
    terms = abs(values) + slopes.push(abs(point.x) + eps**0.5 * sizes)
    tolerance = jnp.where(is_tiny, 16 * eps**0.9 * (terms + eps**0.25 * spans), 8 * eps * terms)
    entry = jnp.stack(
        [violation(setting, old, now.w, old.values), merit(setting, old, now.w, old.point.value, old.values)]
    )
    entries = jnp.concatenate([entry[None], old.filter.entries[:-1]])
    run = old.replace(
        point=point, values=values, now=new, direction=point.x - old.point.x, curvature=system.condensed.scale**2,
        tolerance=jnp.where(old.opening, old.tolerance, jnp.maximum(tolerance, setting.ctol)),
        filter=old.filter._replace(entries=jnp.where(moved & ~end.descends, entries, old.filter.entries)),
        sampled=jnp.where(old.opening, old.sampled, ~system.condensed.derivatives.is_true),
    )  # fmt: skip
    progress, box = old.progress, setting.box._make(setting.split(end)[0] for end in setting.box)
    return run.with_progress(
        nit=progress.nit + jnp.int32(~old.opening),
        steps=progress.steps + jnp.int32(~old.opening),
        nfev=progress.nfev + end.trials,
        nhev=progress.nhev + setting.structure.measuring.products,
        decrease=progress.decrease + jnp.where(moved, abs(point.value - old.point.value), 0),
        grad_norm=jnp.where(end.accepted, max_norm(box.projected(point.x, trial.grad)), progress.grad_norm),
    )


def _pivoted(setting: Setting, run: InteriorRun, system: System, end: Outcome) -> Array:
    """The next active set. What the step has taken past a limit enters, and what pulls away from one leaves."""
    derivatives, sizes, multipliers = system.condensed.derivatives, run.scales.sizes, run.now.multipliers
    pressures = jnp.concatenate([end.trial.grad, multipliers])
    terms = jnp.concatenate([abs(run.point.grad) + abs(derivatives.rows).pull(abs(multipliers)), 0 * multipliers])
    least = 100 * setting.eps * terms + setting.eps**0.75 * run.scales.of_f / setting.variables / sizes
    leaves = setting.moves & (run.sides * pressures > least)
    wanted = jnp.concatenate([setting.split(system.run.now.w + end.taken.w)[0], run.values])
    excess, allowed = setting.box.excess(wanted), jnp.concatenate([0 * run.point.x, run.tolerance])
    return jnp.where(
        run.sides != 0, jnp.where(leaves, 0, run.sides), jnp.where(abs(excess) > allowed, -jnp.sign(excess), 0)
    )


def _identified(setting: Setting, run: InteriorRun) -> Array:
    """As μ falls, z over the distance rises at an active bound and falls at any other (Tapia 1980). No units enter."""
    now, before = (one.z / setting.gaps(one.w) for one in (run.now, run.left))
    side = jnp.where(now[1] > now[0], 1, -jnp.ones_like(run.sides))
    sides = jnp.where((now.max(0) > before.max(0)) | ~setting.moves, side, 0)
    return jnp.where(run.now.barrier < run.left.barrier, sides, run.sides)


def advanced(setting: Setting, old: InteriorRun, system: System, end: Outcome, floor: Array) -> InteriorRun:
    eps, stepped, sizes = setting.eps, ~old.opening, setting.split(old.scales.sizes)[0]
    in_barrier, restores, on_set = (stepped & old.is_in(phase) for phase in Phase)
    step, energy = setting.split(end.newton.w)[0], system.energy(end.newton)
    is_tiny = stepped & (abs(step) <= eps**0.5 * (abs(old.point.x) + eps**0.25 * sizes)).all()
    run = _arrived(setting, old, system, end, is_tiny)
    now, counts, of_f, feasible = run.now, run.counts, run.scales.of_f, ~unmet(setting, run).any()
    missed = abs(misses(setting, now.w, run.values))
    violated, gap = violation(setting, run, now.w, run.values), now.barrier * setting.barriers
    squares = 0.5 * dot(penalties(setting, run), missed**2)

    # What the linear solve leaves may lie along soft directions, where it is worth far more than the diagonal says.
    scaled = jnp.where(system.condensed.scale > 0, system.residual * system.condensed.scale, 0)
    unsolved = end.newton.left**2 * dot(scaled, scaled) / eps**0.5
    is_flat = energy + unsolved <= floor
    is_flat |= is_tiny & (energy + unsolved <= eps**0.5 * abs(run.point.value))
    concave = (system.shift > _CLEARLY_NEGATIVE) & (system.shift > old.damping)
    if setting.structure.is_sparse:
        doubted = stepped & is_flat & run.sampled
        concave |= system.condensed.has_negative_curvature(system.factor, system.added, doubted)
    is_sound = ~concave & (system.shift <= _CLEARLY_NEGATIVE) & system.factor.definite

    # The barrier and the restoration.
    scale = jnp.where(restores, squares, of_f)
    least_gap = jnp.where(restores, eps**0.5 * squares, _LEAST_GAP * (floor + eps * jnp.sum(now.z * abs(now.w)[None])))
    slack = jnp.where(restores, 0, dot(abs(now.multipliers), jnp.maximum(missed - run.tolerance, 0)))
    spans = setting.split(run.scales.sizes)[1]
    is_near = restores | (missed <= jnp.maximum(run.tolerance, jnp.sqrt(gap / scale) * spans)).all()
    rests = (in_barrier | restores) & (energy + slack <= _CENTRED * gap) & is_near & ~old.escapes
    rests &= (end.length >= _LONG) | is_flat
    is_least = gap <= 2 * least_gap
    escapes = rests & concave & (is_least | (gap <= _ACTIVE_FROM * scale)) & (counts.escapes < _MOST_ESCAPES)
    centred = rests & ~escapes
    lowered = jnp.maximum(gap * jnp.minimum(_FALL, (gap / scale) ** (_POWER - 1)), least_gap) / setting.barriers
    barrier = jnp.where(centred, jnp.minimum(lowered, now.barrier), now.barrier)
    tries_set = in_barrier & centred & (is_least | (gap <= _ACTIVE_FROM * scale)) & ~run.is_last_barrier

    failed, crawled = stepped & ~end.accepted, end.length < _CRAWL
    crawls = jnp.where(
        (in_barrier | restores) & (crawled | failed | (is_tiny & ~centred) | (centred & is_least)), counts.crawls + 1, 0
    )
    stuck = (crawls >= _MOST_CRAWLS) | (in_barrier & (gap <= _ACTIVE_FROM * scale) & (counts.in_phase >= _MOST_NEAR_END))
    is_off = (missed > _CLEAR_VIOLATION * run.tolerance).any()
    begins = in_barrier & is_off & (failed | stuck) & ~tries_set
    restored = restores & ((violated <= run.goal) | ~is_off)

    # The active set.
    sides = jnp.where(on_set, _pivoted(setting, run, system, end), _identified(setting, run))
    settled = on_set & end.accepted & (sides == old.sides).all()
    complementary = settled & feasible & (missed <= run.tolerance).all()
    is_far = max_norm(step / sizes) > _NEAR
    # Newton's step doubles the digits of x, so one more is taken even where f cannot show its gain.
    is_polished = (max_norm(step / sizes) <= eps ** (1 / 3)) | ((counts.in_phase > 0) & (run.goal <= floor))
    minimum = complementary & is_flat & is_sound & is_polished
    diverges = settled & (counts.in_phase > 1) & ~is_flat & (energy > run.goal)
    gives_up = on_set & ~minimum & (failed | concave | is_far | diverges | (counts.in_phase >= _MOST_ON_SET))
    # At a degenerate solution no active set may be found. Then the barrier's own point has to do.
    minimum |= in_barrier & centred & is_least & run.is_last_barrier & feasible & is_sound & (unsolved <= gap)

    point, progress = run.point, run.progress
    clear = (abs(setting.params.allowed.excess(run.values)) > _CLEAR_VIOLATION * run.tolerance).any()
    # To first order, no x within several times the sizes is feasible. That rests on no linear solve.
    clear &= dot(jnp.where(scaled == 0, 0, abs(system.residual)), sizes) <= _SOLVED * squares
    is_lost = old.opening & ~end.accepted & (old.is_in(Phase.BARRIER) | (progress.nfev > 1))
    evidence = Evidence(
        non_finite=is_lost,
        unbounded=in_barrier & (point.value < old.point.value)
        & ((max_norm(point.x) > progress.horizon) | has_plunged(point.value)),
        feasible=complementary,
        grad_norm=progress.grad_norm,
        changes=[Change(old.point.value, point.value, max_norm(run.direction), max_norm(point.x))],
        minimum=minimum,
        failures=[
            (restores & centred & is_least & is_sound & clear & (unsolved <= gap) & ~restored, Status.INFEASIBLE),
            (stuck & ~begins & ~tries_set & ~restored, Status.STALLED),
            (begins & (counts.restorations >= _MOST_RESTORATIONS), Status.STALLED),
        ],
    )  # fmt: skip
    status = evidence.status(setting.limits, progress.nit, progress.nfev)
    going = status == int(Status.RUNNING)
    gives_up |= old.opening & ~end.accepted & ~is_lost
    tries_set, begins, restored, gives_up = (going & flag for flag in (tries_set, begins, restored, gives_up))

    def centre(barrier: Array) -> Iterate:
        z = jnp.where(setting.barred, barrier / setting.gaps(now.w), 0)
        return Iterate(now.w, setting.split(z[0] - z[1])[1], z, barrier, now.sides)

    now = now._replace(sides=jnp.where(in_barrier | (on_set & going), sides, now.sides))
    onward, keeps_set = now._replace(barrier=barrier), tries_set | (on_set & going)
    on_rows = jnp.where(setting.split(sides)[1] == 0, 0, now.multipliers)
    new = select(keeps_set, onward._replace(multipliers=on_rows), onward)
    new = select(
        begins | restored, centre(jnp.where(begins, _FALL * squares / setting.barriers, run.next_barrier)), new
    )
    phase = jnp.select(
        [tries_set, begins, restored | gives_up],
        [jnp.int32(one) for one in (Phase.ACTIVE_SET, Phase.RESTORATION, Phase.BARRIER)],
        run.phase,
    )
    switches = phase != run.phase
    too_long = (end.descends | (end.trials == 1)) & (failed | (end.length < _SHORT * end.longest))
    damping = jnp.where(too_long & ~on_set, jnp.maximum(10 * system.shift, _DAMPING), _FADING * old.damping)
    # A step that had to be cut to the sizes, and was good, shows that they are too small.
    expands = stepped & ~on_set & end.accepted & (end.trials == 1) & (end.length < end.longest)
    expanded = jnp.where(expands, jnp.clip(abs(end.newton.w), run.scales.sizes, _OUTGROWN * run.scales.sizes), run.scales.sizes)
    return run.replace(
        scales=run.scales._replace(sizes=expanded),
        now=select(gives_up, run.left._replace(barrier=run.next_barrier), new),
        left=select(in_barrier & centred, now, run.left),
        next_barrier=jnp.where(in_barrier, barrier, run.next_barrier),
        phase=phase,
        shift=jnp.where(stepped & (system.shift > old.damping), system.shift, old.shift),
        damping=jnp.where(stepped, jnp.where((damping < 1e-8) | switches, 0, damping), old.damping),
        goal=jnp.where(begins, _RESTORED * violated, jnp.where(on_set, energy, run.goal)),
        counts=counts._replace(
            in_phase=jnp.where(switches | centred, 0, counts.in_phase + jnp.int32(stepped)),
            crawls=jnp.where(switches, 0, crawls),
            restorations=counts.restorations + jnp.int32(begins),
            escapes=counts.escapes + jnp.int32(escapes),
        ),
        opening=gives_up,
        rescales=expands | (old.opening & old.rescales) | restored | gives_up | (in_barrier & (barrier < now.barrier) & ~tries_set)
        | (in_barrier & (max_norm(point.x / sizes) > _OUTGROWN)),
        escapes=escapes,
        is_last_barrier=run.is_last_barrier | (tries_set & is_least),
    ).with_progress(status=status)  # fmt: skip
