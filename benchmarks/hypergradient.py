"""Times the gradient of a validation loss in the penalty of softmax regression on digits (n = 640)."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import optax
import optimistix
from jax import Array
from sklearn.datasets import load_digits

import jaxqn
from benchmarks.common import median_seconds, print_table

warnings.simplefilter("ignore")
PIXELS, LABELS = load_digits(return_X_y=True)
START, GTOL = jnp.zeros(640), 1e-7


def misfit(w: Array, rows: slice) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(PIXELS[rows] @ w.reshape(64, 10), LABELS[rows]).mean()


def training_loss(w: Array, penalty: Array) -> Array:
    return misfit(w, slice(1200)) + penalty * w @ w


def by_jaxqn(penalty: Array, **implicit: object) -> Array:
    return jaxqn.minimize(training_loss, START, (penalty,), gtol=GTOL, implicit=jaxqn.Implicit(**implicit)).x


def by_jaxopt(penalty: Array) -> Array:
    linear_solve = functools.partial(jaxopt.linear_solve.solve_cg, tol=1e-10)
    return (
        jaxopt.LBFGS(training_loss, tol=GTOL, maxiter=3000, implicit_diff_solve=linear_solve).run(START, penalty).params
    )


def by_optimistix(penalty: Array) -> Array:
    adjoint, tags = optimistix.ImplicitAdjoint(lineax.CG(1e-10, 1e-10)), frozenset({lineax.positive_semidefinite_tag})
    solver = optimistix.LBFGS(GTOL, GTOL)
    return optimistix.minimise(training_loss, solver, START, penalty, max_steps=9000, adjoint=adjoint, tags=tags).value


SOLVERS = {
    "jaxqn": by_jaxqn,
    "jaxqn, CG not preconditioned": functools.partial(by_jaxqn, precondition=False),
    "jaxopt": by_jaxopt,
    "Optimistix": by_optimistix,
}


def timed(solve: Callable, transform: Callable) -> Callable:
    return functools.partial(jax.jit(transform(lambda penalty: misfit(solve(penalty), slice(1200, None)))), 1e-3)


if __name__ == "__main__":
    solves = {name: timed(solve, lambda fun: fun) for name, solve in SOLVERS.items()}
    gradients = {name: timed(solve, jax.grad) for name, solve in SOLVERS.items()}
    seconds = median_seconds(gradients | {f"{name} alone": run for name, run in solves.items()}, 7)
    print_table(
        ["solver", "solve, ms", "with the hypergradient, ms", "hypergradient"],
        (
            [name, f"{1e3 * seconds[f'{name} alone']:.0f}", f"{1e3 * seconds[name]:.0f}", f"{run():.4f}"]
            for name, run in gradients.items()
        ),
    )
