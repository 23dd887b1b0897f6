"""Gradients by second-order differences that stay within the bounds."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Values = Callable[[Iterable[np.ndarray]], np.ndarray]


class Differences:
    """`absolute` and `relative` are SciPy's options `eps` and `finite_diff_rel_step`."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, absolute: Any, relative: Any) -> None:
        self._lower, self._upper, self._absolute, self._relative = lower, upper, absolute, relative
        self._units: np.ndarray | None = None

    @property
    def calls(self) -> int:
        return 2 * int(np.sum(self._lower < self._upper))

    def gradient(self, values: Values, x: np.ndarray, value: Any, eps: float) -> np.ndarray:
        """For a vector of values, the Jacobian."""
        movable = np.flatnonzero(self._lower < self._upper)
        grad, first = np.zeros((*np.shape(value), x.size)), self._units is None
        if self._units is None:
            # A small start suggests small units, where a step for a variable of size 1 would miss all detail.
            self._units = np.where(x == 0, 1, np.minimum(abs(x), 1))
        grad[..., movable], change = self._slopes(values, x, value, eps, movable)
        if first and self._absolute is None:
            unseen = np.atleast_2d(change <= 10 * eps**0.75 * np.abs(value)[..., None]).all(0)
            merely_small = movable[(self._units[movable] < 1) & unseen]
            self._units[merely_small] = 1
            grad[..., merely_small], _ = self._slopes(values, x, value, eps, merely_small)
        return grad

    def confirm(self, value_at: Callable[[np.ndarray], float], x: np.ndarray, grad: np.ndarray, eps: float) -> bool:
        """Whether f follows `grad` along a line that moves all variables."""
        inward = np.where(self._upper - x >= x - self._lower, 1, -1) * np.random.default_rng(0).uniform(0.5, 1, x.size)
        value, line = value_at(x), inward * np.where(x == 0, 1, abs(x))
        step = 0.5 * (np.clip(x + 2 * eps ** (1 / 3) * line, self._lower, self._upper) - x)
        near, far = value_at(x + step) - value, value_at(x + 2 * step) - value
        error = abs(far - 2 * near) + 10 * eps * abs(value) + 1e-3 * abs(grad) @ abs(step)
        return not abs(2 * near - 0.5 * far - grad @ step) > error

    def _slopes(
        self, values: Values, x: np.ndarray, value: Any, eps: float, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the slopes of the chosen variables, and how much f changed for each."""
        relative = eps ** (1 / 3) if self._relative is None else abs(np.asarray(self._relative))
        wanted = relative * np.maximum(abs(x), self._units)  # type: ignore[arg-type]
        if self._absolute is not None:
            wanted = np.where(x + self._absolute == x, wanted, abs(np.asarray(self._absolute)))
        below, above = x - self._lower, self._upper - x
        central = np.minimum(below, above) >= wanted
        one_sided = np.where(above >= below, np.minimum(wanted, above / 2), -np.minimum(wanted, below / 2))
        near = np.where(central, wanted, one_sided)
        ends = np.clip(x + np.stack([near, np.where(central, -near, 2 * near)]), self._lower, self._upper)

        def moved(index: int, end: float) -> np.ndarray:
            point = x.copy()
            point[index] = end
            return point

        found = values(moved(i, end) for i in chosen for end in ends[:, i]).reshape(len(chosen), 2, *np.shape(value))
        rises = np.moveaxis(found - value, 0, -1)
        a, b = (ends - x)[:, chosen]
        with np.errstate(all="ignore"):  # f may be infinite at a trial
            slopes = (rises[0] / a * b - rises[1] / b * a) / (b - a)
        return np.where((a == 0) | (a == b), 0, slopes), abs(rises).max(0)
