"""Finds the patterns of a problem ahead of its solve."""

from collections.abc import Callable
from typing import Any

from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import as_tuple, explains_keywords
from jaxqn.debugging import own_work
from jaxqn.problem.sparsity import Sparsity, searched
from jaxqn.solver import Fit, Solver, probed


@explains_keywords
@own_work()
def find_sparsity(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    constraints: Any = None,
    *,
    bounds: Any = None,
    frozen: Any = None,
    has_aux: bool = False,
) -> Sparsity:
    """Finds where the derivatives are not zero. Pass the result as `sparsity=` to `minimize` or `least_squares`.

    A solve does this by itself, unless the indices that make the structure are traced. Call this outside `jit` then,
    with indices that have the entries of all later ones.

    Args:
        fun: Returns a scalar for `minimize`, or residuals for `least_squares`.
        x0, args, constraints, bounds, frozen, has_aux: As for the solve. No probe leaves the bounds.

    Example:
        >>> import jax.numpy as jnp
        >>> bool(find_sparsity(lambda x, i: jnp.sum((x[i] - x) ** 4), jnp.ones(300), jnp.roll(jnp.arange(300), 1)))
        True
    """
    solver = Solver(fun, bounds=bounds, frozen=frozen, has_aux=has_aux, constraints=constraints)
    problem = probed(solver, x0, as_tuple(args), Fit("linear", 1.0, None, None))
    if problem.objective.count == 1:  # type: ignore[attr-defined]
        problem = probed(solver, x0, as_tuple(args), None)
    if problem.has_traced_indices:
        raise TypeError("find_sparsity needs the values of the indices, but they are traced. Call it outside jit.")
    if not problem.may_be_probed:
        raise ValueError(
            "find_sparsity needs exact derivatives of a pure function, but this one has a callback, a print or a "
            "while_loop, or jit is disabled."
        )
    return searched(problem)
