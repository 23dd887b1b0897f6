"""Reads the `constraints` argument, and makes a function of the solver's vector from it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays import jaxprs, vectors
from jaxqn.arrays.vectors import PyTree, Vector
from jaxqn.debugging import users_work
from jaxqn.linalg import operators
from jaxqn.problem.bounds import Bounds, are_crossed
from jaxqn.problem.layout import Layout, Leaf, read_entry
from jaxqn.problem.objective import Call, Extras, Objective, Outputs, summary, trace_objective, traces
from jaxqn.problem.program import Program
from jaxqn.problem.reversible import reversibly
from jaxqn.problem.skeleton import is_numeric, is_traced, split
from jaxqn.problem.variables import broadcast_prefix, is_flat_list

MOST_ENTRIES = 50_000_000  # of a dense Jacobian; several such arrays are alive at once


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ con(x, *args) ≤ upper.

    Attributes:
        con: Takes the `args` of the solve, and returns any pytree of real arrays.
        lower, upper: Each None, a number, or a pytree like what `con` returns or a prefix of it.
            They may be traced or infinite, and are equal for an equality.
    """

    con: Callable[..., PyTree] = field(metadata={"static": True})
    lower: PyTree = None
    upper: PyTree = None


def is_single(item: Any) -> bool:
    """Whether it is one constraint in any form, or else nothing that could hold some."""
    if isinstance(item, Mapping):
        return isinstance(item.get("type"), str) or callable(item.get("fun"))
    return not isinstance(item, list | tuple)


def named(constraints: Any) -> tuple[dict[str, Any], Any]:
    """Each constraint by its name in the argument, and the structure that holds them."""
    items, structure = jax.tree.flatten_with_path(constraints, is_leaf=is_single)
    return {f"constraints{jax.tree_util.keystr(path)}": item for path, item in items}, structure


def listed(constraints: Any) -> Any:
    """SciPy takes them in any iterable, which may be good for only one pass."""
    is_other = isinstance(constraints, Iterable) and not isinstance(constraints, list | tuple | Mapping | str)
    return list(constraints) if is_other else constraints


def are_absent(constraints: Any) -> bool:
    return constraints is None or not named(constraints)[0]


def in_our_form(name: str, item: Any) -> Constraint:
    """Takes SciPy's three forms too. Their functions get none of the solve's `args`."""
    if isinstance(item, Constraint):
        if not callable(item.con):
            raise TypeError(f"{name} needs a function con(x, *args), not {item.con!r}.")
        if item.lower is None and item.upper is None:
            raise ValueError(f"{name} has no limit. Give lower=, upper=, or both the same for an equality.")
        return item
    if np.any(getattr(item, "keep_feasible", False)):
        raise ValueError(f"{name} has keep_feasible=True, which is not built. Only bounds hold at every point.")
    if isinstance(item, Mapping):
        kind, args = str(item.get("type")).lower(), item.get("args", ())
        if kind not in ("eq", "ineq") or not callable(item.get("fun")):
            raise ValueError(f'{name} must have a "type" of "eq" or "ineq" and a function "fun", but is {item!r}.')
        return Constraint(lambda x, *_: item["fun"](x, *args), 0.0, 0.0 if kind == "eq" else None)
    if hasattr(item, "lb") and hasattr(item, "A"):
        return Constraint(functools.partial(_linear, name, item.A), _squeezed(item.lb), _squeezed(item.ub))
    if hasattr(item, "lb") and hasattr(item, "fun"):
        return Constraint(lambda x, *_: item.fun(x), _squeezed(item.lb), _squeezed(item.ub))
    raise TypeError(
        f"{name} must be a jaxqn.Constraint(con, lower, upper), or one of SciPy's dicts, LinearConstraint "
        f"or NonlinearConstraint, not {item!r}."
    )


def _squeezed(limit: Any) -> Any:
    limit = limit if is_traced(limit) else np.asarray(limit, float)
    return limit.reshape(()) if getattr(limit, "size", 0) == 1 else limit


