"""What the loop remembers about a solve, and what it reads from each evaluation. All are scalars."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.iteration.status import Status

# The phases of a solve: what the next trial is for.
DESCENT = 0  # a search along the model's direction
PROBE = 1  # a test of single variables; see `probe`
AUDIT = 2  # a fresh model measures the curvature around x; see `control`
AUDIT_RETURN = 3  # x itself again, which gives that model its next direction


class Progress(NamedTuple):
    """All of these outlive an iteration, so each needs a place in `results.saved`."""

    status: Array
    nit: Array
    nfev: Array
    grad_norm: Array  # max|g| at the iterate, projected
    phase: Array
    may_restart: Array  # f has fallen since the model was last restarted
    may_resize: Array  # and since it was last restarted for a lost variable

    # The scales of the problem, over all calls.
    steps: Array
    decrease: Array  # of f since the start
    largest_grad: Array
    longest_step: Array
    horizon: Array  # an x beyond this means that f is unbounded
    noise: Array  # in f, as measured

    # How the last steps went.
    negligible_steps: Array  # in a row
    first_negligible_grad: Array  # max|g| after the first of them
    idle_steps: Array  # in a row that lowered neither f nor the gradient; in an audit, its measurements
    least_grad: Array  # since f last fell
    window_decrease: Array  # of f in the current window of steps
    last_window_decrease: Array

    @classmethod
    def start(cls, x_norm: Array) -> "Progress":
        zero, count = jnp.zeros_like(x_norm), jnp.int32(0)
        # Squares of such an x still fit the dtype.
        horizon = (1e30 if x_norm.dtype == jnp.float64 else 1e15) * jnp.maximum(1, x_norm)
        return cls(
            status=jnp.int32(Status.RUNNING), nit=count, nfev=count, grad_norm=zero, phase=jnp.int32(DESCENT),
            may_restart=jnp.array(False), may_resize=jnp.array(True), steps=count, decrease=zero, largest_grad=zero,
            longest_step=zero, horizon=horizon, noise=zero, negligible_steps=count, first_negligible_grad=zero,
            idle_steps=count, least_grad=zero, window_decrease=zero, last_window_decrease=zero,
        )  # fmt: skip

    def forgetting(self) -> "Progress":
        """Drops what belongs to one objective, for when `args` have changed."""
        kept = "status", "nit", "nfev", "may_restart", "steps", "longest_step", "horizon"
        return Progress.start(self.horizon)._replace(**{name: getattr(self, name) for name in kept})


class Reading(NamedTuple):
    """What an evaluation found."""

    value: Array
    slope: Array  # along the direction
    grad_norm: Array
    x_norm: Array
