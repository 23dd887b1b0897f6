"""What a solve returns."""

import collections
import textwrap
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxqn.arrays.vectors import PyTree
from jaxqn.iteration.status import Status
from jaxqn.iteration.trace import Trace
from jaxqn.problem.skeleton import is_array, is_traced
from jaxqn.results.inverse_hessian import InverseHessian
from jaxqn.results.state import State, inverse_hessian_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `minimize`, as a pytree.

    Attributes:
        x: The best accepted point, like `x0`.
        fun, jac, aux: f, its gradient (as from `jax.grad`; None for fixed leaves) and aux at x.
        success: Whether x is stationary, or met a tolerance that the caller set.
        status: Why the solve ended; compare with `Status`.
        nit, nfev: The iterations, and the evaluations of f with its gradient, of this call.
        state: Pass it as `state=` to go on.
        trace: The record of every iteration, with `trace=True`.
    """

    x: PyTree
    fun: Array
    jac: PyTree
    aux: PyTree
    success: Array
    status: Array
    nit: Array
    nfev: Array
    state: State
    trace: Trace | None

    @property
    def hess_inv(self) -> InverseHessian:
        """The inverse Hessian approximation. It shares the arrays of `state`."""
        return inverse_hessian_of(self.state, self.fun)

    @property
    def message(self) -> str:
        """Why the solve ended; for a batch, how many members ended in each way."""
        if is_traced(self.status):
            raise TypeError("`message` is a string, so it exists only outside jit and vmap. Use `status` here.")
        codes = np.asarray(self.status)
        if not codes.ndim:
            return Status(int(codes)).message
        counts = collections.Counter(codes.ravel().tolist())
        return "\n".join(f"{count} of {codes.size}: {Status(code).message}" for code, count in counts.most_common())

    def __repr__(self) -> str:
        rows = {}
        if is_array(self.status) and not is_traced(self.status):
            rows["message"] = self.message
        for name in ("success", "status", "fun", "x", "jac", "aux", "nit", "nfev"):
            if getattr(self, name) is not None:
                rows[name] = _show(getattr(self, name))
        if "message" in rows and not self.status.ndim:
            rows["status"] = Status(int(self.status)).name
        return "\n".join(f"{name:>8}: {textwrap.indent(text, ' ' * 10).lstrip()}" for name, text in rows.items())


class _Shown(str):
    def __repr__(self) -> str:
        return str(self)


def _show(tree: PyTree) -> str:
    def show(leaf: object) -> object:
        if not is_array(leaf) or is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):  # type: ignore[attr-defined]
            return leaf
        return _Shown(np.array2string(np.asarray(leaf), precision=6, threshold=12, edgeitems=3))

    return repr(jax.tree.map(show, tree))
