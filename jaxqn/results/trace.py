"""The record of a solve, iteration by iteration."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.no_derivative import refuse_derivative
from jaxqn.debugging import own_work


class Records(NamedTuple):
    fun: Array
    grad_norm: Array
    step: Array
    nfev: Array

    @classmethod
    def empty(cls, length: int, dtype: Any) -> "Records":
        unknown = jnp.zeros(length, dtype)  # NaN would trip `jax.debug_nans`; an nfev of 0 marks these
        return cls(unknown, unknown, unknown, jnp.zeros(length, jnp.int32))

    def write(self, index: Array, entry: "Records", enabled: Array) -> "Records":
        index = jnp.where(enabled, index, len(self.fun))
        return Records(*(column.at[index].set(new, mode="drop") for column, new in zip(self, entry, strict=True)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Entry k describes iterate k, from the start to `maxiter`. Past `nit`, floats are NaN."""

    _records: Records
    _anchor: Array

    @own_work()
    def _column(self, name: str) -> Array:
        column = jnp.where(self._records.nfev > 0, getattr(self._records, name), jnp.nan)
        return refuse_derivative("result.trace", column, self._anchor)

    @property
    def fun(self) -> Array:
        return self._column("fun")

    @property
    def grad_norm(self) -> Array:
        """max|g|, projected if there are bounds."""
        return self._column("grad_norm")

    @property
    def step(self) -> Array:
        """The step length α that led to the iterate."""
        return self._column("step")

    @property
    def nfev(self) -> Array:
        """The evaluations spent up to the iterate."""
        return self._records.nfev

    def __repr__(self) -> str:
        return f"Trace(fun, grad_norm, step, nfev; shape {np.shape(self._records.fun)})"

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draws f and max|g| against the iteration, one line for each member of a batch.

        Args:
            axes: Two matplotlib axes to draw on. By default, those of a new figure.
            **style: Passed to `Axes.plot`.

        Returns:
            The figure.
        """
        try:
            from matplotlib import pyplot, ticker
        except ImportError as error:
            raise ImportError("Plotting a trace needs matplotlib: pip install matplotlib") from error
        if axes is None:
            _, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
        for ax, label, column in zip(axes, ("f", "max |gradient|"), (self.fun, self.grad_norm), strict=True):
            lines = np.asarray(column).reshape(-1, column.shape[-1]).T
            ax.plot(lines, **style)
            ax.set(
                xlabel="iteration",
                ylabel=label,
                yscale="log" if (lines > 0).any() and not (lines < 0).any() else "linear",
            )
            ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return axes[0].figure
