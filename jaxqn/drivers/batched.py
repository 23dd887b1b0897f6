"""Runs a batch. Plain `vmap` keeps every member in the loop until the slowest is done, which suits accelerators.

One CPU has better ways. Small problems run one after another as a single kernel. Other large batches pass through a
pool of lanes, in which a finished member makes room for the next. The platform that the program is lowered for decides.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn.algorithms.base import Algorithm, R, Solution
from jaxqn.arrays.kernels import JOINS_BY_ITSELF, fits_kernel, is_one_kernel, map_in_kernels
from jaxqn.arrays.platforms import either
from jaxqn.arrays.vectors import PyTree, select
from jaxqn.drivers import loop
from jaxqn.problem.inputs import Inputs

Solve = Callable[[Inputs], PyTree]
LANES = 128


def solve(algorithm: Algorithm[R], plain: Solve, hinted: Solve, batched: Inputs, size: int, inputs: Inputs) -> Solution:
    """Both functions solve one member. Only the `plain` one may be batched."""
    together = jax.vmap(plain, (axes(batched),))
    if algorithm.functions is not None:  # each step of the interior point is large, and the members differ in its loops
        return _by_platform(functools.partial(in_turn, plain, batched, size), together)(inputs)
    is_small = all(map(fits_kernel, algorithm.objective.program.jaxpr.eqns))
    if is_small and size != 0 and not JOINS_BY_ITSELF:
        member = jax.eval_shape(lambda: _members(inputs, batched, jnp.uint32(0)))
        is_small = is_one_kernel(algorithm.compiled(loop.steps), member, jax.eval_shape(algorithm.init, member))
    if is_small:
        return _by_platform(functools.partial(in_turn, hinted, batched, size), together)(inputs)
    if isinstance(size, int) and size >= 4 * LANES:
        return _by_platform(functools.partial(pool, algorithm, batched, size), together)(inputs)
    return together(inputs)


def _by_platform(on_cpu: Solve, elsewhere: Solve) -> Solve:
    """It serves batches of such batches too."""

    def whole(inputs: Inputs) -> PyTree:
        if jax.default_backend() == "cpu":
            return either(on_cpu, elsewhere, lambda platform, _: platform != "cpu", inputs)
        return either(elsewhere, on_cpu, lambda platform, _: platform == "cpu", inputs)

    def nested(batched: Inputs, size: int, inputs: Inputs) -> PyTree:
        together = jax.vmap(elsewhere, (axes(batched),))
        return _by_platform(functools.partial(in_turn, on_cpu, batched, size), together)(inputs)

    return with_batch_rule(whole, nested)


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


def over_members(fun: Callable[[PyTree], Array], *, batched_result: bool) -> Callable[[PyTree], Array]:
    """Makes `vmap` hand `fun` the whole batch at once."""
    whole = custom_vmap(fun)

    @whole.def_vmap
    def rule(size: int, batched: list[PyTree], tree: PyTree) -> tuple[Array, bool]:
        def spread(leaf: Array, flag: bool) -> Array:
            return leaf if flag else lax.broadcast(leaf, (size,))

        return whole(jax.tree.map(spread, tree, batched[0])), batched_result

    return whole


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
    """Solves the members one after another."""

    def first(leaf: Array, flag: bool) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type) if flag else leaf

    like = jax.eval_shape(solve, jax.tree.map(first, inputs, batched))
    if size == 0:  # there is no member to pick out
        return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), like)
    table = _Table(like)  # storing a member's scalars one by one would take two thirds as long as a tiny solve
    blocks = jax.eval_shape(table.pack, like)
    return table.unpack(map_in_kernels(lambda index: table.pack(solve(_members(inputs, batched, index))), size, blocks))


def pool(algorithm: Algorithm[R], batched: Inputs, size: int, inputs: Inputs) -> Solution:
    runs = jax.vmap(algorithm.init, (axes(batched),))(inputs)
    table, over_lanes = _Table(runs, batch_axes=1), functools.partial(jax.vmap, in_axes=(axes(batched), 0))

    @over_lanes
    def step(inputs: Inputs, run: R) -> R:
        return select(run.stepping, algorithm.step(inputs, run), run)

    def one_round(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        blocks, members, admitted = state
        # An empty lane repeats an occupied one, so it computes and writes the same.
        members = jnp.where(members < size, members, members.min())
        leftover = jnp.where(admitted < size, LANES // 4, 0)
        own, run = _members(inputs, batched, members), table.unpack([block[members] for block in blocks])
        run = lax.while_loop(lambda run: run.stepping.sum() > leftover, functools.partial(step, own), run)
        run = over_lanes(algorithm.verify)(own, run) if run.may_halt else run
        blocks = [block.at[members].set(new) for block, new in zip(blocks, table.pack(run), strict=True)]
        free = ~run.running
        members = jnp.where(free, admitted - 1 + jnp.cumsum(free, dtype=jnp.int32), members)
        return blocks, members, admitted + free.sum(dtype=jnp.int32)

    start = table.pack(runs), jnp.arange(LANES, dtype=jnp.int32), jnp.int32(LANES)
    runs = table.unpack(lax.while_loop(lambda state: state[1].min() < size, one_round, start)[0])
    return over_lanes(algorithm.finalize)(inputs, runs)
