"""Takes in the trial that the search has accepted, and reads the active set from it."""

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.interior.newton import System
from jaxqn.algorithms.interior.run import InteriorRun, Iterate, Phase, Setting, violation
from jaxqn.algorithms.interior.search import Outcome, longest_step, merit
from jaxqn.arrays.vectors import max_norm, select
from jaxqn.problem.box import Box

_SPREAD = 1e10  # of z about μ over its distance
_UNSOLVED = 0.9  # of its right-hand side, that a linear solve leaves if the rows contradict each other
_SLOW = 1e-2  # likewise, if the rows of its factor are too gentle
_GIVING_WAY = 1  # a δ that may be due to such rows, and not to the curvature along them
_ROUNDING, _CANCELLING = 8, 16  # the second, times ε^0.9, is what a step leaves that could not be shorter


def is_tiny(setting: Setting, run: InteriorRun, end: Outcome) -> Array:
    """Whether Newton's step is so short that all it leaves is rounding."""
    step, sizes = (setting.split(part)[0] for part in (end.newton.w, run.scales.sizes))
    return ~run.opening & (abs(step) <= setting.eps**0.5 * (abs(run.point.x) + setting.eps**0.25 * sizes)).all()


def arrived(setting: Setting, old: InteriorRun, system: System, end: Outcome) -> InteriorRun:
    now, trial, progress, moved = old.now, end.trial, old.progress, end.accepted & ~old.opening
    point, values = select(end.accepted | old.opening, (trial.point, trial.values), (old.point, old.values))
    entry = violation(setting, old, now.w, old.values), merit(setting, old, now.w, old.point.value, old.values)
    entries = jnp.concatenate([jnp.stack(entry)[None], old.filter.entries[:-1]])
    # A step may also be tiny because the linear solve has missed a soft direction. That leaves more than rounding.
    is_last = (is_tiny(setting, old, end) | old.is_last_barrier) & (end.newton.left <= 1 - _UNSOLVED)
    tolerance = _tolerance(setting, old, system, point.x, values, is_last)
    holds = (end.newton.left <= _SLOW) & (system.shift < _GIVING_WAY)
    box = Box(*(setting.split(side)[0] for side in setting.box))
    return old.replace(
        point=point,
        values=values,
        now=select(moved, _moved(setting, old, end), now),
        direction=point.x - old.point.x,
        curvature=system.condensed.scale**2,
        tolerance=jnp.where(old.opening, old.tolerance, tolerance),
        filter=old.filter._replace(entries=jnp.where(moved & ~end.descends, entries, old.filter.entries)),
        is_gentle=jnp.where(old.is_gentle, holds, end.newton.left > _UNSOLVED),
        sampled=jnp.where(old.opening, old.sampled, ~system.condensed.derivatives.is_true),
    ).with_progress(
        nit=progress.nit + jnp.int32(~old.opening),
        steps=progress.steps + jnp.int32(~old.opening),
        nfev=progress.nfev + end.trials,
        nhev=progress.nhev + setting.structure.measuring.products,
        decrease=progress.decrease + jnp.where(moved, abs(point.value - old.point.value), 0),
        grad_norm=jnp.where(end.accepted, max_norm(box.projected(point.x, trial.grad)), progress.grad_norm),
    )


def _moved(setting: Setting, run: InteriorRun, end: Outcome) -> Iterate:
    """z takes a step of its own length."""
    now, trial = run.now, end.trial
    gaps, changes = setting.gaps(now.w), jnp.stack([end.taken.w, -end.taken.w])
    change = jnp.where(setting.barred, (now.barrier - now.z * (gaps + changes)) / gaps, 0)
    central = jnp.where(setting.barred, now.barrier / setting.gaps(trial.w), 0)
    z = jnp.clip(now.z + longest_step(setting, run, now.z, change) * change, central / _SPREAD, central * _SPREAD)
    # The first step gives the least-squares multipliers. Cut with it, they would hide the curvature of the equalities.
    is_new = (run.progress.nit == 0) & (now.multipliers == 0) & ~setting.split(setting.moves)[1]
    multipliers = jnp.where(is_new, end.taken.multipliers, trial.multipliers)
    multipliers = jnp.where(end.taken.left <= _UNSOLVED, multipliers, now.multipliers)
    return now._replace(w=trial.w, multipliers=multipliers, z=z)


def _tolerance(setting: Setting, run: InteriorRun, system: System, x: Array, values: Array, is_last: Array) -> Array:
    (sizes, spans), eps = setting.split(run.scales.sizes), setting.eps
    terms = abs(values) + system.condensed.derivatives.rows.absolute.push(abs(x) + eps**0.5 * sizes)
    spans = jnp.minimum(spans, jnp.max(terms, initial=1))  # or those of a far start would excuse a violation
    rounding = jnp.where(is_last, _CANCELLING * eps**0.9 * (terms + eps**0.25 * spans), _ROUNDING * eps * terms)
    return jnp.maximum(rounding, setting.ctol)


def sides_after(setting: Setting, run: InteriorRun, system: System, end: Outcome) -> Array:
    return jnp.where(run.is_in(Phase.ACTIVE_SET), _pivoted(setting, run, system, end), _identified(setting, run))


def _identified(setting: Setting, run: InteriorRun) -> Array:
    """As μ falls, z over the distance rises at an active bound and falls at any other (Tapia 1980). No units enter."""
    now, before = (one.z / setting.gaps(one.w) for one in (run.now, run.left))
    side = jnp.where(now[1] > now[0], 1, -jnp.ones_like(run.sides))
    sides = jnp.where((now.max(0) > before.max(0)) | ~setting.moves, side, 0)
    return jnp.where(run.now.barrier < run.left.barrier, sides, run.sides)


def _pivoted(setting: Setting, run: InteriorRun, system: System, end: Outcome) -> Array:
    """What the step has taken past a limit enters, and what pulls away from one by more than rounding leaves."""
    slopes, multipliers = system.condensed.derivatives.rows.absolute, run.now.multipliers
    pressures = jnp.concatenate([end.trial.grad, multipliers])
    terms = jnp.concatenate([abs(run.point.grad) + slopes.pull(abs(multipliers)), 0 * multipliers])
    least = _CANCELLING * setting.eps**0.9 * terms
    least += setting.eps**0.75 * run.scales.of_f / setting.variables / run.scales.sizes
    leaves = setting.moves & (run.sides * pressures > least)
    excess = setting.box.excess(jnp.concatenate([setting.split(system.run.now.w + end.taken.w)[0], run.values]))
    entering = jnp.where(abs(excess) > jnp.concatenate([0 * run.point.x, run.tolerance]), -jnp.sign(excess), 0)
    return jnp.where(run.sides != 0, jnp.where(leaves, 0, run.sides), entering)
