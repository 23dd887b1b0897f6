import collections
import gc

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering them takes a tenth of the tests' time
gc.set_threshold(100_000)  # tracing makes many objects that live on, and each collection walks them

# Compiling is nearly all of the tests' time, so only these use the compiler as users do.
FULLY_OPTIMIZED = ("test_stopping",)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases, in_float32 = collections.Counter(), set()
    for item in items:
        if item.get_closest_marker("sweep"):
            if cases[item.function] % 5:
                item.add_marker("long")
                if cases[item.function] > 1 and item.path.stem != "test_checkpoints":  # those hold a promise
                    item.add_marker("exhaustive")
            cases[item.function] += 1
        # Of a long test that runs in both precisions, CI takes the harder.
        dtype = getattr(item, "callspec", None) and item.callspec.params.get("dtype")
        if dtype is np.float32 and not item.get_closest_marker("exhaustive"):
            in_float32.add(item.function)
        elif dtype is np.float64 and item.get_closest_marker("long") and item.function in in_float32:
            item.add_marker("exhaustive")


@pytest.fixture(params=["bfgs", "lbfgs"])
def method(request):
    return request.param


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True, scope="module")
def _compiler(request):
    jax.config.update("jax_disable_most_optimizations", request.path.stem not in FULLY_OPTIMIZED)
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _promotion(request):
    lax = request.node.get_closest_marker("mixes_dtypes")
    with jax.numpy_dtype_promotion("standard" if lax else "strict"):
        yield