def _linear(name: str, matrix: Any, x: Any, *_: Any) -> Any:
    if np.shape(x) != matrix.shape[1:]:
        raise ValueError(f"{name} has a matrix of shape {matrix.shape}, but x is {summary(x)}.")
    if isinstance(x, np.ndarray):
        return matrix @ x
    x = vectors.gathered(x)
    if not hasattr(matrix, "tocoo"):
        return vectors.matmul(jnp.asarray(np.asarray(matrix), x.dtype), x)
    sparse = matrix.tocoo()
    return jax.ops.segment_sum(jnp.asarray(sparse.data, x.dtype) * x[sparse.col], sparse.row, matrix.shape[0])


def _real(name: str, out: PyTree) -> PyTree:
    out = jnp.stack(out) if is_flat_list(out) else out
    leaves = jax.tree.leaves(out)
    if not leaves or not all(
        is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves
    ):
        raise TypeError(
            f"{name} must return real floating-point arrays, but it returned {summary(out)}. "
            "Return the quantity itself, and give its limits as lower= and upper=."
        )
    return jax.tree.map(jnp.asarray, out)


@dataclass(frozen=True)
class _Call(Call):
    """Its aux is what the constraints return. Its value is all of that in one vector, for differences."""

    def read(self, value: Any, given: Any, aux: Any, extras: Extras) -> Outputs:
        leaves, skeleton = split(value)
        joined = jnp.zeros((), self.layout.dtype)
        if self.gradient == "differences":
            joined = jnp.concatenate([leaf.ravel().astype(joined.dtype) for leaf in leaves])
        return Outputs(joined, None, leaves, skeleton)

    def objective(self, program: Any) -> "Constraints":
        inside = jaxprs.primitives(program.jaxpr) if isinstance(program, Program) else set()
        reverse_only = jaxprs.has_reverse_rule(inside)
        gradient = "forward" if self.gradient == "reverse" and "while" in inside and not reverse_only else self.gradient
        return Constraints(program, self.layout, gradient, reverse_only)


class Weighing(NamedTuple):
    """The params of `Constraints` as an objective."""

    params: Sequence[Array]
    multipliers: Vector
    more: Any = None  # for a subclass


