"""Reads the `l1` argument."""

from typing import Any

import numpy as np

from jaxqn.problem.layout import Layout
from jaxqn.problem.skeleton import is_traced


def read_weights(l1: Any, layout: Layout) -> list[Any] | None:
    """Returns an entry for each variable, or None if there is no penalty."""
    if l1 is None:
        return None
    if any(leaf.is_complex for leaf in layout.leaves):
        raise ValueError("l1 needs real variables. Optimize real and imaginary parts.")
    weights = layout.entries("l1", l1, 0.0)
    for weight in weights:
        if not is_traced(weight) and not np.all(np.isfinite(weight) & (np.asarray(weight) >= 0)):
            raise ValueError("l1 holds a negative or non-finite weight. Each must be finite and at least 0.")
    return weights
