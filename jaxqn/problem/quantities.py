"""Functions of x whose errors are asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import jaxprs
from jaxqn.arrays.vectors import PyTree, Vector
from jaxqn.problem.layout import Layout, Leaf
from jaxqn.problem.objective import summary
from jaxqn.problem.program import Program, trace
from jaxqn.problem.skeleton import is_numeric
from jaxqn.problem.variables import is_flat_list


@dataclass(frozen=True)
class _Call:
    layout: Layout
    name: str

    def __call__(self, function: Callable[[PyTree], PyTree], variables: list[Array], fixed: list[Any]) -> PyTree:
        out = function(self.layout.build(variables, fixed))
        leaves = jax.tree.leaves(out)
        are_real = all(is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves)
        if not are_real or not sum(map(jnp.size, leaves)):
            raise TypeError(f"{self.name} must return real floating-point arrays, but it returned {summary(out)}.")
        return jnp.stack(out) if is_flat_list(out) else jax.tree.map(jnp.asarray, out)


@dataclass(frozen=True)
class Quantities:
    """Static, as an `Objective` is. Without a program they are the variables themselves."""

    program: Program | None
    rows: Layout  # between what is returned and one flat vector

    @classmethod
    def of(
        cls, name: str, function: Any, layout: Layout, variables: list[Array], fixed: list[Any]
    ) -> tuple["Quantities", list[Any]]:
        """Also returns their params."""
        if not callable(function):
            raise TypeError(f"{name} must be a function of x, not {function!r}.")
        inputs = [v.astype(leaf.work_dtype) for v, leaf in zip(variables, layout.leaves, strict=True)]
        program, params = trace(_Call(layout.flattened(), name), function, inputs, fixed)
        leaves = tuple(Leaf(aval.shape, layout.dtype, None) for aval in jax.tree.leaves(program.output_types))
        return cls(program, Layout(program.output, (True,) * len(leaves), leaves, flat=True)), params

    def __call__(self, layout: Layout, x: Vector, params: list[Any]) -> Array:
        variables = layout.unpack(x, work=True)
        return self.rows.pack(variables if self.program is None else jax.tree.leaves(self.program(variables, params)))

    @property
    def primitives(self) -> set[str]:
        return set() if self.program is None else jaxprs.primitives(self.program.jaxpr, hidden=True)
