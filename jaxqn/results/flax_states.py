"""Teaches `flax.serialization` our pytrees, once the user imports it. Importing it ourselves would be slow."""

import dataclasses
import importlib.abc
import importlib.machinery
import importlib.util
import sys
from types import ModuleType
from typing import Any

from jaxqn.arrays.vectors import Blocks
from jaxqn.problem.preconditioner import Initial
from jaxqn.results.covariance import Covariance
from jaxqn.results.result import Result
from jaxqn.results.state import State, SteppedState
from jaxqn.results.trace import Trace

_MODULE = "flax.serialization"
# To `Result`, since the first release.
_ADDED = {"nhev": 0} | dict.fromkeys(["multipliers", "violation", "_unmet", "_undetermined", "_sampled", "_hidden"])


def _register(flax: ModuleType) -> None:
    def children(node: Any) -> dict[str, Any]:
        return {f.name: getattr(node, f.name) for f in dataclasses.fields(node) if not f.metadata.get("static")}

    def to_dict(node: Any) -> dict[str, Any]:
        return {name: flax.to_state_dict(child) for name, child in children(node).items()}

    def from_dict(node: Any, saved: dict[str, Any]) -> Any:
        saved = _ADDED | saved
        restored = {
            name: None if saved[name] is None and name in _ADDED else flax.from_state_dict(child, saved[name], name)
            for name, child in children(node).items()
        }
        return dataclasses.replace(node, **restored)

    for kind in (Blocks, Covariance, Initial, Result, State, SteppedState, Trace):
        flax.register_serialization_state(kind, to_dict, from_dict, override=True)


class _AfterImport(importlib.abc.MetaPathFinder):
    _searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name != _MODULE or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == _MODULE:
                    _register(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


def install() -> None:
    if _MODULE in sys.modules:
        _register(sys.modules[_MODULE])
    else:
        sys.meta_path.insert(0, _AfterImport())
