"""CUTEst problems, as transcribed to JAX by the `sif2jax` package."""

import importlib
import importlib.util
import pathlib
import sys
import types
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

SETS = {
    "small": ("unconstrained", 1, 200),
    "large": ("unconstrained", 201, 10_000),
    "bounded": ("bounded", 1, 10_000),
}


def load(name: str) -> list[Any]:
    """Returns the problems of one of `SETS`, sorted by name."""
    kind, smallest, largest = SETS[name]
    # `import sif2jax` builds every problem class, which takes over a minute.
    # Standing in for the two parent packages loads only the family we need.
    if "sif2jax" not in sys.modules:
        root = pathlib.Path(importlib.util.find_spec("sif2jax").origin).parent
        for parent, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
            sys.modules[parent] = types.ModuleType(parent)
            sys.modules[parent].__path__ = [str(path)]
    family = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    problems = {p.name: p for p in getattr(family, f"{kind}_minimisation_problems")}
    return [p for _, p in sorted(problems.items()) if smallest <= p.y0.size <= largest]
