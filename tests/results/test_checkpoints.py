"""Saved states go on exactly, in another process and in every later release.

The fixtures were written by `programs/save_states.py`, on the release of their version. Never write
them again: when the format changes, raise the version, add a migration, and add a fixture beside it.
"""

import dataclasses
import gzip
import importlib
import pickle

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn.old_names import MOVED
from tests.programs.save_states import METHODS, PICKLED, VERSION_2, X0, loss, named_leaves
from tests.support import ROOT, run_python


@pytest.mark.long
def test_orbax_in_a_new_process(tmp_path):
    run_python(ROOT / "tests/programs/save_states.py", "orbax", tmp_path)
    for name in ("bfgs", "lbfgs"):
        whole = jaxqn.minimize(loss, X0, method=name, maxiter=15)
        template = jaxqn.Solver(loss, name).init(X0)
        with ocp.StandardCheckpointer() as checkpointer:
            state, plain = checkpointer.restore(tmp_path / name, template), checkpointer.restore(tmp_path / name)
        for restored in (state, plain):
            resumed = jaxqn.minimize(loss, state.x, method=name, state=restored, maxiter=8)
            assert_array_equal(resumed.x["w"], whole.x["w"])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.sweep
def test_a_released_version_opens_whole(name, version):
    with np.load(ROOT / f"tests/fixtures/states_v{version}.npz") as archive:
        saved = {key.removeprefix(f"{name}/"): archive[key] for key in archive if key.startswith(f"{name}/")}
    expected = saved.pop("h_times_x")
    template = jax.eval_shape(jaxqn.Solver(loss, name).init, X0)
    leaves = named_leaves(template)
    assert {key: (a.shape, a.dtype) for key, a in leaves.items()} == {
        key: (a.shape, a.dtype) for key, a in saved.items()
    }
    state = jax.tree.structure(template).unflatten(saved[key] for key in leaves)
    resumed = jaxqn.minimize(loss, state.x, method=name, state=state, maxiter=0)
    assert_allclose((resumed.hess_inv @ X0)["w"], expected, rtol=1e-8)
    assert jaxqn.minimize(loss, state.x, method=name, state=state, maxiter=5).fun < state.fun


@pytest.mark.parametrize("index", range(2 * len(PICKLED)))
@pytest.mark.sweep
def test_a_pickle_of_version_1_opens_whole(index):
    with gzip.open(ROOT / "tests/fixtures/results_v1.pickle.gz") as file:
        options, result, h = pickle.load(file)[index]
    close = {"rtol": 0, "atol": 100 * np.finfo(h.dtype).eps * abs(h).max()}
    assert result.trace.fun[7] == result.state.fun and "MAX_ITERATIONS" in repr(result)
    assert_allclose(result.hess_inv.todense(), h, **close)
    assert_allclose(
        jaxqn.minimize(loss, result.x, state=result.state, maxiter=0, **options).hess_inv.todense(), h, **close
    )
    assert jaxqn.minimize(loss, result.x, state=result.state, maxiter=5, **options).fun < result.fun


def test_version_1_in_float32_is_converted_to_a_factor():
    """Orbax puts such a state, which holds H itself, into today's tree."""
    with gzip.open(ROOT / "tests/fixtures/results_v1.pickle.gz") as file:
        _, result, h = pickle.load(file)[0]
    solver = jaxqn.Solver(loss)
    restored = jax.tree.structure(jax.eval_shape(solver.init, result.x)).unflatten(jax.tree.leaves(result.state))
    assert_allclose(restored.hess_inv.todense(), h, atol=1e-5 * abs(h).max())
    stepped = solver.step(solver.init(result.x, state=restored))
    assert stepped.version == 3 and stepped.fun < result.fun


@pytest.mark.parametrize("index", range(len(VERSION_2)))
@pytest.mark.sweep
def test_a_pickle_of_version_2_goes_on(index):
    with gzip.open(ROOT / "tests/fixtures/results_v2.pickle.gz") as file:
        result, h = pickle.load(file)[index]
    solve, dtype = VERSION_2[index]
    assert_allclose(
        solve(result.x, state=result.state, maxiter=0).state.hess_inv.todense(), h, atol=1e-4 * abs(h).max()
    )
    assert solve(result.x, state=result.state, maxiter=5).fun < result.fun and result.fun.dtype == dtype


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_has_only_classes_that_pickles_name(old):
    found = [value for name, value in vars(importlib.import_module(f"jaxqn.{old}")).items() if name[:2] != "__"]
    assert found and all(isinstance(value, type) for value in found)


def test_a_later_version_is_refused():
    state = dataclasses.replace(jaxqn.Solver(loss).init(X0), version=np.int32(99))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        jaxqn.minimize(loss, X0, state=state)


@pytest.mark.parametrize(
    ("n", "bounds", "shape"), [(200, None, (200, 200)), (201, None, (10, 201)), (2, (0, 1), (10, 2))]
)
def test_the_default_method_keeps_the_shapes_that_checkpoints_are_restored_into(n, bounds, shape):
    template = jax.eval_shape(jaxqn.Solver(lambda x: x @ x, bounds=bounds).init, np.zeros(n))
    assert jax.tree.leaves(template.core.curvature)[0].shape == shape
