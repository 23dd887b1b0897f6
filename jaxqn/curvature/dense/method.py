"""Full-memory methods, built from parts."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import all_finite, select
from jaxqn.checks import check_integer, check_part
from jaxqn.curvature.dense import inverse
from jaxqn.curvature.dense.factored import FactoredForm
from jaxqn.curvature.dense.form import DenseForm, DenseState
from jaxqn.curvature.dense.updates import BFGSUpdate, Update
from jaxqn.curvature.method import Method, usable_factor
from jaxqn.curvature.safeguard import AnyCurvature
from jaxqn.curvature.scaling import BalancedScaling, Scaling
from jaxqn.curvature.secant import Secant
from jaxqn.curvature.step import Request, Step
from jaxqn.problem.preconditioner import Initial


@dataclass(frozen=True, kw_only=True)
class BFGS(Method):
    """A method that keeps a full n×n matrix. The defaults are `method="bfgs"`.

    Attributes:
        form: How the matrix is stored. In float32 and without bounds, the default form, update and
            scaling together keep a factor of H, which rounding cannot ruin.
        update: The update formula.
        secant: Which y enters the update; None is the change in the gradient.
        scaling: The factor on H before each update, or None.
        max_size: Refuse more variables than this. At the default, H takes 20 GB in float64.

    `safeguard`, `line_search` and `initial` are described at `Method`.
    """

    form: DenseForm = inverse.InverseForm()
    update: Update = BFGSUpdate()
    secant: Secant | None = None
    # On the small CUTEst set this takes 4% fewer evaluations than `RestrictedScaling`.
    scaling: Scaling | None = BalancedScaling()
    max_size: int = 50_000

    is_dense: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_part("form", self.form, DenseForm, "CholeskyForm")
        check_part("update", self.update, Update, "BFGSUpdate")
        check_part("secant", self.secant, Secant, "ZhangSecant", optional=True)
        check_part("scaling", self.scaling, Scaling, "RestrictedScaling", optional=True)
        check_integer("max_size", self.max_size)
        if not self.form.accepts(self.update):
            side = "InverseForm" if self.update.has_inverse else "HessianForm"
            raise ValueError(f"{self.update} has no formula for {self.form}. Use form=jaxqn.{side}().")
        if self.scaling is not None and not self.scaling.fits_dense:
            raise ValueError(f"{self.scaling} is for the H₀ of jaxqn.LBFGS; a dense method has none.")
        if not self.update.keeps_definite and (self.scaling is not None or not self.safeguard.min_cosine):
            raise ValueError(
                f"{self.update} may be indefinite, so it cannot be self-scaled and needs a descent "
                "test. Pass scaling=None and safeguard=jaxqn.AnyCurvature()."
            )
        if self.update.keeps_definite and isinstance(self.safeguard, AnyCurvature):
            raise ValueError(f"{self.update} needs positive curvature. Use safeguard=jaxqn.PositiveCurvature().")

    @property
    def _storage(self) -> str:
        return type(self.form).__name__

    @property
    def _finds_own_scale(self) -> bool:
        return self.scaling is not None

    @property
    def _needs_positive_curvature(self) -> bool:
        return self.update.keeps_definite

    @property
    def _takes_diagonal(self) -> bool:
        return isinstance(self.scaling, BalancedScaling)

    def _why_not_bounded(self, initial: Initial) -> str | None:
        if not self.update.keeps_definite:
            return f"{self.update} may have no minimizer"
        return None if isinstance(self.form, inverse.InverseForm) else super()._why_not_bounded(initial)

    def _init(self, x: Array, initial: Initial) -> DenseState:
        if initial.operator is None:
            matrix = self.form.from_diagonal(initial(jnp.ones_like(x)))
        else:
            columns = jax.vmap(initial)(jnp.eye(x.size, dtype=x.dtype))
            matrix = self.form.from_inverse(0.5 * (columns + columns.T))
        return DenseState(matrix, jnp.zeros_like(x), jnp.int32(0))

    def _update(self, state: DenseState, step: Step, request: Request, initial: Initial) -> tuple[DenseState, Array]:
        def scale(b: Array, h: Array) -> Array:
            if self.scaling is None:
                return jnp.ones_like(b)
            return usable_factor(self.scaling.factor(b, h, state.updates == 0))

        # A restart does not go back to a full initial matrix: that would double the memory.
        diagonal = request.scale * jnp.ones_like(step.s)
        diagonal = initial(diagonal) if initial.operator is None else diagonal
        matrix, kept, h_grad = self.form.advance(state, step, request, diagonal, self.update, scale)
        updates = jnp.where(request.restart, 0, state.updates + jnp.int32(request.learn))
        return DenseState(matrix, kept, updates), -h_grad

    def _variances(self, state: DenseState, like: Array, initial: Initial) -> Array:
        return abs(self.form.variances(state.matrix))

    def _adopt(
        self, state: DenseState, variances: Array, factor: Array | None, wanted: Array, initial: Initial
    ) -> DenseState:
        matrix = self.form.from_diagonal(variances)
        if factor is not None:
            whole = self.form.from_factor(factor)
            matrix = select(all_finite(whole), whole, matrix)
        # A measured factor has the right scale, which the next update must not replace.
        return select(wanted, DenseState(matrix, state.h_grad, jnp.int32(factor is not None)), state)

    def _apply(self, state: DenseState, v: Array, initial: Initial) -> Array:
        return self.form.apply(state.matrix, v, self.update)


def with_factor(method: Method, factored: bool) -> Method:
    """Returns the default dense method with H as a factor, or whole again. Any other method stays as it is."""
    if not isinstance(method, BFGS) or type(method.form) not in (inverse.InverseForm, FactoredForm):
        return method
    suits = type(method.update) is BFGSUpdate and isinstance(method.scaling, BalancedScaling)
    return dataclasses.replace(method, form=FactoredForm() if factored and suits else inverse.InverseForm())
