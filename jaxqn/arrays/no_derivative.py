"""Makes it an error to differentiate what has no derivative, instead of a silent zero."""

import functools
from typing import Any

import jax
from jax import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(name: str, anchor: Array) -> Array:
    return jax.numpy.zeros((), anchor.dtype)


@_zero.defjvp
def _refuse(name: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"{name} has no derivative: it describes the path of the solver, not the solution. "
        f"To use it as a constant, take jax.lax.stop_gradient({name})."
    )


def refuse_derivative(name: str, value: Array, anchor: Array) -> Array:
    """Returns `value`, unless `anchor`, which depends on all inputs of the solve, is being differentiated."""
    return value + _zero(name, anchor).astype(value.dtype)
