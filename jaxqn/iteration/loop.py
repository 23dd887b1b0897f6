"""The two steps of a solve: descend until the model is spent, then check. Repeat from any lower point it finds."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.kernels import shared
from jaxqn.arrays.vectors import blockwise, largest, max_norm, select, where
from jaxqn.check import verdict
from jaxqn.check.glance import glance
from jaxqn.check.site import Oracle, Site
from jaxqn.iteration import stopping
from jaxqn.iteration.carry import Carry, Context
from jaxqn.iteration.descent import Descent, leg_length
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.progress import Progress
from jaxqn.iteration.status import Status, first_that_holds
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point

Stage = Callable[[Carry], Carry]


def run(limits: Limits, carry: Carry, descend: Stage, judge: Stage, wanted: Callable[[Carry], Array] | None) -> Carry:
    """Runs to the end, or while more is `wanted`. Under vmap all members descend, and then all are judged."""
    if not limits.is_default and carry.pause is None:
        return judge(descend(carry))
    if wanted is None:
        return lax.while_loop(lambda carry: carry.running, lambda carry: judge(descend(carry)), carry)

    # Unlike a branch, a loop of no trips costs nothing under vmap. A tolerance gives its verdict in the same step.
    def judge_if_due(carry: Carry) -> Carry:
        def goes_on(carry: Carry) -> Array:
            return (carry.paused & wanted(carry)) | (is_due(carry) & (wanted(carry) | (not limits.is_default)))

        return lax.while_loop(goes_on, judge, carry)

    return lax.while_loop(lambda c: c.running & wanted(c), lambda carry: judge_if_due(descend(carry)), carry)


def is_due(carry: Carry) -> Array:
    return carry.running & carry.core.progress.spent


def judged_by_tolerance(descent: Descent, carry: Carry) -> Carry:
    """Gives a spent descent its status. Any other carry stays as it is."""
    progress = carry.core.progress
    status = jnp.where(is_due(carry), stopping.short_of_tolerance(progress, carry.search, descent.eps), progress.status)
    return carry._replace(core=carry.core._replace(progress=progress._replace(status=status)))


def checked(descent: Descent, layout: Layout, oracle: Oracle, context: Context, carry: Carry) -> Carry:
    """Ends a spent descent with a verdict, or sends it on from a lower point. Any other carry stays as it is."""
    site = oracle.pure(site_of, descent, layout)(context, carry)
    finding = verdict.check(oracle, site, descent.model(context), carry.core.curvature)
    return oracle.pure(_after_check, descent)(context, carry, finding)


def glanced(descent: Descent, layout: Layout, oracle: Oracle, context: Context, carry: Carry) -> Carry:
    """Ends a spent descent that is plainly at a minimum. Any other is left for the whole check."""
    site, model = site_of(descent, layout, context, carry), descent.model(context)
    # A descent that only takes stock still expects a fall.
    due = site.due & ~(-carry.search.line.slope > 100 * site.level + site.last_fall)
    if (outlook := model.outlook(carry.core.curvature)) is not None:
        due &= ~outlook.blind
    seen = glance(oracle, dataclasses.replace(site, due=due), model.variances(carry.core.curvature, site.point.x))
    moves = shared(seen.polished & (carry.core.progress.nit < context.limits.maxiter))
    point, progress = _moved(context, carry, seen.point, moves, seen.nfev, seen.nhev)
    status = jnp.where(seen.minimum, jnp.int32(Status.CONVERGED), progress.status)
    marks = blockwise(lambda mark: mark.astype(point.value.dtype), seen.undetermined)
    carry = carry._replace(core=carry.core._replace(direction=where(seen.minimum, marks, carry.core.direction)))
    return carry.arrived(point, progress._replace(status=status), jnp.ones_like(point.value), moves)


def site_of(descent: Descent, layout: Layout, context: Context, carry: Carry) -> Site:
    point, progress, limits = carry.core.point, carry.core.progress, context.limits
    # Where x runs off along an asymptote, or a large model creeps, some lower point can always be found.
    patience = 2 * stopping.CRAWL * stopping.typical_fall(progress, point.value)
    slack = jnp.where(progress.steps >= leg_length(point.x), patience, 0) + 4 * stopping.vanishing(
        progress, descent.eps
    )
    # Rounding puts x beside a curved valley, where the true Hessian hides the way along it. JᵀJ does not.
    outlook, room = descent.model(context).outlook(carry.core.curvature), context.room(point)
    foreseen = jnp.zeros_like(slack) if outlook is None else outlook.fall
    return Site(
        point=point,
        direction=carry.core.direction,
        region=context,
        free=None if room is None else blockwise(jnp.less, *room),
        slack=slack if limits.noise is None else slack + limits.noise,
        foreseen=jnp.where(stopping.is_flat(progress, carry.search, descent.eps), 0, foreseen),
        last_fall=100 * stopping.last_fall(progress, descent.eps),  # the model's forecast of it is rough
        decrease=progress.decrease,
        earned=progress.nfev,
        budget=limits.maxfev - progress.nfev,
        due=is_due(carry),
        regular=outlook is not None and outlook.regular,
        layout=layout,
        eps=descent.eps,
        by_differences=descent.by_differences,
    )


def _moved(context: Context, carry: Carry, to: Point, moves: Array, nfev: Array, nhev: Array) -> tuple[Point, Progress]:
    point, before = select(moves, to, carry.core.point), carry.core.progress
    return point, before._replace(
        nit=before.nit + jnp.int32(moves),
        steps=before.steps + jnp.int32(moves),
        nfev=before.nfev + nfev,
        nhev=before.nhev + nhev,
        grad_norm=max_norm(context.projected(point)),
    )


def _after_check(descent: Descent, context: Context, carry: Carry, finding: verdict.Finding) -> Carry:
    before, limits, model = carry.core.progress, context.limits, descent.model(context)
    moves = (finding.step > 0) & (before.nit < limits.maxiter)
    point, progress = _moved(context, carry, finding.point, moves, finding.nfev, finding.nhev)
    progress = progress._replace(
        decrease=before.decrease + jnp.where(moves & finding.lower, carry.core.point.value - point.value, 0),
        noise=jnp.where(finding.lower, 0, before.noise),
    )
    minimum = finding.minimum
    if (outlook := model.outlook(carry.core.curvature)) is not None:
        minimum &= ~outlook.blind | largest(context.held(point))
    finished = ~finding.lower & ~finding.cut_short
    failure = stopping.failure(progress, finding.blocked, descent.eps)
    status = jnp.where(minimum, jnp.int32(Status.CONVERGED), failure)
    status = jnp.where(finished, status, first_that_holds(*stopping.budget_cases(limits, progress)))
    status = jnp.where(is_due(carry), status, before.status)
    goes_on = moves & finding.lower
    progress = progress._replace(status=status, spent=before.spent & (status != int(Status.RUNNING)))

    curvature, adopted = model.adopt(carry.core.curvature, finding.variances, finding.factor, goes_on)
    carry = carry.arrived(point, progress, finding.step, moves)
    carry = carry._replace(core=carry.core._replace(direction=finding.direction))
    return carry.with_model(curvature, goes_on)._replace(afresh=carry.afresh | (goes_on & (not adopted)))
