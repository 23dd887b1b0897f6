"""SQP driven from Python, for functions that JAX cannot trace. It works in float64."""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.check.site import HostOracle
from jaxqn.constrained.optimum import Optimum
from jaxqn.constrained.sqp import carry, check
from jaxqn.constrained.sqp import loop as sqp
from jaxqn.curvature.constrained import StoresFactored
from jaxqn.drivers.host import Evaluation, HostInverse, as_point, as_the_user_has_it, compiled_for, own_float64_work
from jaxqn.iteration.box_step import Box
from jaxqn.iteration.carry import Core
from jaxqn.iteration.limits import Limits
from jaxqn.iteration.status import Status
from jaxqn.problem.layout import describe
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial


class Rows(NamedTuple):
    """The constraints at a point."""

    values: np.ndarray
    jacobian: np.ndarray
    eps: float
    by_differences: bool


class HostSQP:
    """One solve of a vector problem, with the methods of a `HostSolve`. The tolerances named `absolute` are so."""

    def __init__(
        self, start: np.ndarray, box: Box, allowed: Box, rows: Callable[[np.ndarray], Rows], limits: Limits,
        ctol: float, absolute: Collection[str],
    ) -> None:  # fmt: skip
        self.start, self._rows, self._compiled = start, rows, compiled_for(StoresFactored(), start.size)
        self._absolute = {name: value for name in absolute if (value := getattr(limits, name)) is not None}
        with own_float64_work():
            layout, eps = describe(start)[0].flattened(), float(np.finfo(float).eps)
            setting = carry.Setting(
                limits.in_dtype(float), box, allowed, jnp.asarray(ctol, float), None, layout, eps, False
            )
            self._setting = jax.device_put(setting)
            self._carry = self._compiled.jit(_start)(self._setting, start)

    def evaluations(self, evaluate: Callable[[np.ndarray], Evaluation], spare: Callable[[], int]) -> Iterator[Core]:
        """Solves, and yields after every iteration and every check."""

        @as_the_user_has_it
        def at(x: Array) -> carry.Evaluation:
            found, rows = evaluate(np.array(x)), self._rows(np.array(x))
            self._setting = dataclasses.replace(
                self._setting, eps=max(found.eps, rows.eps), by_differences=rows.by_differences
            )
            return carry.Evaluation(as_point(x, found), rows.values, rows.jacobian)  # type: ignore[arg-type]

        oracle = HostOracle(at, compiled=self._compiled)
        while self._is_running:
            budget = np.int32(min(int(self._carry.progress.nfev) + spare(), 2**31 - 1))
            limits = self._setting.limits._replace(maxfev=budget, **self._relative())
            setting = dataclasses.replace(self._setting, limits=limits)
            with own_float64_work():
                if self._carry.progress.spent:
                    self._carry = check.checked(oracle, lambda *_: None, 0, setting, self._carry)
                else:
                    self._carry = sqp.iterate(oracle, setting, self._carry)
            yield self._carry.core if self._is_running else self.ending()[0]

    @property
    def _is_running(self) -> bool:
        return int(self._carry.progress.status) == Status.RUNNING

    def _relative(self) -> dict[str, Any]:
        """The absolute tolerances, as shares of f and of x at the iterate."""
        point = self._carry.core.point
        sizes = {"ftol": abs(np.asarray(point.value)), "xtol": abs(np.asarray(point.x)).max()}
        return {name: value / np.fmax(sizes[name], 1) for name, value in self._absolute.items()}

    @property
    def values(self) -> np.ndarray:
        """Of the constraints at the iterate."""
        return np.array(self._carry.values)

    def ending(self) -> tuple[Core, Optimum]:
        with own_float64_work():
            return self._compiled.jit(sqp.ending)(self._setting, self._carry)

    def inverse(self, core: Core) -> HostInverse:
        return HostInverse(StoresFactored(), jax.device_get(core.curvature), Initial())


def _start(setting: carry.Setting, x: Array) -> Any:
    return sqp.start(setting, Point(x, jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x), [jnp.zeros((), x.dtype)]))
