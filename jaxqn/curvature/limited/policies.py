"""Memory policies: which pairs stay in the ring (Kolda, O'Leary & Nazareth 1998)."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.vectors import PyTree, norm
from jaxqn.checks import check_choice, check_range
from jaxqn.curvature.step import Step


class Occasion(NamedTuple):
    """What a policy decides on."""

    step: Step
    iteration: Array  # k: 1 for the first pair
    stored: Array
    memory: int


class Decision(NamedTuple):
    """What happens to the ring, in this order."""

    skip: Any = False  # the new pair is not stored
    back_up: Any = False  # the newest stored pair is discarded
    merge: Any = None  # the two newest stored pairs become their sum; None is never
    keep: Any = None  # then only this many of the newest stay; None is all


class Policy:
    """Base class of memory policies."""

    #: Whether the policy ever merges, which needs room for two pairs.
    merges: ClassVar[bool] = False

    def init(self, dtype: Any) -> PyTree:
        return ()

    def decide(self, notes: PyTree, occasion: Occasion) -> tuple[Decision, PyTree]:
        raise NotImplementedError


def _holds(when: str, occasion: Occasion) -> Array:
    step = occasion.step
    if when == "unit step":
        return step.length == 1
    if when == "rising gradient":
        return norm(step.grad) > norm(step.old_grad)
    return occasion.iteration % 2 == int(when == "odd")


@dataclass(frozen=True)
class VaryMemory(Policy):
    """Keeps more pairs as log δ falls, from one at the start to all at 100·tolerance.

    δ is ‖g‖, or ‖g‖/max(1, ‖x‖) if `relative`. With `shrink`, the number may also fall.
    """

    relative: bool = False
    shrink: bool = False
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        check_range("tolerance", self.tolerance, 0)

    def init(self, dtype: Any) -> PyTree:
        return {"start": jnp.zeros((), dtype), "size": jnp.int32(1)}

    def decide(self, notes: PyTree, occasion: Occasion) -> tuple[Decision, PyTree]:
        step, memory = occasion.step, occasion.memory
        before, now = norm(step.old_grad), norm(step.grad)
        if self.relative:
            before, now = before / jnp.maximum(1, norm(step.x - step.s)), now / jnp.maximum(1, norm(step.x))
        start = jnp.where(notes["start"] > 0, notes["start"], before)
        way = jnp.log(start / (100 * self.tolerance))
        wanted = jnp.where(way > 0, 1 + jnp.floor((memory - 1) * jnp.log(start / now) / way), memory)
        wanted = jnp.clip(wanted, 1, memory).astype(jnp.int32)
        size = jnp.minimum(notes["size"] + 1, wanted if self.shrink else jnp.maximum(wanted, notes["size"]))
        return Decision(keep=size), {"start": start, "size": size}


@dataclass(frozen=True)
class Dispose(Policy):
    """Keeps only the new pair after a step longer than α = 1; `back_up` drops that one next."""

    back_up: bool = False

    def init(self, dtype: Any) -> Array:
        return jnp.array(False)

    def decide(self, notes: Array, occasion: Occasion) -> tuple[Decision, Array]:
        long = occasion.step.length > 1
        return Decision(back_up=notes & self.back_up, keep=jnp.where(long, 1, occasion.memory)), long


@dataclass(frozen=True)
class BackUp(Policy):
    """Lets the new pair replace the newest one.

    Attributes:
        when: "odd" or "even" iterations, after a "unit step", or on a "rising gradient".
        repeat: Whether it may happen twice running.
    """

    when: str
    repeat: bool = True

    def __post_init__(self) -> None:
        check_choice("when", self.when, "odd", "even", "unit step", "rising gradient")

    def init(self, dtype: Any) -> Array:
        return jnp.array(False)

    def decide(self, notes: Array, occasion: Occasion) -> tuple[Decision, Array]:
        back_up = _holds(self.when, occasion) & (occasion.stored > 0) & (self.repeat | ~notes)
        return Decision(back_up=back_up), back_up


@dataclass(frozen=True)
class Skip(Policy):
    """Leaves H unchanged at "odd" or "even" iterations, or on a "rising gradient"."""

    when: str

    def __post_init__(self) -> None:
        check_choice("when", self.when, "odd", "even", "rising gradient")

    def decide(self, notes: PyTree, occasion: Occasion) -> tuple[Decision, PyTree]:
        return Decision(skip=_holds(self.when, occasion)), notes


@dataclass(frozen=True)
class Merge(Policy):
    """Replaces the two newest stored pairs by their sum, unless its curvature is not positive.

    Attributes:
        when: At "alternate" iterations, or if both come unmerged from "unit steps".
    """

    when: str = "alternate"
    merges: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("when", self.when, "alternate", "unit steps")

    def init(self, dtype: Any) -> Array:
        return jnp.int32(0)

    def decide(self, notes: Array, occasion: Occasion) -> tuple[Decision, Array]:
        # The notes count the newest stored pairs that qualify.
        merge = (notes >= 2) & (occasion.stored >= 2)
        qualifies = (occasion.step.length == 1) | (self.when == "alternate")
        return Decision(merge=merge), jnp.where(qualifies, jnp.where(merge, 1, notes + 1), 0)


@dataclass(frozen=True)
class RestartWhenFull(Policy):
    """Forgets every pair when there is no room for another (Kelley 1999)."""

    def decide(self, notes: PyTree, occasion: Occasion) -> tuple[Decision, PyTree]:
        full = occasion.stored == occasion.memory
        return Decision(skip=full, keep=jnp.where(full, 0, occasion.memory)), notes


def decide_together(policies: tuple[Policy, ...], notes: PyTree, occasion: Occasion) -> tuple[Decision, PyTree]:
    """Any policy may skip, back up or merge, and the smallest `keep` holds."""
    joint, new_notes = Decision(jnp.array(False), jnp.array(False), None, jnp.int32(occasion.memory)), []
    for policy, own in zip(policies, notes, strict=True):
        decision, own = policy.decide(own, occasion)
        new_notes.append(own)
        joint = joint._replace(skip=joint.skip | decision.skip, back_up=joint.back_up | decision.back_up)
        if decision.merge is not None:
            joint = joint._replace(merge=decision.merge if joint.merge is None else joint.merge | decision.merge)
        if decision.keep is not None:
            joint = joint._replace(keep=jnp.minimum(joint.keep, decision.keep))
    return joint, tuple(new_notes)
