"""Runs a solve to its end, alone or as a member of a batch.

Plain `vmap` keeps every member in the loop until the slowest is done. That suits accelerators
and sharded batches. On one CPU there are two better ways: small problems run one after another
as a single kernel, and other large batches pass through a pool of lanes, in which a finished
member makes room for the next.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn.kernels import as_kernel, directly, unsharded_on_cpu
from jaxqn.loop import Carry, Core
from jaxqn.manual_axes import varying_axes
from jaxqn.plan import Inputs, Plan
from jaxqn.stages import in_stages
from jaxqn.trace import Records
from jaxqn.vectors import PyTree, select

Ending = tuple[Core, Records | None]
_LANES = 128


def run(plan: Plan, inputs: Inputs) -> Ending:
    if not unsharded_on_cpu() or varying_axes(inputs) or plan.objective.program.jaxpr.effects:
        return _solve(plan, inputs)
    kernel = as_kernel(functools.partial(_solve, plan), inputs)

    @custom_vmap
    def solve(inputs: Inputs) -> Ending:
        return kernel(inputs) if kernel else _solve(plan, inputs, in_stages)

    @solve.def_vmap
    def solve_batch(size: int, flags: list[Inputs], inputs: Inputs) -> tuple[Ending, PyTree]:
        (batched,) = flags
        if kernel:
            ending = lax.map(lambda index: solve(_members(inputs, batched, index)), jnp.arange(size, dtype=jnp.uint32))
        elif isinstance(size, int) and size >= 4 * _LANES:
            ending = _pool(plan, inputs, batched, size)
        else:
            ending = jax.vmap(functools.partial(_solve, plan), (_axes(batched),))(inputs)
        return ending, jax.tree.map(lambda _: True, ending)

    return solve(inputs)


def _solve(plan: Plan, inputs: Inputs, call: Callable[..., Any] = directly) -> Ending:
    carry = plan.advance(inputs, plan.start(inputs), call=call)
    return carry.core, carry.records


def _axes(batched: Inputs) -> PyTree:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _members(inputs: Inputs, batched: Inputs, index: Array) -> Inputs:
    return jax.tree.map(lambda leaf, flag: leaf[index] if flag else leaf, inputs, batched)


class _Table:
    """Stacks the scalars of a batch of carries by dtype, so that few gathers and scatters move them."""

    def __init__(self, carries: Carry) -> None:
        leaves, self._treedef = jax.tree.flatten(carries)
        groups = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            groups[leaf.dtype if leaf.ndim == 1 else index].append(index)
        self._groups = list(groups.values())

    def pack(self, carries: Carry) -> list[Array]:
        leaves = jax.tree.leaves(carries)
        return [jnp.stack([leaves[index] for index in group], 1) for group in self._groups]

    def unpack(self, blocks: list[Array]) -> Carry:
        leaves = {}
        for group, block in zip(self._groups, blocks, strict=True):
            leaves.update({index: block[:, column] for column, index in enumerate(group)})
        return jax.tree.unflatten(self._treedef, [leaves[index] for index in sorted(leaves)])


def _pool(plan: Plan, inputs: Inputs, batched: Inputs, size: int) -> Ending:
    carries = jax.vmap(plan.start, (_axes(batched),))(inputs)
    table = _Table(carries)

    @functools.partial(jax.vmap, in_axes=(_axes(batched), 0))
    def trip(inputs: Inputs, carry: Carry) -> Carry:
        return select(carry.running, plan.trip(inputs, carry), carry)

    def one_round(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        blocks, members, admitted = state
        # An empty lane repeats an occupied one, so it computes and writes the same.
        members = jnp.where(members < size, members, members.min())
        leftover = jnp.where(admitted < size, _LANES // 4, 0)
        carry = lax.while_loop(
            lambda carry: carry.running.sum() > leftover,
            functools.partial(trip, _members(inputs, batched, members)),
            table.unpack([block[members] for block in blocks]),
        )
        blocks = [block.at[members].set(new) for block, new in zip(blocks, table.pack(carry), strict=True)]
        free = ~carry.running
        members = jnp.where(free, admitted - 1 + jnp.cumsum(free, dtype=jnp.int32), members)
        return blocks, members, admitted + free.sum(dtype=jnp.int32)

    start = table.pack(carries), jnp.arange(_LANES, dtype=jnp.int32), jnp.int32(_LANES)
    carries = table.unpack(lax.while_loop(lambda state: state[1].min() < size, one_round, start)[0])
    return carries.core, carries.records
