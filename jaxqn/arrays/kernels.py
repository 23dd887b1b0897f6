"""Hints that help XLA's CPU backend with many tiny operations. They change results only by rounding.

That backend compiles and launches a kernel for each value that it keeps, and an iteration
keeps about a hundred. For small problems this, not arithmetic, is the cost.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

# From this size on XLA hands reductions to a library, which it cannot call inside a kernel.
_ARRAY_LIMIT = 4096
# XLA does not promise to keep the attribute, so newer versions go without until they are tested.
HINTS_ARE_ON = jax.__version_info__[:2] <= (0, 12) and os.environ.get("JAXQN_KERNEL_HINTS") != "0"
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


def _is_small(aval: Any, longest: int = _ARRAY_LIMIT) -> bool:
    size = math.prod(aval.shape)
    fits = isinstance(size, int) and 0 < size < _ARRAY_LIMIT and max(aval.shape, default=0) <= longest
    return fits and aval.dtype in _PLAIN_DTYPES


def fits_kernel(eqn: Any, longest: int = _ARRAY_LIMIT) -> bool:
    """Whether an operation of a jaxpr, and all inside it, is small and plain, with no axis above `longest`."""
    return (
        eqn.primitive.name in _PLAIN_PRIMITIVES
        and all(_is_small(var.aval, longest) for var in (*eqn.invars, *eqn.outvars))
        and all(fits_kernel(inner, longest) for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)
    )


def hinted(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Returns `fun` as a single kernel. Every operation in it must fit one.

    The attribute is the one that XLA puts on small loops by itself. A call of the kernel must not
    be batched or differentiated afterwards, since that would add what has not been checked.
    """
    call = jax.jit(functools.partial(_using_every_argument, fun))
    return lambda *args: set_xla_metadata(call(*args), xla_cpu_small_call="true", inlineable="false")


def qualifies(jitted: Any, *args: Any) -> bool:
    """Whether a jitted function may be `hinted` for such `args`."""
    if not HINTS_ARE_ON or not all(_is_small(jax.typeof(leaf)) for leaf in jax.tree.leaves(args)):
        return False
    return all(map(fits_kernel, jitted.trace(*args).jaxpr.eqns))


def _using_every_argument(fun: Callable[..., Any], *args: Any) -> Any:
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


def directly(fun: Callable[..., Any], *args: Any) -> Any:
    """What stands in for `stages.in_stages` where that is not safe."""
    return fun(*args)


def once(flag: Array) -> Array:
    """Returns the flag, computed only once.

    XLA copies cheap operations into every kernel that needs their result, however long the
    chain. A square root is not cheap, so the chain ends there. LLVM then folds it away.
    """
    return jnp.sqrt(jnp.where(flag, jnp.float32(4), 0)) > 0
