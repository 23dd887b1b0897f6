"""Many problems at once, on every core or device."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import as_tuple
from jaxqn.minimization import minimize
from jaxqn.problem.skeleton import Skeleton, is_traced, split
from jaxqn.results.result import Result

_LEAST_PER_THREAD = 256


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Sequence[int | None] | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Result:
    """Solves one problem for each row of `x0` and `args`, like `vmap` of `minimize`.

    The batch is divided among the devices, or among the cores of a single CPU device, and
    each share runs by itself, with no traffic between them. Under `jit`, one CPU device
    takes the batch as a single share.

    Args:
        fun: The objective of one problem.
        x0: The starts, along the first axis of every array.
        args: More arguments of `fun`, along their first axes too.
        in_axes: For x0 and then each of `args`: 0, or None if all problems share it.
        devices: Where to run; by default on all of `jax.devices()`.
        **options: Those of `minimize`, the same for every problem.

    Returns:
        A `Result` whose arrays have the problems along their first axis.
    """
    args = as_tuple(args)
    operands = (x0, *args)
    in_axes = (0,) * len(operands) if in_axes is None else tuple(in_axes)
    if len(in_axes) != len(operands) or any(axis not in (0, None) for axis in in_axes):
        raise ValueError(f"in_axes must hold 0 or None for x0 and for each of the {len(args)} args, not {in_axes}.")
    mapped, mapped_skeleton = split([part if axis == 0 else None for part, axis in zip(operands, in_axes, strict=True)])
    shared, shared_skeleton = split(
        (fun, [None if axis == 0 else part for part, axis in zip(operands, in_axes, strict=True)], options)
    )
    sizes = {np.shape(leaf)[:1] for leaf in mapped}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        shapes = [np.shape(leaf) for leaf in mapped]
        raise ValueError(
            f"The batched arrays need one common, non-empty first axis, but have shapes {shapes}. See in_axes."
        )
    ((size,),) = sizes
    task = _Task(mapped_skeleton, shared_skeleton, in_axes)
    devices = tuple(jax.devices() if devices is None else devices)
    watched = options.get("progress") or options.get("callback") is not None
    threads = min(_cores(), size // _LEAST_PER_THREAD) if devices[0].platform == "cpu" and not watched else 1
    if jax.device_count() > 1 and not watched:
        arrays, skeleton = _on_devices(task, devices, mapped, shared)
    elif threads > 1 and not is_traced((jnp.zeros(()), mapped, shared)):
        arrays, skeleton = _on_threads(task, threads, mapped, shared)
    else:
        arrays, skeleton = _solve_share(task, mapped, shared)
    return skeleton.fill(arrays)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class _Task:
    mapped: Skeleton
    shared: Skeleton
    in_axes: tuple[int | None, ...]


_Solved = tuple[list[Array], Skeleton]


@functools.partial(jax.jit, static_argnums=0)
def _solve_share(task: _Task, mapped: list[Array], shared: list[Array]) -> _Solved:
    fun, common, options = task.shared.fill(shared)

    def solve_one(arrays: list[Array]) -> _Solved:
        own = task.mapped.fill(arrays)
        x0, *args = (mine if axis == 0 else ours for mine, ours, axis in zip(own, common, task.in_axes, strict=True))
        return split(minimize(fun, x0, tuple(args), **options))

    return jax.vmap(solve_one)(mapped)


def _padded(leaf: Array, shares: int) -> Array:
    """Repeats the last problem until the shares are equal."""
    extra = -len(leaf) % shares
    if not extra:
        return leaf
    return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (extra, *leaf.shape[1:]))])


def _on_devices(task: _Task, devices: tuple[Any, ...], mapped: list[Array], shared: list[Array]) -> _Solved:
    mesh, size = jax.sharding.Mesh(np.array(devices), ("problems",)), len(mapped[0])
    mapped = jax.device_put(
        [_padded(leaf, len(devices)) for leaf in mapped], jax.NamedSharding(mesh, jax.P("problems"))
    )
    solved = _solve_shares(task, mesh, mapped, jax.device_put(shared, jax.NamedSharding(mesh, jax.P())))
    return solved if size % len(devices) == 0 else _joined([solved], size)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_shares(task: _Task, mesh: Any, mapped: list[Array], shared: list[Array]) -> _Solved:
    rows = jax.P("problems")
    solve = functools.partial(_solve_share, task)
    return jax.shard_map(solve, mesh=mesh, in_specs=(rows, jax.P()), out_specs=rows, check_vma=False)(mapped, shared)


def _on_threads(task: _Task, threads: int, mapped: list[Array], shared: list[Array]) -> _Solved:
    shares = _divided(mapped, threads)
    # Compiled here, because other threads do not see this one's JAX configuration.
    solve, x64 = _solve_share.lower(task, shares[0], shared).compile(), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(share: list[Array]) -> _Solved:
        with jax.enable_x64(x64):
            return jax.block_until_ready(solve(share, shared))

    with ThreadPoolExecutor(threads) as pool:
        return _joined(list(pool.map(work, shares)), len(mapped[0]))


@functools.partial(jax.jit, static_argnums=1)
def _divided(mapped: list[Array], shares: int) -> list[list[Array]]:
    return [list(share) for share in zip(*(jnp.split(_padded(leaf, shares), shares) for leaf in mapped), strict=True)]


@functools.partial(jax.jit, static_argnums=1)
def _joined(shares: list[_Solved], size: int) -> _Solved:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:size], *shares)
