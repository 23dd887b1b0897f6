"""The scalars that a solve remembers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.optimality.status import Status


class Progress(NamedTuple):
    """All of these outlive an iteration, so each needs a place in `results.saved`."""

    # Of this call.
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    needs_check: Array  # the steps have nothing more to offer
    horizon: Array  # an x beyond this means that f is unbounded

    # Over all calls.
    steps: Array
    grad_norm: Array  # max|g| at the iterate, projected
    largest_grad: Array
    least_grad: Array  # since f last fell
    decrease: Array  # of f since the start
    recent_decrease: Array  # of f in the current check interval
    noise: Array  # in f, as measured
    idle_steps: Array  # in a row that lowered neither f nor the gradient
    may_restart: Array  # f has fallen since the model was last restarted

    @classmethod
    def start(cls, x_norm: Array) -> "Progress":
        zero, count = jnp.zeros_like(x_norm), jnp.int32(0)
        # Squares of such an x still fit the dtype.
        horizon = (1e30 if x_norm.dtype == jnp.float64 else 1e15) * jnp.maximum(1, x_norm)
        return cls(
            status=jnp.int32(Status.RUNNING), nit=count, nfev=count, nhev=count, needs_check=jnp.array(False),
            horizon=horizon, steps=count, grad_norm=zero, largest_grad=zero, least_grad=zero, decrease=zero,
            recent_decrease=zero, noise=zero, idle_steps=count, may_restart=jnp.array(True),
        )  # fmt: skip

    def in_call(self, new: "Progress") -> "Progress":
        """These scalars, with those that belong to one call taken from `new`."""
        return self._replace(**{name: getattr(new, name) for name in self._fields[: self._fields.index("steps")]})

    def forgetting(self) -> "Progress":
        """Drops what belongs to one objective, for when `args` have changed."""
        return Progress.start(self.horizon)._replace(steps=self.steps).in_call(self)
