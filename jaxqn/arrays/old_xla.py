"""The workaround for JAX before 0.12, whose CPU backend joins small operations only if told to.

The hint is an attribute that XLA does not document, so newer versions never see it. It changes
results only by rounding. JAXQN_KERNEL_HINTS=0 turns it off.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn.arrays.kernels import JOINS_BY_ITSELF
from jaxqn.arrays.platforms import either

HINTS_ARE_ON = not JOINS_BY_ITSELF and os.environ.get("JAXQN_KERNEL_HINTS") != "0"


def as_one_kernel(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Returns `fun` with the hint, if one is needed. Every operation in it must fit a kernel.

    A call must not be batched or differentiated afterwards, since that would add what has not been checked.
    """

    def hinted(*args: Any) -> Any:
        # XLA would move constant arguments into the kernel, and so leave them unused.
        out = jax.jit(functools.partial(_using_every_argument, fun))(*lax.optimization_barrier(args))
        return set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")

    def is_hinted(platform: str, exported: bool) -> bool:
        """An exported program may be sharded later, and a kernel cannot hold a collective."""
        return platform == "cpu" and not exported

    return functools.partial(either, fun, hinted, is_hinted) if HINTS_ARE_ON else fun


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
