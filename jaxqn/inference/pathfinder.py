"""Pathfinder (Zhang, Carpenter, Gelman & Vehtari 2022): draws from a posterior, by the pairs of L-BFGS."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.algorithms.quasi_newton import QuasiNewton
from jaxqn.arrays.no_derivative import refuse_derivative
from jaxqn.arrays.vectors import PyTree
from jaxqn.checks import as_tuple, check_integer, check_range, explains_keywords
from jaxqn.curvature.limited.method import LBFGS
from jaxqn.debugging import own_work
from jaxqn.inference import importance
from jaxqn.inference.paths import follow, jittered, values_at
from jaxqn.optimality.noise import noise_floor
from jaxqn.problem.inputs import Inputs
from jaxqn.problem.layout import Layout
from jaxqn.problem.skeleton import is_traced, split
from jaxqn.results.printing import MOST_LINES, is_concrete, show, show_leaves, table, tally, wrap
from jaxqn.solver import Solver, prepare

_MOST_SHAPE = 0.7


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """The outcome of `pathfinder`, as a pytree.

    Attributes:
        draws: Like x0, with the draws along a first axis. They are NaN if all paths have failed.
        pareto_k: The shape of the tail of the importance weights. Above 0.7 the draws are not to be trusted.
        elbo: The highest on each path; −∞ if it has failed. Each is a lower bound on the log of ∫exp(−f).
        nfev: The evaluations of f, of which few need its gradient.
    """

    draws: PyTree
    pareto_k: Array
    elbo: Array
    nfev: Array

    @property
    def message(self) -> str:
        """Whether the draws can be trusted; for a batch, for how many members."""
        if is_traced(self.pareto_k):
            raise TypeError("`message` is a string, so it exists only outside jit and vmap. Use `pareto_k` here.")
        shapes = np.asarray(self.pareto_k)
        return tally(list(map(_message, shapes.ravel(), np.reshape(self.elbo, (shapes.size, -1)))), shapes.ndim > 0)

    def __repr__(self) -> str:
        rows = {"message": wrap(self.message)} if is_concrete(self.pareto_k) else {}
        rows |= {"pareto_k": [show(self.pareto_k, 2)], "elbo": [show(self.elbo, 5)], "nfev": [show(self.nfev)]}
        return table(rows | {"draws": show_leaves(self.draws, MOST_LINES)})


def _message(shape: float, elbo: np.ndarray) -> str:
    if (failed := np.sum(~np.isfinite(elbo))) == len(elbo):
        return (
            "All paths have failed: no iterate has a finite ELBO. f or its gradient may be NaN at the starts. "
            "Variables that have limits need a transform, so that f is finite everywhere."
        )
    text = "The importance weights are well behaved."
    if not shape <= _MOST_SHAPE:
        text = f"Warning: pareto_k is above {_MOST_SHAPE}, so do not trust these draws. They may still start a sampler."
    return text + f" {failed} of {len(elbo)} paths failed, and were passed over." * bool(failed)


@explains_keywords
@own_work()
def pathfinder(
    fun: Callable[..., Any],
    x0: PyTree,
    key: Array,
    args: Any = (),
    paths: int | None = None,
    draws: int = 1000,
    *,
    starts: PyTree = None,
    jitter: float = 2.0,
    memory: int = 10,
    maxiter: Any = 1000,
    frozen: Any = None,
) -> Draws:
    """Draws approximately from the density exp(−fun). Works under `jit` and `vmap`.

    Each path of L-BFGS gives the normal approximation with the highest ELBO. Their draws are pooled and resampled.

    Args:
        fun: The negative log-density `fun(x, *args)`, up to a constant. No variable may have a limit.
        x0: Any pytree, as for `minimize`.
        key: A key of `jax.random`.
        args: More arguments of `fun`.
        paths: How many; 4 by default, or as many as there are `starts`.
        draws: How many to return. Each path offers as many.
        starts: Like x0, with the paths along a first axis. They take the place of x0 with its jitter.
        jitter: Each variable starts within this distance of x0, or nearer if f would be absurdly high.
        memory: The pairs of L-BFGS.
        maxiter: The most iterations of a path. It ends sooner once its ELBO has stopped rising.
        frozen: As for `minimize`.

    Returns:
        A `Draws`.
    """
    check_integer("draws", draws)
    check_range("jitter", jitter, 0, closed=True)
    if not isinstance(key, Array | np.ndarray) or jax.eval_shape(jax.random.key_data, key).ndim != 1:
        raise TypeError(f"key must be one key, such as jax.random.key(0), not {key!r}.")
    solver = Solver(fun, LBFGS(memory=memory), gtol=0, maxiter=maxiter, frozen=frozen)
    algorithm, inputs, fixed, _ = prepare(solver, x0, as_tuple(args), None)
    layout = algorithm.objective.layout.flattened()
    algorithm = dataclasses.replace(algorithm, objective=dataclasses.replace(algorithm.objective, layout=layout))
    if paths is not None:
        check_integer("paths", paths)
    given = None if starts is None else _read_starts(starts, layout, paths)
    count = (paths or 4) if given is None else len(given)
    found = algorithm.compiled(_find, count, draws)(inputs, key, jitter, given)
    arrays, skeleton = jax.vmap(lambda variables: split(layout.build(variables, fixed)))(found.draws)
    return dataclasses.replace(found, draws=skeleton.fill(arrays))


def _read_starts(starts: PyTree, layout: Layout, paths: int | None) -> Array:
    picked = layout.pick("starts", starts)
    counts = {leaf.shape[:1] for leaf in picked}
    if len(counts) != 1 or counts & {(), (0,)} or (paths is not None and counts != {(paths,)}):
        raise ValueError(
            f"starts must be like x0 with one start for each {f'of the {paths} paths' if paths else 'path'} along a "
            f"first axis, but has shapes {[leaf.shape for leaf in picked]}."
        )
    return jax.vmap(lambda picked: layout.pack(layout.checked("Each of starts", picked)))(picked)


def _find(
    algorithm: QuasiNewton, paths: int, count: int, inputs: Inputs, key: Array, jitter: Array, starts: Array | None
) -> Draws:
    layout, moving = algorithm.objective.layout, jax.tree.leaves((inputs.params, starts))
    inputs, starts = lax.stop_gradient((inputs, starts))
    of_starts, of_paths, of_draws, of_choice = jax.random.split(key, 4)
    nfev = jnp.int32(paths * count)
    if starts is None:
        offsets = jitter * jax.random.uniform(of_starts, (paths, layout.size), layout.dtype, -1, 1)
        starts, tries = jax.vmap(lambda offset: jittered(algorithm, inputs, offset))(offsets)
        nfev += jnp.sum(tries, dtype=jnp.int32)
    found = jax.vmap(lambda start, key: follow(algorithm, inputs, start, key))(
        starts, jax.random.split(of_paths, paths)
    )
    serves, standard = found.elbo > -jnp.inf, jax.random.normal(of_draws, (paths, count, layout.size), layout.dtype)
    pool = jax.vmap(type(found.normal).draws)(found.normal, standard).reshape(paths * count, layout.size)

    # Each draw is weighed against the mixture of all paths, so none has a huge weight where another path covers it.
    densities = lax.map(lambda normal: normal.log_density_of(normal.standardized(pool)), found.normal)
    mixture = jax.nn.logsumexp(jnp.where(serves[:, None] & ~jnp.isnan(densities), densities, -jnp.inf), 0)
    logs = -values_at(algorithm, inputs, pool) - mixture
    logs = jnp.where(jnp.repeat(serves, count) & jnp.isfinite(logs), logs, -jnp.inf)
    size = jnp.where(serves, abs(found.elbo), 0).max() + layout.size
    smooth, shape = importance.smoothed(logs, noise_floor(size, 0.0, algorithm.eps))
    chosen = pool[importance.resampled(of_choice, importance.tempered(smooth, count), count)]
    chosen = jnp.where(jnp.isfinite(logs).any(), chosen, jnp.nan)

    anchor = sum(
        (jnp.sum(abs(leaf)).astype(layout.dtype) for leaf in moving if jnp.issubdtype(leaf.dtype, jnp.inexact)),
        0 * size,
    )
    chosen, elbo = (refuse_derivative("pathfinder(...)", part, anchor) for part in (chosen, found.elbo))
    return Draws(jax.vmap(layout.unpack)(chosen), shape, elbo, nfev + jnp.sum(found.nfev, dtype=jnp.int32))
