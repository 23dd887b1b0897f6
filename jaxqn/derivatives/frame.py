"""Coordinates for the directions in which a solution may vary. All is flat, and each method works on rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import Vector
from jaxqn.derivatives.factor import Conjugated


@dataclass(frozen=True)
class Frame:
    """Without constraints, the coordinates are the variables themselves."""

    free: Array  # the variables that no bound holds

    @property
    def open(self) -> Array:
        """The coordinates that nothing holds."""
        return self.free

    @property
    def varies(self) -> Array:
        """The variables that those move."""
        return self.free

    @property
    def log_volume(self) -> Array | float:
        """Of the unit cube of the open coordinates."""
        return 0.0

    def lifted(self, rows: Array) -> Array:
        """From coordinates to steps of x."""
        return jnp.where(self.free[None], rows, 0)

    def lowered(self, rows: Array) -> Array:
        """From gradients to coordinates."""
        return jnp.where(self.free[None], rows, 0)

    def spread(self, measured: Conjugated) -> Conjugated:
        """A factor in these coordinates, as one in x."""
        return measured

    def following(self, x: Vector, params: Any) -> "Frame":
        """The same frame, with the derivatives that those of x and the params give it."""
        return self

    def padded(self, products: Array, rows: Array) -> Array:
        """A coordinate that is held gets a curvature of 1, which keeps the matrix regular."""
        return jnp.where(self.open[None], products, rows)

    def reduced(self, multiply: Callable[[Array], Array], rows: Array) -> Array:
        """The products with a matrix in x, in coordinates."""
        return self.padded(self.lowered(multiply(self.lifted(rows))), rows)
