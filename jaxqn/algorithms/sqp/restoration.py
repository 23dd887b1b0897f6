"""When steps no longer lead towards the constraints, the solve leaves f aside and lessens the violation alone.

That is the same iteration on another task, within the bounds only. So a least violation is checked like any minimum.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.sqp.run import Restoration, Setting, SQPRun, Task, spans, unmet
from jaxqn.arrays.vectors import select

_GAIN = 0.03  # of the squared violation, after which f gets another chance
_YOUNG = 4  # steps, after which a model is no longer the true curvature
MOST = 30


def idle(like: Array) -> Restoration:
    infinite = jnp.full((), jnp.inf, like.dtype)
    return Restoration(jnp.array(False), jnp.ones_like(like), infinite, jnp.zeros_like(like), jnp.int32(0))


def is_over(setting: Setting, run: SQPRun) -> Array:
    value = Task.at(setting, run.restoration, run.here).value
    return run.restoration.active & ((value <= run.restoration.goal) | ~unmet(setting, run).any())


def switched(setting: Setting, run: SQPRun) -> SQPRun:
    """Before a check: begins a restoration if the true curvature has not helped, or ends one that is over."""
    old, trust, infeasible = run.restoration, run.trust, unmet(setting, run).any()
    stuck = run.progress.idle_steps > 0
    begins = ~old.active & infeasible & (run.proposal.inconsistent | (stuck & (trust.age <= _YOUNG)))
    scales = jnp.where(old.times == 0, spans(setting, run), old.scales)
    new = old._replace(active=jnp.array(True), scales=jnp.where(scales < jnp.inf, scales, 1), times=old.times + 1)
    new = new._replace(goal=_GAIN * jnp.minimum(Task.at(setting, new, run.here).value, old.goal))
    ends = is_over(setting, run)
    shift = jnp.where(infeasible | ~ends, old.shift, setting.allowed.excess(run.values))
    run = run.replace(restoration=select(begins, new, old._replace(active=old.active & ~ends, shift=shift)))
    return run.replace(trust=trust._replace(fruitless=jnp.where(begins | ends, 0, trust.fruitless)))
