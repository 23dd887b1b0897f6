"""The user's objective as a function of the solver's vector."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import jaxprs, vectors
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import PyTree, Vector
from jaxqn.debugging import users_work
from jaxqn.linalg import operators
from jaxqn.problem.bounds import Bounds, representable
from jaxqn.problem.differences import Ground, by_differences
from jaxqn.problem.layout import Layout
from jaxqn.problem.program import Memo, Program, trace, untraced
from jaxqn.problem.skeleton import Skeleton, is_numeric, split
from jaxqn.problem.work import work

Gradient = Literal["reverse", "forward", "differences", "returned", "separate"]
WithProduct = Callable[[Vector, Vector], tuple[Vector, Vector]]  # (x, v) -> the gradient and H·v, by autodiff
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
    aux: PyTree  # the arrays of the user's, in a list; an objective built on that one may add its own


class Outputs(NamedTuple):
    """What a traced objective returns."""

    value: Array  # f without its penalty, or the weighted residuals of a fit in one vector
    grad: list[Array] | None  # the user's own
    aux: list[Array]
    aux_skeleton: Skeleton
    jacobian: Array | None = None  # the user's own, of those residuals
    weights: Array | None = None  # of those residuals
    l1: list[Array] | None = None
    ground: Ground | None = None  # for differences


class Extras(NamedTuple):
    """All that an objective takes beside its variables."""

    fixed: list[Any]
    args: tuple[Any, ...]
    jac: Any
    l1: list[Any] | None = None  # these three have an entry for each variable
    bounds: Bounds | None = None
    units: list[Any] | None = None
    f_scale: Any = None  # these two are of residuals
    weights: Any = None


@dataclass(frozen=True)
class Call:
    """Calls the user's functions, checks what they return, and gives it one form."""

    layout: Layout
    has_aux: bool
    gradient: Gradient

    def __call__(self, fun: Callable[..., Any], variables: list[Array], extras: Extras) -> Outputs:
        out, given = fun(self.layout.build(variables, extras.fixed), *extras.args), None
        if self.gradient == "returned":
            out, given = _pair(out, "With jac=True, fun must return (value, gradient)")
        elif self.gradient == "separate":
            given = extras.jac(self.layout.build(variables, extras.fixed), *extras.args)
        nested = "((value, aux), gradient)" if self.gradient == "returned" else "(value, aux)"
        value, aux = _pair(out, f"With has_aux=True, fun must return {nested}") if self.has_aux else (out, None)
        outputs = self.read(value, given, aux, extras)
        l1 = extras.l1 and [jnp.asarray(w).astype(x.dtype) for w, x in zip(extras.l1, variables, strict=True)]
        ground = _ground(self.layout, variables, extras) if self.gradient == "differences" else None
        return outputs._replace(l1=l1, ground=ground)

    @property
    def is_given(self) -> bool:
        return self.gradient in ("returned", "separate")

    def read(self, value: Any, given: Any, aux: Any, extras: Extras) -> Outputs:
        grad = self.layout.variables_of("The gradient from jac", given) if self.is_given else None
        return Outputs(_real_scalar(value, self.has_aux), grad, *split(aux))

    def objective(self, program: Any) -> "Objective":
        return Objective(program, self.layout, self.gradient)


def _ground(layout: Layout, variables: list[Array], extras: Extras) -> Ground:
    count = len(variables)
    lower, upper = extras.bounds or ([-jnp.inf] * count, [jnp.inf] * count)
    if extras.bounds:
        lower, upper = zip(*map(representable, lower, upper, layout.leaves), strict=True)
    parts = lower, upper, extras.units or [0] * count
    return Ground(*(layout.flattened().fill(part, variables) for part in parts))


def _pair(out: Any, demand: str) -> Any:
    if not isinstance(out, tuple | list) or len(out) != 2:
        raise TypeError(f"{demand}, but it returned {summary(out)}.")
    return out


def summary(out: Any) -> str:
    return str(jax.tree.map(lambda leaf: jax.typeof(leaf).str_short() if is_numeric(leaf) else leaf, out))


