"""The check's factor Z of the inverse Hessian, measured until it can be trusted. Errors and derivatives rest on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import Vector, matmul
from jaxqn.check import conjugate
from jaxqn.check.conjugate import Factor
from jaxqn.check.face import WHOLE, Face
from jaxqn.problem.layout import Layout

Operator = Callable[[Vector], Vector]


class Conjugated(NamedTuple):
    rows: Array  # Zᵀ
    log_volume: Array  # log |det Z|
    units: Array  # 1/√Hᵢᵢ
    regular: Array  # H is positive definite beyond rounding


def on_rows(operator: Operator, layout: Layout, face: Face = WHOLE) -> Callable[[Array], Array]:
    """The operator for each row of a matrix, in the order of the flat layout."""
    return lambda rows: vectors.over_rows(lambda row: face.take(operator(face.put(row, layout)), layout), rows)


def is_conjugate(rows: Array, products: Array) -> Array:
    return conjugate.is_slight(matmul(products, rows.T) - jnp.eye(len(rows), dtype=rows.dtype))


def measure(multiply: Callable[[Array, Array], Array], x: Array, eps: float) -> Conjugated:
    """`multiply(x, rows)` gives the products with the Hessian at x. Nothing here has a derivative.

    On a curved valley of minima the least eigenvalue is a true one, of the size of the rounding of x. So unless the
    first round resolves all, a later one must confirm the factor at an x that differs in its last places.
    """

    def one_round(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
        old, _ = carry
        pattern = jnp.sin(old.rounds.astype(x.dtype) * (1 + 2.4 * jnp.arange(len(x), dtype=x.dtype)))
        products = lax.stop_gradient(multiply(x + 8 * eps * pattern * x, old.rows))
        new = conjugate.refined(old._replace(pending=everything), products, eps, eps**0.5)
        return vary_like((new, (new.signs > 0).all() & ((old.rounds == 0) | is_conjugate(old.rows, products))), x)

    def goes_on(carry: tuple[Factor, Array]) -> Array:
        factor, regular = carry
        singular = ((factor.signs == 0) & ~factor.pending).any()
        return ~(regular | singular | factor.indefinite) & (factor.rounds <= conjugate.ROUNDS)

    x, everything = lax.stop_gradient(x), jnp.ones(len(x), bool)
    start = Factor.start(jnp.ones_like(x), everything), jnp.array(False)
    factor, regular = lax.while_loop(goes_on, one_round, vary_like(start, x))
    return Conjugated(factor.rows, factor.log_volume, factor.units, regular)
