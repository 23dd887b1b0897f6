"""Carries out the verdict on a step: lowers μ, or hands over to another phase."""

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.interior import arrival, verdict
from jaxqn.algorithms.interior.newton import System
from jaxqn.algorithms.interior.run import Counts, InteriorRun, Phase, Setting
from jaxqn.algorithms.interior.scales import WARM_GAP
from jaxqn.algorithms.interior.search import Outcome
from jaxqn.algorithms.interior.verdict import Model, OnPath, OnSet
from jaxqn.arrays.vectors import max_norm, select
from jaxqn.optimality.status import first_that_holds

_RESTORED = 0.1  # of the violation, after which f gets another chance
_FACTOR = 10  # by which a step must be cut for the next to be damped, and by which damping and sizes change at once
_DAMPINGS = 1e-8, 1e-4  # the least that is kept, and the first


def advanced(setting: Setting, old: InteriorRun, system: System, end: Outcome, floor: Array) -> InteriorRun:
    run = arrival.arrived(setting, old, system, end)
    model, sides = Model.of(setting, run, system, end, floor), arrival.sides_after(setting, run, system, end)
    path, on_set = OnPath.of(setting, run, model, end, floor), OnSet.of(setting, run, model, end, sides, floor)
    run = run.with_progress(status=verdict.status_of(setting, run, system, end, path, on_set))
    new = _handed_over(setting, run, path, on_set, sides)
    stepped, switches, counts = ~run.opening, new.phase != run.phase, run.counts
    goal = jnp.where(run.is_in(Phase.ACTIVE_SET), model.energy, jnp.where(path.advances, run.point.value, run.goal))
    new = new.replace(
        goal=jnp.where(path.begins, _RESTORED * path.violation, goal),
        counts=Counts(
            in_phase=jnp.where(
                switches | path.centred, 0, jnp.where(path.advances, 1, counts.in_phase + jnp.int32(stepped))
            ),
            crawls=jnp.where(switches, 0, path.crawls),
            restorations=counts.restorations + jnp.int32(path.begins),
            escapes=counts.escapes + jnp.int32(path.escapes),
        ),
    )
    return _with_trust(setting, new, system, end, switches, path.is_solved & run.is_last_barrier)


def _handed_over(setting: Setting, run: InteriorRun, path: OnPath, on_set: OnSet, sides: Array) -> InteriorRun:
    in_barrier, was_on_set = (~run.opening & run.is_in(phase) for phase in (Phase.BARRIER, Phase.ACTIVE_SET))
    tries_set, begins, restored, gives_up, stays_on_set = (
        run.running & flag for flag in (path.tries_set, path.begins, path.restored, on_set.gives_up, was_on_set)
    )
    now = run.now._replace(sides=jnp.where(in_barrier | stays_on_set, sides, run.sides))
    is_idle = (tries_set | stays_on_set) & (setting.split(sides)[1] == 0)
    onward = now._replace(barrier=path.barrier, multipliers=jnp.where(is_idle, 0, now.multipliers))

    # The multipliers of f and those of the violation have nothing in common, so both start on the central path.
    again = jnp.maximum(run.next_barrier, WARM_GAP * run.scales.of_f / setting.barriers)
    barrier = jnp.where(begins, verdict.FALL * path.squares / setting.barriers, again)
    z = jnp.where(setting.barred, barrier / setting.gaps(now.w), 0)
    onward = select(
        begins | restored, now._replace(multipliers=setting.split(z[0] - z[1])[1], z=z, barrier=barrier), onward
    )
    phase = (tries_set, Phase.ACTIVE_SET), (begins, Phase.RESTORATION), (restored | gives_up, Phase.BARRIER)
    changes = in_barrier & (path.barrier != now.barrier) & ~tries_set
    return run.replace(
        now=select(gives_up, run.left._replace(barrier=run.next_barrier), onward),
        left=select(in_barrier & path.centred, now, run.left),
        next_barrier=jnp.where(in_barrier, path.barrier, run.next_barrier),
        phase=first_that_holds(*phase, (jnp.array(True), run.phase)),
        opening=gives_up,
        rescales=(run.opening & run.rescales) | restored | gives_up | changes,
        escapes=path.escapes,
        is_gentle=run.is_gentle & ~gives_up & ~begins,
        is_last_barrier=(run.is_last_barrier & ~begins) | (tries_set & path.is_least),
    )


def _with_trust(
    setting: Setting, run: InteriorRun, system: System, end: Outcome, switches: Array, rests: Array
) -> InteriorRun:
    """A step that was far too long damps the next. One that was cut to the sizes, and was good, widens those."""
    old, sizes = system.run, run.scales.sizes
    searched, is_first = ~old.opening & ~old.is_in(Phase.ACTIVE_SET), end.trials == 1
    too_long = searched & (end.descends | is_first) & (~end.accepted | (_FACTOR * end.length < end.longest))
    damping = jnp.where(too_long, jnp.maximum(_FACTOR * system.shift, _DAMPINGS[1]), old.damping / _FACTOR)
    # Once nothing is left to gain, steps along level directions are rounding, and only spoil the constraints.
    damping = jnp.where(rests, jnp.maximum(damping, _DAMPINGS[1]), damping)
    expands = searched & end.accepted & is_first & (end.length < end.longest)
    outgrown = searched & old.is_in(Phase.BARRIER) & (max_norm(run.point.x / setting.split(sizes)[0]) > _FACTOR)
    # Near a maximum of the violation, as a tiny start may be, its fall shows only over larger sizes.
    hides = searched & old.is_in(Phase.RESTORATION) & system.is_indefinite & (system.shift <= verdict.CLEARLY_NEGATIVE)
    wanted = jnp.where(hides, jnp.inf, jnp.where(expands, abs(end.newton.w), 0))
    return run.replace(
        scales=run.scales._replace(sizes=jnp.clip(wanted, sizes, _FACTOR * sizes)),
        shift=jnp.where(~old.opening & system.is_indefinite, system.shift, old.shift),
        damping=jnp.where(old.opening, old.damping, jnp.where((damping < _DAMPINGS[0]) | switches, 0, damping)),
        rescales=run.rescales | expands | hides | outgrown,
    )
