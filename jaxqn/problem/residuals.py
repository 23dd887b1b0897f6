"""The residuals of a fit as an objective: their cost, and their Jacobian."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import jaxprs, vectors
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import PyTree, Vector
from jaxqn.debugging import users_work
from jaxqn.linalg import operators
from jaxqn.problem import points
from jaxqn.problem.objective import Call, Extras, Objective, Outputs, Point, summary, traces
from jaxqn.problem.padding import past_padding
from jaxqn.problem.program import Program
from jaxqn.problem.skeleton import Skeleton, is_numeric, split
from jaxqn.problem.variables import broadcast_prefix, broadcasts

# ρ(z) for z = (r/f_scale)². Each is written so that it neither cancels nor has a NaN slope.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]


def _flat(leaves: Sequence[Array], dtype: Any) -> Array:
    """All residuals in one real vector. A complex one counts as two."""
    parts = [part for leaf in leaves for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))]
    return jnp.concatenate([vectors.gathered(part).ravel().astype(dtype) for part in parts])


def _checked(residuals: PyTree) -> PyTree:
    leaves = jax.tree.leaves(residuals)
    demand = f"residuals must return an array of numbers, or a pytree of them, but it returned {summary(residuals)}."
    if not all(map(is_numeric, leaves)):
        raise TypeError(demand)
    if not sum(map(jnp.size, leaves)):
        raise ValueError(f"{demand} The residuals are empty, so there is nothing to fit.")
    if not all(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves):
        raise TypeError(f"{demand} An integer or boolean has no derivative: return floating-point values.")
    return jax.tree.map(jnp.asarray, residuals)


def _spread(weights: PyTree, residuals: PyTree) -> list[Array]:
    """A weight for each residual. Both parts of a complex one get it."""
    spread = []
    entries = broadcast_prefix("weights", weights, residuals, root="the residuals")
    for entry, leaf in zip(entries, jax.tree.leaves(residuals), strict=True):
        entry = jnp.asarray(1 if entry is None else entry)
        if not broadcasts(entry.shape, leaf.shape):
            raise ValueError(f"weights has shape {entry.shape} where the residuals have shape {leaf.shape}.")
        spread += [jnp.broadcast_to(entry, leaf.shape)] * (1 + jnp.iscomplexobj(leaf))
    return spread


def _weighted(rows: Array, weights: Array | None) -> Array:
    """Along the last axis. What has no weight becomes 0, whatever it was."""
    if weights is None:
        return rows
    weights = weights.astype(rows.dtype).reshape(*(1,) * (rows.ndim - 1), -1)
    return jnp.where(weights != 0, rows, 0) * jnp.sqrt(jnp.where(weights != 0, weights, 1))


@dataclass(frozen=True)
class ResidualCall(Call):
    """Its aux is (the user's aux, f_scale, the residuals)."""

    loss: str

    def read(self, value: Any, given: Any, aux: Any, extras: Extras) -> Outputs:
        residuals = _checked(value)
        leaves = jax.tree.leaves(residuals)
        widths = [max(jnp.finfo(leaf.dtype).bits, 32) for leaf in leaves]
        r = _flat(leaves, f"float{max(widths)}")
        weights = None if extras.weights is None else _flat(_spread(extras.weights, residuals), r.dtype)
        jacobian = _weighted(self._rows(given, leaves), weights) if self.is_given else None
        arrays, skeleton = split((aux, jnp.asarray(extras.f_scale).astype(r.dtype), residuals))
        return Outputs(_weighted(r, weights), None, arrays, skeleton, jacobian, weights)

    def _rows(self, given: PyTree, residuals: list[Array]) -> Array:
        """Reads a Jacobian in the form of `jax.jacobian`."""
        layout, shape = self.layout, residuals[0].shape
        if len(residuals) > 1 or jnp.iscomplexobj(residuals[0]) or any(leaf.is_complex for leaf in layout.leaves):
            raise ValueError("With jac=, the residuals must be one real array, and x real. Else leave it to autodiff.")
        blocks = []
        for block, leaf in zip(layout.pick("The Jacobian from jac", given), layout.leaves, strict=True):
            if block.shape != (*shape, *leaf.whole_shape):
                raise ValueError(f"The Jacobian from jac has shape {block.shape}, not {(*shape, *leaf.whole_shape)}.")
            blocks.append(leaf.take(block).reshape(math.prod(shape), -1).astype(layout.dtype))
        return jnp.concatenate(blocks, 1).T

    def objective(self, program: Any) -> "Residuals":
        inside = jaxprs.primitives(program.jaxpr) if isinstance(program, Program) else set()
        reverse_only = jaxprs.has_reverse_rule(inside)
        forward_only = self.gradient == "reverse" and "while" in inside and not reverse_only
        return Residuals(program, self.layout, "forward" if forward_only else self.gradient, self.loss, reverse_only)


class Linearized(NamedTuple):
    """Both are weighted by √ρ′, which gives a model that lies above a robust cost."""

    jacobian: Array
    residual_change: Array


class Scatter(NamedTuple):
    """What the errors of a fit come from."""

    squares: Array  # Σρ·f_scale²
    counted: Array  # the residuals that count
    residuals: Array
    jacobian: Array  # weighted by the loss's own curvature, as SciPy's `curve_fit` has it


@dataclass(frozen=True)
class Residuals(Objective):
    """The cost of residuals. Jacobians here have a row for each variable, in the order of the flat layout."""

    loss: str
    reverse_only: bool

    def _parts(self, aux: Sequence[Any]) -> tuple[Any, list[Any]]:
        _, scale, residuals = self.aux_skeleton.fill(aux)
        return scale, jax.tree.leaves(residuals)

    def _run(self, x: Vector, params: Sequence[Array]) -> Outputs:
        run = super()._run
        has_both_modes = isinstance(self.program, Program) and not self.reverse_only and self.gradient != "forward"
        if self._outputs.weights is None or not has_both_modes:
            return run(x, params)
        return past_padding(lambda both: run(*both))((x, list(params)))

    def _smooth_part(self, out: Outputs) -> tuple[Array, list[Array] | None]:
        r, loss, scale = out.value, LOSSES[self.loss], self._parts(out.aux)[0]
        cost = 0.5 * (vectors.dot(r, r) if self.loss == "linear" else scale**2 * jnp.sum(loss((r / scale) ** 2)))
        if out.jacobian is None:
            return cost, None
        pull = (r * _slope(loss)((r / scale) ** 2)).astype(self.layout.dtype)
        return cost, self.layout.flattened().unpack(vectors.project(out.jacobian, pull), work=True)

    @property
    def _varying_parts(self) -> PyTree:
        return super()._varying_parts, self._parts(self._outputs.aux)[0]

    @property
    def own_aux(self) -> Skeleton:
        aux = self.aux_skeleton.fill(self._outputs.aux)[0]
        return split(aux, lambda leaf: isinstance(leaf, jax.core.ShapedArray))[1]

    def residuals_in(self, aux: Sequence[Array]) -> PyTree:
        return self.aux_skeleton.fill(aux)[2]

    @property
    def count(self) -> int:
        return self._outputs.value.size

    @property
    def passes(self) -> int:
        """How many derivatives a Jacobian takes."""
        if self.gradient in ("returned", "separate"):
            return 0
        return self.layout.size if self.goes_forward else self.count

    @property
    def goes_forward(self) -> bool:
        is_tall = not isinstance(self.count, int) or self.layout.size <= self.count
        return self.gradient in ("forward", "differences") or (is_tall and not self.reverse_only)

    @property
    def by_points(self) -> "Residuals":
        """The same residuals with the cheap Jacobian of `pointwise`, or itself if they do not use that."""
        program = self.program
        if not isinstance(program, Program) or self.gradient != "reverse":
            return self
        jaxpr = program.jitted.once(points.with_rows, functools.partial(points.with_rows, program.jaxpr))
        return self if jaxpr is None else replace(self, program=Program(jaxpr, program.output, program.jitted))

    def _of_flat(self, params: Sequence[Array], x: Array) -> tuple[Array, Outputs]:
        out = self.by_points.outputs(self.layout.convert(x, self.layout.flattened()), params)
        return out.value.astype(self.layout.dtype), out

    @users_work()
    def linearized(self, x: Array, params: Sequence[Array]) -> tuple[Outputs, operators.Jacobian]:
        """At a flat x. The Jacobian is known by its products."""
        residuals = functools.partial(self._of_flat, params)
        if not self.passes:
            out = residuals(x)[1]
            given = jnp.asarray(out.jacobian)
            return out, operators.Jacobian(lambda v: vectors.matmul(v, given), lambda w: vectors.matmul(given, w))
        if self.reverse_only and self.gradient == "reverse":
            r, pull, out = jax.vjp(residuals, x, has_aux=True)
            return out, operators.Jacobian(
                lambda v: jax.vjp(lambda w: pull(w)[0], 0 * r)[1](v)[0], lambda w: pull(w)[0]
            )
        _, push, out = jax.linearize(residuals, x, has_aux=True)
        return out, operators.Jacobian(push, lambda weights: jax.linear_transpose(push, x)(weights)[0])

    def gauss_newton(
        self, x: Array, params: Sequence[Array], for_errors: bool = False
    ) -> tuple[Array, operators.Jacobian, Array]:
        """The residuals, J, and the W of JᵀWJ: the slope of a robust loss, or `for_errors` its own curvature."""
        out, jacobian = self.linearized(x, params)
        r = out.value.astype(self.layout.dtype)
        if for_errors:
            return r, jacobian, self._loss_curvature(out, r)
        return r, jacobian, _slope(LOSSES[self.loss])(self._squares(out, r))

    def second_change(self, x: Array, params: Sequence[Array], v: Array) -> Array | None:
        """The second derivative of the residuals along v, all flat. None unless forward mode gives it exactly."""

        def values(x: Array) -> Array:
            return self.outputs(self.layout.convert(x, self.layout.flattened()), params).value.astype(x.dtype)

        if self.gradient != "reverse" or self.reverse_only or self.program.has_effects:
            return None
        second = jax.jit(lambda x, v: jax.jvp(lambda x: jax.jvp(values, (x,), (v,))[1], (x,), (v,))[1])
        return second(x, v) if traces(second, x, v) else None

    def _loss_curvature(self, out: Outputs, r: Array) -> Array:
        loss, z = LOSSES[self.loss], self._squares(out, r)
        return jnp.maximum(_slope(loss)(z) + 2 * z * _slope(_slope(loss))(z), self.eps)

    def _linearize(self, x: Vector, params: Sequence[Array]) -> tuple[Outputs, Array, Array]:
        """Returns the outputs, the residuals and their Jacobian."""
        x, residuals = self.layout.flattened().convert(x, self.layout), functools.partial(self._of_flat, params)
        if not self.passes:
            r, out = residuals(x)
            assert out.jacobian is not None
            return out, r, out.jacobian
        r, out, jacobian = operators.jacobian(residuals, x, forward=self.goes_forward)
        return out, r, jacobian.T

    def _squares(self, out: Outputs, r: Array) -> Array:
        return (r / self._parts(out.aux)[0].astype(r.dtype)) ** 2

    @users_work()
    def with_jacobian(self, x: Array, params: Sequence[Array], last: Point) -> tuple[Point, Linearized]:
        out, r, jacobian = self._linearize(x, params)
        value = self._smooth_part(out)[0].astype(r.dtype)
        change = r - _weighted(_flat(self._parts(last.aux)[1], r.dtype), out.weights)
        if self.loss != "linear":
            root = jnp.sqrt(_slope(LOSSES[self.loss])(self._squares(out, r)))
            r, change, jacobian = root * r, root * change, root[None] * jacobian
        jacobian = shared(jacobian)
        return Point(x, value, vectors.products(jacobian, r[None])[:, 0], out.aux), Linearized(jacobian, change)

    def curvature_root(self, x: Vector, params: Sequence[Array]) -> Scatter:
        out, r, jacobian = self._linearize(x, params)
        squares = 2 * self._smooth_part(out)[0].astype(r.dtype)
        # What is zero and depends on no variable is padding. So is all that has no weight, which is zero here too.
        count = jnp.count_nonzero((r != 0) | (jacobian != 0).any(0)).astype(r.dtype)
        if self.loss != "linear":
            jacobian *= jnp.sqrt(self._loss_curvature(out, r))[None]
        return Scatter(squares, count, r, jacobian)
