"""The constraints of a problem that was written for SciPy, with their Jacobian."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxqn.problem.box import Box
from jaxqn.problem.constraints import Constraint, in_our_form, named, read_limits
from jaxqn.scipy.differences import Differences
from jaxqn.scipy.gradients import Evaluator
from jaxqn.scipy.host import Evaluation


def _given_jacobian(item: Any) -> Callable[..., Any] | None:
    """As a function of x and the solve's `args`, which it ignores."""
    if hasattr(item, "A"):
        return lambda *_: item.A
    is_dict = isinstance(item, Mapping)
    jac, args = (item.get("jac"), item.get("args", ())) if is_dict else (getattr(item, "jac", None), ())
    return (lambda x, *_: jac(x, *args)) if callable(jac) else None


class Constraints:
    """Each has an evaluator of its own, so one without a Jacobian costs the others nothing."""

    def __init__(
        self, given: Any, x0: np.ndarray, args: tuple[Any, ...], box: Box, absolute_step: Any, relative_step: Any
    ) -> None:
        items, self._structure = named(given)
        self._evaluators, self._shapes = [], []
        sides: tuple[list[np.ndarray], ...] = [], []
        for name, item in items.items():
            ours: Constraint = in_our_form(name, item)
            first = np.asarray(ours.con(x0.copy(), *args), float)
            for side, (entry,) in zip(sides, read_limits(name, ours, first), strict=True):
                side.append(np.broadcast_to(np.asarray(entry, float), first.shape).ravel())
            self._shapes.append(first.shape)
            own_step = getattr(item, "finite_diff_rel_step", None)
            steps = (absolute_step, relative_step) if own_step is None else (None, own_step)
            if first.size:
                differences = Differences(*box, *steps)
                self._evaluators.append(Evaluator(ours.con, _given_jacobian(item), args, differences, count=first.size))
        if not self._evaluators:  # a row with no limits stands in
            sides = [np.array([-np.inf])], [np.array([np.inf])]
            self._evaluators = [Evaluator(lambda x: 0.0, np.zeros_like, (), Differences(*box, None, None), count=1)]
        self.allowed = Box(*map(np.concatenate, sides))

    def __call__(self, x: np.ndarray) -> Evaluation:
        found = [evaluate(x) for evaluate in self._evaluators]
        values, jacobian = np.concatenate([one.value for one in found]), np.concatenate([one.grad for one in found])
        by_differences = not all(evaluate.has_gradient for evaluate in self._evaluators)
        return Evaluation(values, jacobian, values, max(one.eps for one in found), by_differences)

    def violation(self, values: np.ndarray) -> float:
        return float(np.max(abs(np.clip(values, *self.allowed) - values)))

    def like_given(self, values: Any) -> Any:
        parts = np.split(np.array(values), np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes]))[:-1]
        return self._structure.unflatten([part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)])
