"""Proposes a step: the least point of the model within the linearized constraints."""

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import dot, matmul, max_norm, norm
from jaxqn.check.site import signs
from jaxqn.constrained.basis import Normals
from jaxqn.constrained.sqp import quadratic_program
from jaxqn.constrained.sqp.carry import Carry, Proposal, Setting, Task, charged, grain, level, rounding, spans

_FARTHEST = 3  # times its own size that a first trial changes a variable


def room(setting: Setting, carry: Carry, task: Task) -> tuple[Array, Array]:
    """The least and the greatest change in each constraint, and then in each variable."""
    x, grad = carry.core.point.x, carry.core.point.grad
    pinned = jnp.isinf(grad)  # on its bound, as √x is at 0
    lower, upper = (
        jnp.concatenate([limit - carry.values, jnp.where(pinned, 0, bound - x)])
        for limit, bound in zip(task.allowed, setting.box, strict=True)
    )
    return lower, upper


def proposed(setting: Setting, carry: Carry) -> Carry:
    model, trust, count = carry.model, carry.trust, len(carry.values)
    task, probes = Task.at(setting, carry.restoration, carry.here), trust.probes > 0
    normals, (lower, upper) = Normals.of(carry.jacobian, model.factor, setting.slope_eps), room(setting, carry, task)
    slack = jnp.concatenate([0.5 * rounding(setting, carry), grain(setting, carry)])
    target = _push(carry) - matmul(model.factor, task.grad)
    found = quadratic_program.solve(normals, target, lower, upper, slack, model.sides)

    u, on_bound, low, high = found.point, found.sides[count:], lower[count:], upper[count:]
    step = jnp.clip(matmul(u, model.factor), low, high)
    step = jnp.where(on_bound == 0, step, jnp.where(on_bound < 0, low, high))
    multipliers = jnp.where(probes, model.multipliers, found.multipliers[:count])
    # Powell's weights lag behind multipliers that fall, but not so far that their rounding hides f.
    pulls = abs(multipliers)
    weights = jnp.clip(0.5 * (carry.proposal.weights + pulls), 1.1 * pulls, jnp.where(pulls > 0, 30 * pulls, jnp.inf))
    carry = carry.with_model(multipliers=multipliers, sides=jnp.where(probes, model.sides, found.sides))
    now, left = (charged(setting, carry, task, carry.values + change) for change in (0, matmul(carry.jacobian, step)))
    tolerance, scales = jnp.maximum(setting.ctol, rounding(setting, carry)), spans(setting, carry)
    unmet = jnp.maximum(left - tolerance - 100 * setting.eps * matmul(abs(carry.jacobian), abs(step)), 0)
    slots = found.basis.by_row(jnp.arange(len(u), dtype=jnp.int32), lower)[:count]
    corrector = jnp.where(found.sides[:count, None] != 0, found.basis.duals[slots], 0) / normals.lengths[:count, None]
    blur = matmul(matmul(abs(carry.jacobian), 4 * grain(setting, carry)), abs(matmul(corrector, model.factor)))
    proposal = Proposal(
        coordinates=u,
        corrector=corrector,
        blur=jnp.fmin(blur, 16 * max_norm(grain(setting, carry) / model.sizes) * model.sizes),
        weights=weights,
        fall=dot(weights, now - left) - dot(task.grad, step),
        bend=jnp.where(probes, -0.5 * dot(trust.signs, u * u), 0),
        length=jnp.ones_like(carry.proposal.length),
        inconsistent=norm(unmet / scales) > 0.5 * norm(now / scales),
    )
    carry = carry._replace(core=carry.core._replace(direction=step), proposal=proposal)

    least = level(setting, carry)
    visible = 100 * least / abs(proposal.fall + proposal.bend)
    length = jnp.minimum(jnp.maximum(_FARTHEST / max_norm(step / model.sizes), visible), 1)
    promising = jnp.where(probes, proposal.fall + proposal.bend > 2 * least, proposal.fall >= -least)
    length = jnp.where(promising & jnp.isfinite(step).all() & (step != 0).any(), length, 0)
    return carry._replace(proposal=proposal._replace(length=length))


def _push(carry: Carry) -> Array:
    """The probes go downhill, uphill, and both ways along a mixed direction, since a weak constraint may block some."""
    push, probes = carry.trust.push, carry.trust.probes
    mixed = jnp.where(probes > 2, push, push * signs(push, 0))
    return jnp.where(probes > 0, jnp.where(probes % 2 == 0, mixed, -mixed), 0)
