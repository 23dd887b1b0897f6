"""Keeps the module names of earlier releases importable, because their pickles name classes by module."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

# Each old module, and where its contents are now; a later home wins. When a class that a result or a state holds
# moves again, add its new home to the row of every module that it was released in.
MOVED = {
    "bounds": ("problem.bounds",),
    "box": ("iteration.box_step",),
    "catalog": ("curvature.catalog",),
    "control": ("results.saved",),
    "dense": ("curvature.dense",),
    "dense.cholesky": ("curvature.dense.cholesky",),
    "dense.conjugate": ("curvature.dense.conjugate",),
    "dense.form": ("curvature.dense.form",),
    "dense.hessian": ("curvature.dense.hessian",),
    "dense.inverse": ("curvature.dense.inverse",),
    "dense.method": ("curvature.dense.method",),
    "dense.updates": ("curvature.dense.updates",),
    "first_step": ("iteration.first_step",),
    "host": ("drivers.host",),
    "implicit": ("derivatives.implicit",),
    "initial": ("problem.preconditioner",),
    "inverse_hessian": ("results.inverse_hessian",),
    "kernels": ("arrays.kernels", "arrays.old_xla"),
    "layout": ("problem.layout",),
    "limited": ("curvature.limited",),
    "limited.compact": ("curvature.limited.compact",),
    "limited.conjugate_gradient": ("curvature.limited.conjugate_gradient",),
    "limited.forms": ("curvature.limited.forms",),
    "limited.method": ("curvature.limited.method",),
    "limited.one_vector": ("curvature.limited.one_vector",),
    "limited.pairs": ("curvature.limited.pairs",),
    "limited.policies": ("curvature.limited.policies",),
    "limited.ring": ("curvature.limited.ring",),
    "linear": ("derivatives.linear",),
    "long_rows": ("arrays.long_rows",),
    "loop": ("iteration.carry", "results.saved"),
    "manual_axes": ("arrays.manual_axes",),
    "method": ("curvature.method",),
    "no_derivative": ("arrays.no_derivative",),
    "objective": ("problem.objective",),
    "plan": ("drivers.plan",),
    "result": ("results.result",),
    "safeguard": ("curvature.safeguard",),
    "scaling": ("curvature.scaling",),
    "scheduling": ("drivers.compiled",),
    "search": ("line_search.runner",),
    "secant": ("curvature.secant",),
    "stages": ("arrays.stages",),
    "state": ("results.saved", "results.state"),
    "status": ("iteration.status",),
    "step": ("curvature.step",),
    "stopping": ("iteration.limits", "results.saved"),
    "trace": ("iteration.trace",),
    "tracing": ("problem.program", "problem.skeleton"),
    "variables": ("problem.variables",),
    "vectors": ("arrays.vectors",),
    "watching": ("drivers.watched",),
}


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "jaxqn" or old not in MOVED:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=any(key.startswith(f"{old}.") for key in MOVED))

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix("jaxqn.")]:
            contents = vars(importlib.import_module(f"jaxqn.{home}"))
            vars(module).update({name: value for name, value in contents.items() if not name.startswith("__")})


def install() -> None:
    # First in line: an upgrade in place may leave an old directory, which would import as an empty package.
    sys.meta_path.insert(0, _Importer())
