"""The check as a whole: survey the curvature, search where it proposes, and judge."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector
from jaxqn.check import dense, krylov, undetermined
from jaxqn.check.face import DENSE_UP_TO, Face, are_few, may_gather
from jaxqn.check.search import Outcome, Survey, search
from jaxqn.check.site import OUT_OF_REACH, Oracle, Site
from jaxqn.curvature.method import Curvature, Method, Model
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial


class Finding(NamedTuple):
    point: Point
    step: Array  # that led there; 0 if x stays
    lower: Array  # visibly, so the solve goes on
    minimum: Array
    blocked: Array  # f or its gradient is not finite right beside x
    cut_short: Array  # the evaluations ran out
    direction: Vector  # the site's, if no check was due; at a minimum, 1 for each variable that is undetermined
    nfev: Array
    nhev: Array
    variances: Vector  # these two are for the model to go on with
    factor: Array | None


def is_dense(x: Vector) -> bool:
    size = vectors.size(x)
    return isinstance(size, int) and size <= DENSE_UP_TO


def check(oracle: Oracle, site: Site, model: Model, curvature: Curvature) -> Finding:
    variances = oracle.pure(_variances, model.method)(model.initial, curvature, site.point.x)
    precondition = oracle.pure(_precondition, model.method)

    def by_krylov(site: Site) -> Survey:
        return krylov.survey(oracle, site, variances, lambda v: precondition(model.initial, curvature, v))

    if is_dense(site.point.x):
        survey = dense.survey(oracle, site, variances)
    elif site.free is not None and may_gather(site.point.x):
        on_face, elsewhere = oracle.pure(_divided)(site, variances)
        survey = oracle.pure(_joined)(on_face, dense.survey(oracle, on_face, variances), by_krylov(elsewhere))
    else:
        survey = by_krylov(site)
    return oracle.pure(_judged)(site, survey, search(oracle, site, survey))


def _divided(site: Site, variances: Vector) -> tuple[Site, Site]:
    """One site for each kind of survey. The dense one takes the free variables, if few, and the most weakly held."""
    grad, low, high = site.region.opening(site.point)

    def priority(free: Array, grad: Array, low: Array, high: Array, variance: Array) -> Array:
        hold = abs(grad) * jnp.sqrt(variance)
        return jnp.where(free, 1, jnp.where((low < high) & (hold >= 0), -hold, -jnp.inf))

    face, fits = (
        Face.of(vectors.blockwise(priority, site.free, grad, low, high, variances), site.layout),
        are_few(site.free),
    )
    return dataclasses.replace(site, face=face, due=site.due & fits), dataclasses.replace(site, due=site.due & ~fits)


def _joined(on_face: Site, exact: Survey, rough: Survey) -> Survey:
    def padded(few: Array, like: Array) -> Array:
        return jnp.concatenate([few, jnp.zeros_like(like[len(few) :])])

    exact = exact._replace(variances=vectors.where(on_face.free, exact.variances, rough.variances), factor=None)
    directions, lines = jax.tree.map(padded, (rough.directions, rough.lines), (exact.directions, exact.lines))
    return vectors.select(on_face.due, exact, rough._replace(directions=directions, lines=lines))


def _variances(method: Method, initial: Initial, curvature: Curvature, x: Vector) -> Vector:
    return Model(method, initial).variances(curvature, x)


def _precondition(method: Method, initial: Initial, curvature: Curvature, v: Vector) -> Vector:
    model = Model(method, initial)
    product = model.apply(curvature, v) if model.is_definite else 0 * v
    return vectors.where(vectors.all_finite(product), product, 0)


def _judged(site: Site, survey: Survey, end: Outcome) -> Finding:
    size, level = abs(site.point.value), site.level + 2 * end.noise
    # Like |x|, f may come to zero with a slope and no curvature.
    unexplained = jnp.where(size <= 8 * site.level, 0, survey.lines.unexplained.max())
    out_of_reach = jnp.maximum(jnp.fmax(survey.newton.fall, site.foreseen - site.last_fall), unexplained)
    # Noise excuses more only where the slopes have at least the first digit of x.
    excused = jnp.where(site.reach(survey.newton.step) > 0.1, site.level, level)
    explained = out_of_reach <= jnp.maximum(excused, OUT_OF_REACH * size)
    if site.has_coarse_slopes:
        explained &= ~survey.is_too_soft | (size <= level)
    # Beside a zero of f the curvature may be anything. The second bound keeps a far start from excusing a large f.
    vanished = size <= jnp.minimum(site.eps**1.5 * site.decrease, jnp.maximum(level, site.eps))
    bends = jnp.where(
        survey.lines.concave, vectors.max_norm(site.point.x) / jax.vmap(vectors.max_norm)(survey.directions), 0
    )
    # Just inside a ring of minima the curvature along it is negative, though f rises on both sides.
    on_ring = (bends.max() > 0) & site.is_faint(bends.max() ** 2) & ~end.open_ended
    on_ring &= site.sensitivity <= site.eps ** (1 / 3) * jnp.minimum(size, site.decrease) + 100 * site.level
    minimum = ~end.blocked & ((explained & (~survey.indefinite | on_ring)) | vanished)
    runs_off = undetermined.runs_off(site, survey.newton.step, survey.variances, end.point)
    marks = vectors.where(site.regular, False, survey.singular), vectors.where(end.step > 0, runs_off, False)
    marks = vectors.blockwise(lambda one, other: (one | other).astype(size.dtype), *marks)
    direction = site.direction if is_dense(site.point.x) else survey.newton.step
    return Finding(
        point=end.point,
        step=end.step,
        lower=end.lower,
        minimum=minimum,
        blocked=end.blocked,
        cut_short=end.tally.cut_short,
        direction=vectors.where(site.due & minimum & ~end.lower, marks, direction),
        nfev=end.tally.nfev,
        nhev=end.tally.nhev,
        variances=survey.variances,
        factor=survey.factor,
    )
