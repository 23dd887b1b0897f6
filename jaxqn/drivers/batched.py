"""Better ways than plain `vmap` to run a batch on one CPU, where no member need wait for the slowest.

Small problems run one after another as a single kernel. Other large batches pass through a pool of lanes, in which
a finished member makes room for the next.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn.arrays.vectors import PyTree, row, select
from jaxqn.drivers.plan import Inputs, Plan
from jaxqn.iteration.carry import Carry

Ending = tuple[Any, ...]  # as from `Plan.ending`
Solve = Callable[[Inputs], PyTree]
Stage = Callable[[Inputs, Carry], Carry]
LANES = 128


def with_batch_rule(solve: Solve, solve_batch: Callable[[Inputs, int, Inputs], PyTree]) -> Solve:
    """`solve_batch` gets which inputs are batched, the size of the batch, and the inputs."""
    whole = custom_vmap(solve)

    @whole.def_vmap
    def rule(size: int, flags: list[Inputs], inputs: Inputs) -> tuple[PyTree, PyTree]:
        ending = solve_batch(flags[0], size, inputs)
        return ending, jax.tree.map(lambda _: True, ending)

    return whole


def by_size(solve_for: Callable[[int], Solve]) -> Solve:
    """Runs `solve_for(members)`, with the number of members that all vmaps around it make."""

    def solve_batch(batched: Inputs, size: int, inputs: Inputs) -> PyTree:
        return by_size(lambda members: jax.vmap(solve_for(members * size), (axes(batched),)))(inputs)

    return with_batch_rule(solve_for(1), solve_batch)


def axes(batched: Inputs) -> PyTree:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _members(inputs: Inputs, batched: Inputs, index: Array) -> Inputs:
    return jax.tree.map(lambda leaf, flag: leaf[index] if flag else leaf, inputs, batched)


class _Table:
    """Stacks the scalars of each member by dtype, so that few operations move them."""

    def __init__(self, like: PyTree, batch_axes: int = 0) -> None:
        leaves, self._treedef = jax.tree.flatten(like)
        self._is_scalar = [leaf.ndim == batch_axes for leaf in leaves]
        groups = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            groups[leaf.dtype if self._is_scalar[index] else index].append(index)
        self._groups = list(groups.values())

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            jnp.stack([leaves[index] for index in group], -1) if self._is_scalar[group[0]] else leaves[group[0]]
            for group in self._groups
        ]

    def unpack(self, blocks: list[Array]) -> PyTree:
        leaves: dict[int, Array] = {}
        for group, block in zip(self._groups, blocks, strict=True):
            leaves.update(
                zip(group, jnp.unstack(block, axis=-1) if self._is_scalar[group[0]] else [block], strict=True)
            )
        return jax.tree.unflatten(self._treedef, [leaves[index] for index in sorted(leaves)])


def in_turn(solve: Solve, batched: Inputs, size: int, inputs: Inputs) -> PyTree:
    """Solves the members one after another, and those of any batch of such batches too."""
    if size == 0:
        return jax.vmap(solve, (axes(batched),))(inputs)
    # Storing a member's scalars one by one would take two thirds as long as a tiny solve.
    table = _Table(jax.eval_shape(lambda: solve(_members(inputs, batched, jnp.uint32(0)))))

    def tabled(inputs: Inputs) -> list[Array]:
        return table.pack(solve(inputs))

    solve_one = with_batch_rule(tabled, functools.partial(in_turn, tabled))
    members = jnp.arange(size, dtype=jnp.uint32)
    return table.unpack(lax.map(lambda index: solve_one(_members(inputs, batched, index)), members))


def in_rounds(plan: Plan, settle: Stage, batched: Inputs, size: int, inputs: Inputs) -> Ending:
    """Each member in turn descends and is glanced at, by `settle`. Those that need the whole check get it after.

    The check calls LAPACK, so between the members it would keep their loop from being one kernel.
    """

    def solve(inputs: Inputs) -> Ending:
        carries = jax.vmap(plan.start, (axes(batched),))(inputs)
        table = _Table(carries, batch_axes=1)

        def for_running(stage: Stage, blocks: list[Array]) -> list[Array]:
            running = table.unpack(blocks).running
            members = jnp.argsort(~running, stable=True).astype(jnp.uint32)

            def one(turn: Array, blocks: list[Array]) -> list[Array]:
                member = row(members, turn)
                carry = stage(_members(inputs, batched, member), table.unpack(row(blocks, member)))
                return [
                    lax.dynamic_update_index_in_dim(*both, member, 0)
                    for both in zip(blocks, table.pack(carry), strict=True)
                ]

            return lax.fori_loop(jnp.int32(0), running.sum(dtype=jnp.int32), one, blocks)

        blocks = lax.while_loop(
            lambda blocks: table.unpack(blocks).running.any(),
            lambda blocks: for_running(plan.check, for_running(settle, blocks)),
            table.pack(carries),
        )
        carries = table.unpack(blocks)
        return carries.core, carries.records

    return with_batch_rule(solve, functools.partial(in_turn, solve))(inputs)


def pool(plan: Plan, batched: Inputs, size: int, inputs: Inputs) -> Ending:
    carries = jax.vmap(plan.start, (axes(batched),))(inputs)
    table = _Table(carries, batch_axes=1)

    @functools.partial(jax.vmap, in_axes=(axes(batched), 0))
    def trip(inputs: Inputs, carry: Carry) -> Carry:
        return select(carry.descending, plan.trip(inputs, carry), carry)

    def one_round(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        blocks, members, admitted = state
        # An empty lane repeats an occupied one, so it computes and writes the same.
        members = jnp.where(members < size, members, members.min())
        leftover = jnp.where(admitted < size, LANES // 4, 0)
        own, carry = _members(inputs, batched, members), table.unpack([block[members] for block in blocks])
        carry = lax.while_loop(lambda carry: carry.descending.sum() > leftover, functools.partial(trip, own), carry)
        carry = jax.vmap(plan.judge, (axes(batched), 0))(own, carry)
        blocks = [block.at[members].set(new) for block, new in zip(blocks, table.pack(carry), strict=True)]
        free = ~carry.running
        members = jnp.where(free, admitted - 1 + jnp.cumsum(free, dtype=jnp.int32), members)
        return blocks, members, admitted + free.sum(dtype=jnp.int32)

    start = table.pack(carries), jnp.arange(LANES, dtype=jnp.int32), jnp.int32(LANES)
    carries = table.unpack(lax.while_loop(lambda state: state[1].min() < size, one_round, start)[0])
    return carries.core, carries.records
