"""The start inside the bounds, the scales, and the first barrier."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.algorithms.interior.run import Filter, InteriorRun, Iterate, Phase, Scales, Setting, violation
from jaxqn.arrays.vectors import dot, quotient, select
from jaxqn.linalg.condensed import Derivatives
from jaxqn.problem.box import Box

_MARGIN = 0.01  # of a variable's size or range, by which the start keeps away from a bound
_DOUBT = 1000  # by this factor the derivatives may misjudge the size of a variable
_FADING = 0.5  # of a size, that a renewal of the scales keeps at least
_CURVED = 0.01  # of its size, over which the curvature of a variable counts for the scale of f
_FIRST_GAP, _WARM_GAP = 1.0, 1e-4  # of the scale of f: μ times the number of barriers
_FIRST_DAMPING = 1e-2  # δ of the first step, whose multipliers show no curvature yet
_MOST_VIOLATION = 100  # times that at the last renewal, or the scale of one row


def inside(box: Box, w: Array, sizes: Array, margin: Array | float = _MARGIN) -> Array:
    room = margin * jnp.minimum(sizes, box.upper - box.lower)
    return jnp.clip(w, box.lower + room, box.upper - room)


def _first_sizes(setting: Setting, run: InteriorRun, derivatives: Derivatives, grad: Array) -> Array:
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

    def refined(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes, spans = carry  # a row that has no scale of its own takes one from the last round
        spans = jnp.where(spans > 0, spans, distances + slopes.push(sizes))
        effects = slopes.pull(quotient(one, spans)) + quotient(abs(grad), abs(run.point.value) + dot(abs(grad), known))
        guess = jnp.minimum(1 / effects, widths)
        plausible = jnp.minimum(jnp.clip(typical, guess / _DOUBT, guess * _DOUBT), widths)
        return jnp.maximum(known, jnp.where(guess < jnp.inf, plausible, 0)), spans

    sizes = lax.fori_loop(0, 3, refined, (known, jnp.zeros_like(distances)))[0]
    return jnp.where(sizes > 0, sizes, typical)


def renewed(setting: Setting, run: InteriorRun, derivatives: Derivatives) -> InteriorRun:
    """If that is due. The first time, the slacks, z and μ are chosen too."""
    x, is_first, moves = run.point.x, run.scales.of_f == 0, setting.split(setting.moves)[0]
    grad = jnp.where(moves & jnp.isfinite(run.point.grad), run.point.grad, 0)
    faded = jnp.maximum(abs(x), _FADING * setting.split(run.scales.sizes)[0])
    sizes = jnp.where(is_first, _first_sizes(setting, run, derivatives, grad), faded)
    spans = derivatives.rows.absolute.push(sizes) + abs(setting.params.allowed.excess(run.values))
    of_f = dot(abs(grad) + jnp.where(moves, _CURVED * abs(derivatives.matrix.diagonal) * sizes, 0), sizes)
    of_f = jnp.where(run.is_in(Phase.RESTORATION), run.scales.of_f, jnp.maximum(of_f, _FADING * run.scales.of_f))
    scales = Scales(jnp.concatenate([sizes, jnp.where(spans > 0, spans, 1)]), jnp.where(of_f > 0, of_f, 1))

    new = run.replace(scales=scales)
    first = _first_iterate(setting, new, derivatives)
    on_limits = jnp.where(run.sides == 0, first.w, jnp.where(run.sides < 0, *setting.box))
    warm = first._replace(w=jnp.concatenate([x, setting.split(on_limits)[1]]), multipliers=run.now.multipliers)
    now, left = select(is_first, (select(run.is_in(Phase.ACTIVE_SET), warm, first), first), (run.now, run.left))
    first_only = {
        "next_barrier": jnp.where(is_first, first.barrier, run.next_barrier),
        "damping": jnp.where(is_first & run.is_in(Phase.BARRIER), _FIRST_DAMPING, run.damping),
    }
    most = _MOST_VIOLATION * jnp.maximum(violation(setting, new, now.w, run.values), 1)
    emptied = Filter(jnp.full_like(run.filter.entries, jnp.inf), most)
    return select(run.rescales & ~run.opening, new.replace(now=now, left=left, filter=emptied, **first_only), run)


def _first_iterate(setting: Setting, run: InteriorRun, derivatives: Derivatives) -> Iterate:
    """With the multipliers of an earlier solve, μ is what they and the distances to the bounds imply."""
    x, old, (sizes, of_f) = run.point.x, run.now.multipliers, run.scales
    is_warm, count = (old != 0).any(), setting.barriers
    forces = jnp.concatenate([run.point.grad - derivatives.rows.pull(old), old])
    z = jnp.where(setting.barred & jnp.isfinite(forces)[None], jnp.maximum(jnp.stack([forces, -forces]), 0), 0)
    w = jnp.concatenate([x, run.values])
    gap = jnp.clip(jnp.sum(z * setting.gaps(w)) / of_f, _WARM_GAP, _FIRST_GAP)
    gap = jnp.where(is_warm, gap, _FIRST_GAP)
    pushed = inside(setting.box, w, sizes, _MARGIN * jnp.sqrt(gap / _FIRST_GAP))
    # In the barrier x has been evaluated inside already. From the active set it is evaluated again.
    w = jnp.where(run.is_in(Phase.ACTIVE_SET), pushed, jnp.concatenate([x, setting.split(pushed)[1]]))
    barrier = gap * of_f / count
    z = jnp.where(setting.barred, jnp.maximum(barrier / setting.gaps(w), jnp.where(is_warm, z, 0)), 0)
    of_slacks, is_inequality = (setting.split(part)[1] for part in (z[0] - z[1], setting.moves))
    return Iterate(w, jnp.where(is_inequality, of_slacks, old), z, barrier, run.now.sides)
