"""A user's initial inverse Hessian, or preconditioner."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector
from jaxqn.problem.layout import Layout
from jaxqn.problem.program import Program, trace
from jaxqn.problem.skeleton import is_numeric, is_traced
from jaxqn.problem.variables import is_flat_list


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Initial:
    """A scalar or diagonal, or else an operator; with neither, the identity."""

    diagonal: Vector | None = None
    params: list[Array] = field(default_factory=list)
    operator: Program | None = field(default=None, metadata={"static": True})
    is_units: bool = field(default=False, metadata={"static": True})  # the diagonal is x_scale², of any overall size

    @property
    def units(self) -> Vector | None:
        """The caller's `x_scale`."""
        return vectors.blockwise(jnp.sqrt, self.diagonal) if self.is_units else None

    def sizes(self, x: Vector) -> Vector:
        """The size of each variable: its own, or its stated unit if that is larger."""
        return vectors.blockwise(jnp.maximum, abs(x), self.units) if self.is_units else abs(x)

    @property
    def is_given(self) -> bool:
        return self.diagonal is not None or self.operator is not None

    def __call__(self, v: Vector) -> Vector:
        if self.operator is not None:
            return self.operator(jax.tree.leaves(v), self.params)
        return v if self.diagonal is None else self.diagonal * v


@dataclass(frozen=True)
class _Apply:
    layout: Layout
    treedef: Any

    def __call__(self, operator: Any, blocks: list[Array], _: None) -> Vector:
        layout = self.layout
        variables = layout.unpack(self.treedef.unflatten(blocks), work=True)
        if is_numeric(operator):
            flat = layout.flattened()
            product = vectors.matmul(operator.astype(layout.dtype), flat.pack(variables))
            return layout.pack(flat.unpack(product, work=True))
        product = operator(layout.build_variables(variables))
        return layout.pack(layout.variables_of("What the preconditioner `initial` returns", product))


def make_initial(initial: Any, layout: Layout, variables: list[Array], x_scale: Any = None) -> Initial:
    """Reads the `initial` argument of a method, or the `x_scale` of a solve."""
    if x_scale is not None:
        if initial is not None and not (is_numeric(initial) and np.ndim(initial) == 0):
            raise ValueError("x_scale and the method's `initial` both set the scales of the variables. Give only one.")
        units = layout.fill(read_units(x_scale, layout), variables)
        return Initial(units * units * jnp.asarray(1 if initial is None else initial, layout.dtype), is_units=True)
    if initial is None:
        return Initial()
    if is_flat_list(initial):
        initial = jnp.asarray(initial)
    is_matrix = is_numeric(initial) and np.shape(initial) == (layout.size,) * 2 != layout.leaves[0].whole_shape
    is_model = jax.tree.structure(initial) == layout.skeleton.treedef and not jax.tree_util.all_leaves([initial])
    if is_matrix or (callable(initial) and not is_model):
        if is_matrix and not is_traced(initial):
            _check_matrix(np.asarray(initial))
        blocks, treedef = jax.tree.flatten(layout.pack(variables))
        program, params = trace(_Apply(layout, treedef), initial, blocks, None)
        return Initial(params=params, operator=program)
    entries = layout.spread("initial", initial)
    for entry, leaf in zip(entries, layout.leaves, strict=True):
        if not is_numeric(entry) or np.shape(entry) not in ((), leaf.whole_shape):
            raise ValueError(
                f"initial must be a positive number, a diagonal with the shape of x0 {leaf.whole_shape}, "
                f"a {layout.size}×{layout.size} matrix or a function v -> H₀v, not {entry!r}."
            )
        if not is_traced(entry) and not np.all(np.isfinite(entry) & (np.asarray(entry) > 0)):
            raise ValueError("initial must be positive and finite: it stands for an inverse Hessian.")
    if is_numeric(initial) and np.ndim(initial) == 0:
        return Initial(jnp.asarray(initial, layout.dtype))
    return Initial(layout.fill(layout.entries("initial", initial, 1.0), variables))


def read_units(x_scale: Any, layout: Layout) -> list[Any]:
    entries = layout.entries("x_scale", x_scale, 1.0)
    limits = np.finfo(layout.dtype)
    low, high = float(limits.tiny) ** 0.5, float(limits.max) ** 0.5
    for entry in entries:
        if not is_traced(entry) and not np.all((np.asarray(entry, float) > low) & (np.asarray(entry, float) < high)):
            raise ValueError(
                f"x_scale must be positive, between {low:.0e} and {high:.0e}: it is the size of a typical change."
            )
    return entries


def _check_matrix(matrix: np.ndarray) -> None:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    symmetric = np.all(np.abs(matrix - matrix.T) <= 1e-3 * np.outer(scale, scale))
    try:
        if symmetric:
            np.linalg.cholesky(matrix.astype(float))
            return
    except np.linalg.LinAlgError:
        pass
    raise ValueError("initial must be symmetric and positive definite: it stands for an inverse Hessian.")
