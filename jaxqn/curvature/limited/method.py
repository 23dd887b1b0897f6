"""Limited-memory methods on a ring of pairs, built from parts."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import PyTree, Vector, dot, select, where
from jaxqn.checks import check_integer, check_part
from jaxqn.curvature.limited import compact
from jaxqn.curvature.limited.forms import Arrival, BroydenForm, LimitedForm
from jaxqn.curvature.limited.pairs import Pair, conjugated
from jaxqn.curvature.limited.policies import Occasion, Policy, decide_together
from jaxqn.curvature.limited.ring import Ring
from jaxqn.curvature.method import Method, usable_factor
from jaxqn.curvature.scaling import DiagonalScaling, Scaling
from jaxqn.curvature.secant import Secant
from jaxqn.curvature.step import Request, Step
from jaxqn.problem.preconditioner import Initial

# Conjugate pairs save 7% of the evaluations on the large CUTEst set. Once the history is far
# beyond the cache, their extra passes add a sixth to the time of an iteration.
_CONJUGATE_UP_TO = 100_000
_WITNESSES = 10  # the newest pairs, by which a diagonal is judged


class LimitedState(NamedTuple):
    ring: Ring
    products: PyTree  # the form's
    scale: Vector  # H₀ is this scalar or diagonal times the initial inverse Hessian
    pairs: Array  # offered since the last restart
    notes: PyTree  # the policies'


@dataclass(frozen=True)
class LBFGS(Method):
    """A method that keeps a few pairs (s, y). The defaults are `method="lbfgs"`.

    Attributes:
        memory: How many pairs fit.
        form: How they are applied.
        secant: Which y is stored; None is the change in the gradient.
        scaling: How H₀ follows the pairs, or None.
        policy: Which pairs stay: a policy or a tuple of them. By default, the newest.
        conjugate: Make each pair conjugate to the one before, where f looks quadratic along both.
            By default, up to 100,000 variables.

    `safeguard`, `line_search` and `initial` are described at `Method`.
    """

    memory: int = 10
    form: LimitedForm = compact.CompactForm()
    secant: Secant | None = None
    scaling: Scaling | None = DiagonalScaling()  # a scalar H₀ takes 19% more evaluations there
    policy: Policy | tuple[Policy, ...] = ()
    conjugate: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("memory", self.memory)
        check_part("form", self.form, LimitedForm, "CompactForm")
        check_part("secant", self.secant, Secant, "ZhangSecant", optional=True)
        check_part("scaling", self.scaling, Scaling, "DiagonalScaling", optional=True)
        for policy in self._policies:
            check_part("policy", policy, Policy, "Merge")
            if policy.merges and self.memory < 2:
                raise ValueError(f"{policy} needs memory of at least 2.")
        if self.scaling is not None and not self.scaling.fits_limited:
            raise ValueError(f"{self.scaling} scales a whole matrix; use jaxqn.InverseScaling() for H₀.")

    @property
    def _policies(self) -> tuple[Policy, ...]:
        return self.policy if isinstance(self.policy, tuple) else (self.policy,)

    @property
    def _storage(self) -> str:
        return "+".join(type(part).__name__ for part in (self.form, *self._policies))

    @property
    def _finds_own_scale(self) -> bool:
        return self.scaling is not None

    def _why_not_bounded(self, initial: Initial) -> str | None:
        if initial.operator is not None:
            return "its preconditioner is not diagonal"
        return super()._why_not_bounded(initial) if isinstance(self.form, BroydenForm) else None

    @property
    def _takes_diagonal(self) -> bool:
        return isinstance(self.scaling, DiagonalScaling)

    def _learns_diagonal(self, initial: Initial) -> bool:
        return isinstance(self.scaling, DiagonalScaling) and initial.operator is None

    def _init(self, x: Vector, initial: Initial) -> LimitedState:
        ring, dtype = Ring.empty(self.memory, x), vectors.dtype(x)
        scale = vectors.full_like(x, 1) if self._learns_diagonal(initial) else jnp.ones((), dtype)
        notes = tuple(policy.init(dtype) for policy in self._policies)
        return LimitedState(ring, self.form.init(ring), scale, jnp.int32(0), notes)

    def _update(
        self, state: LimitedState, step: Step, request: Request, initial: Initial
    ) -> tuple[LimitedState, Vector]:
        request = request._replace(learn=shared(request.learn))
        pairs = jnp.where(request.restart, 0, state.pairs + jnp.int32(request.learn))
        state = state._replace(ring=state.ring.keep_newest(jnp.where(request.restart, 0, self.memory)), pairs=pairs)
        store, keep = request.learn, None
        if self._policies:
            state, store, keep = self._make_room(state, step, request.learn)
        scale = where(request.restart, request.scale, self._rescaled(state, step, store, initial))
        conjugate = vectors.size(step.s) <= _CONJUGATE_UP_TO if self.conjugate is None else self.conjugate
        pair = conjugated(step, state.ring) if conjugate else Pair(step.s, step.y, step.sy, None)
        ring = state.ring.append(*pair[:3], store)
        ring = ring if keep is None else ring.keep_newest(keep)
        # The form may reuse its products if y comes from the last two gradients and the last pair.
        follows = step.y_is_difference and not (conjugate and self._policies)
        products, h_grad = self.form.direct(
            state.products, ring, Arrival(pair, store, follows), step.grad, lambda v: scale * initial(v)
        )
        return state._replace(ring=ring, products=products, scale=scale), -h_grad

    def _make_room(self, state: LimitedState, step: Step, learn: Array) -> tuple[LimitedState, Array, Array]:
        """Carries out the policies. Returns also whether to store the pair, and how many to keep."""
        ring, products = state.ring, state.products
        decision, notes = decide_together(
            self._policies, state.notes, Occasion(step, state.pairs, ring.stored, self.memory)
        )
        store = learn & ~decision.skip
        ring = ring.drop_newest(jnp.int32(store & decision.back_up))
        if decision.merge is not None:
            (s_a, y_a, _), (s_b, y_b, _) = ring.pair(0), ring.pair(1)
            s, y = s_a + s_b, y_a + y_b
            merge = store & decision.merge & (ring.stored >= 2) & (dot(s, y) > 0)
            ring = ring.drop_newest(2 * jnp.int32(merge)).append(s, y, dot(s, y), merge)
            products = self.form.appended(products, ring, y, merge, step.old_grad)
        state = state._replace(ring=ring, products=products, notes=select(learn, notes, state.notes))
        return state, store, jnp.where(learn, decision.keep, self.memory)

    def _rescaled(self, state: LimitedState, step: Step, store: Array, initial: Initial) -> Vector:
        if self.scaling is None:
            return state.scale
        h = dot(step.y, state.scale * initial(step.y)) / step.sy
        if isinstance(self.scaling, DiagonalScaling) and self._learns_diagonal(initial):
            new = self.scaling.update(initial(state.scale), step, h, store)
            return new if initial.diagonal is None else where(store, new / initial.diagonal, state.scale)
        factor = usable_factor(self.scaling.factor(step.sbs / step.sy, h, state.ring.stored == 0))
        return state.scale * jnp.where(store, factor, 1)

    def _variances(self, state: LimitedState, like: Vector, initial: Initial) -> Vector:
        diagonal = state.scale * initial(vectors.full_like(like, 1))
        return diagonal if initial.operator is None else abs(diagonal)

    def _misfits(self, state: LimitedState, candidates: list[Vector]) -> Array:
        def add(age: Array, so_far: Array) -> Array:
            s, y, sy = state.ring.pair(age)
            return so_far + jnp.stack([jnp.log(dot(y, d * y) / sy * (dot(s, s / d) / sy)) for d in candidates])

        count, zeros = jnp.minimum(state.ring.stored, _WITNESSES), jnp.zeros(len(candidates), state.ring.sy.dtype)
        return lax.fori_loop(0 * count, count, add, vary_like(zeros, state)) / count.astype(zeros.dtype)

    def _adopt(
        self, state: LimitedState, variances: Vector, factor: Array | None, wanted: Array, initial: Initial
    ) -> LimitedState | None:
        if not self._learns_diagonal(initial):
            return None
        scale = where(wanted, variances if initial.diagonal is None else variances / initial.diagonal, state.scale)
        ring = state.ring.keep_newest(jnp.where(wanted, 0, self.memory))
        return state._replace(ring=ring, scale=scale, pairs=jnp.where(wanted, 0, state.pairs))

    def _apply(self, state: LimitedState, v: Vector, initial: Initial) -> Vector:
        return self.form.apply(state.products, state.ring, v, lambda u: state.scale * initial(u))
