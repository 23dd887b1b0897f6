"""The second-order check as a whole: analyse the true curvature, search where it proposes, and judge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector, blockwise, max_norm, where
from jaxqn.linalg.operators import Operator
from jaxqn.optimality import products, undetermined
from jaxqn.optimality.candidate import FAINT, Candidate, Oracle
from jaxqn.optimality.dense import Dense
from jaxqn.optimality.factored import Factored
from jaxqn.optimality.krylov import Krylov
from jaxqn.optimality.products import Measurement
from jaxqn.optimality.search import Outcome, Search
from jaxqn.optimality.termination import is_explained
from jaxqn.optimality.undetermined import Undetermined
from jaxqn.problem.face import DENSE_UP_TO, are_few, is_dense, may_gather
from jaxqn.problem.objective import Point

_GOOD_STEP = 0.1  # of Newton's. After a shorter one the descent does better.
_FIRST_DIGIT = 0.1  # noise excuses a predicted reduction only if Newton's step changes x by less than this share


class Finding(NamedTuple):
    variances: Vector  # these two are for the model to go on with
    factor: Array | None
    nfev: Array
    nhev: Array
    direction: Vector  # the descent's, unless a check was due
    point: Point
    step: Array  # that led there; 0 if x stays
    lower: Array  # so the solve goes on
    finished: Array  # with a verdict, and within the budget
    minimum: Array
    blocked: Array  # f or its gradient is not finite right beside x
    undetermined: Undetermined | None
    repeats: Array | None = None  # a large problem is convex here, and Newton's step was good: another should follow


@dataclass(frozen=True, eq=False)
class Check:
    """It sees the algorithm's model only as a guess at the scales and as a preconditioner."""

    candidate: Candidate
    variances: Vector
    precondition: Operator
    direction: Vector
    paused: Array | bool  # no check is due, but the scales are wanted
    nfev: Array  # of the solve so far

    def __call__(self, oracle: Oracle, factor: Callable[[Candidate], Factored] | None = None) -> Finding:
        """`factor` serves the Krylov analysis, if that is due."""
        analyses = self.analyses(factor)
        measured = [products.measure(oracle, analysis) for analysis in analyses]
        search = self.search(oracle, analyses, measured)
        return self.finding(analyses, measured, search, search.run(oracle, sum(one.nfev for one in measured)))  # type: ignore[arg-type]

    def scales(self, oracle: Oracle) -> Finding:
        """For a solve that only ever pauses. They decide no verdict, so a product by autodiff needs no test."""
        candidate, no = replace(self.candidate, due=jnp.asarray(self.paused)), jnp.array(False)
        analysis = Krylov(candidate, self.variances, self.direction, None, False, self.nfev)
        end = products.measure(oracle._replace(by_hand=False), analysis)
        variances, stays = end.state.scale * end.state.scale, jnp.zeros_like(candidate.slack)
        return Finding(
            variances, None, end.nfev, end.nhev, self.direction, candidate.point, stays, no, no, no, no, None
        )

    def analyses(self, factor: Callable[[Candidate], Factored] | None = None) -> list[Any]:
        """At most one of them is due. A large problem with few free variables gets a dense analysis of those."""
        candidate, x = self.candidate, self.candidate.point.x
        if is_dense(x):
            return [Dense(candidate, self.variances)]
        dense, solves = [], candidate.due
        if candidate.free is not None and may_gather(x):
            fits = are_few(candidate.free)
            face = candidate.most_free(self.variances, DENSE_UP_TO)
            dense = [Dense(replace(candidate, face=face, due=solves & fits), self.variances)]
            solves &= ~fits
        factored = factor and factor(replace(candidate, due=solves))
        given = replace(candidate, due=solves | self.paused), self.variances, self.direction, self.precondition
        return [*dense, Krylov(*given, solves, self.nfev, factored)]

    def search(self, oracle: Oracle, analyses: Sequence[Any], measured: Sequence[Measurement[Any]]) -> Search:
        *exact, proposal = (one.proposal(oracle, end) for one, end in zip(analyses, measured, strict=True))
        for dense in exact:

            def padded(few: Array, like: Array) -> Array:
                return jnp.concatenate([few, jnp.zeros_like(like[len(few) :])])

            on_face, lines = analyses[0].candidate, dense.lines
            dense = dense._replace(
                variances=where(on_face.free, dense.variances, proposal.variances), factor=proposal.factor
            )
            proposal = proposal._replace(lines=jax.tree.map(padded, proposal.lines, lines))
            proposal = vectors.select(on_face.due, dense, proposal)
        due = self.candidate.due
        for analysis, end in zip(analyses, measured, strict=True):
            due &= ~analysis.wants_product(end.state)
        return Search(replace(self.candidate, due=due), proposal)

    def finding(
        self, analyses: Sequence[Any], measured: Sequence[Measurement[Any]], search: Search, end: Outcome
    ) -> Finding:
        candidate, proposal, last = search.candidate, search.proposal, analyses[-1]
        sampled, repeats = None, None
        if isinstance(last, Krylov):
            sampled = last.is_sample(measured[-1])
            if last.factored is not None:
                repeats = last.factored.is_convex & measured[-1].exact & end.lower & (end.step >= _GOOD_STEP)
        runs_off = undetermined.runs_off(candidate, proposal.newton.step, proposal.variances, end.point)
        marks = blockwise(
            jnp.logical_or, where(candidate.regular, False, proposal.singular), where(end.step > 0, runs_off, False)
        )
        return Finding(
            variances=proposal.variances,
            factor=proposal.factor,
            nfev=end.nfev,
            nhev=sum((one.nhev for one in measured), proposal.nhev),
            direction=self.direction if is_dense(candidate.point.x) else proposal.newton.step,
            point=end.point,
            step=end.step,
            lower=end.lower,
            finished=candidate.due & ~end.lower & ~search.is_unfinished(end),
            minimum=is_minimum(search, end),
            blocked=end.blocked,
            undetermined=Undetermined(marks, proposal.valley, sampled),
            repeats=repeats,
        )


