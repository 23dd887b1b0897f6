"""Values and gradients of an objective that was written for SciPy.

Such code may catch errors, keep what it is given, or read values that change, and a trace shows none of
that. So every point gets a real call with numbers. Only a function that returns a JAX array is traced,
and the trace is believed only while it agrees with the real calls. So is its gradient, if it may not be the slope of f.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxqn.arrays import jaxprs
from jaxqn.debugging import own_work
from jaxqn.linalg import operators
from jaxqn.problem.program import Program, trace
from jaxqn.scipy.differences import Differences
from jaxqn.scipy.host import Evaluation

_EPS32, _EPS64 = (float(np.finfo(dtype).eps) for dtype in (np.float32, np.float64))
_STAIRS = {"round", "floor", "ceil"}  # autodiff gives them a slope of 0, however fine their steps


class _Precision:
    """Tells whether f is computed in float32, even if it arrives as a Python float."""

    def __init__(self) -> None:
        self._declared = self._all_digits_used = self._more_digits_seen = False

    def see(self, value: np.ndarray, is_value: bool = True) -> None:
        self._declared |= value.dtype.kind == "f" and value.dtype.itemsize <= 4
        if is_value:
            fractions = np.frexp(value[np.isfinite(value)].astype(float))[0]
            self._more_digits_seen |= bool(np.any(fractions * 2**24 % 1))
            self._all_digits_used |= bool(np.any(fractions * 2**16 % 1))  # a round number says nothing

    @property
    def eps(self) -> float:
        return _EPS32 if self._declared or (self._all_digits_used and not self._more_digits_seen) else _EPS64


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def _scalar(out: Any) -> np.ndarray:
    value = np.array(out)  # a copy, since the function may reuse its buffer
    if value.size != 1 or value.dtype.kind == "c":
        raise ValueError(
            "The user-provided objective function must return a scalar value that is real, "
            f"but it returned {value.dtype}{list(value.shape)}."
        )
    return value.reshape(()) if value.dtype.kind == "f" else np.asarray(float(value.item()))


def _vector(count: int, out: Any) -> np.ndarray:
    values = np.array(out)
    if values.size != count or values.dtype.kind == "c":
        raise ValueError(
            f"A constraint must return {count} real numbers, as it did at x0, not {values.dtype}{list(values.shape)}."
        )
    return values.ravel() if values.dtype.kind == "f" else values.ravel().astype(float)


def _value_and_grad(program: Program, x: Array, params: list[Array]) -> tuple[Array, Array]:
    shape = program.output_types.shape
    values, _, jacobian = operators.jacobian(lambda x: (program([x], params).ravel(), None), x, forward=False)
    return values.reshape(shape), jacobian.reshape(*shape, x.size)


class Evaluator:
    """Takes the gradient from `jac`, else from JAX, else from differences. `nfev` counts every call of `fun`.

    With a `count`, it returns that many values, and the gradient is their Jacobian.
    """

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], differences: Differences, map_points: Any = map,
        count: int | None = None,
    ) -> None:  # fmt: skip
        self._read: Callable[[Any], np.ndarray] = _scalar if count is None else functools.partial(_vector, count)
        self._shape = () if count is None else (count,)
        self._fun, self._jac, self._args = functools.partial(_call, fun, args), jac, args
        self._differences, self._map, self._precision = differences, map_points, _Precision()
        self._autodiff: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
        self.nfev = self.njev = 0

    @property
    def calls_per_point(self) -> int:
        return 1 if self.has_gradient else 1 + self._differences.calls

    @property
    def has_gradient(self) -> bool:
        """If not, the slope of a variable that its bounds fix is unknown."""
        return callable(self._jac) or self._autodiff is not None

    def __call__(self, x: np.ndarray) -> Evaluation:
        self.nfev, self.njev = self.nfev + 1, self.njev + 1
        out = self._fun(x.copy())
        value = self._read(out)
        if not callable(self._jac) and isinstance(out, Array) and (found := self._by_autodiff(x, value)):
            return found
        self._precision.see(value)
        if callable(self._jac):
            grad = self._jac(x.copy(), *self._args)
            grad = grad.toarray() if hasattr(grad, "toarray") else np.asarray(grad)
            if grad.size != value.size * x.size or (self._shape and grad.ndim == 2 and grad.shape[1] != x.size):
                raise ValueError(f"jac returned shape {grad.shape} where x0 has shape {x.shape}.")
            self._precision.see(grad, is_value=False)
        elif not np.isfinite(value).all():
            grad = np.full(value.size * x.size, np.nan)
        else:
            eps = self._precision.eps
            grad = self._differences.gradient(self._values, x, value.astype(float), eps)
            if self._precision.eps > eps:  # those steps were too short
                grad = self._differences.gradient(self._values, x, value.astype(float), self._precision.eps)
        grad = grad.reshape(*self._shape, x.size).astype(float)
        is_coarse = not callable(self._jac) and self._precision.eps > _EPS64
        return Evaluation(value.astype(float), grad, value.astype(float), self._precision.eps, is_coarse)

    def _values(self, points: Iterable[np.ndarray]) -> np.ndarray:
        values = [self._read(out) for out in self._map(self._fun, points)]
        self.nfev += len(values)
        for value in values:
            self._precision.see(value)
        return np.array(values, float)

    def _by_autodiff(self, x: np.ndarray, real: np.ndarray) -> Evaluation | None:
        if self.njev == 1:
            # In float64 if that is the same function. It is not, if it draws random numbers.
            for x64 in dict.fromkeys([True, jax.config.jax_enable_x64]):  # type: ignore[attr-defined]
                self._autodiff = self._traced(x, x64)
                if self._autodiff and _agree(x, real, *self._autodiff(x)):
                    break
                self._autodiff = None
        if self._autodiff is None:
            return None
        value, grad = self._autodiff(x)
        if not _agree(x, real, value, grad):
            with jax.enable_x64(value.dtype == float):  # rounding in float32 may be all the difference
                second = self._values([x.copy()])[0] if real.dtype != value.dtype else real
            if not _agree(x, np.asarray(second), value, grad):
                self._autodiff = None
                return None
        if np.isfinite(value).all() and np.isnan(grad).any():
            return None
        eps = max(float(jnp.finfo(value.dtype).eps), _EPS64)
        return Evaluation(value.astype(float), grad.astype(float), real.astype(float), eps)

    def _traced(self, x: np.ndarray, x64: bool) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None:
        def call(_: None, inputs: list[Array], __: None) -> Array:
            self.nfev += 1
            return jnp.reshape(self._fun(inputs[0]), self._shape)

        def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with jax.enable_x64(x64), own_work():
                return jax.device_get(program.jit(_value_and_grad, program)(x, params))

        try:
            with jax.enable_x64(x64):
                program, params = trace(call, None, [x], None)
            value, grad = evaluate(x)
        except Exception:  # the real call has worked, so this is only a function that JAX cannot follow
            return None
        inside = jaxprs.primitives(program.jaxpr, hidden=True)
        if inside & _STAIRS or _truncates(program.jaxpr):
            return None
        if any(name.startswith(("custom_", "stop_gradient")) for name in inside):
            eps = max(float(jnp.finfo(value.dtype).eps), _EPS64)
            if not self._differences.confirm(lambda x: float(evaluate(x)[0].sum()), x, np.atleast_2d(grad).sum(0), eps):
                return None
        return evaluate


def _truncates(jaxpr: Any) -> bool:
    """Whether a float becomes an integer anywhere."""

    def is_cast(eqn: Any) -> bool:
        if eqn.primitive.name != "convert_element_type":
            return False
        return jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating) and eqn.outvars[0].aval.dtype.kind in "iu"

    return any(is_cast(eqn) or any(map(_truncates, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns)


def _agree(x: np.ndarray, real: np.ndarray, traced: np.ndarray, grad: np.ndarray) -> bool:
    if not (np.isfinite(real) & np.isfinite(traced)).all():
        return bool(np.all(np.isfinite(real) == np.isfinite(traced)))
    eps = max(float(jnp.finfo(real.dtype).eps), float(jnp.finfo(traced.dtype).eps))
    size = abs(real.astype(float)) + np.nansum(abs(np.where(np.isfinite(grad), grad, 0) * x), -1)
    return bool(np.all(abs(real.astype(float) - traced) <= eps**0.5 * size))
