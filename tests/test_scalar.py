import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from tests.support import spy

TABLE_1 = {
    "secant": [
        0.461341340,
        0.244721116,
        8.32019761e-2,
        1.74604885e-2,
        1.38265830e-3,
        2.39160474e-5,
        3.30444768e-8,
        7.90284505e-13,
    ],
    "yuan": [
        0.45,
        0.211038490,
        6.06665134e-2,
        8.81302355e-3,
        3.73191911e-4,
        2.23267244e-6,
        5.57076149e-10,
        1.11022302e-15,
    ],
}


@pytest.mark.parametrize("name", TABLE_1)
def test_yuans_table(name):
    fun, seen = spy(lambda x: -x * jnp.exp(-x))
    result = jaxqn.minimize_scalar(fun, 0.0, 0.1, method=name)
    jax.effects_barrier()
    errors = [1 - x for x, _ in seen[2:]]
    assert result.success and result.nfev == len(seen)
    assert_allclose(errors[:6], TABLE_1[name][:6], rtol=1e-8)
    assert_allclose(errors[6:8], TABLE_1[name][6:], atol=1e-13)


def test_batched_derivative():
    def solve(t):
        return jaxqn.minimize_scalar(lambda x: jnp.exp(x) - t * x, 0.0, 1.0).x

    t = np.array([2.0, 3.0])
    assert_allclose(jax.vmap(jax.value_and_grad(solve))(t), [np.log(t), 1 / t])


def test_a_maximum_is_no_success():
    result = jaxqn.minimize_scalar(jnp.cos, 0.1, 0.2)
    assert not result.success and result.x == 0.2
