"""Runs a small solve that nothing traces from Python, with a program for each stage.

So the stages compile side by side, and the whole check only if a glance does not settle the answer. Large solves
stay in one program, because each stage would hold a copy of their curvature.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.kernels import on_one_device
from jaxqn.check.face import DENSE_UP_TO
from jaxqn.drivers import compiled
from jaxqn.drivers.plan import Answer, Inputs, Plan
from jaxqn.iteration.carry import Carry
from jaxqn.iteration.status import Status
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.work import work

# Operations in a trip. Below this, even code that is not optimized solves in less time than a plain call traces.
_TINY = 1000


def suits(plan: Plan, inputs: Inputs) -> bool:
    if jax.config.jax_disable_jit or is_traced((inputs, jnp.zeros(()))):  # type: ignore[attr-defined]
        return False
    is_plain = inputs.constraints is None and inputs.limits.is_default
    return is_plain and plan.objective.layout.size <= DENSE_UP_TO and on_one_device()


def run(plan: Plan, inputs: Inputs) -> Answer:
    # Each stage would send NumPy's arrays to the device anew.
    inputs = jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, inputs)
    key = plan, jax.tree.structure(inputs)
    jitted, glances = plan.objective.program.jitted.once(key, lambda: _compile(plan, inputs))
    carry = jitted(Plan.start)(inputs)
    while True:
        carry = jitted(compiled.descend)(inputs, carry)
        if glances:
            carry = jitted(Plan.glance)(inputs, carry)
        if _is_running(carry):
            carry = jitted(Plan.check)(inputs, carry)
        if not _is_running(carry):
            return jitted(Plan.answer)(inputs, carry)


def _is_running(carry: Carry) -> bool:
    return int(jax.device_get(carry.core.progress.status)) == Status.RUNNING


def _is_tiny(plan: Plan) -> bool:
    trip = work(plan.objective.program.jaxpr) + 4 * plan.objective.layout.size**2
    return jax.default_backend() == "cpu" and trip < _TINY


def _jitted(plan: Plan, hasty: bool, stage: Callable[..., Any]) -> Any:
    return plan.objective.program.jitted.jit(stage, plan, hasty=hasty)


def _compile(plan: Plan, inputs: Inputs) -> tuple[Callable[..., Any], bool]:
    """Each stage compiles in a thread while the next is traced. Returns how to jit one, and if the plan glances."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    jitted = functools.partial(_jitted, plan, _is_tiny(plan))

    def compile_(lowered: Any) -> None:
        with jax.enable_x64(x64):
            lowered.compile()  # the jitted function finds the result

    def submit(stage: Callable[..., Any], *args: Any) -> Any:
        return pool.submit(compile_, jitted(stage).lower(inputs, *args))

    with ThreadPoolExecutor(3) as pool:
        started, like = submit(Plan.start), jitted(Plan.start).eval_shape(inputs)
        jitted(compiled.descend).trace(inputs, like)
        started.result()
        carry = jitted(Plan.start)(inputs)  # its arrays say where they lie, which is part of a program
        submit(compiled.descend, carry)
        glances = plan.glances(inputs)
        submit(Plan.glance if glances else Plan.check, carry)
        submit(Plan.answer, carry)
    return jitted, glances
