"""Chooses the factor of a large problem by its cost and memory: a sparse one, a dense one, or none."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.kernels import on_one_device
from jaxqn.arrays.vectors import PyTree, dot
from jaxqn.linalg.condensed import Derivatives
from jaxqn.linalg.matrices import Matrix
from jaxqn.linalg.measuring import DENSE_FACTOR_UP_TO, Coloured, Measuring, Whole
from jaxqn.linalg.operators import PRODUCTS_AT_ONCE
from jaxqn.linalg.patterns import LONGEST
from jaxqn.linalg.tiling import MOST_FILL
from jaxqn.problem import face, work
from jaxqn.problem.cache import Recent
from jaxqn.problem.constraints import Constraints
from jaxqn.problem.functions import Functions, Params
from jaxqn.problem.objective import Objective
from jaxqn.problem.program import Program
from jaxqn.problem.residuals import Residuals
from jaxqn.problem.skeleton import is_traced
from jaxqn.problem.sparsity import Probed, Sparsity, searched

_SEARCHED_UP_TO = 200_000  # variables. Beyond, the search would take longer than many a solve.
_MOST_INTERMEDIATES = 20_000_000  # entries that the products of one block hold together
# Roughly the time of each part on a CPU, in the operations that `work` counts. Only their ratios matter.
_STEP_PER_WORK, _STEP_PER_VARIABLE, _STEP = 3, 60, 20_000
_PRODUCT_PER_WORK, _PRODUCT_PER_INTERMEDIATE = 0.5, 6
_DENSE_MULTIPLICATION, _TILE_MULTIPLICATION, _FACTOR_ENTRY = 0.2, 0.4, 30
_analyses = Recent(lambda analysis: None)


class Curvature(NamedTuple):
    matrix: Matrix
    long: Array | None  # the rows of a Jacobian that it leaves out
    is_true: Array  # its pattern
    along: Callable[[Array], Array]  # vᵀHv, by a true product
    residuals: Array | float  # how many of a fit count


@dataclass(frozen=True)
class Structure:
    """How a large problem is factored."""

    measuring: Measuring
    at_once: int  # products
    cost: float  # of measuring and factoring, in steps of L-BFGS

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.measuring, Coloured)

    def curvature(self, objective: Objective, x: Array, params: PyTree, guess: Array) -> "Curvature":
        """The Hessian, or for a fit JᵀWJ. x and the `guess` at the scales are flat."""
        given = guess, objective.eps, self.at_once
        if not self.measuring.is_fit:
            with_product = replace(objective, layout=objective.layout.flattened()).with_product(x, params)
            assert with_product is not None
            matrix, is_true = self.measuring.hessian(lambda v: with_product(x, v)[1], *given)
            return Curvature(matrix, None, is_true, lambda v: dot(v, with_product(x, v)[1]), 0.0)
        assert isinstance(objective, Residuals)
        residuals, true, weights = objective.gauss_newton(x, params, for_errors=True)
        rows, is_true = self.measuring.jacobian(true, *given)
        # What is zero and depends on no variable is padding.
        count = jnp.count_nonzero((residuals != 0) | (rows.absolute.push(jnp.ones_like(x)) > 0)).astype(x.dtype)
        gram, long = rows.gram(weights)
        return Curvature(gram, long, is_true, lambda v: dot(weights, true.push(v) ** 2), count)

    def derivatives(
        self, functions: Functions, x: Array, params: Params, multipliers: Array, with_f: Array, guess: Array
    ) -> Derivatives:
        """Those of the Lagrangian, or without f of the constraints alone. All is flat."""
        with_product, given = (
            functions.with_product(x, params, multipliers, with_f),
            (guess, functions.eps, self.at_once),
        )
        assert with_product is not None

        def hessian(v: Array) -> Array:
            return with_product(x, v)[1]

        jacobian = functions.constraints.silent.linearized(x, params.of_constraints)
        (matrix, is_true), (rows, are_true) = (
            self.measuring.hessian(hessian, *given),
            self.measuring.jacobian(jacobian, *given),
        )
        return Derivatives(hessian, jacobian, matrix, rows, is_true & are_true)

    def for_batch(self, members: Any) -> "Structure | None":
        if not isinstance(members, int) or members * self.measuring.entries > MOST_FILL:
            return self if members == 1 else None
        return replace(self, at_once=max(self.at_once // max(members, 1), 1))


def read_sparsity(sparsity: Any) -> None:
    if not (sparsity is None or isinstance(sparsity, bool | Sparsity)):
        raise TypeError(
            f"sparsity must be None, True, False or what jaxqn.find_sparsity returns, not {sparsity!r}. "
            "Under jit, close over it or make it a static argument."
        )


@dataclass(frozen=True, eq=False)
class Structures:
    """Those that a problem may have. Nothing is looked for until it is asked for."""

    problem: Probed
    sparsity: Sparsity | bool | None  # the caller's

    def __post_init__(self) -> None:
        given, own = self.sparsity, (self._size, self.problem.rows)
        if isinstance(given, Sparsity) and (given.size, given.rows) != own:
            raise ValueError(
                f"sparsity is that of {given.size} variables and {given.rows} rows, but this problem has {own[0]} and "
                f"{own[1]}. Give find_sparsity the same function, constraints and frozen."
            )

    @property
    def _size(self) -> int:
        return self.problem.objective.layout.size

    @functools.cached_property
    def may_factor(self) -> bool:
        """A factor joins x into one array, which a sharded x must never be."""
        problem, leaves = self.problem, jax.tree.leaves((self.problem.variables, self.problem.params))
        if not isinstance(self._size + problem.rows, int) or face.is_on_mesh(leaves):
            return False
        if not all(isinstance(one.program, Program) for one in problem.functions):
            return False
        if on_one_device():
            return True
        if is_traced(problem.variables):  # then its type does not tell
            return self._size <= face.GATHERED_AMONG_DEVICES_UP_TO or self.sparsity not in (None, False)
        return all(len(leaf.devices()) == 1 for leaf in leaves if isinstance(leaf, jax.Array) and not is_traced(leaf))

    @property
    def _looks(self) -> bool:
        if self.sparsity is not None or not self.may_factor or self._size <= face.DENSE_UP_TO:
            return self.sparsity is True and self.may_factor
        # A network or a regression shows itself by its matrix products, without a probe.
        in_matrices = work.in_matrix_products(self.problem.objective.program.jaxpr)
        is_dense = self.problem.constraints is None and in_matrices > LONGEST * self._size
        return self._size <= _SEARCHED_UP_TO and not is_dense

    @property
    def is_hidden(self) -> bool:
        """Whether only traced indices keep the search from looking."""
        return self._looks and self.problem.has_traced_indices

    @functools.cached_property
    def _patterns(self) -> Sparsity | None:
        if isinstance(self.sparsity, Sparsity):
            return self.sparsity
        return searched(self.problem) if self._looks and self.problem.may_be_probed else None

    def _sparse(self, of_fit: bool) -> list[Measuring]:
        def analysed() -> list[list[Measuring]]:
            hessian, jacobian = found.hessian, found.jacobian  # type: ignore[union-attr]
            if self.problem.is_fit and not of_fit:
                hessian, jacobian = jacobian and jacobian.of_squares(), None
            coloured = Coloured.of(hessian, jacobian) if hessian or jacobian else None
            return [[coloured] if coloured else []]

        return _analyses.get((found, of_fit), analysed)[0] if (found := self._patterns) else []

    def _cheapest(self, ways: list[Measuring]) -> Structure | None:
        jaxprs = [one.program.jaxpr for one in self.problem.functions if isinstance(one.program, Program)]
        arithmetic, intermediates = sum(map(work.work, jaxprs)), sum(map(work.intermediates, jaxprs))
        step = _STEP_PER_WORK * arithmetic + _STEP_PER_VARIABLE * self._size + _STEP
        product = _PRODUCT_PER_WORK * arithmetic + _PRODUCT_PER_INTERMEDIATE * intermediates
        if isinstance(fit := self.problem.objective, Residuals) and self.problem.is_fit and fit.by_points is not fit:
            product = min(product, _DENSE_MULTIPLICATION * fit.count * self._size)
        at_once = int(max(min(_MOST_INTERMEDIATES / max(intermediates, 1), PRODUCTS_AT_ONCE), 1))

        def priced(way: Measuring) -> Structure:
            each = _TILE_MULTIPLICATION if isinstance(way, Coloured) else _DENSE_MULTIPLICATION
            cost = way.products * product + each * way.multiplications + _FACTOR_ENTRY * way.entries
            return Structure(way, at_once, cost / step)

        return min(map(priced, ways), key=lambda one: one.cost, default=None)

    def of_hessian(self, bounded: bool) -> Structure | None:
        """For the check. Within bounds, a dense factor covers the free variables if they are few enough."""
        if not self.may_factor or self._size <= face.DENSE_UP_TO or not self.problem.has_exact_products:
            return None
        fits = self._size <= DENSE_FACTOR_UP_TO or (bounded and face.may_gather(self.problem.variables))
        return self._cheapest(self._sparse(of_fit=False) + [Whole(min(self._size, DENSE_FACTOR_UP_TO))] * fits)

    def of_errors(self) -> Structure | None:
        """A sparse one, past the size of a dense factor. A dense covariance tests more, and needs no pattern."""
        if self._size <= DENSE_FACTOR_UP_TO or self.problem.constraints is not None or not self.may_factor:
            return None
        return self._cheapest(self._sparse(of_fit=self.problem.is_fit))

    def with_rows(self, most_entries: float, most_variables: float) -> Structure | None:
        """For a fit, or with constraints. The limits are those of a dense Jacobian."""
        size, count, last = self._size, self.problem.rows, self.problem.functions[-1]
        if not isinstance(size * count, int):
            return None
        assert isinstance(last, Residuals | Constraints)
        whole = Whole(size, count, last.goes_forward, self.problem.is_fit)
        fits = size * count <= most_entries and whole.order <= most_variables
        return self._cheapest(self._sparse(of_fit=self.problem.is_fit) + [whole] * fits)
