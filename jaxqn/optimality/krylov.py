"""The curvature analysis for a Hessian that is too large to hold.

Six products measure the scale of each variable. Then conjugate gradients on H·p = −g give a lower bound on the
reduction by Newton's step, and end where they meet negative curvature. The model preconditions them. It may have
lost a variable, so the measured diagonal is added to it. A factor does better, where there is one.

They are also the Lanczos process from a random start, since g is jittered: their residual cannot shrink along a
direction of negative curvature. So before a verdict they go on until it is too small to hide one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import vectors
from jaxqn.arrays.kernels import shared
from jaxqn.arrays.loops import branch
from jaxqn.arrays.probes import signs
from jaxqn.arrays.stages import in_stages
from jaxqn.arrays.vectors import Vector, blockwise, dot, largest, select, where
from jaxqn.linalg import equilibration
from jaxqn.linalg.iterative import ConjugateGradients
from jaxqn.linalg.operators import Operator
from jaxqn.optimality.candidate import Candidate, Oracle
from jaxqn.optimality.factored import Factored
from jaxqn.optimality.products import Measurement, Product, Request
from jaxqn.optimality.proposal import Lines, Newton, Proposal, sizes_of
from jaxqn.problem.face import is_vast

_PROBES, _ROUNDS = 3, 2  # they leave an error of about a factor of two in each scale
_LEAST_STEPS, _SHARE = 14, 5  # beyond these, one step for every so many evaluations of the solve
_LANCZOS_STEPS = 100  # more of them before a verdict. They find a curvature of −0.001 times the greatest.
_UNLUCKY = 1e-3  # of its expected square: a random vector has less along a given direction once in forty times
_CERTAIN = 100  # times the noise floor. Once such a reduction is in sight, the descent gets more from an evaluation.
_JITTER = 0.01  # of g. At a saddle that symmetry led to, g has no part along the way down; this gives it one.
_CLEARLY_CONCAVE = 10  # the length, in the variables' units, within which a direction reaches a curvature of −1


class _Steps(NamedTuple):
    number: Array  # of the next; negative while the scale is measured
    until: Array  # the end of the round
    scale: Vector
    flat: Vector  # the variables that have shown no curvature
    # While the scale is measured, its residual is the sum of the squares, and its x the descent's direction.
    solve: ConjugateGradients
    first_energy: Array
    predicted: Array
    trusts_factor: Array  # the products that it was built from have not been found wrong


@dataclass(frozen=True, eq=False)
class Krylov:
    candidate: Candidate
    variances: Vector  # a guess
    direction: Vector  # the descent's. Newton's step takes over its memory.
    precondition: Operator | None  # None if only the scale is ever wanted
    solves: Array | bool  # whether more than the scale is wanted now
    nfev: Array  # of the solve so far
    factored: Factored | None = None

    def start(self) -> _Steps:
        x, zero = self.candidate.point.x, jnp.zeros_like(self.candidate.slack)
        scale = blockwise(equilibration.usable_scale, self.variances, x)
        zeros = 0 * scale  # XLA would fill constants before the steps, and hold them throughout
        flat = jnp.array(False) if is_vast(x) else blockwise(lambda zero: zero > 0, zeros)
        solve, number = ConjugateGradients(self.direction, zeros, zeros, zero, zero + 1), jnp.int32(-_PROBES * _ROUNDS)
        return _Steps(number, number + _PROBES, scale, flat, solve, zero, zero, jnp.array(True))

    def wants_product(self, state: _Steps) -> Array:
        candidate, solve = self.candidate, state.solve
        is_certain = state.predicted > _CERTAIN * candidate.floor
        most = _LEAST_STEPS + jnp.where(is_certain, 0, self.nfev // _SHARE)
        unsolved = (state.number == 0) | (solve.energy > candidate.eps * state.first_energy)
        may_hide = solve.energy > _UNLUCKY * _JITTER**2 / vectors.size(state.scale) * state.first_energy
        looks = ~is_certain & may_hide & (state.number < most + _LANCZOS_STEPS)
        steps = self.solves & (solve.curvature > 0) & ((unsolved & (state.number < most)) | looks)
        return candidate.due & (state.number < state.until) & ((state.number < 0) | steps)

    def request(self, state: _Steps, is_new: Array) -> tuple[_Steps, Request]:
        candidate, scale, solve = self.candidate, state.scale, state.solve
        v = candidate.on_free(scale * signs(scale, state.number))
        if self.precondition is not None:
            solve = select(is_new, solve.directed(candidate.on_free(self._preconditioned(state))), solve)
            v = where(state.number < 0, v, solve.direction)
            first = jnp.where(state.number == 0, solve.energy, state.first_energy)
            state = state._replace(solve=solve._replace(direction=v), first_energy=first)
        return state, Request(v, scale, vectors.norm(v / scale))

    def _preconditioned(self, state: _Steps) -> Vector:
        factored, precondition, scale, residual = self.factored, self.precondition, state.scale, state.solve.residual

        def by_model() -> Vector:
            return precondition(residual) + scale * (scale * residual)  # type: ignore[misc]

        if factored is None:
            return by_model()
        return branch(
            factored.used & state.trusts_factor & (state.number >= 0), lambda: factored.solve(residual, scale), by_model
        )

    def is_sample(self, measured: Measurement[_Steps]) -> Array:
        """Whether its verdict rests on some directions alone."""
        is_whole = self.factored is not None and self.factored.is_true & measured.exact
        return self.solves & jnp.logical_not(is_whole)

    def absorb(self, state: _Steps, product: Product) -> _Steps:
        solve, probes, predicted = state.solve, state.number < 0, state.predicted
        state = state._replace(trusts_factor=product.exact)
        if self.precondition is not None:
            solve = solve.stepped(product.value, product.done & ~probes)
            gains = product.done & ~probes & (solve.curvature > 0)
            predicted += jnp.where(gains, 0.5 * solve.energy * (solve.energy / solve.curvature), 0)
        scaled = state.scale * product.value
        solve = solve._replace(residual=solve.residual + where(product.done & probes, scaled * scaled, 0))
        return state._replace(number=state.number + jnp.int32(product.done), solve=solve, predicted=predicted)

    def close_round(self, state: _Steps) -> _Steps:
        """After the last round of probes, the residual is that of a step of zero."""
        candidate, solve, flat = self.candidate, state.solve, state.flat
        probed = (state.number == state.until) & (state.number <= 0)
        sizes = blockwise(lambda square: jnp.where(probed, jnp.sqrt(square / _PROBES), 0), solve.residual)
        scale, begins = equilibration.rescaled(state.scale, sizes), probed & (state.number == 0) & self.solves
        until = jnp.where(probed, jnp.where(state.number < 0, state.number + _PROBES, 2**31 - 1), state.until)
        state = state._replace(scale=scale, until=until, solve=solve._replace(residual=vectors.full_like(scale, 0)))
        if self.precondition is None:
            return state
        if not is_vast(scale):
            free = candidate.free is None or candidate.free
            flat = blockwise(lambda old, size, free: old | (begins & (size == 0) & free), flat, sizes, free)
        size = vectors.norm(scale * candidate.grad)
        state = state._replace(predicted=jnp.where(size > 0, state.predicted, -jnp.inf))  # the jitter promises nothing
        size = _JITTER * jnp.where(size > 0, size, jnp.sqrt(candidate.floor) + candidate.eps**2)
        if self.factored is not None:
            size = jnp.where(self.factored.is_definite & state.trusts_factor, 0, size)
        residual = size / vectors.size(scale) ** 0.5 * signs(scale, state.number) / scale - candidate.grad
        solve = solve._replace(
            x=where(begins, 0, solve.x),
            residual=where(begins, candidate.on_free(residual), 0),
            energy=jnp.where(begins, jnp.inf, solve.energy),
        )
        return state._replace(flat=flat, solve=solve)

    def proposal(self, oracle: Oracle, measured: Measurement[_Steps]) -> Proposal:
        proposal = in_stages(self._proposal, measured.state)  # or each sum would store its terms
        if (factored := self.factored) is None:
            return proposal
        if (pivoted := factored.pivoted) is not None:
            proposal = proposal._replace(newton=select(pivoted.pivots & measured.exact, pivoted, proposal.newton))
        return proposal._replace(nhev=factored.nhev, factor=factored.rows(proposal.variances))

    def _proposal(self, state: _Steps) -> Proposal:
        candidate = self.candidate
        scale, solve, concave = state.scale, state.solve, state.solve.curvature < 0
        stretch = jnp.where(solve.curvature <= 0, jnp.where(concave, lax.rsqrt(-solve.curvature), 1), 0)
        rows = shared(jax.tree.map(lambda part: jnp.where(stretch > 0, stretch * part, 0)[None], solve.direction))
        direction = jax.tree.map(lambda part: part[0], rows)  # the same memory
        sizes = blockwise(lambda x, units: sizes_of(candidate, x, units), candidate.point.x, scale)
        extent, slope = 1 / largest(abs(direction) / sizes), dot(candidate.grad, direction)
        indefinite = concave & (vectors.norm(direction / scale) < _CLEARLY_CONCAVE)
        predicted = jnp.where(state.number > 0, jnp.maximum(-0.5 * dot(candidate.grad, solve.x), 0), 0)
        sign = -concave.astype(extent.dtype)
        return Proposal(
            newton=Newton.plain(candidate, solve.x, predicted, is_exact=False),
            lines=Lines.along(candidate, rows, sign[None], slope[None], extent[None], indefinite),
            indefinite=indefinite,
            is_too_soft=jnp.array(False),
            singular=state.flat,
            valley=None,
            variances=scale * scale,
            factor=None,
            nhev=jnp.int32(0),
        )
