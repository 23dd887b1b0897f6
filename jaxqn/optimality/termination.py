"""The one test of termination. Each algorithm states its evidence; no constraints is the case where x is feasible."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.optimality.status import Status, first_that_holds
from jaxqn.problem.limits import Limits

# A reduction that the curvature predicts and f does not show is noise or a kink, up to this share of f.
OUT_OF_REACH = 5e-3
_OVERFLOW = 1e-3  # of the largest number: an f this far below zero is about to overflow


def is_explained(predicted: Array, value: Array, floor: Array | float) -> Array:
    """Whether x may be a minimum, though the true curvature predicts a reduction that no trial has shown."""
    return predicted <= jnp.maximum(floor, OUT_OF_REACH * abs(value))


def has_plunged(value: Array) -> Array:
    return value < -_OVERFLOW * jnp.finfo(value.dtype).max


class Change(NamedTuple):
    """A step, as `ftol` and `xtol` see it."""

    before: Array
    after: Array
    length: Array
    x_norm: Array
    counts: Array | bool = True

    def meets_ftol(self, ftol: Array) -> Array:
        size = jnp.maximum(jnp.maximum(abs(self.after), abs(self.before)), 1)
        return self.counts & (abs(self.after - self.before) < ftol * size)

    def meets_xtol(self, xtol: Array) -> Array:
        return self.counts & (self.length < xtol * jnp.maximum(self.x_norm, 1))


class Evidence(NamedTuple):
    """What is known at the iterate. The first that applies decides."""

    non_finite: Array | bool = False
    unbounded: Array | bool = False
    feasible: Array | bool = True  # and at the limit of each constraint that has a multiplier; a tolerance needs that
    grad_norm: Array | None = None  # of the Lagrangian, projected
    changes: Sequence[Change] = ()  # all must meet a tolerance
    minimum: Array | bool = False  # x is feasible, and no lower point is in sight
    failures: Sequence[tuple[Array | bool, Array | int]] = ()
    waits: Array | bool = False  # for a check, which a limit must not forestall

    def status(self, limits: Limits, nit: Array, nfev: Array) -> Array:
        met: list[tuple[Array, Status]] = []
        if limits.gtol is not None and self.grad_norm is not None:
            met.append((self.grad_norm <= limits.gtol, Status.CONVERGED))
        for tolerance, meets, name in (
            (limits.ftol, Change.meets_ftol, Status.FTOL_REACHED),
            (limits.xtol, Change.meets_xtol, Status.XTOL_REACHED),
        ):
            if tolerance is not None and self.changes:
                first, *others = (meets(change, tolerance) for change in self.changes)
                met.append((first & others[0] if others else first, name))
        return first_that_holds(
            (self.non_finite, Status.NON_FINITE),
            (self.unbounded, Status.UNBOUNDED),
            *((holds & self.feasible, name) for holds, name in met),
            (self.minimum, Status.CONVERGED if limits.is_default else Status.PRECISION_LIMIT),
            *self.failures,
            (self.waits, Status.RUNNING),
            (nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
        )
