"""What a solve returns."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxqn.arrays.vectors import PyTree
from jaxqn.optimality.status import LEVEL_NOTE, Status
from jaxqn.problem.skeleton import is_traced
from jaxqn.results.covariance import Covariance
from jaxqn.results.inverse_hessian import InverseHessian
from jaxqn.results.printing import (
    MOST_LINES,
    is_concrete,
    show,
    show_errors,
    show_leaves,
    show_marked,
    show_unmet,
    table,
    tally,
    wrap,
)
from jaxqn.results.state import State, inverse_hessian_of
from jaxqn.results.trace import Trace

_NO_DERIVATIVE = (
    "f is finite at x, but its derivative is not: it is non-finite (NaN or infinite). Autodiff does that for 0**p, "
    'the norm of 0 or the unused branch of a `where`. Make that input safe, or pass jac="differences".'
)

_SAMPLED = " No factor of the Hessian served, so its curvature was only sampled."
_HIDDEN = (
    " Indices are traced, so no sparse factor was looked for: if there is one, pass sparsity=jaxqn.find_sparsity(...)."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `minimize` or `least_squares`, as a pytree.

    Attributes:
        x: The best accepted point, like `x0`.
        fun, jac, aux: f, its gradient (as from `jax.grad`; None for fixed leaves) and aux at x.
            With `l1`, f includes the penalty and jac is the shortest subgradient.
        success: Whether x passed the check for a minimum, or met a tolerance that the caller set.
        status: Why the solve ended; compare with `Status`.
        nit, nfev: The iterations, and the evaluations of f with its gradient, of this call.
        nhev: The products with the true Hessian that checked the answer. `nfev` does not count them.
        state: Pass it as `state=` to go on.
        trace: The record of every iteration, with `trace=True`.
        residuals: From `least_squares`, the residuals at x.
        covariance: The errors of x, with `covariance=True`.
        multipliers: Like `constraints`, each like what its function returns, with ∇f = Σλᵢ∇cᵢ off the bounds.
            So λᵢ is the derivative of the least f in the limit that holds.
        violation: The largest of the constraints, in their own units.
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
    residuals: PyTree = None
    covariance: Covariance | None = None
    nhev: Array | int = 0  # the default is for results that were pickled without it
    multipliers: PyTree = None
    violation: Array | None = None
    _unmet: PyTree = None  # each violation that is beyond the tolerance, else 0
    _undetermined: PyTree = None  # like `jac`: whether the check found f level along each variable
    _sampled: Array | None = None  # whether a success rests on the curvature along some directions alone
    _hidden: Array | None = None  # whether it has failed, and traced indices kept it from looking for a sparse factor

    @property
    def hess_inv(self) -> InverseHessian:
        """The inverse Hessian approximation. It shares the arrays of `state`."""
        return inverse_hessian_of(self.state, self.fun)

    @property
    def message(self) -> str:
        """Why the solve ended, and whether f is level there; for a batch, how many members ended in each way."""
        if is_traced(self.status):
            raise TypeError("`message` is a string, so it exists only outside jit and vmap. Use `status` here.")
        codes = np.asarray(self.status)
        messages = np.array([Status(code).message for code in codes.ravel()], object)
        if (lost := codes.ravel() == Status.NON_FINITE).any():
            slopes = np.hstack([np.reshape(leaf, (codes.size, -1)) for leaf in jax.tree.leaves(self.jac)])
            messages[lost & np.isfinite(np.ravel(self.fun)) & ~np.isfinite(slopes).all(1)] = _NO_DERIVATIVE
        for leaf in filter(is_concrete, jax.tree.leaves(self._undetermined)):
            is_level = np.asarray(leaf).any(tuple(range(codes.ndim, leaf.ndim))).ravel()
            messages[is_level] = [Status(code).message + LEVEL_NOTE for code in codes.ravel()[is_level]]
        for flags, note in (self._sampled, _SAMPLED), (self._hidden, _HIDDEN):
            if flags is not None:
                messages[np.ravel(flags)] += note
        return tally(list(messages), codes.ndim > 0)

    def __repr__(self) -> str:
        rows = {"success": [show(self.success)], "status": [show(self.status)]}
        if is_concrete(self.status):
            rows = {"message": wrap(self.message), **rows}
            rows["status"] = rows["status"] if self.status.ndim else [Status(int(self.status)).name]
        rows |= {"fun": [show(self.fun)], "max|jac|": [show(self.state.core.progress.grad_norm, 2)]}
        if self.violation is not None:
            rows |= {"violation": [show(self.violation, 2), *show_unmet(self._unmet, np.ndim(self.status))]}
        rows |= {"nit": [show(self.nit)], "nfev": [show(self.nfev)], "x": self._variables()}
        if names := show_marked(self._undetermined, np.ndim(self.status)):
            rows["level in"] = names
        if self.aux is not None:
            rows["aux"] = show_leaves(self.aux, 2)
        return table(rows)

    def _variables(self) -> list[str]:
        if self.covariance is None or not is_concrete(self.covariance.valid) or self.covariance.valid.ndim:
            return show_leaves(self.x, MOST_LINES)
        lines = show_errors(self.x, self.covariance.stderr, MOST_LINES)
        return lines if self.covariance.valid else [*lines, *wrap(self.covariance.message)]
