"""The solver's state: what a user keeps between calls, and saves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree
from jaxqn.curvature.method import Method, storage_name
from jaxqn.optimality.status import Status, is_success
from jaxqn.problem.layout import Layout, over_batch
from jaxqn.problem.preconditioner import Initial
from jaxqn.problem.skeleton import Skeleton, is_traced
from jaxqn.results.inverse_hessian import InverseHessian
from jaxqn.results.saved import FACTORED, FORMAT_VERSION, WHOLE, Core, Saved, checksum


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A pytree of plain arrays. Read it through its properties; pass it on as `state=`."""

    version: Array
    storage: Array  # a checksum of how the method stores curvature
    core: Core
    fixed: list[Array]
    initial: Initial
    _layout: Layout = field(metadata={"static": True})
    _method: Method = field(metadata={"static": True})
    _aux: Skeleton = field(metadata={"static": True})

    def _leaves(self, vector: Any) -> list[Array]:
        return over_batch(self._layout.unpack, self.status.ndim)(vector)

    @property
    def x(self) -> PyTree:
        return self._layout.build(self._leaves(self.core.point.x), self.fixed)

    @property
    def fun(self) -> Array:
        return self.core.point.value

    @property
    def jac(self) -> PyTree:
        return self._layout.build_variables([jnp.conj(leaf) for leaf in self._leaves(self.core.point.grad)])

    @property
    def aux(self) -> PyTree:
        return self._aux.fill(self.core.point.aux)

    @property
    def hess_inv(self) -> InverseHessian:
        return inverse_hessian_of(self, self.fun)

    @property
    def status(self) -> Array:
        return self.core.progress.status

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def success(self) -> Array:
        return is_success(self.status)

    @property
    def nit(self) -> Array:
        return self.core.progress.nit

    @property
    def nfev(self) -> Array:
        return self.core.progress.nfev

    def __repr__(self) -> str:
        return f"State({storage_name(self._method)}, {self._layout.size} variables, fun={self.fun}, nit={self.nit})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SteppedState(State):
    """That of `AskTell`, or of a `Solver` with constraints: it can also be left in the middle of a check.

    Attributes:
        multipliers, violation: As in `Result`; None without constraints.
    """

    work: list[Array]  # all that the run holds beyond `core`
    multipliers: PyTree
    violation: Array | None


def own_copy(tree: PyTree) -> PyTree:
    """A state may be donated, which must not delete the caller's arrays."""

    def copy(leaf: Any) -> Any:
        return jax.device_put(leaf, may_alias=False) if isinstance(leaf, Array) and not is_traced(leaf) else leaf

    return jax.tree.map(copy, tree)


def layout_of(state: State) -> Layout:
    return state._layout


def is_factored(state: State) -> bool:
    return storage_name(state._method) == FACTORED


def saved_of(state: State) -> Saved:
    return Saved(state.version, state.storage, state.core)


def inverse_hessian_of(state: State, anchor: Array) -> InverseHessian:
    """H, which refuses a derivative whenever `anchor` has one."""
    saved, curvature = saved_of(state), state.core.curvature
    if saved.differs_from(state._method) is not False:
        curvature = over_batch(lambda one: one.curvature(state._method), state.status.ndim)(lax.stop_gradient(saved))
    return InverseHessian(curvature, state.initial, anchor, state._layout, state._method)


def _by_name(tree: PyTree) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in jax.tree.leaves_with_path(tree)
    }


def stores_like(state: Any, method: Method) -> bool:
    """Whether a state, or the dict that a checkpoint restores it as, may come from this method."""
    name = storage_name(method)
    alike = (WHOLE, FACTORED) if name in (WHOLE, FACTORED) else (name,)
    if isinstance(state, State):
        return storage_name(state._method) in alike
    saved = state.get("storage") if isinstance(state, dict) else None
    return saved is not None and (is_traced(saved) or bool(np.isin(saved, list(map(checksum, alike))).all()))


def check_version(version: Any) -> None:
    if not is_traced(version) and not np.isin(version, range(1, FORMAT_VERSION + 1)).all():
        raise ValueError(
            f"state has format version {version}, but this jaxqn reads up to {FORMAT_VERSION}. Upgrade jaxqn."
        )


def adopt(state: Any, method: Method, layout: Layout, make_template: Callable[[], Core]) -> Saved:
    """Checks that `state` fits this solve, and returns the parts of it that carry over."""
    if not isinstance(state, State) and not (isinstance(state, dict) and {"version", "core"} <= state.keys()):
        raise TypeError(f"state must be the `.state` of an earlier result, not {type(state).__name__}.")
    saved = _by_name(state)
    check_version(saved["version"])
    if not stores_like(state, method):
        raise ValueError(
            f"state comes from another method: this one stores its curvature as {storage_name(method)}. "
            "Pass the method that made the state, or drop `state`."
        )
    mend = "It comes from another shape or dtype of x0, or a method with other options. Pass those, or drop `state`."
    if isinstance(state, State):
        shapes = [[leaf.shape for leaf in side.leaves] for side in (state._layout, layout)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"state has variables of shapes {shapes[0]}, not {shapes[1]}. {mend}")

    template = make_template()
    template = template._replace(point=template.point._replace(aux=[]), best=None)
    leaves = []
    for name, wanted in _by_name({"core": template}).items():
        leaf = saved.get(name)
        if leaf is None or (jnp.shape(leaf), jnp.result_type(leaf)) != (wanted.shape, wanted.dtype):
            found = "nothing" if leaf is None else jax.typeof(leaf).str_short()
            raise ValueError(f"state holds {found} for {name}, not {wanted.dtype}{list(wanted.shape)}. {mend}")
        leaves.append(leaf)
    return Saved(saved["version"], saved["storage"], jax.tree.unflatten(jax.tree.structure(template), leaves))
