"""The factor of the inverse Hessian, against dense algebra in float64."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxqn.linalg import conjugate
from tests.support import random_spd


@jax.jit
def factor_of(left, right):
    """H = leftᵀ·right, known by products alone."""
    ones, eps = jnp.ones(left.shape[1], left.dtype), float(jnp.finfo(left.dtype).eps)
    return jax.lax.while_loop(
        lambda factor: factor.pending.any() & factor.may_go_on,
        lambda factor: conjugate.refined(factor, (factor.rows @ right.T) @ left, eps, 300 * eps),
        conjugate.Factor.start(ones, ones > 0),
    )


def test_one_round_inverts_a_mild_hessian_in_any_units():
    for seed in range(20):
        units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 6)
        hessian = random_spd(seed, 6, 1e4)
        factor = factor_of(np.diag(units), hessian * units)
        rows = np.asarray(factor.rows) * units
        assert factor.rounds == 1 and (factor.signs == 1).all()
        assert_allclose(rows.T @ rows, np.linalg.inv(hessian), atol=1e-10)
        assert_allclose(factor.log_volume, np.linalg.slogdet(factor.rows)[1])


def test_more_rounds_resolve_a_condition_beyond_the_precision():
    for seed in range(20):
        root = np.float32(random_spd(seed, 6, 1e5))
        factor = factor_of(root, root)
        image = np.float64(factor.rows) @ np.float64(root).T
        assert factor.rounds > 1 and (factor.signs == 1).all()
        assert_allclose(image @ image.T, np.eye(6), atol=0.2)


def test_the_signs_are_the_inertia():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        basis, signs = rng.standard_normal((6, 6)), np.r_[rng.choice([-1.0, 1], 4), 0, 0]
        factor = factor_of(basis, signs[:, None] * basis)
        assert sorted(np.asarray(factor.signs)) == sorted(signs), seed
        assert not factor.indefinite or signs.min() < 0
