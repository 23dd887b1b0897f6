"""The one loop: step until the algorithm halts, verify, and repeat while it runs."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxqn.algorithms.base import Algorithm, R, Run
from jaxqn.arrays.loops import only_when
from jaxqn.arrays.manual_axes import vary_like
from jaxqn.problem.inputs import Inputs


def alternate(
    run: R, steps: Callable[[R], R], verify: Callable[[R], R], wanted: Callable[[R], Array] | None = None,
    repeat: Callable[..., Any] = lax.while_loop,
) -> R:  # fmt: skip
    """Runs to the end, or while more is `wanted`. Under vmap all members step, and then all are verified."""
    if not run.may_halt:
        return steps(run)
    if wanted is None:
        return repeat(lambda run: run.running, lambda run: verify(steps(run)), run)

    def verify_if_wanted(run: R) -> R:
        return only_when(run.running & wanted(run), verify, run)

    return repeat(lambda run: run.running & wanted(run), lambda run: verify_if_wanted(steps(run)), run)


def _is_short_of(until: Array, run: Run) -> Array:
    return (run.progress.nit < until) | run.is_opening


def step(algorithm: Algorithm[R], inputs: Inputs, run: R) -> R:
    return vary_like(algorithm.step(inputs, run), inputs.variables)


def verify(algorithm: Algorithm[R], inputs: Inputs, run: R) -> R:
    return vary_like(algorithm.verify(inputs, run), inputs.variables)


def steps(algorithm: Algorithm[R], inputs: Inputs, run: R, until: Array | None = None) -> R:
    """Until the algorithm halts, or has done that many iterations."""

    def goes_on(run: R) -> Array:
        return run.stepping if until is None else run.stepping & _is_short_of(until, run)

    return lax.while_loop(goes_on, functools.partial(step, algorithm, inputs), run)


def advance(algorithm: Algorithm[R], inputs: Inputs, run: R, until: Array | None = None) -> R:
    """Runs to the end, or until that many iterations are done."""
    wanted = None if until is None else functools.partial(_is_short_of, until)
    stages = functools.partial(steps, algorithm, inputs, until=until), functools.partial(verify, algorithm, inputs)
    return alternate(run, *stages, wanted)
