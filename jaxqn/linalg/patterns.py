"""Finds where a matrix is not zero from its products alone, and how to measure it in few (Curtis, Powell & Reid 1974).

It knows nothing of JAX's operations, so loops, custom rules and convolutions are all alike. All runs on the host.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

Probe = Callable[[np.ndarray], np.ndarray]
LONGEST = 64  # entries of a row, beyond which it gets a product of its own
_SPLIT = 4
_SAMPLES = 5  # columns, that tell a dense matrix at once
_MOST_COLOURS = 4 * LONGEST


@dataclass(frozen=True)
class Pattern:
    """The entries of the short rows, and which rows are long. A Hessian has the entries of those too."""

    entries: Any = field(compare=False, repr=False)
    long: np.ndarray = field(compare=False, repr=False)
    digest: bytes = field(repr=False)

    @classmethod
    def of(cls, entries: Any, long: np.ndarray) -> "Pattern":
        entries = sparse.csr_array(entries != 0, dtype=float)
        entries.sort_indices()
        parts = entries.shape, entries.indptr, entries.indices, long
        return cls(entries, long, hashlib.sha256(np.concatenate(parts, dtype=np.int64).tobytes()).digest())

    def of_squares(self) -> "Pattern | None":
        """For a Jacobian: that of the Hessian of any sum of functions of its rows."""
        gram = sparse.csr_array(self.entries.T @ self.entries)
        return None if len(self.long) else Pattern.of(gram, np.flatnonzero(np.diff(gram.indptr) > LONGEST))


def colours(pattern: Any) -> np.ndarray:
    """Greedy. Columns that share a row get different ones."""
    columns, used, chosen = sparse.csc_array(pattern), [0] * pattern.shape[0], []
    indices, ends = columns.indices.tolist(), columns.indptr.tolist()
    for number in range(pattern.shape[1]):
        rows, taken = indices[ends[number] : ends[number + 1]], 0
        for row in rows:
            taken |= used[row]
        lowest = ~taken & (taken + 1)
        for row in rows:
            used[row] |= lowest
        chosen.append(lowest.bit_length() - 1)
    return np.array(chosen)


def of_jacobian(probe: Probe, size: int, most_long: int) -> Pattern | None:
    """None if it is dense, or a product is not finite.

    Each row keeps the blocks of columns that matter to it. These are split until they are single columns, and blocks
    that share no row are probed by one product.
    """
    random, columns = np.random.default_rng(0), np.arange(size)
    samples = [probe(1.0 * (columns == column)) for column in random.choice(size, _SAMPLES)]
    count, filled = len(samples[0]), np.median(np.count_nonzero(samples, 1))
    if (filled - most_long) * size > LONGEST * count or (count > most_long and filled > max(count / 2, _SPLIT)):
        return None
    width = _SPLIT ** int(np.ceil(np.log(size) / np.log(_SPLIT) - 1e-9))
    rows, blocks, long = np.arange(count), np.zeros(count, int), np.zeros(count, bool)
    while width > 1 and len(rows):
        colour = colours(sparse.coo_array((np.ones(len(rows)), (rows, blocks)), (count, -(-size // width))))
        if colour.max() > _MOST_COLOURS:
            return None
        width, weights = width // _SPLIT, random.uniform(1, 2, size)
        probes = (_SPLIT * colour[:, None] + np.arange(_SPLIT)).ravel()  # of each new block
        of_columns, seen = probes[columns // width], np.zeros((probes.max() + 1, count), bool)
        for number in np.unique(of_columns):
            product = probe(np.where(of_columns == number, weights, 0))
            if not np.isfinite(product).all():
                return None
            seen[number] = product != 0
        rows, blocks = np.repeat(rows, _SPLIT), (_SPLIT * blocks[:, None] + np.arange(_SPLIT)).ravel()
        kept = seen[probes[blocks], rows] & (blocks * width < size)
        long |= np.bincount(rows[kept], minlength=count) > LONGEST
        if long.sum() > most_long:
            return None
        rows, blocks = rows[kept & ~long[rows]], blocks[kept & ~long[rows]]
    return Pattern.of(sparse.coo_array((np.ones(len(rows)), (rows, blocks)), (count, size)), np.flatnonzero(long))


def of_hessian(probe: Probe, size: int, most_long: int) -> Pattern | None:
    """By symmetry a long row is a column, which one product shows."""
    if (short := of_jacobian(probe, size, most_long)) is None:
        return None
    hubs, entries = short.long, short.entries
    if len(hubs):
        own, others = np.nonzero([probe(1.0 * (np.arange(size) == hub)) for hub in hubs])
        entries += sparse.coo_array((np.ones(len(own)), (hubs[own], others)), entries.shape)
    return Pattern.of(entries + entries.T, hubs)
