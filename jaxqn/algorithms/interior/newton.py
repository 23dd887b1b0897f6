"""Newton's step for the phase that the run is in. The slacks and z are eliminated."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.algorithms.interior.run import InteriorRun, Phase, Setting, misses
from jaxqn.algorithms.interior.scales import bends
from jaxqn.arrays.probes import scattered
from jaxqn.arrays.vectors import dot, quotient
from jaxqn.linalg import cholesky
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.condensed import Condensed, Derivatives

# δ is in units of the curvature with which each variable, moved by its size, changes f by its share of the scale.
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-8, 1e14
_RISE, _FIRST_RISE, _FALL = 8, 30, 3
_ACCURACY, _MOST_ITERATIONS = 1e-5, 30  # of the linear solve. With less, the soft directions of float32 go unseen.
_ESCAPE = 0.01  # of the sizes


class Direction(NamedTuple):
    w: Array
    multipliers: Array
    left: Array  # the share of the system that it does not solve


def penalties(setting: Setting, run: InteriorRun) -> Array:
    """Those of the restoration, on ½(c − s)²."""
    return run.scales.of_f / setting.split(run.scales.sizes)[1] ** 2


def multipliers_of(setting: Setting, run: InteriorRun) -> Array:
    pulls = -penalties(setting, run) * misses(setting, run.now.w, run.values)
    return jnp.where(run.is_in(Phase.RESTORATION), pulls, run.now.multipliers)


@dataclass(frozen=True, eq=False)
class System:
    setting: Setting
    run: InteriorRun
    condensed: Condensed
    factor: Cholesky
    shift: Array
    added: Array  # to the diagonal of the Hessian
    curvatures: Array  # of the barriers, for each of w
    forces: Array  # minus their gradient
    residual: Array  # minus the gradient of the Lagrangian and the barriers in x
    to_bounds: Array  # the part of the step that the active set fixes

    @classmethod
    def of(cls, setting: Setting, run: InteriorRun, derivatives: Derivatives) -> "System":
        now, on_set, restores = run.now, run.is_in(Phase.ACTIVE_SET), run.is_in(Phase.RESTORATION)
        gaps, barred, sizes = setting.gaps(now.w), setting.barred & ~on_set, setting.split(run.scales.sizes)[0]
        curvatures = jnp.sum(jnp.where(barred, now.z / gaps, 0), 0)
        forces = jnp.subtract(*jnp.where(barred, now.barrier / gaps, 0))
        held = ~setting.moves | (on_set & (run.sides != 0))
        to_bounds = jnp.where(held, jnp.where(run.sides < 0, *setting.box) - now.w, 0)
        (own, of_slacks), (fixed, is_equality) = setting.split(curvatures), setting.split(held)
        softness = quotient(jnp.ones_like(of_slacks), of_slacks) + jnp.where(restores, 1 / penalties(setting, run), 0)
        unit = run.scales.of_f / setting.variables / sizes**2
        active = is_equality | (of_slacks > 0)
        # The rows must outweigh the entries off the diagonal too, or those would pass for negative curvature.
        coupled = jnp.maximum(bends(derivatives, jnp.where(fixed, 0, sizes)) - abs(derivatives.matrix.diagonal), 0)
        condensed = Condensed.of(
            derivatives, own + unit + coupled, ~fixed, active, softness, setting.eps, run.is_gentle
        )

        def following(shift: Array) -> Array:
            first = jnp.where(run.shift > 0, jnp.maximum(run.shift / _FALL, _LEAST_SHIFT), _FIRST_SHIFT)
            return jnp.where(shift < first, first, jnp.where(run.shift > 0, _RISE * shift, _FIRST_RISE * shift))

        factor, shift = cholesky.until_definite(
            lambda shift: condensed.factor(own + shift * unit), run.damping, ~run.opening, following, _MOST_SHIFT
        )
        residual = derivatives.jacobian.pull(now.multipliers) + setting.split(forces)[0]
        residual -= jnp.where(restores, 0, run.point.grad)
        # The shifted matrix is softest where the curvature is most negative, so any force leads that way.
        residual += jnp.where(run.escapes, _ESCAPE * shift * unit * sizes * scattered(sizes, run.counts.escapes), 0)
        return cls(setting, run, condensed, factor, shift, own + shift * unit, curvatures, forces, residual, to_bounds)

    @property
    def is_indefinite(self) -> Array:
        """Whether it has needed more of a shift than it was to have anyway."""
        return self.shift > self.run.damping

    def direction(self, missed: Array) -> Direction:
        """The step that makes up for the `missed` c − s."""
        setting, derivatives, multipliers = self.setting, self.condensed.derivatives, self.run.now.multipliers
        (fixed, of_slacks), curvatures = setting.split(self.to_bounds), setting.split(self.curvatures)[1]
        unbalanced = setting.split(self.forces)[1] - multipliers
        missed = jnp.where(self.run.is_in(Phase.RESTORATION), 0, missed)
        b = (
            self.residual - derivatives.matrix.times(fixed),
            of_slacks - missed - derivatives.rows.push(fixed) + quotient(unbalanced, curvatures),
        )
        p, q, left = self.condensed.solve(self.factor, self.added, b, _ACCURACY, _MOST_ITERATIONS)
        return Direction(self.to_bounds + jnp.concatenate([p, quotient(unbalanced - q, curvatures)]), q, left)

    def energy(self, direction: Direction) -> Array:
        """Twice the reduction that the step predicts along the constraints: the square of Newton's decrement."""
        setting, derivatives = self.setting, self.condensed.derivatives
        (p, slacks), curvatures = setting.split(direction.w), setting.split(self.curvatures)[1]
        own = abs(dot(p, derivatives.matrix.times(p))) + dot(p, self.added * p) + dot(slacks, curvatures * slacks)
        # Where f is level but for a slope, only that tells.
        along = abs(dot(jnp.where(self.condensed.scale > 0, self.residual, 0), p))
        return jnp.maximum(own, along)
