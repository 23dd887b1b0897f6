"""The solver for an f that the caller evaluates."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.algorithms.base import Algorithm
from jaxqn.algorithms.resumable import Resumable
from jaxqn.arrays.vectors import PyTree
from jaxqn.curvature.method import Method
from jaxqn.debugging import own_work
from jaxqn.drivers import loop
from jaxqn.line_search.base import LineSearch
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.layout import describe, over_batch
from jaxqn.problem.objective import summary
from jaxqn.problem.skeleton import is_numeric
from jaxqn.problem.variables import is_flat_list
from jaxqn.results.saved import Saved
from jaxqn.results.state import State, SteppedState, layout_of, saved_of
from jaxqn.solver import Solver, prepare, prepare_step


def _told(x: PyTree, value: Any, grad: PyTree) -> tuple[Any, PyTree]:
    """To the solver, what the caller tells is a function that returns its own arguments."""
    return value, grad


@dataclass(frozen=True, eq=False)
class AskTell:
    """Asks for points, and is told f and its gradient there. The options are those of `minimize`.

    `init`, `ask` and `tell` are pure, and work under `jit`, `vmap` and `scan`. The state can be saved between any two
    calls. Without a tolerance the answer is checked by the true curvature, which takes about one more evaluation for
    each variable, up to 200.

    Example:
        >>> loop = AskTell()
        >>> state = loop.init(0.0)
        >>> while not state.done:
        ...     x = loop.ask(state)
        ...     state = loop.tell(state, (x - 2.0) ** 2, 2 * (x - 2.0))
        >>> float(state.x), bool(state.success)
        (2.0, True)
    """

    method: str | Method = "auto"
    _: KW_ONLY
    line_search: LineSearch | None = None
    bounds: Any = None
    gtol: Any = None
    ftol: Any = None
    xtol: Any = None
    maxiter: Any = None
    maxfev: Any = None
    frozen: Any = None
    x_scale: Any = None
    noise: Any = None
    l1: Any = None

    def __post_init__(self) -> None:
        assert self._solver  # it checks the options

    @cached_property
    def _solver(self) -> Solver:
        return Solver(
            _told,
            jac=True,
            sparsity=False,
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(self)},
        )

    @own_work()
    def init(self, x0: PyTree, *, state: State | None = None) -> SteppedState:
        """Evaluates nothing. With the `state` of an earlier solve, keeps its curvature: do this when f changes."""
        layout, variables, fixed = describe(x0, self.frozen)
        if layout.has_half_precision:
            raise ValueError("In half precision, the points that are asked for would be lost in rounding. Use float32.")
        blank = jnp.zeros((), layout.dtype), layout.build_variables(variables)
        algorithm, inputs, fixed, _ = prepare(self._solver, x0, blank, state)
        algorithm = _resumable(algorithm)
        saved, work = algorithm.compiled(_init)(inputs)
        return SteppedState(
            **vars(algorithm.state(saved, fixed, inputs.initial)), work=work, multipliers=None, violation=None
        )

    @own_work()
    def ask(self, state: SteppedState) -> PyTree:
        """The point to evaluate next, like x0 and within the bounds. Once the state is `done`, it is `state.x`."""
        layout, (blocks, treedef) = layout_of(_checked(state)), jax.tree.flatten(state.core.point.x)
        asked = jax.tree.unflatten(treedef, state.work[: len(blocks)])
        return layout.build(over_batch(layout.unpack, state.status.ndim)(asked), state.fixed)

    @own_work()
    def tell(self, state: SteppedState, value: Any, grad: PyTree) -> SteppedState:
        """Takes f and its gradient, as from `jax.grad`, at `ask(state)`. A state that is `done` stays as it is.

        Where f could not be evaluated, tell NaN. The solver then retreats.
        """
        layout = layout_of(_checked(state))
        if state.status.ndim:
            raise ValueError(f"state is a batch of shape {state.status.shape}. Map over it: jax.vmap(loop.tell).")
        if not is_numeric(value) or np.ndim(value) or jnp.iscomplexobj(value):
            raise ValueError(f"value must be one real number, but is {summary(value)}.")
        picked = layout.pick("grad", jnp.asarray(grad) if is_flat_list(grad) else grad)
        slopes = layout.checked("grad", picked)
        if any(jnp.iscomplexobj(slope) > leaf.is_complex for slope, leaf in zip(slopes, layout.leaves, strict=True)):
            raise ValueError(f"grad must be real where x0 is, but is {summary(grad)}.")
        # A value in float32 says that f is no more precise than that.
        is_array = (
            hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating) and not jax.typeof(value).weak_type
        )
        slopes = [slope.astype(leaf.dtype) for slope, leaf in zip(slopes, layout.leaves, strict=True)]
        told = value if is_array else jnp.asarray(value, layout.dtype), layout.build_variables(slopes)
        algorithm, inputs = prepare_step(self._solver, state, told)
        saved, work = _resumable(algorithm).compiled(_tell)(inputs, saved_of(state), state.work)
        return dataclasses.replace(state, **saved._asdict(), work=work)


def _checked(state: Any) -> SteppedState:
    if not isinstance(state, SteppedState) or state.violation is not None:
        raise TypeError(
            f"state must come from `AskTell.init` or `tell`, not {type(state).__name__}. Restore a checkpoint into the "
            "tree of `init`, or start from any other state with `init(x0, state=state)`."
        )
    return state


def _resumable(algorithm: Algorithm[Any]) -> Resumable:
    return Resumable(**vars(dataclasses.replace(algorithm, structure=None)))


def _saved(algorithm: Resumable, inputs: Inputs, run: Any) -> tuple[Saved, list[Any]]:
    """The point that is asked for comes first in the work."""
    solution, work = algorithm.save(inputs, run)
    asked = jax.tree.map(lambda a, b: jnp.where(run.running, a, b), run.asked, solution.point.x)
    return solution.saved, [*jax.tree.leaves(asked), *work]


def _init(algorithm: Resumable, inputs: Inputs) -> tuple[Saved, list[Any]]:
    return _saved(algorithm, inputs, algorithm.init(inputs))


def _tell(algorithm: Resumable, inputs: Inputs, saved: Saved, work: list[Any]) -> tuple[Saved, list[Any]]:
    run = algorithm.restore(inputs, saved, work[len(jax.tree.leaves(saved.core.point.x)) :])
    return _saved(algorithm, inputs, loop.step(algorithm, inputs, run))
