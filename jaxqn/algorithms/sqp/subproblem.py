"""Proposes a step: the least point of the model within the linearized constraints."""

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.sqp.run import Proposal, Setting, SQPRun, Task, charged, merit_floor, resolution, rounding, spans
from jaxqn.arrays.probes import signs
from jaxqn.arrays.vectors import dot, matmul, max_norm, norm
from jaxqn.linalg import dual_qp
from jaxqn.linalg.basis import Normals

_FARTHEST = 3  # times its own size that a first trial changes a variable


def step_bounds(setting: Setting, run: SQPRun, task: Task) -> tuple[Array, Array]:
    """The least and the greatest change in each constraint, and then in each variable."""
    x, grad = run.point.x, run.point.grad
    pinned = jnp.isinf(grad)  # on its bound, as √x is at 0
    lower, upper = (
        jnp.concatenate([limit - run.values, jnp.where(pinned, 0, bound - x)])
        for limit, bound in zip(task.allowed, setting.box, strict=True)
    )
    return lower, upper


def proposed(setting: Setting, run: SQPRun) -> SQPRun:
    model, trust, count = run.model, run.trust, len(run.values)
    task, probes = Task.at(setting, run.restoration, run.here), trust.probes > 0
    normals, (lower, upper) = Normals.of(run.jacobian, model.factor, setting.slope_eps), step_bounds(setting, run, task)
    slack = jnp.concatenate([0.5 * rounding(setting, run), resolution(setting, run)])
    target = _push(run) - matmul(model.factor, task.grad)
    found = dual_qp.solve(normals, target, lower, upper, slack, model.sides)

    u, on_bound, low, high = found.point, found.sides[count:], lower[count:], upper[count:]
    step = jnp.clip(matmul(u, model.factor), low, high)
    step = jnp.where(on_bound == 0, step, jnp.where(on_bound < 0, low, high))
    multipliers = jnp.where(probes, model.multipliers, found.multipliers[:count])
    # Powell's weights lag behind multipliers that fall, but not so far that their rounding hides f.
    pulls = abs(multipliers)
    weights = jnp.clip(0.5 * (run.proposal.weights + pulls), 1.1 * pulls, jnp.where(pulls > 0, 30 * pulls, jnp.inf))
    run = run.with_model(multipliers=multipliers, sides=jnp.where(probes, model.sides, found.sides))
    now, left = (charged(setting, run, task, run.values + change) for change in (0, matmul(run.jacobian, step)))
    tolerance, scales = jnp.maximum(setting.ctol, rounding(setting, run)), spans(setting, run)
    unmet = jnp.maximum(left - tolerance - 100 * setting.eps * matmul(abs(run.jacobian), abs(step)), 0)
    slots = found.basis.by_row(jnp.arange(len(u), dtype=jnp.int32), lower)[:count]
    corrector = jnp.where(found.sides[:count, None] != 0, found.basis.duals[slots], 0) / normals.lengths[:count, None]
    blurred = matmul(matmul(abs(run.jacobian), 4 * resolution(setting, run)), abs(matmul(corrector, model.factor)))
    proposal = Proposal(
        coordinates=u,
        corrector=corrector,
        resolution=jnp.fmin(blurred, 16 * max_norm(resolution(setting, run) / model.sizes) * model.sizes),
        weights=weights,
        predicted=dot(weights, now - left) - dot(task.grad, step),
        by_curvature=jnp.where(probes, -0.5 * dot(trust.signs, u * u), 0),
        length=jnp.ones_like(run.proposal.length),
        inconsistent=norm(unmet / scales) > 0.5 * norm(now / scales),
    )
    run = run.replace(direction=step, proposal=proposal)

    least = merit_floor(setting, run)
    visible = 100 * least / abs(proposal.predicted + proposal.by_curvature)
    length = jnp.minimum(jnp.maximum(_FARTHEST / max_norm(step / model.sizes), visible), 1)
    promising = jnp.where(probes, proposal.predicted + proposal.by_curvature > 2 * least, proposal.predicted >= -least)
    length = jnp.where(promising & jnp.isfinite(step).all() & (step != 0).any(), length, 0)
    return run.replace(proposal=proposal._replace(length=length))


def _push(run: SQPRun) -> Array:
    """The probes go downhill, uphill, and both ways along a mixed direction, since a weak constraint may block some."""
    push, probes = run.trust.push, run.trust.probes
    mixed = jnp.where(probes > 2, push, push * signs(push, 0))
    return jnp.where(probes > 0, jnp.where(probes % 2 == 0, mixed, -mixed), 0)
