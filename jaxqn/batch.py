"""Many problems at once, on every core or device."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.vectors import PyTree, gathered
from jaxqn.checks import as_tuple
from jaxqn.debugging import own_work
from jaxqn.minimization import minimize
from jaxqn.problem.program import trace_solves
from jaxqn.problem.skeleton import Skeleton, is_traced, split
from jaxqn.results.result import Result

_LEAST_PER_THREAD = 256
_Solved = tuple[list[Array], Skeleton]
_Solve = Callable[[list[Array]], _Solved]


@own_work()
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
        devices: Where to run; by default on those of the current mesh, or on all of `jax.devices()`.
        **options: Those of `minimize`, the same for every problem.

    Returns:
        A `Result` whose arrays have the problems along their first axis.
    """
    args = as_tuple(args)
    operands = (x0, *args)
    in_axes = (0,) * len(operands) if in_axes is None else tuple(in_axes)
    if len(in_axes) != len(operands) or any(axis not in (0, None) for axis in in_axes):
        raise ValueError(f"in_axes must hold 0 or None for x0 and for each of the {len(args)} args, not {in_axes}.")
    batch, batch_skeleton = split([part if axis == 0 else None for part, axis in zip(operands, in_axes, strict=True)])
    sizes = {np.shape(leaf)[:1] for leaf in batch}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        shapes = [np.shape(leaf) for leaf in batch]
        raise ValueError(
            f"The batched arrays need one common, non-empty first axis, but have shapes {shapes}. See in_axes."
        )
    ((size,),) = sizes

    def solve_one(arrays: list[Array]) -> Result:
        own = batch_skeleton.fill(arrays)
        x0, *args = (mine if axis == 0 else ours for mine, ours, axis in zip(own, operands, in_axes, strict=True))
        return minimize(fun, x0, tuple(args), **options)

    def solve_share(share: list[Array]) -> _Solved:
        try:
            return jax.vmap(lambda arrays: split(solve_one(arrays)))(share)
        except NotImplementedError:  # as for an exported function
            return jax.lax.map(lambda arrays: split(solve_one(arrays)), share)

    mesh = jax.sharding.get_abstract_mesh()
    if devices is not None and (not len(devices) or (not mesh.empty and len(devices) != mesh.size)):
        raise ValueError("devices must name at least one, and under jax.set_mesh all of the mesh's. Leave it out.")
    devices = tuple(jax.devices() if devices is None else devices)
    watched = options.get("progress") or options.get("callback") is not None
    if watched or jax.config.jax_disable_jit or mesh.manual_axes:  # type: ignore[attr-defined]
        # One loop reports for the whole batch, so it runs on one device.
        is_placed = jax.device_count() == 1 or not mesh.empty
        arrays, skeleton = solve_share(batch if is_placed else jax.device_put(batch, devices[0]))
    elif not mesh.empty:
        arrays, skeleton = _on_mesh(solve_share, mesh, batch)
    elif len(devices) > 1 or (jax.device_count() > 1 and isinstance(size, int)):
        arrays, skeleton = _on_mesh(solve_share, jax.sharding.Mesh(np.array(devices), ("problems",)), batch)
    elif devices[0].platform == "cpu" and not is_traced((jnp.zeros(()), batch)):
        arrays, skeleton = _on_threads(solve_share, min(_cores(), size // _LEAST_PER_THREAD), batch)
    else:
        arrays, skeleton = _on_threads(solve_share, 1, batch)
    return skeleton.fill(arrays)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _padded(leaf: Array, shares: int) -> Array:
    """Repeats the last problem until the shares are equal."""
    extra = -leaf.shape[0] % shares
    if extra == 0:
        return leaf
    leaf = gathered(leaf)
    return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (extra, *leaf.shape[1:]))])


def _on_mesh(solve: _Solve, mesh: Any, batch: list[Array]) -> _Solved:
    """The mesh is abstract if it is the current one."""

    def placed(tree: PyTree, spec: jax.P) -> PyTree:
        return jax.device_put(tree, jax.NamedSharding(mesh, spec) if isinstance(mesh, jax.sharding.Mesh) else spec)

    rows, size = jax.P(mesh.axis_names), batch[0].shape[0]
    shares = placed([_padded(leaf, mesh.size) for leaf in batch], rows)
    try:
        program, params = trace_solves(
            jax.shard_map(solve, mesh=mesh, in_specs=(rows,), out_specs=rows, check_vma=False), shares
        )
    except NotImplementedError:  # `shard_map` cannot close over an array that lies on an explicit mesh
        return solve(batch)
    solved = program.output.fill(program.compiled(shares, placed(params, jax.P())))
    return solved if size % mesh.size == 0 else _joined([solved], size)


def _on_threads(solve: _Solve, threads: int, batch: list[Array]) -> _Solved:
    shares = _divided(batch, threads) if threads > 1 else [batch]
    program, params = trace_solves(solve, shares[0])
    if len(shares) == 1:
        return program.output.fill(program.compiled(batch, params))
    if is_traced(params):
        return solve(batch)
    # Compiled here, because other threads do not see this one's JAX configuration.
    compiled, x64 = program.compiled.lower(shares[0], params).compile(), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(share: list[Array]) -> _Solved:
        with jax.enable_x64(x64), own_work():
            return program.output.fill(jax.block_until_ready(compiled(share, params)))

    with ThreadPoolExecutor(threads) as pool:
        return _joined(list(pool.map(work, shares)), len(batch[0]))


@functools.partial(jax.jit, static_argnums=1)
def _divided(batch: list[Array], shares: int) -> list[list[Array]]:
    return [list(share) for share in zip(*(jnp.split(_padded(leaf, shares), shares) for leaf in batch), strict=True)]


@functools.partial(jax.jit, static_argnums=1)
def _joined(shares: list[_Solved], size: int) -> _Solved:
    return jax.tree.map(lambda *parts: jnp.concatenate(list(map(gathered, parts)))[:size], *shares)
