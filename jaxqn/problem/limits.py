"""The caller's tolerances and budgets."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxqn.problem.skeleton import check_real_scalar, is_traced

DEFAULT_MAXITER = 10_000
_NO_LIMIT = 2**31 - 1


class Limits(NamedTuple):
    gtol: Any
    ftol: Any
    xtol: Any
    maxiter: Any
    maxfev: Any
    noise: Any

    @property
    def is_default(self) -> bool:
        return self.gtol is None and self.ftol is None and self.xtol is None

    def in_dtype(self, dtype: Any) -> "Limits":
        """Casts the tolerances to the dtype of the work, and the budgets to that of the counts."""

        def cast(name: str, value: Any) -> Any:
            if not name.startswith("max"):
                return None if value is None else jnp.asarray(value).astype(dtype)
            value = jnp.asarray(value)
            if value.dtype == jnp.int32:
                return value
            wide = jnp.ceil(value.astype(float))
            return jnp.where(wide < _NO_LIMIT, wide.astype(jnp.int32), _NO_LIMIT)

        return Limits(*map(cast, self._fields, self))


def read_limits(gtol: Any, ftol: Any, xtol: Any, maxiter: Any, maxfev: Any, noise: Any = None) -> Limits:
    """Checks the options as far as they are concrete."""
    budgets = DEFAULT_MAXITER if maxiter is None else maxiter, _NO_LIMIT if maxfev is None else maxfev
    given = Limits(gtol, ftol, xtol, *budgets, noise)
    checked = []
    for name, value, least in zip(Limits._fields, given, (0, 0, 0, 0, 1, 0), strict=True):
        if value is not None:
            check_real_scalar(name, value)
        if value is not None and not is_traced(value):
            value, is_count = float(value), name.startswith("max")
            if not value >= least:
                raise ValueError(f"{name} must be at least {least}, not {value:g}.")
            if is_count and value < _NO_LIMIT and not value.is_integer():
                raise ValueError(f"{name} must be a whole number, not {value:g}.")
            value = int(min(value, _NO_LIMIT)) if is_count else value
        checked.append(value)
    return Limits(*checked)
