"""Values and gradients of an objective that was written for SciPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Evaluator:
    """Takes the gradient from `jac`, else from JAX if it can trace `fun`, else from differences."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        lower: np.ndarray,
        upper: np.ndarray,
        steps: tuple[Any, Any],
    ) -> None:
        self._fun, self._jac, self._args, self._lower, self._upper, self._steps = fun, jac, args, lower, upper, steps
        self._compiled = None if callable(jac) else self._try_autodiff()
        self.nfev = self.njev = 0

    @property
    def calls_per_point(self) -> int:
        return 1 if callable(self._jac) or self._compiled else 1 + 2 * self._lower.size

    def _try_autodiff(self) -> Any:
        try:
            with jax.enable_x64(True):
                both = jax.jit(jax.value_and_grad(lambda x: jnp.reshape(self._fun(x, *self._args), ())))
                return both.lower(jax.ShapeDtypeStruct(self._lower.shape, float)).compile()
        except Exception:  # NumPy code fails on a tracer in many ways; a real fault shows at the first true call
            return None

    def _value(self, x: np.ndarray) -> np.ndarray:
        self.nfev += 1
        value = np.asarray(self._fun(x.copy(), *self._args))
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise ValueError(f"fun must return a real scalar, but it returned {value.dtype}{list(value.shape)}.")
        return value.reshape(())

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.njev += 1
        if self._compiled is not None:
            self.nfev += 1
            with jax.enable_x64(True):
                return jax.device_get(self._compiled(x))
        value = self._value(x)
        if not callable(self._jac):
            return value, np.array([self._difference(x, value, i) for i in range(x.size)])
        grad = np.atleast_1d(self._jac(x, *self._args))
        if grad.size != x.size:
            raise ValueError(f"jac returned shape {grad.shape} where x0 has shape {x.shape}.")
        return value, grad.ravel()

    def _difference(self, x: np.ndarray, value: np.ndarray, i: int) -> float:
        """A second-order difference that stays within the bounds."""
        absolute, relative = (None if step is None else np.broadcast_to(step, x.shape)[i] for step in self._steps)
        eps = np.finfo(value.dtype if value.dtype.kind == "f" else float).eps
        h = absolute or (relative or float(eps) ** (1 / 3)) * max(1, abs(x[i]))
        below, above = x[i] - self._lower[i], self._upper[i] - x[i]

        def rise(offset: float) -> float:
            moved = x.copy()
            moved[i] = np.clip(x[i] + offset, self._lower[i], self._upper[i])
            return float(self._value(moved)) - float(value)

        if min(below, above) >= h:
            return (rise(h) - rise(-h)) / (2 * float(h))
        h = float(min(h, above / 2) if above >= below else -min(h, below / 2))
        return (4 * rise(h) - rise(2 * h)) / (2 * h) if h else 0.0
