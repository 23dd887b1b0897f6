"""Quasi-Newton optimization for JAX.

The modules at this level are what users call. They may import every package; docs/architecture.md has the layers.
"""

import importlib
from types import ModuleType

from jaxqn import old_names, optax, scipy
from jaxqn.algorithms.trust_region import GaussNewtonState
from jaxqn.arrays.vectors import dot
from jaxqn.ask_tell import AskTell
from jaxqn.batch import minimize_batch
from jaxqn.curvature.catalog import get_method, methods
from jaxqn.curvature.dense.cholesky import CholeskyForm
from jaxqn.curvature.dense.conjugate import ConjugateForm
from jaxqn.curvature.dense.hessian import HessianForm
from jaxqn.curvature.dense.inverse import InverseForm
from jaxqn.curvature.dense.method import BFGS
from jaxqn.curvature.dense.updates import BFGSUpdate, BroydenUpdate, DFPUpdate, PSBUpdate, SelfScaledBroyden, SR1Update
from jaxqn.curvature.limited.compact import CompactForm
from jaxqn.curvature.limited.conjugate_gradient import ConjugateGradient, Shanno
from jaxqn.curvature.limited.forms import BroydenForm, TwoLoopForm
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.curvature.limited.one_vector import OneVectorBFGS
from jaxqn.curvature.limited.policies import BackUp, Dispose, Merge, RestartWhenFull, Skip, VaryMemory
from jaxqn.curvature.method import Method
from jaxqn.curvature.safeguard import AnyCurvature, Cautious, PositiveCurvature, Safeguard
from jaxqn.curvature.scaling import (
    BalancedScaling,
    DiagonalScaling,
    FirstScaling,
    HessianScaling,
    InverseScaling,
    RestrictedScaling,
    Scaling,
)
from jaxqn.curvature.secant import AndreiSecant, PowellDamping, Secant, YuanSecant, ZhangSecant
from jaxqn.curvature.step import Step
from jaxqn.drivers.watcher import Iterate
from jaxqn.finding import find_sparsity
from jaxqn.fitting import least_squares
from jaxqn.inference.intervals import Intervals, Profile, intervals, profile
from jaxqn.inference.pathfinder import Draws, pathfinder
from jaxqn.line_search.armijo import Armijo
from jaxqn.line_search.base import Line, LineSearch, Origin, Trial
from jaxqn.line_search.more_thuente import MoreThuente
from jaxqn.line_search.unchecked import ExactQuadratic, FixedStep
from jaxqn.line_search.weak_wolfe import WeakWolfe
from jaxqn.minimization import minimize
from jaxqn.optax.memory import Memory
from jaxqn.optax.noise_gauge import NoiseGauge
from jaxqn.optax.transformation import QuasiNewtonState, SearchState
from jaxqn.optimality.status import Status
from jaxqn.problem.bounds import Bounds
from jaxqn.problem.constraints import Constraint
from jaxqn.problem.points import pointwise
from jaxqn.problem.sparsity import Sparsity
from jaxqn.results import exporting, flax_states
from jaxqn.results.covariance import Covariance
from jaxqn.results.inverse_hessian import InverseHessian
from jaxqn.results.result import Result
from jaxqn.results.state import State
from jaxqn.results.trace import Trace
from jaxqn.scalar import ScalarResult, minimize_scalar
from jaxqn.sensitivity.implicit import Implicit
from jaxqn.solver import Solver

old_names.install()
flax_states.install()
exporting.install(
    GaussNewtonState, ScalarResult, scipy.OptimizeResults, QuasiNewtonState, SearchState, Memory, NoiseGauge,
    Intervals, Profile, Draws,
)  # fmt: skip


def __getattr__(name: str) -> ModuleType:
    if name == "numpyro":  # NumPyro is optional
        return importlib.import_module("jaxqn.numpyro")
    raise AttributeError(f"module 'jaxqn' has no attribute {name!r}")


__all__ = [
    "BFGS",
    "LBFGS",
    "AndreiSecant",
    "AnyCurvature",
    "Armijo",
    "AskTell",
    "BFGSUpdate",
    "BackUp",
    "BalancedScaling",
    "Bounds",
    "BroydenForm",
    "BroydenUpdate",
    "Cautious",
    "CholeskyForm",
    "CompactForm",
    "ConjugateForm",
    "ConjugateGradient",
    "Constraint",
    "Covariance",
    "DFPUpdate",
    "DiagonalScaling",
    "Dispose",
    "Draws",
    "ExactQuadratic",
    "FirstScaling",
    "FixedStep",
    "HessianForm",
    "HessianScaling",
    "Implicit",
    "Intervals",
    "InverseForm",
    "InverseHessian",
    "InverseScaling",
    "Iterate",
    "Line",
    "LineSearch",
    "Merge",
    "Method",
    "MoreThuente",
    "OneVectorBFGS",
    "Origin",
    "PSBUpdate",
    "PositiveCurvature",
    "PowellDamping",
    "Profile",
    "RestartWhenFull",
    "RestrictedScaling",
    "Result",
    "SR1Update",
    "Safeguard",
    "ScalarResult",
    "Scaling",
    "Secant",
    "SelfScaledBroyden",
    "Shanno",
    "Skip",
    "Solver",
    "Sparsity",
    "State",
    "Status",
    "Step",
    "Trace",
    "Trial",
    "TwoLoopForm",
    "VaryMemory",
    "WeakWolfe",
    "YuanSecant",
    "ZhangSecant",
    "dot",
    "find_sparsity",
    "get_method",
    "intervals",
    "least_squares",
    "methods",
    "minimize",
    "minimize_batch",
    "minimize_scalar",
    "optax",
    "pathfinder",
    "pointwise",
    "profile",
    "scipy",
]