def _real_scalar(value: Any, has_aux: bool) -> Array:
    demand = f"fun must return a real scalar, but it returned {summary(value)}."
    if isinstance(value, tuple | list) and len(value) == 2 and not has_aux:
        raise TypeError(f"{demand} Pass has_aux=True if that is (value, aux), or jac=True if it is (value, gradient).")
    if not is_numeric(value):
        raise TypeError(demand + " For the residuals of a fit, use jaxqn.least_squares." * bool(jax.tree.leaves(value)))
    value = jnp.asarray(value)
    if value.shape:
        raise TypeError(
            f"{demand} Reduce shape {value.shape} to one number, with jnp.sum for example. "
            "If these are the residuals of a fit, use jaxqn.least_squares."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{demand} Complex values have no order: return the real part or the squared modulus.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{demand} An integer or boolean has no gradient: return a floating-point value.")
    return value


class Evaluates(Protocol):
    """An `Objective`, or a function that is built from several."""

    @property
    def layout(self) -> Layout: ...
    @property
    def eps(self) -> float: ...
    @property
    def work(self) -> float: ...
    def __call__(self, x: Vector, params: PyTree, /) -> Point: ...


@dataclass(frozen=True)
class Objective:
    """The traced objective. It is static; its arrays travel beside it as `params`."""

    program: Any  # a Program, or its stand-in under `jax.disable_jit`
    layout: Layout
    gradient: Gradient

    @property
    def _outputs(self) -> Outputs:
        return self.program.output_types

    @property
    def aux_skeleton(self) -> Skeleton:
        return self._outputs.aux_skeleton

    @property
    def own_aux(self) -> Skeleton:
        """The skeleton of the user's aux, which takes the first of a point's arrays."""
        return self.aux_skeleton

    @property
    def eps(self) -> float:
        """The precision of the coarsest of x and f, but no coarser than float32."""
        value_eps = min(jnp.finfo(self._outputs.value.dtype).eps, jnp.finfo(jnp.float32).eps)
        return max(self.layout.eps, float(value_eps))

    @property
    def work(self) -> float:
        """Roughly the operations in one evaluation; 0 if that is not known."""
        return work(self.program.jaxpr) if isinstance(self.program, Program) else 0

    @property
    def _varying_parts(self) -> PyTree:
        return self._outputs.value, self._outputs.l1

    @property
    def varying_axes(self) -> frozenset[str]:
        """The axes of a `shard_map` along which f differs."""
        parts = jax.tree.leaves(self._varying_parts)
        return frozenset().union(*(part.manual_axis_type.varying for part in parts))

    def blank(self, x: Vector) -> Point:
        """A point that is yet to be evaluated."""
        aux = [jax.lax.full(a.shape, 0, a.dtype, sharding=_explicit(a)) for a in self._outputs.aux]
        return Point(x, jnp.full((), jnp.nan, self.layout.dtype), vectors.full_like(x, 0), aux)

    def _run(self, x: Vector, params: Sequence[Array]) -> Outputs:
        return self.program(self.layout.unpack(x, work=True), params)

    def outputs(self, x: Vector, params: Sequence[Array]) -> Outputs:
        if self.gradient != "differences":
            return self._run(x, params)
        layout, flat = self.layout, self.layout.flattened()
        run = by_differences(lambda x, p: self._run(layout.convert(x, flat), p), lambda out: out.ground, self.eps)
        return run(flat.convert(x, layout), list(params))

    def _smooth_part(self, out: Outputs) -> tuple[Array, list[Array] | None]:
        """f without its penalty, and the user's own gradient of it."""
        return out.value, out.grad

    def value(self, x: Vector, params: PyTree) -> tuple[Array, Any]:
        """Returns f and, beside it, the user's own gradient and the arrays of aux."""
        out = self.outputs(x, params)
        value, grad = self._smooth_part(out)
        if out.l1 is not None:  # Σλ|x|, written so that its slope at 0 is 0
            variables = self.layout.unpack(x, work=True)
            slopes = [weight * jnp.sign(v) for weight, v in zip(out.l1, variables, strict=True)]
            value = sum((jnp.sum(s * v).astype(value.dtype) for s, v in zip(slopes, variables, strict=True)), value)
            grad = grad and [g + slope.astype(g.dtype) for g, slope in zip(grad, slopes, strict=True)]
        return value.astype(self.layout.dtype), (grad, out.aux)

    @users_work()
    def __call__(self, x: Vector, params: PyTree) -> Point:
        """It is traced once, however often it is used."""
        return self.program.jit(Objective._users_point, self)(x, params)

    def at_trial(self, x: Vector, params: PyTree) -> Point:
        """Kept apart from the solver's algebra, so that XLA compiles the same kernels wherever a solve evaluates."""
        point = self(shared(x), params)
        return point._replace(value=shared(point.value), grad=shared(point.grad))

    def _users_point(self, x: Vector, params: PyTree) -> Point:
        if self.gradient == "reverse" and (own := self.layout.for_gradient()) != self.layout:
            point = Objective._users_point(replace(self, layout=own), own.convert(x, self.layout), params)
            return point._replace(x=x, grad=self.layout.convert(point.grad, own))
        if self.gradient in ("reverse", "differences"):
            try:
                (value, (_, aux)), grad = jax.value_and_grad(self.value, has_aux=True)(x, params)
            except ValueError as error:
                if "Reverse-mode" not in str(error):
                    raise
                raise TypeError(f'fun has no reverse-mode gradient. Pass jac="forward". JAX says: {error}') from None
        elif self.gradient == "forward":

            def twice(whole: Vector) -> tuple[Array, Any]:
                out = self.value(vectors.sharded_like(whole, x), params)
                return out[0], out

            grad, (value, (_, aux)) = jax.jacfwd(twice, has_aux=True)(jax.tree.map(vectors.gathered, x))
            grad = vectors.sharded_like(grad, x)
        else:
            value, (given, aux) = self.value(x, params)
            grad = self.layout.pack([jnp.conj(leaf) for leaf in given])  # as from jax.grad
        return Point(x, value, grad, aux)

    def hessian(self, x: Vector, params: PyTree) -> Callable[[Vector], Vector]:
        """Returns the product with the true Hessian at x."""
        return operators.hessian(lambda x: self(x, params).grad, x, forward=self.gradient != "reverse")

    @property
    def _has_second_derivative(self) -> bool:
        """That of an adaptive loop is slow to compile, and misses how it adapts. By differences it is n gradients."""
        if not isinstance(self.program, Program) or self.gradient == "differences":
            return False
        return self.gradient == "forward" or "while" not in self._primitives

    def with_product(self, x: Vector, params: PyTree) -> WithProduct | None:
        """It stores nothing between products. None if differences must serve instead."""
        # Each call of a function with effects must count as an evaluation.
        if self.program.has_effects or not self._has_second_derivative:
            return None
        traced = self.program.jit(Objective._users_product, self)
        return (lambda x, v: traced(x, params, v)) if traces(traced, x, params, x) else None

    @property
    def silent(self) -> Self:
        """The same function, without the effects that it can do without."""
        return replace(self, program=self.program.silent) if isinstance(self.program, Program) else self

    def _users_product(self, x: Vector, params: Sequence[Array], v: Vector) -> tuple[Vector, Vector]:
        forward = self.gradient != "reverse" or not jaxprs.has_reverse_rule(self._primitives)
        return operators.gradient_and_product(lambda x: self(x, params).grad, x, v, forward=forward)

    @property
    def has_own_rules(self) -> bool:
        """Whether its derivatives rest on more than the rules of JAX's primitives."""
        inside = jaxprs.primitives(self.program.silent.jaxpr, hidden=True) if isinstance(self.program, Program) else ()
        by_hand = any(name.startswith(("custom_jvp", "custom_vjp", "stop_gradient")) for name in inside)
        return by_hand or self.gradient in ("returned", "separate")

    @property
    def _primitives(self) -> set[str]:
        return jaxprs.primitives(self.program.jaxpr, hidden=True)


def is_users_call(eqn: Any) -> bool:
    """Whether an operation of a traced solve evaluates the user's function, or a product with its Hessian."""
    return eqn.primitive.name == "jit" and eqn.params["name"].startswith("_users_")


@contextlib.contextmanager
def needs_second_derivative(what: str) -> Iterator[None]:
    """Says what to do where JAX lacks a rule for it."""
    try:
        yield
    except (NotImplementedError, ValueError, TypeError) as error:
        if not re.search("JVP|VJP|(reverse|forward)-mode|Differentiation rule", str(error), re.IGNORECASE):
            raise
        raise TypeError(
            f"{what} needs second derivatives of fun and of any constraints, and JAX has no rule for them here. "
            "Give the callback or the custom rule a derivative of its own, serialize with vjp_order=2, or pass "
            f'jac="differences". JAX says: {error}'
        ) from error


def traces(function: Callable[..., Any], *args: Any) -> bool:
    try:
        jax.eval_shape(function, *args)
    except Exception:  # each missing rule has an error of its own
        return False
    return True


def _explicit(aval: Any) -> Any:
    return aval.sharding if any(aval.sharding.spec) else None


def gradient_kind(jac: Any) -> Gradient:
    if callable(jac):
        return "separate"
    if jac is None or jac is False:
        return "reverse"
    if jac is True:
        return "returned"
    if isinstance(jac, str) and jac in ("forward", "differences"):
        return "forward" if jac == "forward" else "differences"
    raise ValueError(
        f'jac must be None (reverse-mode autodiff), "forward", "differences", True or a function, not {jac!r}.'
    )


def trace_objective(
    call: Call,
    fun: Any,
    variables: Sequence[Array],
    extras: Extras,
    *,
    differentiated: bool = False,
    memo: Memo | None = None,
    name: str = "fun",
) -> tuple[Objective, list[Any]]:
    """Returns the objective and its params. With `differentiated`, it is traced even under `jax.disable_jit`."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {fun!r}.")
    if call.is_given and call.layout.ties:
        raise ValueError("x0 has tied parameters, so a derivative from jac= would be ambiguous. Leave it to autodiff.")
    inputs = [v.astype(leaf.work_dtype) for v, leaf in zip(variables, call.layout.leaves, strict=True)]
    try:
        if jax.config.jax_disable_jit and not differentiated:  # type: ignore[attr-defined]
            with users_work():
                if program := untraced(call, fun, inputs, extras):
                    return call.objective(program), []
        traced, params = trace(call, fun, inputs, extras, memo=memo)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}: it needs the concrete value of an array. Use jax.numpy for numpy "
            "and math, and jnp.where or lax.cond for `if`. For a plain NumPy objective, pass "
            f"method=jaxqn.scipy.method to scipy.optimize.minimize. JAX says: {error}"
        ) from error
    return call.objective(traced), params
