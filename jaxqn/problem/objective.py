"""The user's objective as a function of the solver's vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import PyTree, Vector
from jaxqn.problem.layout import Layout
from jaxqn.problem.program import Program, trace
from jaxqn.problem.skeleton import Skeleton, is_numeric, split

Gradient = Literal["reverse", "forward", "returned", "separate"]
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Point(NamedTuple):
    """An iterate with all that was computed at it."""

    x: Vector
    value: Array
    grad: Vector
    aux: list[Array]


@dataclass(frozen=True)
class _Call:
    """Calls the user's functions, checks what they return, and gives it one form."""

    layout: Layout
    has_aux: bool
    gradient: Gradient

    def __call__(self, fun: Callable[..., Any], variables: list[Array], extras: Any) -> Any:
        fixed, args, jac = extras
        out, grad = fun(self.layout.build(variables, fixed), *args), None
        if self.gradient == "returned":
            out, grad = _pair(out, "With jac=True, fun must return (value, gradient)")
        elif self.gradient == "separate":
            grad = jac(self.layout.build(variables, fixed), *args)
        if self.gradient in ("returned", "separate"):
            grad = self.layout.variables_of("The gradient from jac", grad)
        nested = "((value, aux), gradient)" if self.gradient == "returned" else "(value, aux)"
        value, aux = _pair(out, f"With has_aux=True, fun must return {nested}") if self.has_aux else (out, None)
        return _real_scalar(value, self.has_aux), grad, *split(aux)


def _pair(out: Any, demand: str) -> Any:
    if not isinstance(out, tuple | list) or len(out) != 2:
        raise TypeError(f"{demand}, but it returned {_summary(out)}.")
    return out


def _summary(out: Any) -> str:
    return str(jax.tree.map(lambda leaf: jax.typeof(leaf).str_short() if is_numeric(leaf) else leaf, out))


def _real_scalar(value: Any, has_aux: bool) -> Array:
    demand = f"fun must return a real scalar, but it returned {_summary(value)}."
    if isinstance(value, tuple | list) and len(value) == 2 and not has_aux:
        raise TypeError(f"{demand} Pass has_aux=True if that is (value, aux), or jac=True if it is (value, gradient).")
    if not is_numeric(value):
        raise TypeError(demand)
    value = jnp.asarray(value)
    if value.shape:
        raise TypeError(f"{demand} Reduce shape {value.shape} to one number, with jnp.sum for example.")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{demand} Complex values have no order: return the real part or the squared modulus.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{demand} An integer or boolean has no gradient: return a floating-point value.")
    return value


@dataclass(frozen=True)
class Objective:
    """The traced objective. It is static; its arrays travel beside it as `params`."""

    program: Program
    layout: Layout
    gradient: Gradient

    @property
    def _outputs(self) -> Any:
        return self.program.output_types

    @property
    def aux_skeleton(self) -> Skeleton:
        return self._outputs[3]

    @property
    def eps(self) -> float:
        """The precision of the coarsest of x and f, but no coarser than float32."""
        value_eps = min(jnp.finfo(self._outputs[0].dtype).eps, jnp.finfo(jnp.float32).eps)
        return max(self.layout.eps, float(value_eps))

    @property
    def varying_axes(self) -> frozenset[str]:
        """The axes of a `shard_map` along which f differs."""
        return self._outputs[0].manual_axis_type.varying

    def blank(self, x: Vector) -> Point:
        """A point that is yet to be evaluated."""
        aux = [jax.lax.full(a.shape, 0, a.dtype, sharding=_explicit(a)) for a in self._outputs[2]]
        return Point(x, jnp.full((), jnp.nan, self.layout.dtype), vectors.full_like(x, 0), aux)

    def value(self, x: Vector, params: Sequence[Array]) -> tuple[Array, Any]:
        """Returns f and, beside it, the user's own gradient and the arrays of aux."""
        value, grad, aux, _ = self.program(self.layout.unpack(x, work=True), params)
        return value.astype(self.layout.dtype), (grad, aux)

    def __call__(self, x: Vector, params: Sequence[Array]) -> Point:
        if self.gradient == "reverse":
            try:
                (value, (_, aux)), grad = jax.value_and_grad(self.value, has_aux=True)(x, params)
            except ValueError as error:
                if "Reverse-mode" not in str(error):
                    raise
                raise TypeError(f'fun has no reverse-mode gradient. Pass jac="forward". JAX says: {error}') from None
        elif self.gradient == "forward":

            def twice(x: Vector) -> tuple[Array, Any]:
                out = self.value(x, params)
                return out[0], out

            grad, (value, (_, aux)) = jax.jacfwd(twice, has_aux=True)(x)
        else:
            value, (given, aux) = self.value(x, params)
            grad = self.layout.pack([jnp.conj(leaf) for leaf in given])  # as from jax.grad
        return Point(x, value, grad, aux)


def _explicit(aval: Any) -> Any:
    return aval.sharding if any(aval.sharding.spec) else None


def _gradient_kind(jac: Any) -> Gradient:
    if callable(jac):
        return "separate"
    if jac is None or jac is False:
        return "reverse"
    if jac is True:
        return "returned"
    if isinstance(jac, str) and jac == "forward":
        return "forward"
    raise ValueError(f'jac must be None (reverse-mode autodiff), "forward", True or a function, not {jac!r}.')


def trace_objective(
    fun: Any, layout: Layout, variables: Sequence[Array], fixed: PyTree, args: tuple[Any, ...], has_aux: bool, jac: Any
) -> tuple[Objective, list[Any]]:
    """Returns the objective and its params."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {fun!r}.")
    gradient = _gradient_kind(jac)
    inputs = [v.astype(leaf.work_dtype) for v, leaf in zip(variables, layout.leaves, strict=True)]
    try:
        extras = fixed, args, jac if callable(jac) else None
        program, params = trace(_Call(layout, bool(has_aux), gradient), fun, inputs, extras)
    except _UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace fun: it needs the concrete value of an array. Use jax.numpy for numpy "
            "and math, and jnp.where or lax.cond for `if`. For a plain NumPy objective, pass "
            f"method=jaxqn.scipy.method to scipy.optimize.minimize. JAX says: {error}"
        ) from error
    return Objective(program, layout, gradient), params
