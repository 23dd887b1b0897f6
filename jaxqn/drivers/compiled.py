"""Runs a solve to its end in one program, alone or as a member of a batch.

Plain `vmap` keeps every member in the loop until the slowest is done. That suits accelerators and sharded
batches. For one CPU, `batched` has better ways. The platform that the program is lowered for decides.
"""

import functools

import jax
from jax import lax

from jaxqn.arrays import packed
from jaxqn.arrays.kernels import JOINS_BY_ITSELF, fits_kernel, is_one_kernel, on_one_device
from jaxqn.arrays.manual_axes import varying_axes
from jaxqn.arrays.old_xla import as_one_kernel
from jaxqn.arrays.stages import in_stages
from jaxqn.drivers import batched
from jaxqn.drivers.batched import Ending, Stage
from jaxqn.drivers.plan import Inputs, Plan
from jaxqn.iteration.carry import Carry


def run(plan: Plan, inputs: Inputs) -> Ending:
    if plan.saves is None:
        return _run(plan, inputs)
    if plan.objective.program.has_effects:
        return _run_and_keep(plan, inputs)
    # The members of a batch share the room for more pairs.
    return batched.by_size(lambda members: plan.with_more_pairs(members).compiled(_run_and_keep))(inputs)


def _run_and_keep(plan: Plan, inputs: Inputs) -> Ending:
    core, records = _run(plan, inputs)
    return plan.kept(core), records


def _run(plan: Plan, inputs: Inputs) -> Ending:
    is_plain = jax.config.jax_disable_jit or not on_one_device() or varying_axes(inputs)
    if is_plain or inputs.constraints is not None or plan.objective.program.has_effects:
        return _solve(plan, inputs)
    plain = jax.jit(functools.partial(_solve, plan))
    descend_here = jax.jit(functools.partial(descend, plan))
    staged = jax.jit(functools.partial(_solve, plan, descend=descend_here))
    small = all(map(fits_kernel, plan.objective.program.jaxpr.eqns))
    small = small and (JOINS_BY_ITSELF or _is_one_kernel(plan, inputs))
    glances = plan.glances(inputs)

    def solve_batch(flags: Inputs, size: int, inputs: Inputs) -> Ending:
        together = jax.vmap(plain, (batched.axes(flags),))
        if size == 0:  # there is no member to pick out
            return together(inputs)
        if small and glances:
            on_cpu = functools.partial(
                batched.in_rounds, plan, functools.partial(_settle, plan, descend_here), flags, size
            )
        elif small:
            on_cpu = functools.partial(batched.in_turn, staged, flags, size)
        elif isinstance(size, int) and size >= 4 * batched.LANES:
            on_cpu = functools.partial(batched.pool, plan, flags, size)
        else:
            return together(inputs)
        return lax.platform_dependent(inputs, cpu=on_cpu, default=together)

    return batched.with_batch_rule(staged, solve_batch)(inputs)


def descend(plan: Plan, inputs: Inputs, carry: Carry) -> Carry:
    """`Plan.descend`, arranged for one device."""
    if plan.objective.program.has_effects:
        return plan.descend(inputs, carry)
    plain = jax.jit(plan.descend)
    if is_one_kernel(plain, inputs, carry):
        return as_one_kernel(plain)(inputs, carry)
    return packed.while_loop(
        lambda carry: carry.descending, functools.partial(plan.trip, inputs, call=in_stages), carry
    )


def _settle(plan: Plan, descend: Stage, inputs: Inputs, carry: Carry) -> Carry:
    glance = jax.jit(plan.glance)
    return (as_one_kernel(glance) if is_one_kernel(glance, inputs, carry) else glance)(inputs, descend(inputs, carry))


def _is_one_kernel(plan: Plan, inputs: Inputs) -> bool:
    return is_one_kernel(jax.jit(lambda inputs: plan.descend(inputs, plan.start(inputs))), inputs)


def _solve(plan: Plan, inputs: Inputs, descend: Stage | None = None) -> Ending:
    return plan.ending(inputs, plan.advance(inputs, plan.start(inputs), descend=descend))
