"""The standard errors of a function g of x: the norms of the rows of g′Z, where ZZᵀ is the covariance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import jaxprs
from jaxqn.arrays.vectors import dot, matmul
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.operators import over_rows, over_units
from jaxqn.problem.layout import Layout
from jaxqn.problem.quantities import Quantities


def column_norms(factor: Array) -> Array:
    """Safe from underflow in raw units, and with a derivative where a column is zero."""
    peaks = lax.stop_gradient(jnp.max(abs(factor), 0))
    squares = jnp.sum((factor / jnp.where(peaks > 0, peaks, 1)[None, :]) ** 2, 0)
    return peaks * jnp.sqrt(jnp.where(peaks > 0, squares, 1))


def propagated(quantities: Quantities, layout: Layout, factor: Array | Cholesky, x: Array, params: Any) -> Array:
    """All is flat. A variable with no error adds none, even where g has an infinite slope in it."""
    is_sparse, inside = isinstance(factor, Cholesky), quantities.primitives
    moves = factor.scale > 0 if isinstance(factor, Cholesky) else (factor != 0).any(0)

    def values(x: Array) -> Array:
        return quantities(layout, x, params)

    def error(slopes: Array) -> Array:
        slopes = jnp.where(moves, slopes, 0)
        if not isinstance(factor, Cholesky):
            return column_norms(matmul(factor, slopes)[:, None])[0]
        variance = dot(slopes, factor.solve(slopes))
        return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))

    if "while" in inside and not jaxprs.has_reverse_rule(inside):
        push = jax.linearize(values, x)[1]
        return over_rows(error, over_units(push, x).T)
    out, pull = jax.vjp(values, x)
    if is_sparse or out.size <= x.size or jaxprs.has_reverse_rule(inside):
        return over_units(lambda unit: error(pull(unit)[0]), out)
    return column_norms(over_rows(jax.linearize(values, x)[1], factor))  # type: ignore[arg-type]
