"""The compact form of L-BFGS (Byrd, Nocedal & Schnabel 1994), for any H₀.

With U the upper triangle of SᵀY in order of age, r₁ = U⁻¹Sᵀg and r = H₀(g − Y·r₁):

    H·g = r + S·U⁻ᵀ(diag(U)·r₁ − Yᵀr)

U⁻¹ is kept in the order of the slots, with zeros for empty ones, so nothing is ever
permuted. Dropping the oldest or the newest pair only clears its row and column.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import Vector, combine, dot, project, row, set_row
from jaxqn.curvature.limited.forms import Arrival, LimitedForm, Operator
from jaxqn.curvature.limited.ring import Ring


class Products(NamedTuple):
    u_inverse: Array
    s_grad: Array  # Sᵀg at the current gradient
    s_y: Array  # Sᵀy for the last y added


@dataclass(frozen=True)
class CompactForm(LimitedForm):
    """Four matrix-vector products with the history, and no loop over the pairs."""

    def init(self, ring: Ring) -> Products:
        return Products(jnp.outer(ring.sy, ring.sy), ring.sy, ring.sy)

    def appended(self, products: Products, ring: Ring, y: Vector, added: Array, grad: Vector) -> Products:
        s_grad = set_row(products.s_grad, ring.slot(0), dot(ring.pair(0)[0], grad), added)
        return _extend(products._replace(s_grad=s_grad), ring, project(ring.s, y), added)

    def direct(
        self, products: Products, ring: Ring, arrival: Arrival, grad: Vector, h0: Operator
    ) -> tuple[Products, Vector]:
        s_grad, pair = project(ring.s, grad), arrival.pair
        s_y = s_grad - products.s_grad if arrival.follows else project(ring.s, pair.y)
        if arrival.follows and pair.less_last_y is not None:
            s_y -= pair.less_last_y * products.s_y
        products = _extend(products._replace(s_grad=s_grad), ring, s_y, arrival.added)
        return products, _multiply(products, ring, grad, h0)

    def apply(self, products: Products, ring: Ring, v: Vector, h0: Operator) -> Vector:
        return _multiply(products._replace(s_grad=project(ring.s, v)), ring, v, h0)


def _extend(products: Products, ring: Ring, s_y: Array, added: Array) -> Products:
    """Clears the slots that lost their pair and, if one was added, writes its column."""
    new = added & (ring.ages == 0) & ring.live
    new, old = shared((new, ring.live & ~new))
    u_inverse = jnp.where(jnp.outer(old, old), products.u_inverse, 0)
    column = jnp.where(new, 1, -project(u_inverse, jnp.where(old, s_y, 0)))
    column /= jnp.where(added, row(ring.sy, ring.slot(0)), 1)
    u_inverse = jnp.where(new[None, :], column[:, None], u_inverse)
    return Products(u_inverse, products.s_grad, jnp.where(added, jnp.where(old, s_y, ring.sy), products.s_y))


def _multiply(products: Products, ring: Ring, v: Vector, h0: Operator) -> Vector:
    first = project(products.u_inverse, products.s_grad)
    r = h0(v - combine(first, ring.y))
    return r + combine(combine(ring.sy * first - project(ring.y, r), products.u_inverse), ring.s)
