"""Runs a solve to its end, alone or as a member of a batch.

Plain `vmap` keeps every member in the loop until the slowest is done. That suits accelerators
and sharded batches. On one CPU there are two better ways: small problems run one after another
as a single kernel, and other large batches pass through a pool of lanes, in which a finished
member makes room for the next. The platform that the program is lowered for decides.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn.arrays import packed
from jaxqn.arrays.kernels import JOINS_BY_ITSELF, fits_kernel, is_one_kernel, on_one_device
from jaxqn.arrays.manual_axes import varying_axes
from jaxqn.arrays.old_xla import as_one_kernel
from jaxqn.arrays.stages import in_stages
from jaxqn.arrays.vectors import PyTree, select
from jaxqn.drivers.plan import Inputs, Plan
from jaxqn.iteration.carry import Carry

Ending = tuple[Any, ...]  # as from `Plan.ending`
Solve = Callable[[Inputs], PyTree]
_LANES = 128


def run(plan: Plan, inputs: Inputs) -> Ending:
    if inputs.constraints is not None:
        return _solve(plan, inputs)
    plain = jax.jit(functools.partial(_solve, plan))
    if jax.config.jax_disable_jit or not on_one_device() or varying_axes(inputs) or plan.objective.program.has_effects:
        return _solve(plan, inputs)
    staged = jax.jit(functools.partial(_solve, plan, descend=functools.partial(_descend_on_one_device, plan)))
    small = all(map(fits_kernel, plan.objective.program.jaxpr.eqns))
    small = small and (JOINS_BY_ITSELF or _is_one_kernel(plan, inputs))

    def solve_batch(inputs: Inputs, batched: Inputs, size: int) -> Ending:
        together = jax.vmap(plain, (_axes(batched),))
        if size == 0:  # there is no member to pick out
            return together(inputs)
        if small:
            on_cpu = functools.partial(_in_turn, staged, batched, size)
        elif isinstance(size, int) and size >= 4 * _LANES:
            on_cpu = functools.partial(_pool, plan, batched, size)
        else:
            return together(inputs)
        return lax.platform_dependent(inputs, cpu=on_cpu, default=together)

    return _with_batch_rule(staged, solve_batch)(inputs)


def _is_one_kernel(plan: Plan, inputs: Inputs) -> bool:
    return is_one_kernel(jax.jit(lambda inputs: plan.descend(inputs, plan.start(inputs))), inputs)


def _descend_on_one_device(plan: Plan, inputs: Inputs, carry: Carry) -> Carry:
    plain = jax.jit(plan.descend)
    if is_one_kernel(plain, inputs, carry):
        return as_one_kernel(plain)(inputs, carry)
    return packed.while_loop(
        lambda carry: carry.descending, functools.partial(plan.trip, inputs, call=in_stages), carry
    )


def _with_batch_rule(solve: Solve, solve_batch: Callable[[Inputs, Inputs, int], PyTree]) -> Solve:
    whole = custom_vmap(solve)

    @whole.def_vmap
    def rule(size: int, flags: list[Inputs], inputs: Inputs) -> tuple[PyTree, PyTree]:
        ending = solve_batch(inputs, flags[0], size)
        return ending, jax.tree.map(lambda _: True, ending)

    return whole


def _in_turn(solve: Solve, batched: Inputs, size: int, inputs: Inputs) -> PyTree:
    """Solves the members one after another, and those of any batch of such batches too."""
    if size == 0:
        return jax.vmap(solve, (_axes(batched),))(inputs)
    # Storing a member's scalars one by one would take two thirds as long as a tiny solve.
    table = _Table(jax.eval_shape(lambda: solve(_members(inputs, batched, jnp.uint32(0)))), batch_axes=0)

    def tabled(inputs: Inputs) -> list[Array]:
        return table.pack(solve(inputs))

    solve_one = _with_batch_rule(tabled, lambda inputs, flags, count: _in_turn(tabled, flags, count, inputs))
    members = jnp.arange(size, dtype=jnp.uint32)
    return table.unpack(lax.map(lambda index: solve_one(_members(inputs, batched, index)), members))


def _solve(plan: Plan, inputs: Inputs, descend: Callable[..., Carry] | None = None) -> Ending:
    return plan.ending(inputs, plan.advance(inputs, plan.start(inputs), descend=descend))


def _axes(batched: Inputs) -> PyTree:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _members(inputs: Inputs, batched: Inputs, index: Array) -> Inputs:
    return jax.tree.map(lambda leaf, flag: leaf[index] if flag else leaf, inputs, batched)


class _Table:
    """Stacks the scalars of each member by dtype, so that few operations move them."""

    def __init__(self, like: PyTree, batch_axes: int) -> None:
        leaves, self._treedef = jax.tree.flatten(like)
        groups = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            groups[leaf.dtype if leaf.ndim == batch_axes else index].append(index)
        self._groups, self._axis = list(groups.values()), batch_axes

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [jnp.stack([leaves[index] for index in group], self._axis) for group in self._groups]

    def unpack(self, blocks: list[Array]) -> PyTree:
        """Takes the blocks of a whole batch."""
        leaves = {}
        for group, block in zip(self._groups, blocks, strict=True):
            leaves.update({index: block[:, column] for column, index in enumerate(group)})
        return jax.tree.unflatten(self._treedef, [leaves[index] for index in sorted(leaves)])


def _pool(plan: Plan, batched: Inputs, size: int, inputs: Inputs) -> Ending:
    carries = jax.vmap(plan.start, (_axes(batched),))(inputs)
    table = _Table(carries, batch_axes=1)

    @functools.partial(jax.vmap, in_axes=(_axes(batched), 0))
    def trip(inputs: Inputs, carry: Carry) -> Carry:
        return select(carry.descending, plan.trip(inputs, carry), carry)

    def one_round(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        blocks, members, admitted = state
        # An empty lane repeats an occupied one, so it computes and writes the same.
        members = jnp.where(members < size, members, members.min())
        leftover = jnp.where(admitted < size, _LANES // 4, 0)
        own, carry = _members(inputs, batched, members), table.unpack([block[members] for block in blocks])
        carry = lax.while_loop(lambda carry: carry.descending.sum() > leftover, functools.partial(trip, own), carry)
        carry = jax.vmap(plan.judge, (_axes(batched), 0))(own, carry)
        blocks = [block.at[members].set(new) for block, new in zip(blocks, table.pack(carry), strict=True)]
        free = ~carry.running
        members = jnp.where(free, admitted - 1 + jnp.cumsum(free, dtype=jnp.int32), members)
        return blocks, members, admitted + free.sum(dtype=jnp.int32)

    start = table.pack(carries), jnp.arange(_LANES, dtype=jnp.int32), jnp.int32(_LANES)
    carries = table.unpack(lax.while_loop(lambda state: state[1].min() < size, one_round, start)[0])
    return carries.core, carries.records
