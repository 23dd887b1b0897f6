import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["bfgs", "lbfgs"])
def method(request):
    return request.param


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    jax.clear_caches()
