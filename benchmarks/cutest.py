"""CUTEst problems, as transcribed to JAX by the `sif2jax` package."""

import importlib
import importlib.util
import pathlib
import re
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


# Those with n ≤ 100 and m ≤ 200 that compile fast. Importing the whole family takes minutes.
_SMALL_CONSTRAINED = (
    r"(hs(?!105)|bt|cb|avgas|chaconn|csfi|degenlp|gigomez|himmelb|makela|minmax|polak|portfl|s3|simpllp|tenbars).*"
    "|alsotame|batch|biggsc4|burkehan|byrdsphr|cantilvr|dallass|deconvc|degenqp|dembo7|demymalo|dipigri|zecevic.*"
    "|fletcher|flt|goffin|haifa[sm]|lootsma|lsnnodoc|lsqfit|madsen|maratos|matrix2|mss1|odfits|optcntrl|optprloc"
    "|orthregb|pentagon|tro(3x3|4x4|6x2)"
)


def _stand_in(*packages: str) -> pathlib.Path:
    """`import sif2jax` builds every problem class, which takes over a minute. Returns the last package's folder."""
    root = pathlib.Path(sys.modules["sif2jax"].__path__[0] if "sif2jax" in sys.modules else _root())
    for name in ("sif2jax", "sif2jax.cutest", *packages):
        path = root.joinpath(*name.split(".")[1:])
        if name not in sys.modules:
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [str(path)]
    return path


def _root() -> pathlib.Path:
    return pathlib.Path(importlib.util.find_spec("sif2jax").origin).parent


def load(name: str) -> list[Any]:
    """Returns the problems of one of `SETS`, sorted by name."""
    kind, smallest, largest = SETS[name]
    _stand_in()
    family = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    problems = {p.name: p for p in getattr(family, f"{kind}_minimisation_problems")}
    return [p for _, p in sorted(problems.items()) if smallest <= p.y0.size <= largest]


def load_constrained() -> dict[str, Any]:
    family = "sif2jax.cutest._constrained_minimisation"
    listing = (_stand_in(family) / "__init__.py").read_text()
    listed = re.findall(rf"^from \.({_SMALL_CONSTRAINED}) import (\w+)", listing, re.MULTILINE)
    found = {name: getattr(importlib.import_module(f"{family}.{module}"), name) for module, *_, name in listed}
    return {name: found[name]() for name in sorted(found)}
