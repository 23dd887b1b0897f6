"""The named methods. Each name is a choice of parts and its paper's line search."""

import dataclasses
import difflib
from typing import Any

from jaxqn.curvature.constrained import SQP, AugmentedLagrangian, Interior
from jaxqn.curvature.dense.cholesky import CholeskyForm
from jaxqn.curvature.dense.conjugate import ConjugateForm
from jaxqn.curvature.dense.hessian import HessianForm
from jaxqn.curvature.dense.method import BFGS
from jaxqn.curvature.dense.updates import DFPUpdate, PSBUpdate, SelfScaledBroyden, SR1Update
from jaxqn.curvature.limited.conjugate_gradient import ConjugateGradient, Shanno
from jaxqn.curvature.limited.forms import BroydenForm, TwoLoopForm
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.curvature.limited.one_vector import OneVectorBFGS
from jaxqn.curvature.limited.policies import BackUp, Dispose, Merge, Policy, RestartWhenFull, Skip, VaryMemory
from jaxqn.curvature.method import Method
from jaxqn.curvature.safeguard import AnyCurvature, PositiveCurvature
from jaxqn.curvature.scaling import FirstScaling, HessianScaling, InverseScaling, RestrictedScaling, Scaling
from jaxqn.curvature.secant import AndreiSecant, YuanSecant, ZhangSecant
from jaxqn.line_search.armijo import Armijo
from jaxqn.line_search.more_thuente import MoreThuente
from jaxqn.line_search.weak_wolfe import WeakWolfe

# Up to here an n×n matrix costs less time than a typical objective, and solves two more of the
# 126 small CUTEst problems than ten pairs do. Within bounds, pairs solve more and avoid O(n³).
# Users restore saved states into the shapes that `auto` gives, so this and its memory must stay.
AUTO_DENSE_UP_TO = 200


def _gill_runnoe(scaling: Scaling | None = None, **parts: Any) -> Method:
    return BFGS(scaling=scaling, **parts, initial=1.0, line_search=MoreThuente(max_trials=20, max_length=100.0))


def _kolda(*policies: Policy, **parts: Any) -> Method:
    search = MoreThuente(max_trials=20, unit_first_step=True)
    return LBFGS(scaling=InverseScaling(), policy=policies, conjugate=False, initial=1.0, line_search=search, **parts)


_KELLEY_RESTART = PositiveCurvature(restart=True, min_cosine=1e-6)
_TWO_TRIALS = MoreThuente(min_trials=2, unit_first_step=True)
_VARY = [VaryMemory(relative, shrink) for relative in (False, True) for shrink in (False, True)]
_KOLDA: list[tuple[Policy, ...]] = [
    (),
    *((vary,) for vary in _VARY),
    (Dispose(),),
    *((BackUp(when),) for when in ("odd", "even", "unit step", "rising gradient")),
    *((BackUp(when, repeat=False),) for when in ("unit step", "rising gradient")),
    (Merge("unit steps"),),
    (Merge("alternate"),),
    *((Skip(when),) for when in ("odd", "even", "rising gradient")),
    (Dispose(back_up=True),),
    *((Merge("alternate"), _VARY[i]) for i in (0, 2, 1, 3)),
]

