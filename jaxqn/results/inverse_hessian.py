"""The inverse Hessian that a solve has built, as an operator on pytrees."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.no_derivative import refuse_derivative
from jaxqn.arrays.vectors import PyTree
from jaxqn.curvature.method import Curvature, Method, Model, storage_name
from jaxqn.debugging import own_work
from jaxqn.problem.layout import Layout, over_batch
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.variables import is_flat_list

_MOST_VARIABLES = 20_000  # the matrix then takes 3.2 GB in float64, and building it a few times that


def check_dense_size(method: Method, size: int) -> None:
    """A dense method holds such a matrix anyway."""
    if size > _MOST_VARIABLES and not method.is_dense:
        raise ValueError(
            f"todense() needs a {size:,}×{size:,} matrix, past the limit of {_MOST_VARIABLES:,} variables. "
            "Use hess_inv @ v, which builds none."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class InverseHessian:
    """The quasi-Newton approximation H. It is built for finding steps, not for error bars."""

    _curvature: Curvature
    _initial: Initial
    _anchor: Array
    _layout: Layout = field(metadata={"static": True})
    _method: Method = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self._layout.size, self._layout.size

    def _multiply(self, variables: list[Array]) -> list[Array]:
        product = Model(self._method, self._initial).apply(self._curvature, self._layout.pack(variables))
        return self._layout.unpack(product, work=True)

    def _guarded(self, value: Array) -> Array:
        return refuse_derivative("result.hess_inv", value, self._anchor)

    @own_work()
    def __matmul__(self, v: PyTree) -> PyTree:
        """Returns H·v for a pytree v like x. A batch of results takes a batch of v."""
        layout = self._layout

        def one(operator: InverseHessian, variables: list[Any]) -> list[Array]:
            product = operator._multiply(layout.checked("The v of hess_inv @ v", variables))
            return [operator._guarded(p.astype(leaf.dtype)) for p, leaf in zip(product, layout.leaves, strict=True)]

        variables = layout.pick("The v of hess_inv @ v", jnp.asarray(v) if is_flat_list(v) else v)
        return layout.build_variables(over_batch(one, self._anchor.ndim)(self, variables))

    __call__ = __matmul__

    @own_work()
    def todense(self) -> Array:
        """Returns the n×n matrix, in the order of the leaves; a complex leaf has its real parts first."""
        flat = self._layout.flattened()
        check_dense_size(self._method, flat.size)

        def one(operator: InverseHessian) -> Array:
            def column(unit: Array) -> Array:
                return flat.pack(operator._multiply(flat.unpack(unit, work=True)))

            return operator._guarded(jax.vmap(column, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype)))

        return over_batch(one, self._anchor.ndim)(self)

    def __repr__(self) -> str:
        return f"<{self.shape[0]}×{self.shape[1]} inverse Hessian, {storage_name(self._method)}>"
