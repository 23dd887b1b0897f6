"""The form in which users save a solver's state, and how each format version is read.

Checkpoints are restored into these records by field name and shape, so neither may change. Some
names no longer say what a field holds: `_SLOTS` does. The versions:

1. The first.
2. The scalars belong to the unit-free stopping rule. In float32, `bfgs` holds a factor of H.
3. The verdict comes from the check, so fewer scalars are left. The other slots hold zeros.
"""

import zlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.vectors import Vector, project, select
from jaxqn.curvature.dense.factored import FactoredForm
from jaxqn.curvature.dense.form import DenseState
from jaxqn.curvature.method import Curvature, Method, storage_name
from jaxqn.optimality import progress as running
from jaxqn.problem.objective import Point
from jaxqn.problem.skeleton import is_traced

FORMAT_VERSION = 3
# These two hold the same H, so a state of one opens as the other.
WHOLE, FACTORED = "InverseForm", "FactoredForm"


class Monitor(NamedTuple):
    value_scale: Array
    grad_scale: Array
    step_scale: Array
    least_grad: Array
    noise: Array
    horizon: Array
    steps: Array
    calm: Array
    calm_grad: Array
    idle: Array
    may_blame: Array
    retrying: Array
    in_valley: Array


class Progress(NamedTuple):
    monitor: Monitor
    grad_norm: Array
    x_norm: Array
    status: Array
    nit: Array
    nfev: Array


class Core(NamedTuple):
    point: Point
    best: Point | None
    direction: Vector
    bend: Array
    curvature: Curvature
    progress: Progress


_SLOTS = {
    "value_scale": "decrease", "grad_scale": "largest_grad", "step_scale": "recent_decrease",
    "least_grad": "least_grad", "noise": "noise", "horizon": "horizon", "steps": "steps", "idle": "idle_steps",
    "may_blame": "may_restart", "retrying": "needs_check",
}  # fmt: skip


def checksum(storage: str) -> int:
    return zlib.crc32(storage.encode()) >> 1


class Saved(NamedTuple):
    """A saved core with its stamp."""

    version: Array
    storage: Array
    core: Core

    @classmethod
    def of(
        cls, method: Method, point: Point, best: Point | None, direction: Vector, curvature: Curvature,
        now: running.Progress,
    ) -> "Saved":  # fmt: skip
        zero, slots = jnp.zeros_like(point.value), {slot: getattr(now, name) for slot, name in _SLOTS.items()}
        monitor = Monitor(
            **slots, calm=jnp.zeros_like(now.nit), calm_grad=zero, in_valley=jnp.zeros_like(now.needs_check)
        )
        scalars = Progress(monitor, now.grad_norm, zero, now.status, now.nit, now.nfev)
        core = Core(point, best, direction, zero, curvature, scalars)
        return cls(jnp.int32(FORMAT_VERSION), jnp.int32(checksum(storage_name(method))), core)

    @property
    def progress(self) -> running.Progress:
        """As today's algorithms use it."""
        scalars, monitor = self.core.progress, self.core.progress.monitor
        now = running.Progress(
            **{name: getattr(monitor, slot) for slot, name in _SLOTS.items()},
            status=scalars.status, nit=scalars.nit, nfev=scalars.nfev, nhev=jnp.zeros_like(scalars.nfev),
            grad_norm=scalars.grad_norm,
        )  # fmt: skip
        # Version 1 kept the largest |f|. Version 2 kept its phase in two flags, and but for the first
        # phase its direction was not the model's. Both counted steps by other rules.
        since_largest = jnp.maximum(now.decrease - abs(self.core.point.value), 0)
        decrease = jnp.where(self.version == 1, since_largest, now.decrease)
        migrated = now.forgetting()._replace(
            needs_check=(self.version == 2) & (monitor.retrying | monitor.in_valley),
            decrease=decrease,
            recent_decrease=decrease,
            grad_norm=now.grad_norm,
            largest_grad=now.largest_grad,
        )
        return select(self.version < 3, migrated, now)

    def differs_from(self, method: Method) -> Any:
        """Whether H is whole where the method wants a factor, or the reverse. False if that is known."""
        name = storage_name(method)
        if name not in (WHOLE, FACTORED) or self.core.point.value.dtype != jnp.float32:
            return False
        if is_traced(self.storage):
            return self.storage != checksum(name)
        return bool(np.any(np.asarray(self.storage) != checksum(name))) and self.storage != checksum(name)

    def curvature(self, method: Method) -> Curvature:
        state, differs = self.core.curvature, self.differs_from(method)
        if differs is False:
            return state
        form = FactoredForm()

        def convert(_: Array, state: DenseState) -> DenseState:
            matrix = (form.from_inverse if storage_name(method) == FACTORED else form.to_inverse)(state.matrix)
            return state._replace(matrix=matrix, h_grad=project(matrix, self.core.point.grad))

        # Unlike a branch, a loop of no trips costs nothing under vmap.
        return lax.fori_loop(jnp.int32(0), jnp.int32(differs), convert, state)