@dataclass(frozen=True)
class Constraints(Objective):
    """As an objective, the sum of the constraints times their multipliers. A point's aux is the constraints."""

    reverse_only: bool

    @functools.cached_property
    def rows(self) -> Layout:
        """Maps between what the constraints return and one vector, which is flat if that of x is."""
        leaves = tuple(Leaf.like(aval)._replace(dtype=self.layout.dtype) for aval in self._outputs.aux)
        return Layout(self.aux_skeleton, (True,) * len(leaves), leaves, flat=self.layout.flat)

    @property
    def eps(self) -> float:
        coarsest = max(jnp.finfo(aval.dtype).eps for aval in self._outputs.aux)
        return max(self.layout.eps, float(min(coarsest, jnp.finfo(jnp.float32).eps)))

    @property
    def _varying_parts(self) -> PyTree:
        return self._outputs.aux

    def _run(self, x: Vector, params: Sequence[Array]) -> Outputs:
        if self.gradient != "reverse" or not self.reverse_only:
            return super()._run(x, params)
        return self.program.output.fill(reversibly(self.program.jaxpr, [*self.layout.unpack(x, work=True), *params]))

    def zeros(self, x: Vector) -> list[Array]:
        """Like what the constraints return, in the dtype of the work."""
        return [leaf.astype(self.layout.dtype) for leaf in self.blank(x).aux]

    def values(self, x: Vector, params: Sequence[Array]) -> Vector:
        return self.rows.pack(self.outputs(x, params).aux)

    def value(self, x: Vector, params: Any) -> tuple[Array, Any]:
        values = self.values(x, params.params)
        return vectors.dot(params.multipliers, values), (None, values)

    @property
    def goes_forward(self) -> bool:
        """The mode in which the whole Jacobian is built."""
        return self.gradient != "reverse" or (not self.reverse_only and self.layout.size <= self.rows.size)

    @users_work()
    def with_jacobian(self, x: Array, params: Sequence[Array]) -> tuple[Array, Array]:
        """Both are flat, and so is x. The Jacobian has a row for each constraint."""
        flat = dataclasses.replace(self, layout=self.layout.flattened())
        values, _, jacobian = operators.jacobian(lambda x: (flat.values(x, params), None), x, forward=self.goes_forward)
        return values, jacobian

    @users_work()
    def linearized(self, x: Vector, params: Sequence[Array]) -> operators.Jacobian:
        """The Jacobian, known by its products."""
        values = functools.partial(self.values, params=params)
        if self.gradient == "forward":
            push = jax.linearize(values, x)[1]
            return operators.Jacobian(push, lambda weights: self(x, Weighing(params, weights)).grad)
        if not self.reverse_only or traces(lambda x: operators.linearized(values, x).push(x), x):
            return operators.linearized(values, x)
        # This rule of reverse mode cannot be transposed.
        layout, flat, rows = self.layout, self.layout.flattened(), self.rows
        if layout.size * rows.size > MOST_ENTRIES:
            raise ValueError(
                f"A constraint has only a reverse mode, so it needs its whole {rows.size:,}×{layout.size:,} Jacobian. "
                "That is too large. Give it a custom_jvp, or a backward rule that JAX can differentiate."
            )
        matrix = self.with_jacobian(flat.convert(x, layout), params)[1]
        return operators.Jacobian(
            lambda v: rows.convert(vectors.matmul(matrix, flat.convert(v, layout)), rows.flattened()),
            lambda weights: layout.convert(vectors.matmul(rows.flattened().convert(weights, rows), matrix), flat),
        )


def trace_constraints(
    constraints: Any, call: Call, variables: list[Array], extras: Extras, differentiated: bool
) -> tuple[Constraints, list[Any], Bounds]:
    """Returns the constraints, their params and their limits, with an entry for each array that they return."""
    items, structure = named(constraints)
    items = {name: in_our_form(name, item) for name, item in items.items()}

    def together(x: PyTree, *args: Any) -> PyTree:
        return structure.unflatten([_real(name, item.con(x, *args)) for name, item in items.items()])

    gradient = "reverse" if call.is_given else call.gradient
    traced, params = trace_objective(
        _Call(call.layout, False, gradient), together, variables, extras._replace(jac=None),
        differentiated=differentiated or is_traced([(item.lower, item.upper) for item in items.values()]),
        name="a constraint",
    )  # fmt: skip
    assert isinstance(traced, Constraints)
    limits = Bounds([], [])
    returned = structure.flatten_up_to(traced.aux_skeleton.fill(traced.program.output_types.aux))
    for (name, item), out in zip(items.items(), returned, strict=True):
        for side, entries in zip(limits, read_limits(name, item, out), strict=True):
            side += entries
    return traced, params, limits


def read_limits(name: str, item: Constraint, out: PyTree) -> Bounds:
    """An entry on each side for each leaf of `out`, which has the shapes that the constraint returns."""
    leaves, root = [Leaf(leaf.shape, leaf.dtype, None) for leaf in jax.tree.leaves(out)], "what it returns"

    def side(label: str, limit: PyTree, absent: float) -> list[Any]:
        entries = broadcast_prefix(label, limit, out, root=root)
        return [read_entry(label, *both, absent, root) for both in zip(entries, leaves, strict=True)]

    sides = Bounds(
        side(f"The lower limit of {name}", item.lower, -np.inf), side(f"The upper limit of {name}", item.upper, np.inf)
    )
    if are_crossed(sides):
        raise ValueError(f"The limits of {name} are crossed or NaN: every lower limit must be at most its upper limit.")
    return sides
