"""Patterns, and the factor in tiles, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxqn.linalg import cholesky, patterns, tiling
from jaxqn.linalg.cholesky import Cholesky
from jaxqn.linalg.matrices import Shape, SparseMatrix
from jaxqn.linalg.measuring import Coloured
from jaxqn.linalg.operators import Jacobian


def band(n, rng):
    return sparse.diags_array([rng.normal(size=n - k) for k in (1, 2)], offsets=(1, 2))


def grid(n, rng):
    line = sparse.eye_array(int(n**0.5), k=1)
    edges = sparse.csr_array(sparse.kronsum(line, line))
    edges.data = rng.normal(size=edges.nnz)
    return edges


def groups(n, rng):
    """Small blocks that share three variables."""
    blocks = sparse.block_diag([rng.normal(size=(4, 4)) for _ in range(n // 4)], "lil")
    blocks[:3] = rng.normal(size=(3, n))
    return blocks


def scattered(n, rng):
    """With parts that nothing joins."""
    return sparse.random_array((n, n), density=1.5 / n, rng=rng)


def symmetric(kind, n=324):
    rng = np.random.default_rng(0)
    half, order = kind(n, rng).toarray(), rng.permutation(n)
    matrix = (half + half.T)[order][:, order]
    return matrix + (0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(n)


KINDS = pytest.mark.parametrize("kind", [grid, band, groups, scattered])


@pytest.mark.sweep
@KINDS
def test_the_factor_is_that_of_the_dense_matrix(kind, dtype):
    matrix, rng = symmetric(kind), np.random.default_rng(1)
    shape, n = Shape.of(sparse.csr_array(matrix)), len(matrix)
    free, long = rng.random(n) < 0.9, rng.normal(size=(2, n))

    @jax.jit
    def parts(entries):
        held = SparseMatrix(entries, shape)
        factor = Cholesky.of(held, cholesky.equilibrating(held, free.astype(dtype)), 0.0, long.astype(dtype))
        units = jnp.eye(n, dtype=dtype)
        return (
            factor.definite,
            factor.logdet,
            factor.variances,
            *(jax.vmap(f)(units) for f in (factor.solve, factor.root)),
        )

    entries = matrix[shape.rows, shape.columns].astype(dtype)
    definite, logdet, variances, inverse, root = parts(entries)
    right, tolerance = np.zeros((n, n)), 1e4 * float(np.finfo(dtype).eps)
    right[np.ix_(free, free)] = block = np.linalg.inv((matrix + long.T @ long)[np.ix_(free, free)])
    assert definite and logdet == pytest.approx(np.linalg.slogdet(block)[1], rel=tolerance)
    for found, wanted in (variances, np.diag(right)), (inverse, right), (root.T @ root, right):
        np.testing.assert_allclose(found, wanted, atol=tolerance)
    assert not parts(entries - 0.9 * np.diag(matrix).max().astype(dtype) * (np.arange(len(entries)) < n).astype(dtype))[
        0
    ]


@pytest.mark.long
def test_the_factor_has_derivatives_in_a_batch():
    matrix = symmetric(grid, 100)
    shape, shifts = Shape.of(sparse.csr_array(matrix)), np.array([0.0, 2.0])

    def summary(shift):
        factor = Cholesky.of(SparseMatrix(jnp.asarray(matrix[shape.rows, shape.columns]), shape), jnp.ones(100), shift)
        return factor.logdet + factor.variances.sum()

    values = np.linalg.eigvalsh(matrix)[None] + shifts[:, None]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(summary)))(shifts), -np.sum(1 / values + 1 / values**2, 1))


def test_a_factor_with_too_much_fill_is_not_built(monkeypatch):
    monkeypatch.setattr(tiling, "MOST_FILL", 100_000)
    rng = np.random.default_rng(0)
    assert Shape.of(sparse.csr_array(band(2000, rng))) is not None
    assert Shape.of(sparse.random_array((2000, 2000), density=3e-3, rng=rng, format="csr")) is None


@KINDS
def test_a_hessian_is_found_and_measured(kind):
    matrix, calls = symmetric(kind), []
    pattern = patterns.of_hessian(lambda v: calls.append(v) or matrix @ v, len(matrix), 10)
    assert ((pattern.entries.toarray() != 0) == (matrix != 0)).all() and len(calls) < len(matrix)
    way, ones = Coloured.of(pattern, None), jnp.ones(len(matrix))
    measure = jax.jit(lambda true: way.hessian(lambda v: true @ v, ones, 1e-16, 32))
    found, is_true = measure(matrix)
    assert is_true and way.products < 30
    np.testing.assert_allclose(found.entries, matrix[way.shape.rows, way.shape.columns])
    assert not measure(matrix + 1e-3 * np.fliplr(np.eye(len(matrix))))[1]


def test_a_long_row_stays_out_of_the_gram_matrix():
    rng = np.random.default_rng(0)
    matrix, weights = np.vstack([band(300, rng).toarray(), np.ones(300)]), rng.random(301)
    pattern = patterns.of_jacobian(lambda v: matrix @ v, 300, 4)
    way, true = Coloured.of(None, pattern), Jacobian(lambda v: matrix @ v, lambda w: w @ matrix)

    @jax.jit
    def normal_product(v):
        rows, is_true = way.jacobian(true, jnp.ones(300), 1e-16, 32)
        gram, long = rows.gram(weights)
        return is_true, gram.times(v) + long @ v @ long, rows.pull(weights * rows.push(v))

    is_true, *found = normal_product(v := rng.normal(size=300))
    assert is_true and list(pattern.long) == [300] and len(way.shape.rows) < 600
    np.testing.assert_allclose(found, [matrix.T @ (weights * (matrix @ v))] * 2)


@pytest.mark.parametrize("entry", [1.0, np.nan])
def test_a_dense_matrix_shows_itself_in_a_few_products(entry):
    calls = []
    assert patterns.of_hessian(lambda v: calls.append(v) or entry * v.sum() + v, 10_000, 500) is None
    assert len(calls) <= 5