_METHODS: dict[str, Method] = {
    "bfgs": BFGS(),
    "lbfgs": LBFGS(),
    "bfgsH": _gill_runnoe(form=HessianForm()),
    "bfgsM": _gill_runnoe(),
    "bfgsHS": _gill_runnoe(form=HessianForm(), scaling=HessianScaling()),
    "bfgsMS": _gill_runnoe(scaling=InverseScaling()),
    "bfgsR": _gill_runnoe(form=CholeskyForm()),
    "bfgsRS": _gill_runnoe(form=CholeskyForm(), scaling=HessianScaling()),
    "bfgsZ": _gill_runnoe(form=ConjugateForm()),
    "bfgsZS": _gill_runnoe(form=ConjugateForm(), scaling=InverseScaling()),
    "bfgsY": _gill_runnoe(form=HessianForm(), secant=YuanSecant()),
    "bfgsN": _gill_runnoe(secant=AndreiSecant()),
    "bfgsI": _gill_runnoe(secant=ZhangSecant()),
    "yuan": BFGS(secant=YuanSecant(), scaling=None, line_search=WeakWolfe()),
    "bfgsrec": LBFGS(
        50,
        TwoLoopForm(),
        scaling=None,
        policy=RestartWhenFull(),
        conjugate=False,
        safeguard=_KELLEY_RESTART,
        line_search=Armijo(),
    ),
    "bfgsopt": OneVectorBFGS(safeguard=_KELLEY_RESTART, line_search=Armijo()),
    "mbfgs1": BFGS(scaling=None, safeguard=_KELLEY_RESTART, line_search=Armijo()),
    "mbfgs2": BFGS(scaling=None, safeguard=PositiveCurvature(min_cosine=1e-6), line_search=Armijo()),
    "dfp": BFGS(update=DFPUpdate(), scaling=None, safeguard=_KELLEY_RESTART, line_search=Armijo()),
    "psb": BFGS(form=HessianForm(), update=PSBUpdate(), scaling=None, safeguard=AnyCurvature(), line_search=Armijo()),
    "sr1": BFGS(form=HessianForm(), update=SR1Update(), scaling=None, safeguard=AnyCurvature(), line_search=Armijo()),
    "sqn": LBFGS(8, TwoLoopForm(), scaling=FirstScaling(), conjugate=False, initial=1.0, line_search=_TWO_TRIALS),
    "scg": ConjugateGradient(8, line_search=_TWO_TRIALS),
    "cg": ConjugateGradient(line_search=_TWO_TRIALS),
    "shanno": Shanno(),
    **{f"kolda{number}": _kolda(*policies) for number, policies in enumerate(_KOLDA)},
    "ldfp": _kolda(form=BroydenForm(0.0)),
    "ssbfgs": BFGS(scaling=RestrictedScaling(), line_search=MoreThuente()),
    "ssbroyden": BFGS(update=SelfScaledBroyden(), scaling=FirstScaling(), line_search=MoreThuente()),
    "sqp": SQP(),
    "auglag": AugmentedLagrangian(),
    "interior": Interior(),
}
_BY_LOWER_NAME = {name.lower(): method for name, method in _METHODS.items()}
SCIPY_NAMES = dict.fromkeys(("l-bfgs-b", "l-bfgs", "l-bfgs-experimental-do-not-rely-on-this"), "lbfgs")
SCIPY_NAMES |= {"slsqp": "sqp"}
LEAST_SQUARES_NAMES = "lm", "trf", "dogbox", "gauss-newton", "levenberg-marquardt"


def methods() -> tuple[str, ...]:
    """Returns the names that `method=` takes. Their case does not matter."""
    return ("auto", *_METHODS)


def get_method(name: str, **changes: Any) -> Method:
    """Returns a named method, with some of its parts changed.

    Example:
        >>> get_method("kolda13", memory=50).memory
        50
    """
    if not isinstance(name, str):
        raise TypeError(f'method must be a name such as "lbfgs" or a method such as jaxqn.LBFGS(), not {name!r}.')
    key = name.lower()
    if key == "auto":
        raise ValueError('"auto" depends on the size of x0, so it has no parts to change. Use "bfgs" or "lbfgs".')
    if key in LEAST_SQUARES_NAMES:
        raise ValueError(f"method={name!r} fits residuals. Use jaxqn.least_squares(residuals, x0).")
    if key not in _BY_LOWER_NAME:
        spelling = {known.lower(): known for known in methods()}
        nearest = SCIPY_NAMES.get(key) or spelling[difflib.get_close_matches(key, spelling, 1, 0)[0]]
        boxed = " It takes bounds=(lower, upper) too." * (key == "l-bfgs-b")
        raise ValueError(f"Unknown method {name!r}. Did you mean {nearest!r}?{boxed} jaxqn.methods() lists them all.")
    return dataclasses.replace(_BY_LOWER_NAME[key], **changes) if changes else _BY_LOWER_NAME[key]


def is_auto(method: Any) -> bool:
    return isinstance(method, str) and method.lower() == "auto"


def choose_method(method: Any, size: int, bounded: bool = False) -> Method:
    """Reads the `method` argument for a problem of `size` variables."""
    if is_auto(method):
        method = "bfgs" if size <= AUTO_DENSE_UP_TO and not bounded else "lbfgs"
    chosen = method if isinstance(method, Method) else get_method(method)
    if isinstance(chosen, BFGS) and size > chosen.max_size:
        raise ValueError(
            f"A dense method needs a {size}×{size} matrix ({size * size * 8e-9:,.0f} GB in float64), past the "
            f'limit of {chosen.max_size:,} variables. Use method="lbfgs", or raise jaxqn.BFGS(max_size=...).'
        )
    return chosen
