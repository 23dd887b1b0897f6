"""Gives a fitted model the batch statistics of the fit.

A solve evaluates a pure function, so what BatchNorm notes along the way is dropped. A running mean
over trial points would mean nothing anyway. One more pass at the solution notes what holds there.
"""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxqn.problem import graphs
from jaxqn.problem.layout import Layout
from jaxqn.problem.program import trace


@dataclass(frozen=True)
class _Pass:
    layout: Layout
    places: tuple[int, ...]

    def __call__(self, fun: Any, variables: list[Array], extras: Any) -> list[Array]:
        fixed, args = extras
        x = self.layout.build(variables, fixed)
        graphs.forget_statistics(x)
        fun(x, *args)
        leaves = jax.tree.leaves(x)
        return [leaves[place] for place in self.places]


def with_statistics(fun: Any, layout: Layout, variables: list[Array], fixed: list[Any], args: Any) -> list[Any]:
    """Returns the fixed arrays of x, with the statistics that `fun` finds at these variables."""
    if not fixed or not graphs.in_use():
        return fixed
    flags = graphs.holds_statistics(layout.outline)
    places = {index: place for index, place in enumerate(layout.fixed_places) if flags[place]}
    if not places:
        return fixed
    program, params = trace(_Pass(layout, tuple(places.values())), fun, variables, (fixed, args))
    found = dict(zip(places, program.compiled(variables, params), strict=True))
    return [found[index].astype(old.dtype) if index in found else old for index, old in enumerate(fixed)]
