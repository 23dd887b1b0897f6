"""The optax form: `init` and `update` around the solver's parts."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqn.arrays.loops import only_when
from jaxqn.arrays.vectors import PyTree, Vector, max_norm, select, where
from jaxqn.checks import check_part
from jaxqn.curvature import catalog
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.curvature.method import Method, Model
from jaxqn.debugging import own_work
from jaxqn.line_search.base import LineSearch
from jaxqn.optax import memory
from jaxqn.optax.search import evaluated, search_line, without_aux
from jaxqn.problem.layout import Layout, describe
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import make_initial
from jaxqn.problem.skeleton import is_array, is_traced

FORMAT_VERSION = 1  # of these states; those of `minimize` have their own


class SearchState(NamedTuple):
    """`value` and `grad` describe params + updates; without a search, `value` stays infinite."""

    value: Array
    grad: PyTree
    learning_rate: Array  # the step length that the search chose
    num_linesearch_steps: Array
    total_step: Array  # with the learning rate

    @property
    def decrease_error(self) -> Array:
        """0 if the search found a step, and infinite if not."""
        return jnp.where(self.learning_rate > 0, 0, jnp.full_like(self.learning_rate, jnp.inf))

    @property
    def curvature_error(self) -> Array:
        return self.decrease_error


# `optax.tree.get(state, "info")` also finds a record of that name. A new field would not fit saved states.
SearchState.__name__ = "info"


class QuasiNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax looks for this name
    version: Array
    memory: Any  # a Memory, or None if there is nothing to optimize
    search: Any  # a SearchState, or the state of an optax line search


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: Any = "auto",
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS with the arguments of `optax.lbfgs`.

    Args:
        learning_rate: A factor on the direction, or a schedule of them.
        memory_size: How many pairs to keep.
        scale_init_precond: Whether H₀ follows the pairs, or stays the identity.
        linesearch: "auto" for Moré–Thuente, a jaxqn or optax line search, or None.
    """
    method = LBFGS() if scale_init_precond else LBFGS(scaling=None)

    def choose(size: int, state: QuasiNewtonState | None) -> Method:
        # `inject_hyperparams` makes an array of the size, and under jit only the state knows it.
        if is_traced(memory_size):
            if state is None:
                raise TypeError(
                    'memory_size must be concrete in `init`: give inject_hyperparams static_args="memory_size".'
                )
            return dataclasses.replace(method, memory=len(state.memory.curvature.ring.sy))
        return dataclasses.replace(method, memory=int(memory_size) if is_array(memory_size) else memory_size)

    if not is_traced(memory_size):
        choose(0, None)
    return _Transformation(choose, learning_rate, linesearch).build()


def quasi_newton(
    method: str | Method = "auto", learning_rate: optax.ScalarOrSchedule | None = None, linesearch: Any = "auto"
) -> optax.GradientTransformationExtraArgs:
    """Any method of `jaxqn.minimize`, used like `optax.lbfgs`.

    Args:
        method: A name from `jaxqn.methods()`, or a method such as `jaxqn.BFGS()`.
        learning_rate: A factor on the direction, or a schedule of them.
        linesearch: "auto" for the method's own, a jaxqn or optax line search, or None.
    """
    catalog.choose_method(method, 0)

    def choose(size: int, state: QuasiNewtonState | None) -> Method:
        return catalog.choose_method(method, size)

    return _Transformation(choose, learning_rate, linesearch).build()


def _on_first(operator: Callable[[PyTree], PyTree], v: tuple[PyTree]) -> tuple[PyTree]:
    return (operator(v[0]),)


def _concrete(leaf: Any) -> Any:
    if not isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    return lax.full(leaf.shape, 0, leaf.dtype, sharding=leaf.sharding)


def _has_variables(params: PyTree) -> bool:
    return any(
        jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) and jnp.size(leaf) for leaf in jax.tree.leaves(params)
    )


class _Space:
    """Converts between pytrees like the parameters and the solver's vectors."""

    def __init__(self, params: PyTree, choose: Callable[[int], Method]) -> None:
        self._params = params
        is_whole = jax.tree.map(lambda leaf: not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact), params)
        layout, variables, self._fixed = describe((params,), (is_whole,))  # the tuple keeps a list a list
        self.method = choose(layout.size)
        self.layout: Layout = layout.flattened() if self.method.is_dense else layout
        self.x = self.layout.pack(variables)
        given = initial = self.method.initial
        if callable(given):
            initial = functools.partial(_on_first, given)
        elif given is not None and not jax.tree_util.all_leaves([given]):
            initial = (given,)
        self.model = Model(self.method, make_initial(initial, self.layout, variables))

    def vector(self, name: str, tree: PyTree) -> Vector:
        def is_masked(node: Any) -> bool:
            return isinstance(node, optax.MaskedNode)

        # Under `optax.masked`, a keyword may still hold the leaves that the parameters have lost.
        tree = jax.tree.map(
            lambda mine, theirs: mine if is_masked(mine) else theirs, self._params, tree, is_leaf=is_masked
        )
        return self.layout.pack(self.layout.variables_of(name, (tree,)))

    def params(self, x: Vector) -> PyTree:
        return self.layout.build(self.layout.unpack(x), self._fixed)[0]

    def change(self, v: Vector, *, conjugate: bool = False) -> PyTree:
        """A pytree like the parameters, with zeros for what is fixed."""
        variables = [leaf.conj() if conjugate else leaf for leaf in self.layout.unpack(v)]
        return self.layout.build(variables, [jnp.zeros_like(leaf) for leaf in self._fixed])[0]


