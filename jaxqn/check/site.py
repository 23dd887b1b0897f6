"""What the check is given: a point, and a way to ask about f around it."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.manual_axes import vary_like
from jaxqn.arrays.vectors import PyTree, Vector, total, where
from jaxqn.check.face import WHOLE, Face
from jaxqn.problem.cache import Compiled
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Point

# A fall that the curvature promises and f does not show is noise or a kink, up to this share of f.
OUT_OF_REACH = 5e-3


class Region(Protocol):
    """Where x may go. `iteration.box_step.Box` describes these."""

    def projected(self, point: Point) -> Vector: ...
    def along_path(self, point: Point) -> Vector: ...
    def usable(self, point: Point) -> Vector: ...
    def move(self, x: Vector, step: Vector) -> Vector: ...
    def opening(self, point: Point) -> tuple[Vector, Vector, Vector]: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Site:
    """The point in doubt."""

    point: Point
    direction: Vector  # the descent's last
    region: Region
    free: Vector | None  # the variables that have room; None without bounds
    slack: Array  # a change in f that the caller does not care about
    foreseen: Array  # a fall that the model is sure of
    last_fall: Array  # a short, exact Newton step that gains no more needs no further check
    decrease: Array  # of f since the start
    earned: Array  # the evaluations that the solve has made
    budget: Array  # and those that it has left
    due: Array  # false for a member of a batch that needs no check
    layout: Layout = field(metadata={"static": True})
    eps: float = field(metadata={"static": True})
    by_differences: bool = field(default=False, metadata={"static": True})  # of f itself, and not of residuals
    regular: Array | bool = False  # the model is sure that no variable is redundant
    face: Face = WHOLE  # the variables that a dense survey covers

    @property
    def has_coarse_slopes(self) -> bool:
        """Differences in float32 err in each variable apart, by more than the slope along a narrow valley."""
        return self.by_differences and self.eps > 1e-10

    @property
    def grad(self) -> Vector:
        return self.region.projected(self.point)

    def on_free(self, v: Vector) -> Vector:
        return v if self.free is None else where(self.free, v, 0)

    @property
    def sensitivity(self) -> Array:
        return total(abs(self.grad * self.point.x))

    def is_faint(self, bend: Array) -> Array:
        """Whether a curvature, times the square of the size of x, may come from lying beside a ring of minima."""
        return bend <= 100 * (self.sensitivity + self.level)

    def level_at(self, point: Point) -> Array:
        """The least change in f that means anything, before any noise is measured."""
        sensitivity = total(abs(self.region.projected(point) * point.x))
        return self.eps * (32 * abs(point.value) + 4 * sensitivity) + self.slack

    @property
    def level(self) -> Array:
        return self.level_at(self.point)

    @property
    def level_of_slopes(self) -> Array:
        """The least fall that is worth following by slopes alone. They see through an offset in f."""
        return self.level_at(self.point._replace(value=0 * self.slack)) + 4 * self.eps**1.5 * self.decrease

    def reach(self, step: Vector) -> Array:
        """Its length beside x, in no units."""
        return total(abs(self.grad * step)) / self.sensitivity

    def is_last(self, step: Vector, fall: Array) -> Array:
        """Whether an exact Newton step is so short, and gains so little, that no check need follow it."""
        return (self.reach(step) <= 10 * self.eps**0.5) & (fall <= self.last_fall)

    def slopes_decide(self, step: Vector, fall: Array) -> Array:
        """Whether an exact Newton step is to be followed by its slopes, even where the rounding of f hides its fall."""
        return (fall > self.level_of_slopes) & ~self.is_last(step, fall)

    def is_tiny(self, step: Vector) -> Array:
        """Whether a step only mends the last half of the digits of x."""
        return self.reach(step) <= self.eps**0.5

    def leaves_nothing(self, step: Vector, fall: Array, end: Point, left: Array) -> Array:
        """Whether such a step needs no check after it. `left` is the fall that the slopes promise at its end."""
        # Towards a shelf, a quarter of the slope is left. A step that makes much of the whole fall may land on one.
        is_polish = self.is_tiny(step) & (left <= 0.2**2 * fall)
        return is_polish | ((left <= replace(self, point=end).level_of_slopes) & (fall <= 0.1 * self.decrease))

    def is_large(self, fall: Array, level: Array) -> Array:
        """Whether a promised fall is too much of f to give up for rounding, unless f is little more than that."""
        size = abs(self.point.value)
        return (fall > OUT_OF_REACH * size + self.slack + self.last_fall) & (size > 8 * level)

    @property
    def flat_free(self) -> Array:
        return self.flat(self.on_free(jax.tree.map(jnp.ones_like, self.point.x))) > 0

    def flat(self, v: Vector) -> Array:
        return self.face.take(v, self.layout)

    def unflat(self, v: Array) -> Vector:
        return self.face.put(v, self.layout)


@dataclass(frozen=True, eq=False)
class Oracle:
    """The objective, as one that JAX has traced."""

    evaluate: Callable[[Vector], Any]  # a `Point`, or with constraints an `Evaluation`
    product: Callable[[Vector, Vector], Vector] | None = None  # of the Hessian at x with v, by autodiff
    by_hand: bool = False  # that product rests on rules that someone wrote, and may be wrong

    def repeat(self, goes_on: Callable[[PyTree], Array], body: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
        """A loop whose body may ask about f."""
        like = jax.tree.leaves(start)
        return lax.while_loop(goes_on, lambda carry: vary_like(body(carry), like), vary_like(start, like))

    def pure(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        """`function(*statics, ...)`, which asks nothing about f."""
        return functools.partial(function, *statics)


@dataclass(frozen=True, eq=False)
class HostOracle(Oracle):
    """An objective that takes only numbers. The loops run in Python, and all between evaluations is compiled."""

    compiled: Compiled = field(kw_only=True)

    def repeat(self, goes_on: Callable[[PyTree], Array], body: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
        while goes_on(start):
            start = body(start)
        return start

    def pure(self, function: Callable[..., Any], *statics: Hashable) -> Callable[..., Any]:
        return self.compiled.jit(function, *statics)


def _from_bits(like: Vector, seed: Array | int, read: Callable[[Array, Array], Array]) -> Vector:
    """Bits for each variable, with no pattern that a problem could share. They compile faster than `jax.random`."""
    leaves, treedef = jax.tree.flatten(like)

    def block(number: int, leaf: Array) -> Array:
        bits = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
        bits += jnp.uint32(0x9E3779B9) * jnp.asarray(1 + seed + 101 * number).astype(jnp.uint32)
        for _ in range(2):
            bits = (bits ^ (bits >> 16)) * jnp.uint32(0x45D9F3B)
        return read(bits, jnp.ones_like(leaf))

    return jax.tree.unflatten(treedef, [block(*both) for both in enumerate(leaves)])


def signs(like: Vector, seed: Array | int) -> Vector:
    """±1 for each variable."""
    return _from_bits(like, seed, lambda bits, ones: jnp.where(bits >> 31 == 0, ones, -1))


def scattered(like: Vector, seed: Array | int) -> Vector:
    """Uniform numbers of mean 0 and variance 1. Unlike signs, they do not cancel in a row of two equal entries."""
    return _from_bits(like, seed, lambda bits, ones: 3**0.5 * (bits.astype(ones.dtype) / 2.0**31 - ones))
