"""The protocol between the algorithms and the drivers, which know nothing else of them."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.manual_axes import on_mesh, vary_like
from jaxqn.arrays.vectors import PyTree, Vector
from jaxqn.curvature.method import Curvature, Method
from jaxqn.optimality.optimum import Optimum
from jaxqn.optimality.progress import Progress
from jaxqn.optimality.status import Status
from jaxqn.optimality.undetermined import Undetermined
from jaxqn.problem.functions import Functions
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.objective import Objective, Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.structure import Structure
from jaxqn.results.saved import Saved
from jaxqn.results.state import State, own_copy
from jaxqn.results.trace import Records


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Run:
    """A solve under way. Each algorithm adds its own fields."""

    point: Point
    best: Point | None  # only where the iterates may go uphill
    direction: Vector
    curvature: Curvature
    progress: Progress
    records: Records | None

    @property
    def running(self) -> Array:
        return self.progress.status == int(Status.RUNNING)

    @property
    def stepping(self) -> Array:
        """Whether a step comes next. If it is running and does not, `verify` does."""
        return self.running & ~self.progress.needs_check

    @property
    def may_halt(self) -> bool:
        """Whether `verify` can ever be due."""
        return True

    @property
    def is_opening(self) -> Array:
        """Whether the iterate has yet to be evaluated."""
        return self.progress.nfev == 0

    @property
    def iterate(self) -> Point:
        """With the user's own f."""
        return self.point

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_progress(self, **changes: Any) -> Self:
        return self.replace(progress=self.progress._replace(**changes))

    def recorded(self, step: Array, is_new: Array) -> Self:
        if self.records is None:
            return self
        entry = Records(self.iterate.value, self.progress.grad_norm, step, self.progress.nfev)
        return self.replace(records=self.records.write(self.progress.nit, entry, is_new))


class Solution(NamedTuple):
    """Where a run has ended. Nothing in it has a derivative yet."""

    point: Point
    saved: Saved
    nhev: Array
    records: Records | None
    undetermined: Undetermined | None  # None without a check
    optimum: Optimum | None = None  # only with constraints


R = TypeVar("R", bound=Run)


@dataclass(frozen=True)
class Algorithm(ABC, Generic[R]):
    """All that is static about a solve. Its methods are pure functions of arrays."""

    objective: Objective
    functions: Functions | None = field(default=None, kw_only=True)  # f with the constraints, if there are any
    structure: Structure | None = field(default=None, kw_only=True)  # of a large problem that has a factor
    trace_length: int = field(default=0, kw_only=True)

    @property
    @abstractmethod
    def stored(self) -> Method:
        """Says how a saved state holds the curvature."""

    @abstractmethod
    def init(self, inputs: Inputs) -> R:
        """A run whose first trial is x0 itself."""

    @abstractmethod
    def step(self, inputs: Inputs, run: R) -> R:
        """Evaluates f where the run asks for it, and takes that in."""

    @abstractmethod
    def verify(self, inputs: Inputs, run: R) -> R:
        """Ends a run whose steps have halted, or sends it on. Any other run stays as it is."""

    @abstractmethod
    def finalize(self, inputs: Inputs, run: R) -> Solution: ...

    def iterate(self, run: R) -> Point:
        """In the layout of the objective."""
        return run.iterate

    def save(self, inputs: Inputs, run: R) -> tuple[Solution, list[Array]]:
        """Between two steps. Beside the solution so far, returns all else that `restore` needs."""
        return self.finalize(inputs, run), jax.tree.leaves(self._beyond_saved(run))

    def restore(self, inputs: Inputs, saved: Saved, work: list[Array]) -> R:
        """The run that was saved, to go on exactly."""
        blank, treedef = jax.tree.flatten(self._beyond_saved(jax.eval_shape(self.init, inputs)))
        if [(leaf.shape, leaf.dtype) for leaf in blank] != [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in work]:
            raise ValueError("state comes from another problem or other options. Pass a state from this `init`.")
        return self._with_saved(jax.tree.unflatten(treedef, work), saved)

    def _beyond_saved(self, run: R) -> R:
        return run

    def _with_saved(self, run: R, saved: Saved) -> R:
        return run

    def state(self, saved: Saved, fixed: list[Array], initial: Initial) -> State:
        """What the user keeps."""
        fixed, initial = own_copy((fixed, initial))
        return State(*saved, fixed, initial, self.objective.layout, self.stored, self.objective.own_aux)

    def sized_for(self, members: Any) -> "Algorithm[Any]":
        """For a batch of so many, which share the memory."""
        return dataclasses.replace(self, structure=self.structure and self.structure.for_batch(members))

    def compiled(self, function: Callable[..., Any], *statics: Hashable) -> Any:
        """Returns `function(self, *statics, ...)` under jit, the same one each time."""
        return self.objective.program.jit(function, self, *statics)


def typed_for(inputs: Inputs, run: PyTree) -> Any:
    """On a mesh, a new run has the type that its steps will give it."""
    return vary_like(on_mesh(run, inputs), inputs.variables)