def is_minimum(search: Search, end: Outcome) -> Array:
    """No trial was lower. So x is a minimum, unless the curvature is clearly negative or predicts much that f hides."""
    candidate, proposal, eps = search.candidate, search.proposal, search.candidate.eps
    newton, lines = proposal.newton, proposal.lines
    size, floor = abs(candidate.point.value), candidate.floor + 2 * end.noise
    # Like |x|, f may come to zero with a slope and no curvature.
    unexplained = jnp.where(candidate.is_zero(candidate.floor), 0, lines.unexplained.max())
    predicted = jnp.maximum(
        jnp.fmax(newton.at_stake, candidate.model_reduction - candidate.last_reduction), unexplained
    )
    explained = is_explained(predicted, size, jnp.where(newton.relative_step > _FIRST_DIGIT, candidate.floor, floor))
    if candidate.has_coarse_slopes:
        explained &= ~proposal.is_too_soft | (size <= floor)
    # Beside a zero of f the curvature may be anything. The second bound keeps a far start from excusing a large f.
    vanished = size <= jnp.minimum(eps**1.5 * candidate.decrease, jnp.maximum(floor, eps))
    # Just inside a ring of minima the curvature along it is negative, though f rises on both sides.
    shortest = jnp.min(jnp.where(lines.signs < 0, jax.vmap(max_norm)(lines.directions), jnp.inf))
    extent = max_norm(candidate.point.x) / shortest
    on_ring = (extent > 0) & candidate.is_faint(extent**2) & ~end.open_ended
    is_flat = candidate.sensitivity <= eps ** (1 / 3) * jnp.minimum(size, candidate.decrease) + FAINT * candidate.floor
    # A solve with a slack leaves more of the gradient. Newton's decrement, by |H|, says whether the slack covers it.
    decrement = newton.at_stake + 0.5 * jnp.max(jnp.where(lines.signs < 0, lines.length**2, 0))
    on_ring &= is_flat | (decrement < FAINT * candidate.slack)
    return ~end.blocked & ((explained & (~proposal.indefinite | on_ring)) | vanished)
