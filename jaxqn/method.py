"""What every quasi-Newton method offers to the loop."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.checks import check_part
from jaxqn.initial import Initial
from jaxqn.line_search.base import LineSearch
from jaxqn.line_search.more_thuente import MoreThuente
from jaxqn.safeguard import PositiveCurvature, Safeguard
from jaxqn.secant import Secant
from jaxqn.step import Request, Step
from jaxqn.vectors import PyTree, Vector, dot, norm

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

    def _without_arrays(self) -> Self:
        return self if self.initial is None else dataclasses.replace(self, initial=None)

    @property
    def _storage(self) -> str:
        """Names how the curvature is stored. Saved states carry it, so it must never change."""
        return type(self).__name__

    @property
    def _finds_own_scale(self) -> bool:
        """Whether the first update rescales H₀, so that the first step may have any length."""
        return False

    def _scales_first_step(self, initial: Initial) -> bool:
        return self._finds_own_scale and not initial.is_given

    def _guesses_units(self, initial: Initial) -> bool:
        """Whether H₀ may start as a diagonal that is read from the sizes of the variables."""
        return False

    def _starts_by_restart(self, initial: Initial) -> bool:
        """Not if the state holds a full initial matrix, which a restart would wipe."""
        return not (self.is_dense and initial.operator is not None)

    def _why_not_bounded(self, initial: Initial) -> str | None:
        return f"{self._storage} has no model to minimize over a box"

    def _check_bounds(self, bounds: Any, initial: Initial) -> None:
        if bounds is None:
            return
        secant = getattr(self, "secant", None)
        needs_bs = secant is not None and secant.repairs_curvature
        if reason := "damping needs B·s, which a bound hides" if needs_bs else self._why_not_bounded(initial):
            raise ValueError(f'This method takes no bounds: {reason}. Use method="bfgs" or "lbfgs".')

    def _init(self, x: Vector, initial: Initial) -> Curvature:
        """Returns the curvature before any step. The loop restarts it before use."""
        raise NotImplementedError

    def _update(self, state: Curvature, step: Step, request: Request, initial: Initial) -> tuple[Curvature, Vector]:
        """Carries out the request, and returns the direction at `step.grad` too."""
        raise NotImplementedError

    def _apply(self, state: Curvature, v: Vector, initial: Initial) -> Vector:
        """Returns H·v."""
        raise NotImplementedError

    def _solve_on_face(
        self, state: Curvature, grad: Vector, held: Vector, moves: Vector, initial: Initial
    ) -> tuple[Vector, Vector]:
        """Minimizes the model over steps d that equal `moves` where `held`. Returns d and g + B·d."""
        raise NotImplementedError

    def _advance(self, state: Curvature, step: Step, request: Request, initial: Initial) -> tuple[Curvature, Vector]:
        """`_update`, after the secant rule and the safeguard have had their say."""
        secant: Secant | None = getattr(self, "secant", None)
        modified = step if secant is None else step.with_y(secant(step))
        admitted = self.safeguard.admits(modified if secant is not None and secant.repairs_curvature else step)
        if self._needs_positive_curvature:
            # Less curvature than this is rounding, and would blow H up.
            admitted &= (modified.sy > step.eps * abs(step.sbs)) & jnp.isfinite(modified.sy + 1 / modified.sy)
        restart = request.restart | (request.learn & ~admitted & self.safeguard.restart)
        request = request._replace(learn=request.learn & admitted & ~restart, restart=restart)
        state, direction = self._update(state, modified, request, initial)
        if not self.safeguard.min_cosine:
            return state, direction
        descends = -dot(step.grad, direction) >= self.safeguard.min_cosine * norm(step.grad) * norm(direction)
        afresh = request._replace(learn=jnp.array(False), restart=jnp.array(True))
        return lax.cond(
            descends | ~request.renew,
            lambda state: (state, direction),
            lambda state: self._update(state, modified, afresh, initial),
            state,
        )

    @property
    def _needs_positive_curvature(self) -> bool:
        return True


def usable_factor(factor: Array) -> Array:
    """Replaces a scaling factor that rounding has ruined by 1."""
    return jnp.where((factor > 0) & (factor < jnp.inf), factor, 1)
