"""The covariance of a constrained solution. It has no part across the constraints that hold."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.tangents import only_if
from jaxqn.arrays.vectors import Vector, matmul
from jaxqn.constrained.basis import row_norms
from jaxqn.constrained.functions import Functions, Params
from jaxqn.constrained.optimum import Optimum, Tangent
from jaxqn.derivatives.errors import Flaw, Root, first_flaw, root_of
from jaxqn.derivatives.factor import measure, on_rows
from jaxqn.derivatives.rise import rises
from jaxqn.iteration.box_step import Box
from jaxqn.problem.constraints import Weighing
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Residuals


@dataclass(frozen=True)
class _Lagrangian:
    """At fixed multipliers. Along a tangent it rises as f does along the constraints."""

    functions: Functions
    layout: Layout
    eps: float

    def __call__(self, x: Vector, both: tuple[Params, Optimum]) -> Point:
        params, optimum = both
        f = self.functions.objective(x, params.of_f)
        weighed = self.functions.constraints(x, Weighing(params.of_constraints, optimum.multipliers))
        change = sum(map(jnp.sum, jax.tree.leaves(optimum.multipliers * (weighed.aux - optimum.values))))
        return Point(x, f.value - change, f.grad - weighed.grad, [])


def along_constraints(
    functions: Functions, moving: tuple[Vector, Vector, Params], optimum: Optimum, box: Box | None, solved: Array,
    absolute: bool,
) -> Root:  # fmt: skip
    """`moving` is x, the multipliers and the params, with their derivatives."""
    layout, flat, objective = functions.layout, functions.layout.flattened(), functions.objective
    (x, multipliers, params), box = lax.stop_gradient(
        (moving, box and Box(*(flat.convert(end, layout) for end in box)))
    )
    tangent, centre = Tangent.of(functions, params, x, optimum), flat.convert(x, layout)
    freedom = jnp.sum(~tangent.basis.taken).astype(centre.dtype)

    @jax.jit
    def model(x: Vector, multipliers: Vector, params: Params, rows: Array) -> tuple[Array, Array, Any]:
        """The products of the rows with the inverse covariance, the variance of the data, and whether that is known."""
        if not isinstance(objective, Residuals):
            products = on_rows(functions.hessian(x, params, multipliers), layout)(rows)
            return tangent.on_free(products), jnp.ones_like(freedom), True
        squares, count, jacobian = objective.curvature_root(x, params.of_f)
        jacobian = jnp.where(tangent.free[:, None], jacobian, 0)
        variance = jnp.ones_like(squares) if absolute else squares / (count - freedom)
        return matmul(matmul(rows, jacobian), jacobian.T), variance, absolute | (count > freedom)

    def beside(near: Array, rows: Array) -> Array:
        near = layout.convert(jnp.where(tangent.free, near, centre), flat)
        return tangent.reduced(lambda rows: model(near, multipliers, params, rows)[0], rows, tangent.along)

    measured = measure(beside, centre, functions.eps)
    # A variable that the constraints fix has only the rounding of the basis in its column.
    varies = tangent.free & (row_norms((tangent.along / tangent.sizes[None]).T) > 100 * functions.eps)
    rows = jnp.where(varies[None], matmul(measured.rows, tangent.along), 0)
    _, variance, has_scatter = model(x, multipliers, params, rows)
    lagrangian, spread = (
        _Lagrangian(functions, layout, functions.eps),
        measured._replace(rows=rows, units=row_norms(rows.T)),
    )
    flaw = first_flaw(
        (solved, Flaw.UNSOLVED),
        (has_scatter, Flaw.NO_SCATTER),
        (measured.regular, Flaw.SINGULAR),
        (rises(lagrangian, centre, (params, optimum), varies, box, spread, variance)[1], Flaw.NO_RISE),
    )

    x, multipliers, params = only_if(flaw == 0, moving)
    along = _turned(functions, tangent, flat.convert(x, layout), params)
    products, variance, _ = model(x, multipliers, params, matmul(measured.rows, along))
    products = jnp.where(tangent.basis.taken[None], measured.rows, matmul(products, along.T))
    root = root_of(measured, products, ~tangent.basis.taken, flaw)
    # The determinant is over orthonormal directions in x.
    padded = jnp.concatenate([along.T, jnp.diag(tangent.basis.taken.astype(along.dtype))])
    volume = jnp.sum(jnp.log(abs(jnp.diagonal(jnp.linalg.qr(padded, mode="r")))))
    factor = jnp.where(varies[None], jnp.sqrt(variance) * matmul(root.factor, along), 0)
    return Root(factor, root.logdet + 2 * volume + freedom * jnp.log(variance), root.flaw)


def _turned(functions: Functions, tangent: Tangent, x: Array, params: Params) -> Array:
    """`tangent.along`, as it follows the Jacobian. Two corrections give the first two derivatives."""
    jacobian, along = tangent.on_free(functions.constraints.with_jacobian(x, params.of_constraints)[1]), tangent.along
    for _ in range(2):
        along -= jax.vmap(tangent.reaching)(matmul(along, jacobian.T))
    return along
