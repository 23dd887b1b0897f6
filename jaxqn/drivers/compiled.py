"""Runs a solve to its end in one program, alone or as a member of a batch."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import io_callback

from jaxqn.algorithms.base import Algorithm, R, Solution
from jaxqn.arrays.kernels import is_one_kernel, on_one_device
from jaxqn.arrays.manual_axes import varying_axes
from jaxqn.arrays.old_xla import HINTS_ARE_ON, as_one_kernel
from jaxqn.drivers import batched, loop
from jaxqn.drivers.watcher import Report, Watcher, stopped, watched_iterations
from jaxqn.problem.inputs import Inputs

_HUGE_BATCH = 2**40


def solve(algorithm: Algorithm[R], inputs: Inputs) -> Solution:
    alone = algorithm.sized_for(1)
    if alone == algorithm.sized_for(_HUGE_BATCH) or algorithm.objective.program.has_effects:
        return _solve(alone, inputs)
    return batched.by_size(lambda members: algorithm.sized_for(members).compiled(_solve))(inputs)


def _solve(algorithm: Algorithm[R], inputs: Inputs) -> Solution:
    is_plain = jax.config.jax_disable_jit or not on_one_device() or varying_axes(inputs)
    if (
        is_plain
        or (algorithm.functions is not None and algorithm.structure is None)
        or algorithm.objective.program.has_effects
    ):
        return _whole(algorithm, False, inputs)
    plain, hinted = (algorithm.compiled(_whole, hints) for hints in (False, HINTS_ARE_ON))
    return batched.with_batch_rule(hinted, functools.partial(batched.solve, algorithm, plain, hinted))(inputs)


def _whole(algorithm: Algorithm[R], hints: bool, inputs: Inputs) -> Solution:
    onward, verify = (
        functools.partial(one, algorithm, inputs) for one in (steps if hints else loop.steps, loop.verify)
    )
    return algorithm.finalize(inputs, loop.alternate(algorithm.init(inputs), onward, verify))


def steps(algorithm: Algorithm[R], inputs: Inputs, run: R) -> R:
    """`loop.steps`, for a solve that is neither batched nor sharded."""
    if HINTS_ARE_ON and is_one_kernel(plain := algorithm.compiled(loop.steps), inputs, run):
        return as_one_kernel(plain)(inputs, run)
    return loop.steps(algorithm, inputs, run)


def solve_watched(algorithm: Algorithm[R], inputs: Inputs, run: R, watcher: Watcher) -> R:
    """Calls back from the loop, once for a whole batch."""

    def tell(report: Report) -> Array:
        return io_callback(watcher, jax.ShapeDtypeStruct(report.stepped.shape, bool), report)

    def iterate(run: R) -> R:
        run, report = algorithm.compiled(watched_iterations)(inputs, run, 1, watcher.shown)
        return stopped(run, batched.over_members(tell, batched_result=True)(report))

    # JAX allows a callback only in a loop whose condition is the same for the whole batch.
    any_member = batched.over_members(functools.partial(jnp.any), batched_result=False)
    return lax.while_loop(lambda run: any_member(run.running), iterate, run)
