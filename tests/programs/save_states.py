"""Saves solver states: `save_states.py orbax DIRECTORY`, or `npz FILE`, `pickle FILE` or `version2 FILE`."""

import functools
import gzip
import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

METHODS = ("bfgs", "lbfgs", "bfgsH", "bfgsR", "bfgsZ", "bfgsopt", "sqn", "scg", "shanno", "kolda18")
X0 = {"w": np.linspace(-1, 2, 64), "b": np.float64(0.5)}


def loss(p):
    return jnp.sum(10 * (p["w"][1:] - p["w"][:-1] ** 2) ** 2 + (p["w"][1:] - p["b"]) ** 2) + (p["b"] - 1) ** 2


def named_leaves(state):
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in jax.tree.leaves_with_path(state)
    }


PICKLED = [
    *({"method": name} for name in ("auto", "lbfgs", "bfgsRS", "bfgsZ", "ssbroyden", "bfgsopt", "scg", "kolda18")),
    {"bounds": (-1, 0.8)},
    {"method": "bfgs", "bounds": (-1, 0.8)},
    {"line_search": jaxqn.FixedStep(0.1)},
]


def small_start(dtype):
    return {"w": np.linspace(-0.5, 0.7, 8, dtype=dtype), "b": dtype(0.5)}


def pickled_results():
    for dtype in (np.float32, np.float64):
        for options in PICKLED:
            result = jaxqn.minimize(loss, small_start(dtype), maxiter=7, trace=True, **options)
            yield options, result, np.asarray(result.hess_inv.todense())


def residuals(p):
    return 3 * (p["w"][1:] - p["w"][:-1] ** 2), p["w"][1:] - p["b"], p["b"] - 1


VERSION_2 = [
    (functools.partial(jaxqn.least_squares, residuals, covariance=True), np.float64),
    (functools.partial(jaxqn.minimize, loss), np.float32),
    (functools.partial(jaxqn.minimize, loss, l1=0.1, frozen={"w": np.arange(8) == 2}), np.float64),
]


def main(kind, target):
    jax.config.update("jax_enable_x64", True)
    if kind == "orbax":
        jax.config.update("jax_disable_most_optimizations", True)  # as in the test that goes on from here
        import orbax.checkpoint as ocp

        with ocp.StandardCheckpointer() as checkpointer:
            for name in METHODS[:2]:
                checkpointer.save(pathlib.Path(target, name), jaxqn.minimize(loss, X0, method=name, maxiter=7).state)
        return
    if kind == "pickle":
        pathlib.Path(target).write_bytes(gzip.compress(pickle.dumps(list(pickled_results()))))
        return
    if kind == "version2":
        results = [solve(small_start(dtype), maxiter=2) for solve, dtype in VERSION_2]
        saved = [(result, np.asarray(result.hess_inv.todense())) for result in results]
        pathlib.Path(target).write_bytes(gzip.compress(pickle.dumps(saved)))
        return
    arrays = {}
    for name in METHODS:
        result = jaxqn.minimize(loss, X0, method=name, maxiter=7)
        leaves = {**named_leaves(result.state), "h_times_x": (result.hess_inv @ X0)["w"]}
        arrays.update({f"{name}/{key}": leaf for key, leaf in leaves.items()})
    np.savez_compressed(target, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
