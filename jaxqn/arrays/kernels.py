"""What XLA's CPU backend can run as one kernel.

That backend launches a kernel for each value that it keeps, and an iteration keeps dozens.
For small problems this, not arithmetic, would be the cost. But it joins a loop of small, plain
operations into one kernel: by itself from JAX 0.12 on, and with a hint from `old_xla` before.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

JOINS_BY_ITSELF = jax.__version_info__[:2] >= (0, 12)
# From this size on XLA hands reductions to a library, which it cannot call inside a kernel.
_ARRAY_LIMIT = 4096
_STORED_LIMIT = 128 * 1024  # bytes. From JAX 0.12.2 on, a loop that writes into two such arrays is no kernel.
_WORTH_THREADS = 500_000  # entries
_PLAIN_DTYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "float32", "float64")))
_PLAIN_PRIMITIVES = {
    "abs", "add", "add_any", "and", "atan2", "broadcast_in_dim", "ceil", "clamp", "concatenate", "cond",
    "convert_element_type", "copy", "cos", "custom_jvp_call", "div", "dot_general", "dynamic_slice",
    "dynamic_update_slice", "eq", "exp", "expm1", "floor", "ge", "gt", "integer_pow", "iota", "is_finite", "jit",
    "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "optimization_barrier", "or",
    "pad", "pow", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "rem", "reshape", "rev",
    "rsqrt", "select_n", "shift_right_arithmetic", "sign", "sin", "slice", "split", "sqrt", "square", "squeeze",
    "stack", "stop_gradient", "sub", "tanh", "transpose", "unstack", "while", "xor",
}  # fmt: skip
if JOINS_BY_ITSELF:  # a wrong guess then costs only time
    _PLAIN_PRIMITIVES |= {
        "acos", "acosh", "asin", "asinh", "atan", "atanh", "cbrt", "cosh", "cumsum", "custom_vjp_call", "digamma",
        "erf", "erfc", "exp2", "lgamma", "reduce_prod", "round", "scan", "sinh", "tan", "tile",
        "bitcast_convert_type",
    }  # fmt: skip


def on_one_device() -> bool:
    """Whether no operation can turn into a collective: there is one device, or we are inside `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 if mesh.empty else mesh.are_all_axes_manual


def shared(value: Any) -> Any:
    """For a value that many others depend on. XLA would compile the way to it anew for each."""
    if not JOINS_BY_ITSELF and isinstance(value, Array) and value.dtype == bool:
        return lax.sqrt(value.astype(jnp.float32)) > 0  # an old XLA looks through a barrier, but repeats no root
    return lax.optimization_barrier(value)


def quartered(combine: Callable[[Array, Array], Array], a: Array) -> Array:
    """A shorter array with the same sum or maximum. XLA takes a short vector one entry after another."""
    if a.ndim != 1 or not isinstance(a.size, int) or not 8 <= a.size <= 32 or a.size % 4 or not on_one_device():
        return a
    first, second, third, fourth = jnp.split(a, 4)
    return combine(combine(first, second), combine(third, fourth))


def is_small(aval: Any) -> bool:
    size = math.prod(aval.shape)
    return isinstance(size, int) and 0 < size < _ARRAY_LIMIT and aval.dtype in _PLAIN_DTYPES


def _is_product_with_vector(eqn: Any) -> bool:
    """Any other product goes to the library too."""
    left, right = sorted((var.aval for var in eqn.invars), key=lambda aval: aval.ndim)
    return left.ndim <= 1 and right.ndim <= 2 and left.dtype == right.dtype == eqn.outvars[0].aval.dtype


def fits_kernel(eqn: Any) -> bool:
    """Whether an operation of a jaxpr, and all inside it, is small and plain."""
    if eqn.primitive.name == "dot_general" and not _is_product_with_vector(eqn):
        return False
    return (
        eqn.primitive.name in _PLAIN_PRIMITIVES
        and all(is_small(var.aval) for var in (*eqn.invars, *eqn.outvars))
        and all(fits_kernel(inner) for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)
    )


def is_one_kernel(jitted: Any, *args: Any) -> bool:
    """Whether a jitted function is that small and plain for such `args`."""
    small = all(is_small(jax.typeof(leaf)) for leaf in jax.tree.leaves(args))
    return small and all(map(fits_kernel, jitted.trace(*args).jaxpr.eqns))


def map_in_kernels(function: Callable[[Array], list[Array]], count: int, like: list[Any]) -> list[Array]:
    """Stacks the results for each index below `count`. An inner loop stores few enough of them to stay one kernel."""
    sizes = [leaf.size * leaf.dtype.itemsize for leaf in like]
    is_fixed = all(isinstance(size, int) for size in (count, *sizes))
    if not is_fixed or count * max(sizes) < _STORED_LIMIT:
        return lax.map(function, jnp.arange(count, dtype=jnp.uint32))
    shares = -(-count // max((_STORED_LIMIT - 1) // max(sizes), 1))
    indices = jnp.minimum(jnp.arange(count + -count % shares, dtype=jnp.uint32), count - 1).reshape(shares, -1)
    stacked = lax.map(lambda share: lax.map(function, share), indices)
    return [leaf.reshape(indices.size, *leaf.shape[2:])[:count] for leaf in stacked]


def loop_stride(written: Array) -> Array:
    """At least 1, as the stride of a loop of one trip that writes this array.

    A joined loop runs on one thread, however large its arrays. A sum that goes to the library prevents that.
    """
    if not isinstance(written.size, int) or written.size < _WORTH_THREADS:
        return jnp.int32(1)
    return 1 + jnp.isnan(jnp.sum(written.ravel()[: 2 * _ARRAY_LIMIT])).astype(jnp.int32)
