"""The check as a whole: survey the curvature, search where it proposes, and judge."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import vectors
from jaxqn.arrays.vectors import Vector
from jaxqn.check import dense, krylov
from jaxqn.check.search import Outcome, Survey, search
from jaxqn.check.site import Oracle, Site
from jaxqn.curvature.method import Curvature, Method, Model
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial

# Up to here the default method holds an n×n matrix anyway.
_DENSE_UP_TO = 200
# A fall that the curvature promises and f does not show is noise or a kink, up to this share of f.
_OUT_OF_REACH = 5e-3


class Finding(NamedTuple):
    point: Point
    step: Array  # that led there; 0 if x stays
    lower: Array  # visibly, so the solve goes on
    minimum: Array
    blocked: Array  # f or its gradient is not finite right beside x
    cut_short: Array  # the evaluations ran out
    direction: Vector  # the site's, if no check was due
    nfev: Array
    nhev: Array
    variances: Vector  # these two are for the model to go on with
    factor: Array | None


def is_dense(x: Vector) -> bool:
    size = vectors.size(x)
    return isinstance(size, int) and size <= _DENSE_UP_TO


def check(oracle: Oracle, site: Site, model: Model, curvature: Curvature) -> Finding:
    variances = oracle.pure(_variances, model.method)(model.initial, curvature, site.point.x)
    if is_dense(site.point.x):
        survey = dense.survey(oracle, site, variances)
    else:
        precondition = oracle.pure(_precondition, model.method)
        survey = krylov.survey(oracle, site, variances, lambda v: precondition(model.initial, curvature, v))
    return oracle.pure(_judged)(site, survey, search(oracle, site, survey))


def _variances(method: Method, initial: Initial, curvature: Curvature, x: Vector) -> Vector:
    return Model(method, initial).variances(curvature, x)


def _precondition(method: Method, initial: Initial, curvature: Curvature, v: Vector) -> Vector:
    model = Model(method, initial)
    product = model.apply(curvature, v) if model.is_definite else 0 * v
    return vectors.where(vectors.all_finite(product), product, 0)


def _judged(site: Site, survey: Survey, end: Outcome) -> Finding:
    size, level = abs(site.point.value), site.level + 2 * end.noise
    out_of_reach = jnp.maximum(jnp.fmax(survey.fall, site.foreseen - site.last_fall), survey.lines.unexplained.max())
    # Noise excuses more only where the slopes have at least the first digit of x.
    excused = jnp.where(site.reach(survey.newton) > 0.1, site.level, level)
    explained = out_of_reach <= jnp.maximum(excused, _OUT_OF_REACH * size)
    # Beside a zero of f the curvature may be anything. The second bound keeps a far start from excusing a large f.
    vanished = size <= jnp.minimum(site.eps**1.5 * site.decrease, jnp.maximum(level, site.eps))
    return Finding(
        point=end.point,
        step=end.step,
        lower=end.lower,
        minimum=~end.blocked & ((explained & ~survey.indefinite) | vanished),
        blocked=end.blocked,
        cut_short=end.tally.cut_short,
        direction=site.direction if is_dense(site.point.x) else survey.newton,
        nfev=end.tally.nfev,
        nhev=end.tally.nhev,
        variances=survey.variances,
        factor=survey.factor,
    )
