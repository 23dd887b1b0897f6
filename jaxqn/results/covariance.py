"""The errors of a solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.vectors import PyTree, matmul
from jaxqn.debugging import own_work
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.problem.layout import Layout, describe, over_batch
from jaxqn.problem.quantities import Quantities
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.variables import is_flat_list
from jaxqn.results.printing import tally
from jaxqn.sensitivity.covariance import Flaw, Root
from jaxqn.sensitivity.propagation import column_norms, propagated

_MESSAGES = {
    Flaw.NONE: "The errors are valid.",
    Flaw.UNSOLVED: "The errors are not valid: the solve failed.",
    Flaw.NO_SCATTER: "The errors are not valid: no more residuals count than there are free variables, "
    "so their scatter is unknown.",
    Flaw.SINGULAR: "The errors are not valid: the Hessian is singular, indefinite or not finite. "
    "A parameter may be redundant, or have lost its effect on the way to infinity.",
    Flaw.NO_RISE: "The errors are not valid: f does not rise on both sides, a standard error away. "
    "A parameter may run off to infinity, or the data may hardly limit it.",
    Flaw.WRONG_PATTERN: "The errors are not valid: the sparse matrix lacks entries. `where` or `maximum` may hide "
    "them from the search: pass sparsity=jaxqn.find_sparsity(fun, result.x, ...).",
    Flaw.OWN_PARAMETER: "The errors are not valid: some residual is fitted exactly by a parameter of its own, or "
    'too few differ from zero, so covariance="robust" cannot tell their scatter.',
    Flaw.AMBIGUOUS: "The errors are not valid: constraints or bounds that hold depend on each other, and curve "
    "differently. Drop the one that the others imply.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance Σ of the variables. Those that are frozen, on a bound or zeroed by `l1` have no error.

    Attributes:
        valid: Whether the solve succeeded, its minimum is isolated, and f rises a standard error away on all sides.
            If not, all errors are NaN, and `message` says why.
    """

    valid: Array
    _factor: Array | Cholesky  # Σ = FᵀF over the variables of the solve, or ZZᵀ
    _logdet: Array
    _centre: list[Array]
    _fixed: list[Array]
    _solved: Layout = field(metadata={"static": True})
    _whole: Layout = field(metadata={"static": True})  # with the frozen variables too
    _flaw: Array | int = 0  # the defaults are for results that were pickled without these
    _freedom: Array | None = None  # the residuals less the free variables, if their scatter scales the errors
    _kind: bool | str | None = field(default=None, metadata={"static": True})  # as the caller named it

    @classmethod
    def of(cls, root: Root, x: PyTree, layout: Layout, kind: bool | str) -> "Covariance":
        whole, centre, fixed = describe(x)
        layouts = layout.flattened(), whole.flattened()
        return cls(root.flaw == 0, root.factor, root.logdet, centre, fixed, *layouts, root.flaw, root.freedom, kind)

    @property
    def message(self) -> str:
        """Why the errors are not valid; for a batch, for how many members each reason holds."""
        if is_traced(self.valid):
            raise TypeError("`message` is a string, so it exists only outside jit and vmap. Use `valid` here.")
        flaws = np.where(self.valid, Flaw.NONE, np.where(np.asarray(self._flaw) == 0, Flaw.SINGULAR, self._flaw))
        return tally([_MESSAGES[flaw] for flaw in flaws.ravel()], flaws.ndim > 0)

    def _each(self, fun: Callable[..., Any], *args: Any) -> Any:
        """Applies `fun(member, *args)` to each member of a batch, with NaN for those that are not valid."""

        def one(member: Covariance, *args: Any) -> Any:
            return jax.tree.map(lambda leaf: jnp.where(member.valid, leaf, jnp.nan), fun(member, *args))

        members = replace(self, _flaw=self.valid)  # the default has no axes to map over
        with own_work():
            return over_batch(one, jnp.ndim(self.valid))(members, *args)

    def _widened(self, vector: Array) -> list[Array]:
        """The variables of a vector, with zeros for all that is frozen."""
        solved = iter(zip(self._solved.unpack(vector, work=True), self._solved.leaves, strict=True))
        flags = [is_solved for is_solved, flag in zip(self._solved.mask, self._whole.mask, strict=True) if flag]

        def whole(value: Array, leaf: Any) -> Array:
            return value if leaf.subset is None else leaf.subset.put(value)

        return [
            whole(*next(solved)) if flag else jnp.zeros(leaf.shape, leaf.work_dtype)
            for flag, leaf in zip(flags, self._whole.leaves, strict=True)
        ]

    def _wide_factor(self) -> Array:
        rows = self._factor
        if isinstance(rows, Cholesky):
            rows = jax.vmap(rows.root)(jnp.eye(self._solved.size, dtype=self._solved.dtype))
        return jax.vmap(lambda row: self._whole.pack(self._widened(row)))(rows)

    @property
    def stderr(self) -> PyTree:
        """The standard errors, like x. For a complex variable, those of its two parts."""
        return self._whole.build_variables(self._each(lambda one: one._widened(_errors(one._factor))))

    @property
    def logdet(self) -> Array:
        """log det Σ over the free variables."""
        return self._each(lambda one: one._logdet)

    def todense(self) -> Array:
        """Returns Σ, in the order of the leaves, frozen ones too; a complex leaf has its real parts first."""
        return self._each(lambda one: _gram(one._wide_factor()))

    def correlation(self) -> Array:
        """Returns Σ scaled to a unit diagonal. A variable with no error correlates with no other."""

        def scaled(one: Covariance) -> Array:
            factor = one._wide_factor()
            errors = column_norms(factor)
            matrix = _gram(factor / jnp.where(errors > 0, errors, 1)[None, :])
            return jnp.where(jnp.eye(len(errors), dtype=bool), 1, matrix)

        return self._each(scaled)

    def __matmul__(self, v: PyTree) -> PyTree:
        """Returns Σ·v for a pytree v like x. A batch of results takes a batch of v."""
        name, solved = "The v of covariance @ v", self._solved

        def product(one: Covariance, picked: list[Array]) -> list[Array]:
            return one._widened(_times(one._factor, solved.pack(solved.checked(name, picked))))

        return self._whole.build_variables(
            self._each(product, solved.pick(name, jnp.asarray(v) if is_flat_list(v) else v))
        )

    def propagate(self, g: Callable[[PyTree], PyTree]) -> PyTree:
        """Returns the standard errors of g(x), to first order. g returns real arrays, and the errors are like them."""

        def errors(one: Covariance) -> PyTree:
            layout, x = one._solved, one._whole.build(one._centre, one._fixed)
            variables, leaves = layout.variables_of("x", x), jax.tree.leaves(x)
            fixed = [leaves[place] for place in layout.fixed_places]
            quantities, params = Quantities.of("The g of propagate", g, layout, variables, fixed)
            assert quantities.program is not None
            flat = quantities.program.jit(propagated, quantities, layout)(one._factor, layout.pack(variables), params)
            return quantities.rows.build_variables(quantities.rows.unpack(flat))

        return self._each(errors)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> PyTree:
        """Draws from the normal distribution around x. Bounds do not limit the draws.

        Returns:
            A pytree like x whose variables have `shape` in front, after the axes of a batch of results.
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)

        def draws(one: Covariance, normal: Array) -> list[Array]:
            offsets = jax.vmap(one._widened)(_offsets(one._factor, normal))
            return [
                (mean[None] + offset.astype(mean.dtype)).reshape(shape + mean.shape)
                for mean, offset in zip(one._centre, offsets, strict=True)
            ]

        normal = jax.random.normal(
            key, (*jnp.shape(self.valid), math.prod(shape), self._solved.size), self._solved.dtype
        )
        return self._whole.build(self._each(draws, normal), self._fixed)

    def __repr__(self) -> str:
        return f"<{self._whole.size}×{self._whole.size} covariance, valid={self.valid}>"


def scaling_of(covariance: Covariance | None) -> tuple[bool | str | None, Array | None]:
    """The `covariance=` of a fit, and its degrees of freedom if that is True."""
    return (None, None) if covariance is None else (covariance._kind, covariance._freedom)


@jax.jit
def _errors(factor: Array | Cholesky) -> Array:
    if not isinstance(factor, Cholesky):
        return column_norms(factor)
    return factor.scale * jnp.sqrt(replace(factor, scale=jnp.ones_like(factor.scale)).variances)


@jax.jit
def _times(factor: Array | Cholesky, v: Array) -> Array:
    return factor.solve(v) if isinstance(factor, Cholesky) else matmul(matmul(factor, v), factor)


@jax.jit
def _offsets(factor: Array | Cholesky, normal: Array) -> Array:
    return jax.vmap(factor.root)(normal) if isinstance(factor, Cholesky) else matmul(normal, factor)


def _gram(factor: Array) -> Array:
    return matmul(factor.T, factor)
