"""Quasi-Newton optimization for JAX."""

from jaxqn import optax, scipy
from jaxqn.batch import minimize_batch
from jaxqn.bounds import Bounds
from jaxqn.catalog import get_method, methods
from jaxqn.dense.cholesky import CholeskyForm
from jaxqn.dense.conjugate import ConjugateForm
from jaxqn.dense.hessian import HessianForm
from jaxqn.dense.inverse import InverseForm
from jaxqn.dense.method import BFGS
from jaxqn.dense.updates import BFGSUpdate, BroydenUpdate, DFPUpdate, PSBUpdate, SelfScaledBroyden, SR1Update
from jaxqn.implicit import Implicit
from jaxqn.inverse_hessian import InverseHessian
from jaxqn.limited.compact import CompactForm
from jaxqn.limited.conjugate_gradient import ConjugateGradient, Shanno
from jaxqn.limited.forms import BroydenForm, TwoLoopForm
from jaxqn.limited.method import LBFGS
from jaxqn.limited.one_vector import OneVectorBFGS
from jaxqn.limited.policies import BackUp, Dispose, Merge, RestartWhenFull, Skip, VaryMemory
from jaxqn.line_search.armijo import Armijo
from jaxqn.line_search.base import Line, LineSearch, Origin, Trial
from jaxqn.line_search.more_thuente import MoreThuente
from jaxqn.line_search.unchecked import ExactQuadratic, FixedStep
from jaxqn.line_search.weak_wolfe import WeakWolfe
from jaxqn.method import Method
from jaxqn.minimization import minimize
from jaxqn.result import Result
from jaxqn.safeguard import AnyCurvature, Cautious, PositiveCurvature, Safeguard
from jaxqn.scalar import ScalarResult, minimize_scalar
from jaxqn.scaling import (
    BalancedScaling,
    DiagonalScaling,
    FirstScaling,
    HessianScaling,
    InverseScaling,
    RestrictedScaling,
    Scaling,
)
from jaxqn.secant import AndreiSecant, PowellDamping, Secant, YuanSecant, ZhangSecant
from jaxqn.solver import Solver
from jaxqn.state import State
from jaxqn.status import Status
from jaxqn.step import Step
from jaxqn.trace import Trace
from jaxqn.vectors import dot
from jaxqn.watching import Iterate

__all__ = [
    "BFGS",
    "LBFGS",
    "AndreiSecant",
    "AnyCurvature",
    "Armijo",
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
    "DFPUpdate",
    "DiagonalScaling",
    "Dispose",
    "ExactQuadratic",
    "FirstScaling",
    "FixedStep",
    "HessianForm",
    "HessianScaling",
    "Implicit",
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
    "get_method",
    "methods",
    "minimize",
    "minimize_batch",
    "minimize_scalar",
    "optax",
    "scipy",
]
