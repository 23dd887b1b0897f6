"""Runs one of our line searches to its end, inside an optax update."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree, Vector, dot, max_norm, norm, select, where
from jaxqn.debugging import users_work
from jaxqn.line_search.base import Line, LineSearch, Origin
from jaxqn.line_search.runner import Outcome, Search, begin_search, judge_trial, least_step
from jaxqn.optimality.noise import noise_floor
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point


class SearchEnd(NamedTuple):
    point: Point  # the start again if nothing lower was found
    step: Array
    trials: Array
    failed: Array


def keywords_of(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments of an update that `value_fn` takes; the rest are for other transforms."""
    parameters = inspect.signature(value_fn).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in extra.items() if takes_all or name in parameters}


def without_aux(value_fn: Callable[..., Any], extra: dict[str, Any]) -> Callable[[PyTree], Array]:
    keywords = keywords_of(value_fn, extra)

    def value(params: PyTree) -> Array:
        out = value_fn(params, **keywords)
        return out[0] if isinstance(out, tuple | list) else out

    return value


@users_work()
def evaluated(loss: Callable[[Vector], Array], layout: Layout, x: Vector) -> Point:
    return Point(x, *jax.value_and_grad(lambda x: loss(x).astype(layout.dtype))(x), [])


def search_line(
    line_search: LineSearch,
    evaluate: Callable[[Vector], Point],
    layout: Layout,
    start: Point,
    direction: Vector,
    first: Array,
) -> SearchEnd:
    value, grad = start.value, start.grad
    floor = noise_floor(value, 0.0, layout.eps)
    line = Line(value, dot(grad, direction), least_step(start.x, direction, layout.eps), floor)
    origin, unused = Origin(norm(grad), norm(direction), first), jnp.zeros_like(value)
    search = begin_search(line_search, line, origin, max_norm(direction), unused, unused)

    def try_step(carry: tuple[Search, Outcome, Point, Array]) -> tuple[Search, Outcome, Point, Array]:
        search, _, point, _ = carry
        trial = evaluate(start.x + where(search.step > 0, search.step * direction, 0))
        judged, outcome = judge_trial(line_search, search, trial.value, dot(trial.grad, direction), jnp.array(False))
        return judged, outcome, select(outcome.moved, trial, point), jnp.where(outcome.moved, search.step, 0)

    no = jnp.array(False)
    carry = search, Outcome(no, no, no), start, jnp.zeros_like(value)
    search, outcome, point, step = lax.while_loop(lambda carry: ~(carry[1].moved | carry[1].failed), try_step, carry)
    return SearchEnd(point, step, search.trials, outcome.failed)
