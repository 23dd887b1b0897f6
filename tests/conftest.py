import collections
import gc
import os
import tempfile

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering them takes a tenth of the tests' time
gc.set_threshold(100_000)  # tracing makes many objects that live on, and each collection walks them

CACHE = "JAX_COMPILATION_CACHE_DIR"  # the programs that tests start read it too
# Compiling is nearly all of the tests' time, so only these use the compiler as users do.
FULLY_OPTIMIZED = ("test_stopping",)


def pytest_configure(config):
    """All workers share what they compile. So do several runs, if the environment names a directory."""
    if CACHE not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ[CACHE] = cache.name
    jax.config.update("jax_compilation_cache_dir", os.environ[CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = collections.Counter()
    for item in items:
        if item.get_closest_marker("sweep"):
            if cases[item.function]:
                item.add_marker("long")
            cases[item.function] += 1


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
