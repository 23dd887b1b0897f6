"""Profile-likelihood intervals, and the profile itself."""

import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.vectors import PyTree
from jaxqn.debugging import own_work
from jaxqn.inference import quantiles
from jaxqn.inference.ends import Ending, Side
from jaxqn.inference.fits import Claim, Fitted
from jaxqn.inference.points import Value
from jaxqn.inference.walk import Walk, Walked
from jaxqn.optimality.status import first_that_holds
from jaxqn.problem.face import WHOLE
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.layout import describe
from jaxqn.problem.skeleton import check_real_scalar, is_traced, split
from jaxqn.results.printing import MOST_LINES, entries, first_lines, is_concrete, show, show_leaves, table, tally, wrap
from jaxqn.results.result import Result

_NOTES = {
    Ending.LIMIT: "lies on a bound, or where the quantity can go no further",
    Ending.INFINITE: "lies at infinity: the profile levels out below it",
    Ending.UNSOLVED: "is not valid: the solves along the profile failed. f may be NaN there, and need bounds",
    Ending.UNSETTLED: "is not valid: the profile jumps or is rough there",
    Ending.NOISY: "is not valid: the rounding or noise in f hides the rise. Try float64",
    Ending.CONSTANT: "is not valid: the quantity does not depend on the free variables",
}
_VOID = {
    Ending.LOWER: "Nothing is valid: a profile has found a lower minimum. Fit again from `lowest`.",
    Ending.NO_FIT: "Nothing is valid: the fit has failed, or is not the minimum of this function with these options.",
    Ending.NO_LEVEL: "Nothing is valid: level does not lie between 0 and 1.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """The outcome of `intervals`, as a pytree.

    Attributes:
        lower, upper: The ends, like x or like what `of` returns. One that is not true is NaN.
        valid: Like them: whether both ends are true. An end on a bound or at infinity is.
        lowest: The lowest point that was seen, like x. If it is clearly below the fit, nothing is valid.
        nfev, nhev: The evaluations of f with its gradient, and the products with its Hessian, for all ends.
    """

    lower: PyTree
    upper: PyTree
    valid: PyTree
    lowest: PyTree
    nfev: Array
    nhev: Array
    _endings: tuple[PyTree, PyTree]

    @property
    def message(self) -> str:
        """Which ends are not true and why, or lie on a bound or at infinity; for a batch, for how many members."""
        if is_traced(self._endings):
            raise TypeError("`message` is a string, so it exists only outside jit and vmap. Use `valid` here.")
        batch = np.shape(self.nfev)
        members = (jax.tree.map(lambda leaf, at=at: np.asarray(leaf)[at], self._endings) for at in np.ndindex(batch))
        return tally([_message(*member) for member in members], bool(batch))

    def __repr__(self) -> str:
        if not all(map(is_concrete, jax.tree.leaves((self.lower, self._endings)))) or np.ndim(self.nfev):
            rows = {name: show_leaves(getattr(self, name), MOST_LINES) for name in ("lower", "upper", "valid")}
            return table(({} if is_traced(self._endings) else {"message": wrap(self.message)}) | rows)
        lines = (
            f"{name} in " * bool(name) + f"[{show(low)}, {show(high)}]"
            for (name, low), (_, high) in zip(entries(self.lower), entries(self.upper), strict=True)
        )
        count = sum(leaf.size for leaf in jax.tree.leaves(self.lower))
        return table({"message": wrap(self.message), "ends": first_lines(lines, count, MOST_LINES)})


def _message(lower: PyTree, upper: PyTree, most: int = 6) -> str:
    found = collections.defaultdict(list)
    for side, endings in ("lower", lower), ("upper", upper):
        for name, ending in entries(endings):
            found[int(ending), side].append(name)
    lines = []
    for (ending, side), names in sorted(found.items(), reverse=True):
        if ending in _VOID:
            return _VOID[Ending(ending)]
        if ending in _NOTES:
            shown = ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
            lines.append(f"The {side} end{f' of {shown}' * bool(shown)} {_NOTES[Ending(ending)]}.")
    return " ".join(["All ends are valid."] * all(ending <= Ending.INFINITE for ending, _ in found) + lines)


@own_work()
def intervals(
    fun: Callable[..., Any],
    fit: Result,
    args: Any = (),
    of: Callable[[PyTree], PyTree] | None = None,
    level: Any = 0.6827,
    **options: Any,
) -> Intervals:
    """Finds where the profile likelihood of each quantity has fallen to the `level`, as Minuit's MINOS does.

    Works under `jit`, `vmap` and `grad`. The profile P(t) is the least f among all x at which the quantity is t.

    Args:
        fun: The negative log-likelihood that `minimize` was given, or the residuals of `least_squares`.
        fit: Their result. A least-squares fit needs `covariance=True` or "absolute", which says how to scale.
        args: Those of the fit. The ends have derivatives in them.
        of: Takes x, and returns any pytree of real arrays. By default each variable gets an interval.
        level: The probability that an interval covers the truth. The default is one standard error.
        **options: Those of the fit, such as `bounds`, `frozen`, `weights` and `constraints`.

    Returns:
        An `Intervals`.

    Example:
        >>> from jaxqn import minimize
        >>> def poisson(mean):
        ...     return mean - 3 * jnp.log(mean)
        >>> ends = intervals(poisson, minimize(poisson, 1.0))
        >>> round(float(ends.lower), 2), round(float(ends.upper), 2)
        (1.58, 5.08)
    """
    check_real_scalar("level", level)
    if not is_traced(level) and not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    fitted = Fitted.read("intervals", fun, fit, args, of, options)
    walked, ends, endings = fitted.compiled(_ends, level)
    if not is_traced(endings) and (np.asarray(endings) == Ending.CONSTANT).all():
        raise ValueError("of does not depend on the free variables of x, so it has no interval.")

    layout, rows = fitted.layout, fitted.rows
    whole = rows if of is not None else describe(fit.x)[0]

    def like_quantities(flat: Array, fixed: list[Any]) -> list[Array]:
        leaves = rows.unpack(flat.astype(rows.dtype), work=True)
        return leaves if of is not None else whole.pick("x", layout.build(leaves, fixed))

    def worst(flat: Array) -> list[Array]:
        """What is frozen has a true interval of no width, unless nothing is valid."""
        void = jnp.where(flat[0] >= int(min(_VOID)), flat[0], 0)
        leaves = like_quantities(flat, [_zeros(leaf) for leaf in fitted.fixed])
        return [jnp.maximum(jnp.maximum(leaf.real, leaf.imag).astype(void.dtype), void) for leaf in leaves]

    lower, upper = (whole.build_variables(like_quantities(side, fitted.fixed)) for side in ends)
    below, above = (whole.build_variables(worst(side)) for side in endings)
    valid = jax.tree.map(lambda one, other: jnp.maximum(one, other) <= int(Ending.INFINITE), below, above)
    lowest = layout.build(walked.lowest, fitted.fixed)
    return Intervals(lower, upper, valid, lowest, walked.nfev, walked.nhev, (below, above))


def _zeros(leaf: Any) -> Any:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.number) else leaf


def _ends(walk: Walk, inputs: Inputs, freedom: Array | None, claim: Claim, level: Array) -> tuple[Walked, Array, Array]:
    """The lower ends are the first row of each array."""
    layout, quantities = walk.objective.layout, walk.objective.quantities
    level, count = jnp.asarray(level).astype(layout.dtype), quantities.rows.size
    has_level = (level > 0) & (level < 1)
    height = quantiles.normal(level) if freedom is None else quantiles.student(level, freedom)
    signs = jnp.repeat(jnp.array([-1, 1], layout.dtype), count)
    sides = Side(jnp.tile(jnp.arange(count, dtype=jnp.int32), 2), signs, jnp.full_like(signs, height))
    walked = walk(inputs, freedom, claim.success & has_level, sides)
    values, endings, moved = (part.reshape(2, count) for part in walked.reports)
    if quantities.program is not None:
        is_constant = ((endings == int(Ending.LIMIT)) & ~moved).all(0)
        endings = jnp.where(is_constant[None], jnp.int32(Ending.CONSTANT), endings)
    elif (box := inputs.box(layout)) is not None:  # a profile that is level so far is level up to the bound
        bounds = jnp.stack([WHOLE.take(side, layout) for side in box])
        is_bounded = signs.reshape(2, count) * (values - bounds) > 0
        values, endings = jnp.where(is_bounded, bounds, values), jnp.where(is_bounded, jnp.int32(Ending.LIMIT), endings)
    endings = first_that_holds(
        (~has_level, Ending.NO_LEVEL),
        (~claim.holds(walked), Ending.NO_FIT),
        ((endings == int(Ending.LOWER)).any(), Ending.LOWER),
        (jnp.array(True), endings),
    )
    return walked._replace(reports=None), jnp.where(endings <= int(Ending.INFINITE), values, jnp.nan), endings


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The outcome of `profile`, as a pytree. Each array has the shape of `at` in front.

    Attributes:
        rise: The least f at each value of the quantity, less that of the fit; NaN without `success`.
        x: Where f is that low.
        success: Whether the quantity has that value there, and the solve has passed its check.
    """

    rise: Array
    x: PyTree
    success: Array

    def __repr__(self) -> str:
        return table({"success": [show(self.success)], "rise": [show(self.rise)], "x": show_leaves(self.x, MOST_LINES)})


@own_work()
def profile(
    fun: Callable[..., Any],
    fit: Result,
    args: Any = (),
    of: Callable[[PyTree], Any] | None = None,
    *,
    at: Any,
    **options: Any,
) -> Profile:
    """Finds the least f at each value `at` of the scalar `of(x)`. The other arguments are those of `intervals`.

    Returns:
        A `Profile`.
    """
    fitted = Fitted.read("profile", fun, fit, args, of, options)
    if fitted.rows.size != 1:
        raise ValueError(
            f"profile needs an `of` that returns one number, such as lambda x: x[0], not {fitted.rows.size}."
        )
    at = jnp.asarray(at)
    if jnp.iscomplexobj(at) or not at.size:
        raise ValueError(f"at must hold one real number or more, but is {jax.typeof(at).str_short()}.")
    _, rise, variables, success, moved = fitted.compiled(_curve, at.ravel().astype(fitted.layout.dtype))
    if not is_traced(moved) and not moved:
        raise ValueError("of does not depend on the free variables of x, so it has no profile.")
    arrays, skeleton = jax.vmap(lambda variables: split(fitted.layout.build(variables, fitted.fixed)))(variables)
    rise, success, *arrays = (leaf.reshape(at.shape + leaf.shape[1:]) for leaf in (rise, success, *arrays))
    return Profile(rise, skeleton.fill(arrays), success)


def _curve(walk: Walk, inputs: Inputs, freedom: Array | None, claim: Claim, at: Array) -> tuple[Any, ...]:
    """Goes out from the minimum on each side, so that each solve starts beside its answer."""
    objective, still = walk.objective, lax.stop_gradient(inputs)
    start = objective.quantity(objective.layout.pack(still.variables), still.params)
    offsets = lax.stop_gradient(at) - start
    order = jnp.lexsort((abs(offsets), offsets < 0))
    walked = walk(inputs, freedom, claim.success, Value(jnp.zeros(len(at), jnp.int32), at[order]))
    rise, variables, success, moved = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], walked.reports)
    success &= claim.holds(walked)
    return walked._replace(reports=None), jnp.where(success, rise, jnp.nan), variables, success, moved.any()
