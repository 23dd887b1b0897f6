"""Looks for the patterns of a problem, by probing its derivatives on the host before the solve is built."""

import functools
import hashlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays import jaxprs
from jaxqn.linalg import patterns
from jaxqn.linalg.patterns import Pattern
from jaxqn.problem.bounds import Bounds
from jaxqn.problem.box import Box
from jaxqn.problem.constraints import Constraints, Weighing
from jaxqn.problem.objective import Objective, traces
from jaxqn.problem.program import Program
from jaxqn.problem.residuals import Residuals
from jaxqn.problem.skeleton import is_traced

_MOST_HUBS, _HUB_SHARE = 500, 0.25  # long rows of a Hessian; with a larger share of all, it is as good as dense
_MOST_LONG_ROWS = 32  # of a Jacobian. Each takes a solve with every factor.
_NEAR = 0.01  # of x: far enough to leave a symmetric start, and near enough for f to be finite
_ALMOST_ZERO = 1e-3  # in the place of a zero in the data, which may be another number in the next call


@dataclass(frozen=True)
class Sparsity:
    """Where the derivatives of a problem are not zero, from `find_sparsity`. Pass it as `sparsity=`.

    It is hashable, so it may be a static argument of `jit`. It is false if the problem is dense.
    """

    size: int  # of x
    rows: int  # of the constraints, or else of the residuals
    hessian: Pattern | None = None  # of the Lagrangian
    jacobian: Pattern | None = None

    def __bool__(self) -> bool:
        return self.hessian is not None or self.jacobian is not None


class Probed(NamedTuple):
    """A problem, as far as its patterns depend on it."""

    objective: Objective
    params: list[Any]
    constraints: Constraints | None
    constraint_params: list[Any]
    variables: list[Array]
    bounds: Bounds | None

    @property
    def is_fit(self) -> bool:
        return self.constraints is None and isinstance(self.objective, Residuals)

    @property
    def rows(self) -> int:
        if self.constraints is not None:
            return self.constraints.rows.size
        return self.objective.count if isinstance(self.objective, Residuals) else 0

    @property
    def functions(self) -> list[Objective]:
        return [self.objective] if self.constraints is None else [self.objective, self.constraints]

    @property
    def has_traced_indices(self) -> bool:
        return any(is_traced(one) and not _has_stand_in(one) for one in (*self.params, *self.constraint_params))

    @property
    def may_be_probed(self) -> bool:
        """Only a pure function may be called at points of our own, and only one without loops with data of our own."""
        if not all(isinstance(one.program, Program) and not one.program.has_effects for one in self.functions):
            return False
        inside = set().union(*(jaxprs.primitives(one.program.jaxpr, hidden=True) for one in self.functions))
        is_open = any(name == "while" or name.endswith("callback") for name in inside)
        return not (self.has_traced_indices or is_open or any(one.gradient == "differences" for one in self.functions))

    @property
    def has_exact_products(self) -> bool:
        x = self.objective.layout.pack(self.variables)
        if self.constraints is None:
            return self.objective.with_product(x, self.params) is not None
        weighing = Weighing(self.constraint_params, self.constraints.rows.pack(self.constraints.zeros(x)))
        of_f = self.objective.silent.with_product(x, self.params)
        return of_f is not None and self.constraints.silent.with_product(x, weighing) is not None


def _has_stand_in(param: Any) -> bool:
    """Whether a made-up value shows the pattern too."""
    return any(jax.dtypes.issubdtype(jax.typeof(param).dtype, kind) for kind in (jnp.inexact, jnp.bool_))


def searched(problem: Probed) -> Sparsity:
    """A later call with the same programs and indices gets the same answer, without a probe."""
    digest, other = hashlib.sha256(), problem.constraints and problem.constraints.program
    for param in (*problem.params, *problem.constraint_params):
        if not is_traced(param) and jax.typeof(param).dtype in _INDEX_TYPES:
            digest.update(np.asarray(param).tobytes())
    key = Sparsity, problem.objective.layout.flattened(), other, problem.bounds is None, digest.digest()
    return problem.objective.program.jitted.once(key, functools.partial(_search, problem))


_INDEX_TYPES = [np.dtype(code) for code in np.typecodes["AllInteger"] + "?"]


def _search(problem: Probed) -> Sparsity:
    layout, random = problem.objective.layout.flattened(), np.random.default_rng(0)
    objective: Any = replace(problem.objective, layout=layout)
    constraints = problem.constraints and replace(problem.constraints, layout=layout)
    dense, size = Sparsity(layout.size, problem.rows), layout.size
    variables, *given = jax.tree.map(
        functools.partial(_generic, random), (problem.variables, problem.params, problem.constraint_params)
    )
    bounds = None if is_traced(problem.bounds) else problem.bounds
    shares, multipliers = (random.uniform(0.1, 1, count).astype(layout.dtype) for count in (size, problem.rows))

    def near(variables: list[Array], bounds: Bounds | None, shares: Array) -> Array:
        x = layout.pack(variables)
        lower, upper = (x - jnp.inf, x + jnp.inf) if bounds is None else Box.of(bounds, layout, variables)
        x = jnp.clip(x, lower, upper)
        step = _NEAR * shares * jnp.minimum(abs(x) + 0.1, upper - lower)
        return jnp.where(x + step < upper, x + step, x - step)

    def of_rows(v: Array, start: Any, params: Any, constraint_params: Any, multipliers: Array) -> Array:
        if constraints is None:
            return objective.linearized(near(*start), params)[1].push(v)
        return constraints.linearized(near(*start), constraint_params).push(v)

    def of_lagrangian(v: Array, start: Any, params: Any, constraint_params: Any, multipliers: Array) -> Array:
        x, parts = near(*start), [(objective, params), (constraints, Weighing(constraint_params, multipliers))]
        return functools.reduce(jnp.add, (one.with_product(x, own)(x, v)[1] for one, own in parts if one))  # type: ignore[misc]

    def probe(function: Any) -> patterns.Probe | None:
        operands = (variables, bounds, shares), *given, multipliers
        if not traces(function, shares, *operands):
            return None
        compiled = jax.jit(function).lower(shares, *operands).compile()
        with jax.ensure_compile_time_eval():
            operands = jax.device_put(operands)
        return lambda v: np.asarray(compiled(v.astype(layout.dtype), *operands))

    hessian = jacobian = None
    if problem.rows and not (jacobian := (one := probe(of_rows)) and patterns.of_jacobian(one, size, _MOST_LONG_ROWS)):
        return dense
    most_hubs = min(_MOST_HUBS, int(_HUB_SHARE * size))
    if not problem.is_fit and not (
        hessian := (one := probe(of_lagrangian)) and patterns.of_hessian(one, size, most_hubs)
    ):
        return dense
    return Sparsity(size, problem.rows, hessian, jacobian)


def _generic(random: np.random.Generator, param: Any) -> Any:
    aval = jax.typeof(param)
    if is_traced(param):
        return random.uniform(0.5, 1, aval.shape).astype(aval.dtype)
    if not jax.dtypes.issubdtype(aval.dtype, jnp.floating) or (values := np.asarray(param, aval.dtype)).all():
        return param
    return np.where(values == 0, _ALMOST_ZERO * random.uniform(0.5, 1, aval.shape), values).astype(aval.dtype)
