"""The first penalties. They do not depend on the units of f or of any constraint."""

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.auglag.run import AugmentedRun, Setting
from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import blockwise, dot, max_norm, where
from jaxqn.linalg.equilibration import row_sizes
from jaxqn.problem.functions import Functions

_FIRST_STIFFNESS = 10


def scaled(functions: Functions, setting: Setting, run: AugmentedRun) -> AugmentedRun:
    """Gives penalties with which each constraint is a few times as stiff as f, unless a state has brought some."""
    x, parts, outer = run.point.x, run.parts, run.outer
    # A penalty that is too small is soon raised, and one that is too large stays. So sizes err on the large side.
    sizes = blockwise(jnp.maximum, abs(x), outer.sizes)
    sizes = blockwise(lambda size: jnp.maximum(size, jnp.where(size.any(), jnp.mean(size), 1)), sizes)
    sizes = sizes if setting.units is None else blockwise(jnp.maximum, abs(x), setting.units)
    changes = row_sizes(functions.constraints.linearized(x, setting.params.of_constraints).push, sizes, 16)
    distance = blockwise(
        lambda c, low, high: jnp.minimum(abs(c - low), abs(c - high)), parts.values, *setting.params.allowed
    )
    spans = blockwise(_evened, blockwise(jnp.maximum, changes, distance))
    slopes, stiffness = abs(setting.box.tamed(x, parts.grad)), jnp.ones_like(parts.value)
    for guess in (abs(parts.value), dot(slopes, sizes), dot(slopes, abs(x))):
        stiffness = jnp.where(guess > 0, _FIRST_STIFFNESS * guess / vectors.size(x), stiffness)
    kept = (run.progress.nfev == 1) & (max_norm(outer.penalties) > 0)
    outer = outer._replace(penalties=where(kept, outer.penalties, stiffness / spans / spans), sizes=sizes)
    return run.replace(outer=outer, afresh=~kept)


def _evened(spans: Array) -> Array:
    """Rows of about the same size get the same penalty: the scatter of a random estimate would spoil the condition."""
    known = (spans > 0) & (spans < jnp.inf)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(known, spans, 1))) / jnp.maximum(jnp.sum(known), 1).astype(spans.dtype))
    return jnp.where(known & ((spans > 4 * typical) | (spans < typical / 8)), spans, typical)