@dataclass(frozen=True)
class _Transformation:
    choose: Callable[[int, QuasiNewtonState | None], Method]
    learning_rate: Any
    linesearch: Any

    @property
    def _is_foreign(self) -> bool:
        return isinstance(self.linesearch, optax.GradientTransformation)

    def build(self) -> optax.GradientTransformationExtraArgs:
        if not (self._is_foreign or catalog.is_auto(self.linesearch)):
            check_part("linesearch", self.linesearch, LineSearch, "MoreThuente", optional=True)
        return optax.GradientTransformationExtraArgs(self.init, self.update)

    def init(self, params: optax.Params) -> QuasiNewtonState:
        params = jax.tree.map(_concrete, params)
        if not _has_variables(params):
            return QuasiNewtonState(jnp.int32(0), jnp.int32(FORMAT_VERSION), None, None)
        space = _Space(params, lambda size: self.choose(size, None))
        dtype = space.layout.dtype
        if self._is_foreign:
            search = self.linesearch.init(params)
        else:
            search = SearchState(
                jnp.full((), jnp.inf, dtype),
                space.change(0 * space.x),
                jnp.ones((), dtype),
                jnp.int32(0),
                jnp.zeros((), dtype),
            )
        empty = memory.Memory.empty(space.model, space.x, self.linesearch is not None)
        # Copied apart, so that a jitted step may donate the state.
        return jax.tree.map(jnp.copy, QuasiNewtonState(jnp.int32(0), jnp.int32(FORMAT_VERSION), empty, search))

    @own_work()
    def update(
        self,
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[optax.Updates, QuasiNewtonState]:
        if params is None:
            raise ValueError("A quasi-Newton update needs the parameters: update(grad, state, params, ...).")
        if state.memory is None:
            return jax.tree.map(jnp.zeros_like, updates), state._replace(count=optax.safe_increment(state.count))
        searches = self.linesearch is not None and not self._is_foreign
        if searches and (value is None or value_fn is None):
            raise ValueError(
                "The line search needs the loss: update(grad, state, params, value=value, grad=grad, "
                "value_fn=loss). To do without, pass linesearch=None and a learning rate."
            )
        space = _Space(params, lambda size: self.choose(size, state))
        layout, first = space.layout, state.count == 0
        value = value[0] if isinstance(value, tuple | list) else value
        loss = jnp.asarray(jnp.inf if value is None else value).astype(layout.dtype)
        gradient = space.vector("updates", updates)
        true_gradient = gradient if grad is None else space.vector("grad", grad)

        start, other_batch = Point(space.x, loss, true_gradient, []), jnp.array(False)
        if searches:
            loss_fn = without_aux(value_fn, extra)
            evaluate = functools.partial(evaluated, lambda x: loss_fn(space.params(x)), layout)
            start, other_batch = _on_this_batch(evaluate, start, state, layout.eps)
            gradient = where(other_batch, gradient - true_gradient + start.grad, gradient)

        batch_change = _batch_change(start.grad, state, space) if searches else 0.0
        seen = memory.Observation(space.x, gradient, start.value, batch_change)
        kept, direction = memory.advance(space.model, state.memory, seen, state.count, layout.eps)
        rate = self.learning_rate(state.count) if callable(self.learning_rate) else self.learning_rate
        rate = jnp.asarray(1 if rate is None else rate).astype(layout.dtype)
        direction = rate * direction

        if self._is_foreign:
            given = {"grad": updates if grad is None else grad} | ({} if value is None else {"value": value})
            given |= extra if value_fn is None else {"value_fn": without_aux(value_fn, extra)}
            change, search = optax.with_extra_args_support(self.linesearch).update(
                space.change(direction), state.search, params, **given
            )
        elif searches:
            line_search = space.method.line_search if catalog.is_auto(self.linesearch) else self.linesearch
            end = search_line(line_search, evaluate, layout, start, direction, first)
            kept = kept._replace(
                stale=kept.stale | (end.failed & jnp.isfinite(start.value)),
                last_loss=jnp.where(other_batch, -jnp.inf, kept.last_loss),
            )
            change = space.change(end.step * direction)
            search = SearchState(
                end.point.value, space.change(end.point.grad, conjugate=True), end.step, end.trials, rate * end.step
            )
        else:
            change = space.change(direction)
            search = state.search._replace(grad=space.change(true_gradient, conjugate=True))
        return change, QuasiNewtonState(optax.safe_increment(state.count), state.version, kept, search)


def _on_this_batch(
    evaluate: Callable[[Vector], Point], given: Point, state: QuasiNewtonState, eps: float
) -> tuple[Point, Array]:
    """The start of the search, and whether the one given belongs to another batch.

    `value_and_grad_from_state` hands back what the last search left. On a new batch that value is too low to beat, and
    searches fail. So after a failure it is tested, and then at every update for as long as it proves wrong.
    """
    doubted = (state.memory.stale | (state.memory.last_loss == -jnp.inf)) & (given.value == state.search.value)
    own = only_when(doubted, lambda point: evaluate(point.x), given)
    differs = doubted & ~(abs(own.value - given.value) <= eps**0.5 * abs(given.value))
    return select(differs, own, given), differs


def _batch_change(gradient: Vector, state: QuasiNewtonState, space: _Space) -> Vector:
    """The search left the gradient here on the last batch, unless a later transform changed the step."""
    step = state.search.total_step * state.memory.last_direction
    as_planned = max_norm(space.x - state.memory.last_x - step) <= 4 * space.layout.eps * (
        max_norm(space.x) + max_norm(step)
    )
    return where(as_planned, gradient - space.vector("state", jax.tree.map(jnp.conj, state.search.grad)), 0)
