"""Hints that help XLA's CPU backend with many tiny operations. They never change a result.

That backend compiles and launches a kernel for each value that it keeps, and an iteration
keeps about a hundred. For small problems this, not arithmetic, is the cost.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn.vectors import PyTree

# From this size on XLA hands reductions to a library, which it cannot call inside a kernel.
KERNEL_ARRAY_LIMIT = 4096
_NEWEST_TESTED_JAX = (0, 12)
_PLAIN_DTYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "float32", "float64")))
_PLAIN_PRIMITIVES = frozenset(
    """abs add add_any and atan2 broadcast_in_dim ceil clamp concatenate convert_element_type copy
    cos custom_jvp_call div dynamic_slice eq exp expm1 floor ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev rsqrt select_n sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack while xor""".split()
)


def unsharded_on_cpu() -> bool:
    """Whether no operation can turn into a collective: on one device, or inside `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.default_backend() == "cpu" and (jax.device_count() == 1 if mesh.empty else mesh.are_all_axes_manual)


def _is_plain(jaxpr: Any) -> bool:
    for eqn in jaxpr.eqns:
        for aval in (var.aval for var in (*eqn.invars, *eqn.outvars)):
            size = math.prod(aval.shape)
            if aval.dtype not in _PLAIN_DTYPES or not isinstance(size, int) or size >= KERNEL_ARRAY_LIMIT:
                return False
        if eqn.primitive.name not in _PLAIN_PRIMITIVES:
            return False
    return all(map(_is_plain, jax.extend.core.subjaxprs(jaxpr)))


def one_kernel(fun: Callable[..., PyTree], *args: PyTree, otherwise: Callable[..., PyTree] | None = None) -> PyTree:
    """Returns `fun(*args)`, compiled as a single kernel if all in it is small and plain.

    The attribute is the one that XLA puts on small loops by itself. The result must not be
    batched or differentiated afterwards, since that would add what has not been checked.

    Args:
        fun: A function of arrays.
        *args: Its arguments.
        otherwise: An equivalent of `fun` to call if it does not qualify.
    """
    if jax.__version_info__[:2] > _NEWEST_TESTED_JAX or not _fits(args):
        return (otherwise or fun)(*args)
    call = jax.jit(functools.partial(fun))
    if not _is_plain(call.trace(*args).jaxpr.jaxpr):
        return (otherwise or call)(*args)
    leaves, treedef = jax.tree.flatten(call(*args))
    leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return treedef.unflatten(leaves)


def _fits(args: PyTree) -> bool:
    return all(isinstance(size := jnp.size(leaf), int) and size < KERNEL_ARRAY_LIMIT for leaf in jax.tree.leaves(args))


def directly(fun: Callable[..., PyTree], *args: PyTree, otherwise: Any = None) -> PyTree:
    """What stands in for `one_kernel` where it is not safe."""
    return fun(*args)


def once(flag: Array) -> Array:
    """Returns the flag, computed only once.

    XLA copies cheap operations into every kernel that needs their result, however long the
    chain. A square root is not cheap, so the chain ends there.
    """
    return jnp.sqrt(flag.astype(jnp.float32)) > 0
