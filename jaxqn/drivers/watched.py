"""Solves that report each iteration to a callback or a progress bar.

An eager solve is driven from Python, so exceptions and Ctrl-C behave as usual. A traced one
calls back from its loop, once for a whole batch.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental import io_callback

from jaxqn.arrays.vectors import PyTree
from jaxqn.debugging import users_work
from jaxqn.drivers.plan import Inputs, Plan
from jaxqn.iteration.carry import Carry
from jaxqn.iteration.status import Status
from jaxqn.problem.skeleton import is_traced

_SECONDS_BETWEEN_REDRAWS = 0.1


class Iterate(NamedTuple):
    """What a callback is given. `grad_norm` is max|g|, projected if there are bounds."""

    x: PyTree
    fun: Array
    jac: PyTree
    aux: PyTree
    grad_norm: Array
    nit: Array
    nfev: Array


class _Counts(NamedTuple):
    status: Array
    grad_norm: Array
    nit: Array
    nfev: Array


class _Report(NamedTuple):
    """One iteration's news for the host; every array has the batch's axes in front."""

    stepped: Array
    value: Array
    progress: _Counts
    arrays: Any  # of x, the gradient and aux; only for a callback


def _report(plan: Plan, carry: Carry, earlier_nit: Array, fixed: list[Array] | None) -> _Report:
    point, progress, unpack = plan.shown(carry), carry.core.progress, plan.objective.layout.unpack
    arrays = None if fixed is None else (unpack(point.x), fixed, [g.conj() for g in unpack(point.grad)], point.aux)
    counts = _Counts(progress.status, progress.grad_norm, progress.nit, progress.nfev)
    return _Report(progress.nit > earlier_nit, point.value, counts, arrays)


class _Watcher:
    def __init__(self, plan: Plan, callback: Callable[[Iterate], Any] | None, progress: bool, total: Any) -> None:
        self._objective, self._callback, self._shows_bar = plan.objective, callback, progress
        self._total = None if total is None or is_traced(total) or not np.isfinite(total) else int(total)
        self._bar: Any = None

    def __call__(self, report: _Report) -> np.ndarray:
        """Returns, for each member, whether to stop."""
        stop = np.zeros(np.shape(report.stepped), bool)
        try:
            if self._shows_bar:
                self._draw(report)
            for member in np.ndindex(stop.shape):
                if self._callback is not None and np.asarray(report.stepped)[member]:
                    stop[member] = self._call(
                        jax.tree.map(lambda leaf, i=member: leaf[i], report) if member else report
                    )
        except KeyboardInterrupt:
            stop[...] = True
        if np.all(stop | (np.asarray(report.progress.status) != Status.RUNNING)):
            self.close()
        return stop

    def _call(self, report: _Report) -> bool:
        assert self._callback is not None
        variables, fixed, grad, aux = report.arrays
        layout, progress = self._objective.layout, report.progress
        trees = (
            layout.build(variables, fixed),
            report.value,
            layout.build_variables(grad),
            self._objective.own_aux.fill(aux),
        )
        try:
            with users_work():
                answer = self._callback(Iterate(*trees, progress.grad_norm, progress.nit, progress.nfev))
        except StopIteration:
            return True
        # Only a real True stops, not whatever a logging call happens to return.
        return (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and bool(answer)

    def _draw(self, report: _Report) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._total, desc="jaxqn")
        value, progress = np.asarray(report.value), jax.device_get(report.progress)
        if value.ndim:
            finite, done = np.isfinite(value), np.sum(progress.status != Status.RUNNING)
            median = np.median(value[finite]) if finite.any() else np.nan
            worst = np.max(progress.grad_norm, where=finite, initial=0)
            text = f"done={done}/{value.size}, median f={median:.6g}, max |grad|={worst:.2e}"
        else:
            text = f"f={value:.6g}, |grad|={progress.grad_norm:.2e}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(np.max(progress.nit)) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def run(plan: Plan, inputs: Inputs, fixed: list[Any], callback: Any, progress: bool, total: Any) -> Carry:
    watcher = _Watcher(plan, callback, progress, total)
    shown = None if callback is None else lax.stop_gradient(fixed)
    carry = plan.compiled(type(plan).start)(inputs)
    if is_traced((carry, inputs)):
        return _run_traced(plan, inputs, carry, shown, watcher)
    try:
        return _run_eagerly(plan, inputs, carry, shown, watcher)
    finally:
        watcher.close()


def _leg(plan: Plan, inputs: Inputs, carry: Carry, iterations: Any, shown: Any) -> tuple[Carry, _Report]:
    nit = carry.core.progress.nit
    carry = plan.advance(inputs, carry, nit + iterations)
    return carry, _report(plan, carry, nit, shown)


def _stopped(carry: Carry, stop: Any) -> Carry:
    progress = carry.core.progress
    status = jnp.where(stop & carry.running, jnp.int32(Status.STOPPED), progress.status)
    return carry._replace(core=carry.core._replace(progress=progress._replace(status=status)))


def _run_eagerly(plan: Plan, inputs: Inputs, carry: Carry, shown: Any, watcher: _Watcher) -> Carry:
    leg = plan.compiled(_leg)
    carry, report = jax.block_until_ready(leg(inputs, carry, 0, shown))
    iterations = 1
    try:
        while not watcher(report) and int(report.progress.status) == Status.RUNNING:
            began = time.perf_counter()
            carry, report = jax.block_until_ready(leg(inputs, carry, iterations, shown))
            if shown is None:  # a bar alone need not see every iteration
                quick = time.perf_counter() - began < _SECONDS_BETWEEN_REDRAWS
                iterations = 2 * iterations if quick else max(1, iterations // 2)
    except KeyboardInterrupt:
        pass
    return _stopped(carry, True)


def _over_members(fun: Callable[[PyTree], Array], *, batched_result: bool) -> Callable[[PyTree], Array]:
    """Makes `vmap` hand `fun` the whole batch at once."""
    whole = custom_vmap(fun)

    @whole.def_vmap
    def rule(size: int, batched: list[PyTree], tree: PyTree) -> tuple[Array, bool]:
        def spread(leaf: Array, flag: bool) -> Array:
            return leaf if flag else lax.broadcast(leaf, (size,))

        return whole(jax.tree.map(spread, tree, batched[0])), batched_result

    return whole


def _run_traced(plan: Plan, inputs: Inputs, carry: Carry, shown: Any, watcher: _Watcher) -> Carry:
    def tell(report: _Report) -> Array:
        return io_callback(watcher, jax.ShapeDtypeStruct(report.stepped.shape, bool), report)

    def iterate(carry: Carry) -> Carry:
        carry, report = plan.compiled(_leg)(inputs, carry, 1, shown)
        return _stopped(carry, _over_members(tell, batched_result=True)(report))

    # JAX allows a callback only in a loop whose condition is the same for the whole batch.
    any_member = _over_members(functools.partial(jnp.any), batched_result=False)
    return lax.while_loop(lambda carry: any_member(carry.running), iterate, carry)
