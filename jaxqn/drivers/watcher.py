"""Reports each iteration to a callback or a progress bar."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.algorithms.base import Algorithm, R
from jaxqn.arrays.vectors import PyTree
from jaxqn.debugging import users_work
from jaxqn.drivers import loop
from jaxqn.optimality.status import Status
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.objective import Objective
from jaxqn.problem.skeleton import is_traced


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


class Report(NamedTuple):
    """One iteration's news for the host; every array has the batch's axes in front."""

    stepped: Array
    value: Array
    progress: _Counts
    arrays: Any  # of x, the gradient and aux; only for a callback


def watched_iterations(
    algorithm: Algorithm[R], inputs: Inputs, run: R, count: Any, fixed: list[Array] | None
) -> tuple[R, Report]:
    """The arrays are reported only with the `fixed` ones of x."""
    nit, unpack = run.progress.nit, algorithm.objective.layout.unpack
    run = loop.advance(algorithm, inputs, run, nit + count)
    point, progress = algorithm.iterate(run), run.progress
    arrays = None if fixed is None else (unpack(point.x), fixed, [g.conj() for g in unpack(point.grad)], point.aux)
    counts = _Counts(progress.status, progress.grad_norm, progress.nit, progress.nfev)
    return run, Report(progress.nit > nit, point.value, counts, arrays)


def stopped(run: R, stop: Any) -> R:
    return run.with_progress(status=jnp.where(stop & run.running, jnp.int32(Status.STOPPED), run.progress.status))


class Watcher:
    def __init__(
        self,
        objective: Objective,
        fixed: list[Any],
        callback: Callable[[Iterate], Any] | None,
        progress: bool,
        total: Any,
    ) -> None:
        self._objective, self._callback, self._shows_bar = objective, callback, progress
        self.shown = None if callback is None else lax.stop_gradient(fixed)
        self._total = None if total is None or is_traced(total) or not np.isfinite(total) else int(total)
        self._bar: Any = None

    def __call__(self, report: Report) -> np.ndarray:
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

    def _call(self, report: Report) -> bool:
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

    def _draw(self, report: Report) -> None:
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
