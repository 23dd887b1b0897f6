"""Runs a solve to its end, alone or as a member of a batch.

On one CPU a large batch goes through a small pool of lanes. The pool stays in cache, and a
lane whose member has finished takes the next one, so the batch does not wait for its slowest
member. Accelerators, and batches that may be sharded, are better off with plain `vmap`.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn.kernels import KERNEL_ARRAY_LIMIT, directly, one_kernel, unsharded_on_cpu
from jaxqn.loop import Carry, Core
from jaxqn.manual_axes import varying_axes
from jaxqn.plan import Inputs, Plan
from jaxqn.trace import Records
from jaxqn.vectors import PyTree, select

Outcome = tuple[Core, Records | None]
_MOST_LANES, _FEWEST_LANES = int(__import__("os").environ.get("L",64)), 16


def run(plan: Plan, inputs: Inputs) -> Outcome:
    if not unsharded_on_cpu() or varying_axes(inputs) or plan.objective.program.jaxpr.effects:
        return _plainly(plan, inputs)

    @custom_vmap
    def solve(inputs: Inputs) -> Outcome:
        def in_parts(inputs: Inputs, carry: Carry) -> Carry:
            return plan.advance(inputs, carry, call=one_kernel)

        carry = one_kernel(plan.advance, inputs, plan.start(inputs), otherwise=in_parts)
        return carry.core, carry.records

    @solve.def_vmap
    def solve_batch(size: int, batched: list[PyTree], inputs: Inputs) -> tuple[Outcome, PyTree]:
        outcome = _run_batch(plan, inputs, batched[0], size)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve(inputs)


def _plainly(plan: Plan, inputs: Inputs) -> Outcome:
    carry = plan.advance(inputs, plan.start(inputs))
    return carry.core, carry.records


def _axes(batched: PyTree, axis: int) -> PyTree:
    return jax.tree.map(lambda flag: axis if flag else None, batched)


def _run_batch(plan: Plan, inputs: Inputs, batched: Inputs, size: int) -> Outcome:
    def unhinted(inputs: Inputs) -> Outcome:
        return _pool(plan, inputs, batched, size, directly)

    if not isinstance(size, int) or size <= _MOST_LANES:
        return jax.vmap(functools.partial(_plainly, plan), (_axes(batched, 0),), axis_size=size)(inputs)

    @custom_vmap
    def pooled(inputs: Inputs) -> Outcome:
        return _pool(plan, inputs, batched, size, one_kernel)

    @pooled.def_vmap
    def pooled_again(outer_size: int, outer: list[PyTree], inputs: Inputs) -> tuple[Outcome, PyTree]:
        outcome = jax.vmap(unhinted, (_axes(outer[0], 0),), axis_size=outer_size)(inputs)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return pooled(inputs)


class _Table:
    """Stacks the scalars of a batch of carries by dtype, so that few gathers and scatters move them."""

    def __init__(self, carries: Carry) -> None:
        leaves, self._treedef = jax.tree.flatten(carries)
        groups = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            groups[leaf.dtype if leaf.ndim == 1 else index].append(index)
        self._groups = list(groups.values())

    def pack(self, carries: Carry, axis: int) -> list[Array]:
        """Returns arrays with the members along the first axis."""
        leaves = jax.tree.leaves(carries)
        return [jnp.stack([jnp.moveaxis(leaves[i], axis, 0) for i in group], 1) for group in self._groups]

    def unpack(self, table: list[Array], axis: int) -> Carry:
        leaves = {}
        for group, block in zip(self._groups, table, strict=True):
            leaves.update({index: jnp.moveaxis(block[:, column], 0, axis) for column, index in enumerate(group)})
        return self._treedef.unflatten(leaves[index] for index in sorted(leaves))


def _pool(plan: Plan, inputs: Inputs, batched: Inputs, size: int, call: Callable[..., Any]) -> Outcome:
    carries = jax.vmap(plan.start, (_axes(batched, 0),), axis_size=size)(inputs)
    widest = max(leaf.size // size for leaf in jax.tree.leaves(carries))
    lanes = min(max((KERNEL_ARRAY_LIMIT - 1) // widest // 8 * 8, _FEWEST_LANES), _MOST_LANES)
    table = _Table(carries)
    # With the lanes along the last axis, tiny problems fill the vector registers.
    axis = -1 if widest * lanes < KERNEL_ARRAY_LIMIT else 0
    in_lanes = _axes(batched, 0)

    def evaluate(inputs: Inputs, carry: Carry) -> PyTree:
        context = plan.context(inputs)
        return context, plan.objective(plan.loop.trial(context, carry), inputs.params)

    def digest(context: PyTree, carry: Carry, trial: PyTree) -> Carry:
        return select(carry.running, plan.loop.digest(context, carry, trial), carry)

    def work(call: Callable[..., Any], inputs: Inputs, carry: Carry, leftover: Array) -> Carry:
        def trip(carry: Carry) -> Carry:
            context, trial = jax.vmap(evaluate, (in_lanes, axis), axis)(inputs, carry)
            return call(jax.vmap(digest, axis, axis), context, carry, trial)

        return lax.while_loop(lambda carry: carry.running.sum() > leftover, trip, carry)

    def one_round(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        rows, members, admitted = state
        # An empty lane repeats the first one, so it computes and writes the same.
        members = jnp.where(members < size, members, members.min())
        own = jax.tree.map(lambda leaf, flag: leaf[members] if flag else leaf, inputs, batched)
        carry = table.unpack([block[members] for block in rows], axis)
        leftover = jnp.where(admitted < size, lanes // 4, 0)
        whole, in_parts = functools.partial(work, directly), functools.partial(work, call)
        carry = call(whole, own, carry, leftover, otherwise=in_parts)
        rows = [block.at[members].set(new) for block, new in zip(rows, table.pack(carry, axis), strict=True)]
        free = ~carry.running
        members = jnp.where(free, admitted - 1 + jnp.cumsum(free, dtype=jnp.int32), members)
        return rows, members, admitted + free.sum(dtype=jnp.int32)

    start = table.pack(carries, 0), jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes)
    rows, _, _ = lax.while_loop(lambda state: state[1].min() < size, one_round, start)
    carries = table.unpack(rows, 0)
    return carries.core, carries.records
