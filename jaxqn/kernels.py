"""Hints that help XLA's CPU backend with many tiny operations. They never change a result.

That backend compiles and launches a kernel for each value that it keeps, and an iteration
keeps about a hundred. For small problems this, not arithmetic, is the cost.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn.vectors import PyTree

# From this size on XLA hands reductions to a library, which it cannot call inside a kernel.
_ARRAY_LIMIT = 4096
# XLA does not promise to keep the attribute, so newer versions go without until they are tested.
_HINTS_ARE_ON = jax.__version_info__[:2] <= (0, 12) and os.environ.get("JAXQN_KERNEL_HINTS") != "0"
_PLAIN_DTYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "float32", "float64")))
_PLAIN_PRIMITIVES = {
    "abs", "add", "add_any", "and", "atan2", "broadcast_in_dim", "ceil", "clamp", "concatenate", "cond",
    "convert_element_type", "copy", "cos", "custom_jvp_call", "div", "dynamic_slice", "eq", "exp", "expm1",
    "floor", "ge", "gt", "integer_pow", "iota", "is_finite", "jit", "le", "log", "log1p", "logistic", "lt",
    "max", "min", "mul", "ne", "neg", "not", "or", "pad", "pow", "reduce_and", "reduce_max", "reduce_min",
    "reduce_or", "reduce_sum", "rem", "reshape", "rev", "rsqrt", "select_n", "sign", "sin", "slice", "split",
    "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub", "tanh", "transpose", "unstack", "while",
    "xor",
}  # fmt: skip


def unsharded_on_cpu() -> bool:
    """Whether no operation can turn into a collective: on one device, or inside `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.default_backend() == "cpu" and (jax.device_count() == 1 if mesh.empty else mesh.are_all_axes_manual)


def _is_small(aval: Any) -> bool:
    size = math.prod(aval.shape)
    return aval.dtype in _PLAIN_DTYPES and isinstance(size, int) and 0 < size < _ARRAY_LIMIT


def _is_plain(jaxpr: Any) -> bool:
    for eqn in jaxpr.eqns:
        if eqn.primitive.name not in _PLAIN_PRIMITIVES or not all(
            _is_small(var.aval) for var in (*eqn.invars, *eqn.outvars)
        ):
            return False
    return all(map(_is_plain, jax.extend.core.subjaxprs(jaxpr)))


def as_kernel(fun: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree] | None:
    """Returns `fun` as a single kernel, or None unless all in it is small and plain for such `args`.

    The attribute is the one that XLA puts on small loops by itself. A call of the kernel must not
    be batched or differentiated afterwards, since that would add what has not been checked.
    """
    if not _HINTS_ARE_ON or not all(_is_small(jax.typeof(leaf)) for leaf in jax.tree.leaves(args)):
        return None
    call = jax.jit(functools.partial(_using_every_argument, fun))
    if not _is_plain(call.trace(*args).jaxpr.jaxpr):
        return None
    return lambda *args: set_xla_metadata(call(*args), xla_cpu_small_call="true", inlineable="false")


def one_kernel(fun: Callable[..., PyTree], *args: PyTree, otherwise: Callable[..., PyTree] | None = None) -> PyTree:
    """Returns `fun(*args)`, as one kernel if it qualifies and else through the equivalent `otherwise`."""
    return (as_kernel(fun, *args) or otherwise or fun)(*args)


def _using_every_argument(fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """XLA aborts on such a kernel if its simplifier leaves an argument unused.

    So each result depends on every argument, through a test that never holds. XLA does not see
    that; LLVM does, and removes it.
    """
    leaves = jax.tree.leaves(args)
    firsts = (lax.slice(leaf, (0,) * leaf.ndim, (1,) * leaf.ndim) if leaf.ndim else leaf for leaf in leaves)
    mix = lax.sqrt(
        functools.reduce(lax.add, (lax.convert_element_type(lax.reshape(a, ()), jnp.float32) for a in firsts))
    )
    never = (mix != mix) & (mix > 0)
    return jax.tree.map(lambda leaf: lax.select(never, lax.full_like(leaf, 0), leaf), fun(*args))


def directly(fun: Callable[..., PyTree], *args: PyTree, otherwise: Any = None) -> PyTree:
    """What stands in for `one_kernel` where it is not safe."""
    return fun(*args)


def once(flag: Array) -> Array:
    """Returns the flag, computed only once.

    XLA copies cheap operations into every kernel that needs their result, however long the
    chain. A square root is not cheap, so the chain ends there.
    """
    return jnp.sqrt(flag.astype(jnp.float32)) > 0
