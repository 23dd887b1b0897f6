"""What every quasi-Newton method offers to the loop."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree, Vector, dot, full_like, norm
from jaxqn.checks import check_part
from jaxqn.curvature.safeguard import PositiveCurvature, Safeguard
from jaxqn.curvature.secant import Secant
from jaxqn.curvature.step import Request, Step
from jaxqn.line_search.base import LineSearch
from jaxqn.line_search.more_thuente import MoreThuente
from jaxqn.problem.preconditioner import Initial

Curvature = PyTree


@dataclass(frozen=True, kw_only=True)
class Method:
    """The options that all methods share. Use `dataclasses.replace` to change one.

    Attributes:
        safeguard: Whether a step updates the curvature.
        line_search: The search to use unless the call names another.
        initial: The initial inverse Hessian: a positive number, a pytree like x (a diagonal),
            an n×n matrix, a function v -> H₀v on pytrees, or an earlier `result.hess_inv`.
    """

    safeguard: Safeguard = PositiveCurvature()
    # Accepting an overshoot that lowered f saves 3% of the evaluations on the small CUTEst set.
    line_search: LineSearch = MoreThuente(strong=False)
    initial: Any = None

    is_dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_part("safeguard", self.safeguard, Safeguard, "PositiveCurvature")
        check_part("line_search", self.line_search, LineSearch, "MoreThuente")

    @property
    def _storage(self) -> str:
        """Names how the curvature is stored. Saved states carry it, so it must never change."""
        return type(self).__name__

    @property
    def _finds_own_scale(self) -> bool:
        """Whether the first update rescales H₀, so that the first step may have any length."""
        return False

    @property
    def _takes_diagonal(self) -> bool:
        """Whether H₀ may start as a diagonal that is read from the sizes of the variables."""
        return False

    def _why_not_bounded(self, initial: Initial) -> str | None:
        return f"{self._storage} cannot follow a step that a bound has bent"

    def _init(self, x: Vector, initial: Initial) -> Curvature:
        """Returns the curvature before any step. The loop restarts it before use."""
        raise NotImplementedError

    def _update(self, state: Curvature, step: Step, request: Request, initial: Initial) -> tuple[Curvature, Vector]:
        """Carries out the request, and returns the direction at `step.grad` too."""
        raise NotImplementedError

    def _apply(self, state: Curvature, v: Vector, initial: Initial) -> Vector:
        """Returns H·v."""
        raise NotImplementedError

    def _variances(self, state: Curvature, like: Vector, initial: Initial) -> Vector:
        """Roughly the diagonal of H."""
        return abs(self._apply(state, full_like(like, 1), initial))

    def _adopt(
        self, state: Curvature, variances: Vector, factor: Array | None, wanted: Array, initial: Initial
    ) -> Curvature | None:
        """If `wanted`, starts anew from a measured H: factorᵀ·factor, or else a diagonal. None if it cannot."""
        return None

    def _learns_diagonal(self, initial: Initial) -> bool:
        return False

    def _misfits(self, state: Curvature, candidates: list[Vector]) -> Array:
        """If it learns a diagonal: for each D, the mean of log(yᵀDy·sᵀD⁻¹s/(sᵀy)²), which is 0 if s is along Dy."""
        raise NotImplementedError

    @property
    def _needs_positive_curvature(self) -> bool:
        return True


def without_arrays(method: Method) -> Method:
    """The static side of a method. Its `initial` travels apart, as an `Initial`."""
    return method if method.initial is None else dataclasses.replace(method, initial=None)


def storage_name(method: Method) -> str:
    return method._storage


@dataclass(frozen=True, eq=False)
class Model:
    """A method with its initial inverse Hessian: all that the rest of jaxqn asks of either.

    Only this module calls the hooks that a `Method` defines, so they are no part of the public API.
    """

    method: Method
    initial: Initial

    @property
    def scales_first_step(self) -> bool:
        return self.method._finds_own_scale and (not self.initial.is_given or self.initial.is_units)

    @property
    def guesses_units(self) -> bool:
        return self.method._takes_diagonal and not self.initial.is_given

    @property
    def learns_diagonal(self) -> bool:
        return self.method._learns_diagonal(self.initial)

    @property
    def restarts_itself(self) -> bool:
        return self.method.safeguard.restart or self.method.safeguard.min_cosine > 0

    @property
    def starts_by_restart(self) -> bool:
        """Not if the state holds a full initial matrix, which a restart would wipe."""
        return not (self.method.is_dense and self.initial.operator is not None)

    @property
    def is_definite(self) -> bool:
        return self.method._needs_positive_curvature

    def check_bounds(self, bounds: Any) -> None:
        if bounds is None:
            return
        secant = getattr(self.method, "secant", None)
        needs_bs = secant is not None and secant.repairs_curvature
        why = "damping needs B·s, which a bound hides" if needs_bs else self.method._why_not_bounded(self.initial)
        if why:
            raise ValueError(f'This method takes no bounds: {why}. Nor does it take l1. Use method="bfgs" or "lbfgs".')

    def init(self, x: Vector) -> Curvature:
        return self.method._init(x, self.initial)

    def apply(self, state: Curvature, v: Vector) -> Vector:
        return self.method._apply(state, v, self.initial)

    def variances(self, state: Curvature, like: Vector) -> Vector:
        return self.method._variances(state, like, self.initial)

    def misfits(self, state: Curvature, candidates: list[Vector]) -> Array:
        return self.method._misfits(state, candidates)

    def adopt(self, state: Curvature, variances: Vector, factor: Array | None, wanted: Array) -> tuple[Curvature, bool]:
        """Takes in what a check measured, if `wanted`. Also returns whether the method can."""
        new = self.method._adopt(state, variances, factor, wanted, self.initial)
        return (state, False) if new is None else (new, True)

    def advance(self, state: Curvature, step: Step, request: Request, grad: Vector = None) -> tuple[Curvature, Vector]:
        """Updates the curvature as the secant rule and the safeguard allow.

        Also returns the direction −H·grad, by default for the step's own gradient.
        """
        method, safeguard = self.method, self.method.safeguard
        secant: Secant | None = getattr(method, "secant", None)
        modified = step if secant is None else step.with_y(secant(step))
        admitted = safeguard.admits(modified if secant is not None and secant.repairs_curvature else step)
        if self.is_definite:
            # Without a matrix there is none to ruin, and only this pair can mend an H₀ that is too small.
            admitted &= shows_curvature(
                modified, step.sbs if method.is_dense else step.sbs / jnp.maximum(step.length, 1)
            )
        restart = request.restart | (request.learn & ~admitted & safeguard.restart)
        request = request._replace(learn=request.learn & admitted & ~restart, restart=restart)
        modified = modified if grad is None else dataclasses.replace(modified, grad=grad)
        state, direction = method._update(state, modified, request, self.initial)
        if not safeguard.min_cosine:
            return state, direction
        descends = -dot(modified.grad, direction) >= safeguard.min_cosine * norm(modified.grad) * norm(direction)
        afresh = request._replace(learn=jnp.array(False), restart=jnp.array(True))
        return lax.cond(
            descends | ~request.renew,
            lambda state: (state, direction),
            lambda state: method._update(state, modified, afresh, self.initial),
            state,
        )


def shows_curvature(step: Step, expected: Array) -> Array:
    """Less of it than this is rounding, and would blow H up."""
    return (step.sy > step.eps * abs(expected)) & jnp.isfinite(step.sy + 1 / step.sy)


def usable_factor(factor: Array) -> Array:
    """Replaces a scaling factor that rounding has ruined by 1."""
    return jnp.where((factor > 0) & (factor < jnp.inf), factor, 1)
