"""The start inside the bounds, the scales, and the first barrier."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.interior.run import Filter, InteriorRun, Iterate, Phase, Scales, Setting, violation
from jaxqn.arrays.vectors import dot, quotient, select
from jaxqn.linalg.condensed import Derivatives
from jaxqn.optimality.noise import vanishing
from jaxqn.problem.box import Box

_MARGIN = 0.01  # of a variable's size or range, by which the start keeps away from a bound
_DOUBT = 1000  # by this factor the derivatives may misjudge the size of a variable
_FADING = 0.5  # of a size, that a renewal of the scales keeps at least
_LEFT_BEHIND = 100  # times the scale of f by |x| alone: sizes that give more are those of a place far away
_VANISHED = 1e-8  # of the decrease so far: the scales stop following an x and an f that both go to zero
_CURVED = 0.01  # of its size, over which the curvature of a variable counts for the scale of f
_FIRST_GAP, WARM_GAP = 1.0, 1e-4  # of the scale of f: μ times the number of barriers
_FIRST_DAMPING = 1e-2  # δ of the first step, whose multipliers show no curvature yet
_MOST_VIOLATION = 100  # times that at the last renewal, or the scale of one row


def inside(box: Box, w: Array, sizes: Array, margin: Array | float = _MARGIN) -> Array:
    room = margin * jnp.minimum(sizes, box.upper - box.lower)
    return jnp.clip(w, box.lower + room, box.upper - room)


class _Response(NamedTuple):
    """How much f changes with each variable."""

    slopes: Array
    curvatures: Array

    def to(self, sizes: Array) -> Array:
        return dot(self.slopes + self.curvatures * sizes, sizes)

    def per_unit(self, change: Array) -> Array:
        """One over the distance at which each variable alone makes that change, within a factor of two."""
        return quotient(self.slopes, change) + jnp.sqrt(quotient(self.curvatures, change))


def _first_sizes(setting: Setting, run: InteriorRun, derivatives: Derivatives, response: _Response) -> Array:
    """A variable has at least the typical size, unless its derivatives show that it is in other units.

    They give the change that alone would alter f or the constraints by their own scale. That is too large where many
    variables add up, and too small where most of them start at 0.
    """
    known, slopes = setting.split(run.scales.sizes)[0], derivatives.rows.absolute
    if setting.units is not None:
        return jnp.maximum(known, setting.units)
    distances = jnp.minimum(*(abs(end - run.values) for end in setting.params.allowed))
    widths, one = setting.split(setting.box.upper - setting.box.lower)[0], jnp.ones_like(run.point.value)

    logs = jnp.sum(jnp.log(jnp.where(known > 0, known, 1)))
    typical = jnp.exp(quotient(logs, jnp.sum(known > 0).astype(logs.dtype)))
    on_f = response.per_unit(abs(run.point.value) + response.to(known))

    def refined(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes, spans = carry  # a row that has no scale of its own takes one from the last round
        spans = jnp.where(spans > 0, spans, distances + slopes.push(sizes))
        effects = slopes.pull(quotient(one, spans)) + on_f
        guess = jnp.minimum(1 / effects, widths)
        plausible = jnp.minimum(jnp.clip(typical, guess / _DOUBT, guess * _DOUBT), widths)
        return jnp.maximum(known, jnp.where(guess < jnp.inf, plausible, 0)), spans

    sizes = lax.fori_loop(0, 3, refined, (known, jnp.zeros_like(distances)))[0]
    return jnp.where(sizes > 0, sizes, typical)


def bends(derivatives: Derivatives, sizes: Array) -> Array:
    """The most curvature that each variable meets, if all move by their sizes."""
    return quotient(derivatives.matrix.absolute.times(sizes), sizes)


def _later_sizes(
    setting: Setting, run: InteriorRun, derivatives: Derivatives, response: _Response, here: Array, cuts: Array
) -> Array:
    """`here` is the scale of f by |x| alone. A cut leaves no variable more than its share of that."""
    x, share, moves = run.point.x, here / setting.variables, setting.split(setting.moves)[0]
    most = jnp.where(cuts, 1 / response.per_unit(share), jnp.inf)
    faded = jnp.maximum(abs(x), jnp.minimum(_FADING * setting.split(run.scales.sizes)[0], most))
    # A size that had faded with its variable would hide a saddle at zero.
    curvatures = _CURVED * bends(derivatives, faded)
    visible = (response.to(abs(x)) + setting.eps**0.5 * abs(run.point.value)) / setting.variables
    least = jnp.minimum(1 / _Response(response.slopes, curvatures).per_unit(visible), run.scales.largest)
    is_curved = moves & ~run.is_in(Phase.RESTORATION) & (curvatures > 0) & (visible > 0)
    return jnp.maximum(faded, jnp.where(is_curved, least, 0))


def renewed(setting: Setting, run: InteriorRun, derivatives: Derivatives) -> InteriorRun:
    """If that is due. The first time, the slacks, z and μ are chosen too."""
    x, is_first, moves = run.point.x, run.scales.of_f == 0, setting.split(setting.moves)[0]
    slopes = jnp.where(moves & jnp.isfinite(run.point.grad), abs(run.point.grad), 0)
    response = _Response(slopes, jnp.where(moves, _CURVED * abs(derivatives.matrix.diagonal), 0))
    restores, here = run.is_in(Phase.RESTORATION), response.to(abs(x)) + vanishing(run.progress, _VANISHED)
    # The scales of a far start, or of an excursion, would hide what is left to gain, and any negative curvature.
    # A first guess may be too large as well, which matters only for the verdict.
    former = jnp.where(run.is_in(Phase.ACTIVE_SET) | run.is_last_barrier, run.scales.of_f, run.scales.peak)
    cuts = ~run.opening & ~restores & (run.progress.decrease > 0) & (_LEFT_BEHIND * here < former)
    peak = jnp.where(cuts, here, jnp.maximum(run.scales.peak, jnp.where(restores, 0, here)))
    run = run.replace(scales=run.scales._replace(peak=peak), is_last_barrier=run.is_last_barrier & ~cuts)

    given = setting, run, derivatives, response
    sizes = jnp.where(is_first, _first_sizes(*given), _later_sizes(*given, here, cuts))
    spans = derivatives.rows.absolute.push(sizes) + abs(setting.params.allowed.excess(run.values))
    of_f = jnp.maximum(response.to(sizes), jnp.where(cuts, here, _FADING * run.scales.of_f))
    of_f = jnp.where(restores, run.scales.of_f, jnp.where(of_f > 0, of_f, 1))
    scales = Scales(
        jnp.append(sizes, jnp.where(spans > 0, spans, 1)), of_f, peak, jnp.maximum(run.scales.largest, sizes)
    )
    kept = jnp.where(cuts, jnp.minimum(_FIRST_GAP * of_f / (setting.barriers * run.now.barrier), 1), 1)
    new = run.replace(scales=scales).with_iterate(barrier=kept * run.now.barrier, z=kept * run.now.z)

    first = _first_iterate(setting, new, derivatives)
    on_limits = jnp.where(run.sides == 0, first.w, jnp.where(run.sides < 0, *setting.box))
    warm = first._replace(w=jnp.concatenate([x, setting.split(on_limits)[1]]), multipliers=run.now.multipliers)
    now, left = select(is_first, (select(run.is_in(Phase.ACTIVE_SET), warm, first), first), (new.now, run.left))
    first_only = {
        "next_barrier": jnp.where(is_first, first.barrier, run.next_barrier),
        "damping": jnp.where(is_first & run.is_in(Phase.BARRIER), _FIRST_DAMPING, run.damping),
    }
    most = _MOST_VIOLATION * jnp.maximum(violation(setting, new, now.w, run.values), 1)
    emptied = Filter(jnp.full_like(run.filter.entries, jnp.inf), most)
    new = new.replace(now=now, left=left, filter=emptied, **first_only)
    return select(cuts | (run.rescales & ~run.opening), new, run)


def _first_iterate(setting: Setting, run: InteriorRun, derivatives: Derivatives) -> Iterate:
    """With the multipliers of an earlier solve, μ is what they and the distances to the bounds imply."""
    x, old, (sizes, of_f, *_) = run.point.x, run.now.multipliers, run.scales
    is_warm, count = (old != 0).any(), setting.barriers
    forces = jnp.concatenate([run.point.grad - derivatives.rows.pull(old), old])
    z = jnp.where(setting.barred & jnp.isfinite(forces)[None], jnp.maximum(jnp.stack([forces, -forces]), 0), 0)
    w = jnp.concatenate([x, run.values])
    gap = jnp.clip(jnp.sum(z * setting.gaps(w)) / of_f, WARM_GAP, _FIRST_GAP)
    gap = jnp.where(is_warm, gap, _FIRST_GAP)
    pushed = inside(setting.box, w, sizes, _MARGIN * jnp.sqrt(gap / _FIRST_GAP))
    # In the barrier x has been evaluated inside already. From the active set it is evaluated again.
    w = jnp.where(run.is_in(Phase.ACTIVE_SET), pushed, jnp.concatenate([x, setting.split(pushed)[1]]))
    barrier = gap * of_f / count
    z = jnp.where(setting.barred, jnp.maximum(barrier / setting.gaps(w), jnp.where(is_warm, z, 0)), 0)
    of_slacks, is_inequality = (setting.split(part)[1] for part in (z[0] - z[1], setting.moves))
    return Iterate(w, jnp.where(is_inequality, of_slacks, old), z, barrier, run.now.sides)
