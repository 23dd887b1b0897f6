"""The entries of an array that are free, where `frozen` masks the others."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Subset:
    """A static mask. Arrays may have the axes of a batch in front."""

    shape: tuple[int, ...]
    flags: bytes

    @classmethod
    def of(cls, mask: np.ndarray) -> "Subset":
        return cls(mask.shape, mask.tobytes())

    @cached_property
    def _indices(self) -> tuple[Any, ...]:
        return ..., *np.nonzero(np.frombuffer(self.flags, bool).reshape(self.shape))

    def take(self, whole: Any) -> Any:
        return whole[self._indices]

    def put(self, part: Array, whole: Any = None) -> Array:
        """Returns `whole`, by default zeros, with `part` in the place of its free entries."""
        part = jnp.asarray(part)
        whole = jnp.zeros((), part.dtype) if whole is None else jnp.asarray(whole).astype(part.dtype)
        return jnp.broadcast_to(whole, (*part.shape[:-1], *self.shape)).at[self._indices].set(part)
