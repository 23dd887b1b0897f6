"""A long descent with a diagonal H₀ pauses to measure the units of x, and takes them if its own pairs agree."""

import dataclasses

from jaxqn.arrays.vectors import Vector
from jaxqn.check import units
from jaxqn.check.products import Tally
from jaxqn.check.site import Oracle, Site
from jaxqn.iteration import loop, stopping
from jaxqn.iteration.carry import Carry, Context
from jaxqn.iteration.descent import Descent, next_pause
from jaxqn.iteration.status import first_that_holds
from jaxqn.problem.layout import Layout


def rescaled(descent: Descent, layout: Layout, oracle: Oracle, context: Context, carry: Carry) -> Carry:
    """Sends a paused descent on."""
    site, own = oracle.pure(_start, descent, layout)(context, carry)
    return oracle.pure(_judged, descent)(context, carry, *units.measure(oracle, site, own))


def _start(descent: Descent, layout: Layout, context: Context, carry: Carry) -> tuple[Site, Vector]:
    site = dataclasses.replace(loop.site_of(descent, layout, context, carry), due=carry.paused)
    return site, descent.model(context).variances(carry.core.curvature, site.point.x)


def _judged(descent: Descent, context: Context, carry: Carry, measured: Vector, tally: Tally) -> Carry:
    model, (point, _, _, curvature, progress) = descent.model(context), carry.core
    own, new = model.misfits(curvature, [model.variances(curvature, point.x), measured])
    progress = progress._replace(nfev=progress.nfev + tally.nfev, nhev=progress.nhev + tally.nhev)
    progress = progress._replace(status=first_that_holds(*stopping.budget_cases(context.limits, progress)))
    pause = next_pause(model, point.x, progress.steps + 1)
    carry = carry._replace(core=carry.core._replace(progress=progress), pause=pause)
    # Six products leave an error of a factor of two or so, which harms a problem that was well scaled.
    better = carry.running & (new < 0.75 * own - 0.1)
    return carry.with_model(model.adopt(curvature, measured, None, better)[0], better)
