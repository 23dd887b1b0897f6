"""Sequential quadratic programming (Han 1977; Powell 1978) on the factor Z: search, update, subproblem, test."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import only_when
from jaxqn.arrays.vectors import all_finite, dot, matmul, max_norm, select, total
from jaxqn.check.site import Oracle
from jaxqn.constrained.optimum import Optimum, resting_on, sides_of
from jaxqn.constrained.sqp import merit, model, restoration, subproblem, verdict
from jaxqn.constrained.sqp.carry import (
    Carry,
    Evaluation,
    Proposal,
    Setting,
    Task,
    Trust,
    grain,
    level,
    spans,
    unmet,
)
from jaxqn.constrained.sqp.merit import Outcome
from jaxqn.constrained.sqp.verdict import Taken
from jaxqn.curvature.constrained import Factored
from jaxqn.iteration.carry import Core
from jaxqn.iteration.progress import Progress
from jaxqn.iteration.status import Status, first_that_holds, is_among, is_lost, is_success
from jaxqn.iteration.trace import Records
from jaxqn.problem.objective import Point


def start(setting: Setting, blank: Point, earlier: Core | None = None, trace_length: int = 0) -> Carry:
    """Returns a carry whose first trial is `blank.x` itself."""
    valid = setting.box.valid & setting.allowed.valid
    x, rows = jnp.where(valid, setting.box.clip(blank.x), blank.x), jnp.zeros_like(setting.allowed.lower)
    zeros, zero, no, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(False), jnp.int32(0)
    jacobian, sides = jnp.outer(rows, zeros), jnp.concatenate([rows, zeros])
    progress = Progress.start(max_norm(x))._replace(status=first_that_holds((~valid, Status.INVALID_BOUNDS)))
    saved = Factored(jnp.outer(zeros, zeros), rows, sides, zeros)
    if earlier is not None:
        saved, steps = select(
            is_lost(earlier.progress.status), (saved, count), (earlier.curvature, earlier.progress.steps)
        )
        progress = progress._replace(steps=steps)
    return Carry(
        core=Core(blank._replace(x=x), blank, zeros, saved, progress),
        values=rows + jnp.nan,
        jacobian=jacobian,
        best_values=rows,
        noise=rows,
        first_spans=rows,
        proposal=Proposal(zeros, jacobian, zeros, rows, zero, zero, zero, no),
        restoration=restoration.idle(rows),
        trust=Trust(no, sides != 0, zeros, zeros, zeros > 0, zero, count, count, count, zero + jnp.inf, count),
        records=Records.empty(trace_length, x.dtype) if trace_length else None,
    )


def iterate(oracle: Oracle, setting: Setting, carry: Carry) -> Carry:
    """After a check there is nothing to search, and the trip only proposes a step."""
    return oracle.pure(_take_in)(setting, carry, merit.search(oracle, setting, carry))


def ending(setting: Setting, carry: Carry) -> tuple[Core, Optimum]:
    """A solve that got stuck goes back to the lowest feasible point that it has seen."""
    core, saved, count, status = carry.core, carry.model, len(carry.values), carry.progress.status
    assert core.best is not None
    failing, stuck = unmet(setting, carry), is_among(status, Status.INFEASIBLE, Status.STALLED, Status.NON_FINITE)
    returns = stuck & jnp.isfinite(core.best.value) & (failing.any() | (core.best.value < core.point.value))
    point, values = select(returns, (core.best, carry.best_values), carry.here[:2])
    status = jnp.where(returns & (status == int(Status.INFEASIBLE)), jnp.int32(Status.STALLED), status)
    on_limits = sides_of(setting.allowed, saved.multipliers, saved.sides[:count])
    on_bounds = sides_of(setting.box, point.grad - matmul(saved.multipliers, carry.jacobian), saved.sides[count:])
    resting = resting_on(setting.box, point.x, on_bounds, setting.eps * saved.sizes)
    optimum = Optimum(
        point, values, failing & ~returns, saved.multipliers, on_limits, on_bounds, resting, saved.sizes,
        is_success(status), carry.trust.undetermined & carry.trust.measured,
    )  # fmt: skip
    return core._replace(point=point, best=None, progress=core.progress._replace(status=status)), optimum


def _take_in(setting: Setting, old: Carry, outcome: Outcome) -> Carry:
    carry, taken = _arrived(setting, old, outcome)
    carry = verdict.judged(setting, subproblem.proposed(setting, carry), taken)
    point = carry.core.point
    sound = all_finite((point.value, setting.box.tamed(point.x, point.grad), carry.values, carry.jacobian))
    carry = carry.with_progress(status=jnp.where(sound, carry.progress.status, jnp.int32(Status.NON_FINITE)))
    assert carry.core.best is not None
    is_best = sound & ~unmet(setting, carry).any() & ~(carry.core.point.value > carry.core.best.value)
    best, values = select(is_best, carry.here[:2], (carry.core.best, carry.best_values))
    carry = carry._replace(core=carry.core._replace(best=best), best_values=values)
    if carry.records is None:
        return carry
    progress = carry.progress
    entry = Records(carry.core.point.value, progress.grad_norm, outcome.length, progress.nfev)
    return carry._replace(records=carry.records.write(progress.nit, entry, outcome.accepted))


def _arrived(setting: Setting, old: Carry, outcome: Outcome) -> tuple[Carry, Taken]:
    """Takes the accepted trial, and learns from the step."""
    here, trust, progress = select(outcome.accepted, outcome.trial, old.here), old.trust, old.progress
    moved, probed, step = outcome.accepted & ~old.opening, trust.probes > 0, here.point.x - old.core.point.x
    before, after = (_lagrangian_gradient(setting, old, at) for at in (old.here, here))
    carry = old._replace(core=old.core._replace(point=here.point), values=here.values, jacobian=here.jacobian)
    noisy = old._replace(noise=outcome.noise[1:]).with_progress(noise=outcome.noise[0])
    visible = moved & (outcome.change < -2 * level(setting, noisy))
    # Where the curvature fades along a step, as that of x·log x does near 0, the model's fall means nothing.
    long = total(abs(before * step)) > 0.1 * total(abs(jnp.where(step == 0, 0, before) * old.core.point.x))
    steep = moved & ~visible & long & (dot(after, step) < 0.5 * dot(before, step)) & (dot(before, step) < 0)

    sizes = jnp.maximum(old.model.sizes, abs(here.point.x))
    learns = moved & ~probed & (abs(step) > 100 * grain(setting, old)).any()
    u = outcome.length * old.proposal.coordinates
    factor = jnp.where(
        learns, model.updated(old.model.factor, u, after - before, progress.steps == 0), old.model.factor
    )

    sizes = only_when(old.opening, functools.partial(model.first_sizes, setting, here), sizes)
    factor = jnp.where(old.model.factor.any(), factor, jnp.diag(sizes) * lax.rsqrt(model.steepness(sizes, after)))

    noise, change = jnp.where(visible, 0, outcome.noise), here.point.value - old.core.point.value
    trust = trust._replace(
        measured=trust.measured & ~visible & ~steep,
        probes=jnp.where(moved, 0, jnp.maximum(trust.probes - 1, 0)),
        age=trust.age + jnp.int32(moved),
        fruitless=jnp.where(visible, 0, trust.fruitless),
    )
    carry = carry._replace(noise=noise[1:], trust=trust).with_model(factor=factor, sizes=sizes)
    scales = spans(setting, carry)
    carry = carry._replace(first_spans=jnp.where((old.first_spans == 0) & (scales < jnp.inf), scales, old.first_spans))
    was, is_now = (max_norm(setting.allowed.excess(one.values) / scales) for one in (old, carry))
    nearer = moved & unmet(setting, old).any() & (is_now < 0.5 * was)
    carry = carry.with_progress(
        nit=progress.nit + jnp.int32(moved),
        steps=progress.steps + jnp.int32(moved),
        nfev=progress.nfev + outcome.trials,
        decrease=progress.decrease + jnp.where(moved, abs(change), 0),
        noise=noise[0],
    )
    failed = (outcome.trials > 0) & ~outcome.accepted & ~probed
    crawled = moved & (outcome.length < 0.01) & (outcome.trials > 1)
    blocked = failed & (outcome.change == jnp.inf)
    return carry, Taken(
        moved, failed, blocked, visible | steep | nearer, steep, crawled, step, change, old.proposal.fall
    )


def _lagrangian_gradient(setting: Setting, carry: Carry, at: Evaluation) -> Array:
    return Task.at(setting, carry.restoration, at).grad - matmul(carry.model.multipliers, at.jacobian)
