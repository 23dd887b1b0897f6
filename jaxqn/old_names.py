"""Opens the pickles of earlier releases, which name each class by the module that it was in."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

# For each old module, the classes that a result or a state held: public ones by their name, others by their home.
MOVED = {
    "control": "results.saved.Progress",
    "curvature.gauss_newton": "algorithms.trust_region.GaussNewton algorithms.trust_region.GaussNewtonState",
    "dense.cholesky": "CholeskyForm",
    "dense.conjugate": "ConjugateForm curvature.dense.conjugate.Factor",
    "dense.form": "curvature.dense.form.DenseState",
    "dense.hessian": "HessianForm",
    "dense.inverse": "InverseForm",
    "dense.method": "BFGS",
    "dense.updates": "BFGSUpdate BroydenUpdate DFPUpdate PSBUpdate SelfScaledBroyden SR1Update",
    "drivers.host": "scipy.host.HostInverse",
    "host": "scipy.host.HostInverse",
    "initial": "problem.preconditioner.Initial",
    "inverse_hessian": "InverseHessian",
    "iteration.status": "Status",
    "iteration.trace": "Trace results.trace.Records",
    "layout": "problem.layout.Layout problem.layout.Leaf",
    "limited.compact": "CompactForm curvature.limited.compact.Products",
    "limited.conjugate_gradient": "ConjugateGradient Shanno curvature.limited.conjugate_gradient.ConjugateState "
    "curvature.limited.conjugate_gradient.ShannoState",
    "limited.forms": "BroydenForm TwoLoopForm",
    "limited.method": "LBFGS curvature.limited.method.LimitedState",
    "limited.one_vector": "OneVectorBFGS curvature.limited.one_vector.OneVectorState",
    "limited.policies": "BackUp Dispose Merge RestartWhenFull Skip VaryMemory",
    "limited.ring": "curvature.limited.ring.Ring",
    "loop": "results.saved.Core",
    "objective": "problem.objective.Point",
    "result": "Result",
    "safeguard": "AnyCurvature Cautious PositiveCurvature",
    "scaling": "BalancedScaling DiagonalScaling FirstScaling HessianScaling InverseScaling RestrictedScaling",
    "secant": "AndreiSecant PowellDamping YuanSecant ZhangSecant",
    "state": "State",
    "status": "Status",
    "stopping": "results.saved.Monitor",
    "trace": "Trace results.trace.Records",
    "tracing": "problem.skeleton.Skeleton problem.skeleton.Static",
    "vectors": "arrays.vectors.Blocks",
}
_PACKAGES = "dense", "iteration", "limited"


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "jaxqn" or old not in (*MOVED, *_PACKAGES):
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=old in _PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        for path in MOVED.get(module.__name__.removeprefix("jaxqn."), "").split():
            home, _, name = f"jaxqn.{path}".rpartition(".")
            setattr(module, name, getattr(importlib.import_module(home), name))
        if module.__name__.endswith("gauss_newton"):  # a fit's state names a search, and never runs it
            vars(module)["_FirstFall"] = sys.modules["jaxqn"].MoreThuente


def install() -> None:
    # First in line: an upgrade in place may leave an old directory, which would import as an empty package.
    sys.meta_path.insert(0, _Importer())
