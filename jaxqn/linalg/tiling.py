"""The symbolic phase of the sparse Cholesky factor: which square tiles it has, and in what order they are worked on.

All tiles have one size, so the numeric phase is three small loops whatever the pattern, and compiles as quickly for a
mesh as for a band. Tiles of one level do not depend on each other, and are taken in chunks.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqn.linalg.ordering import Fronts, dissected

MOST_FILL = 50_000_000  # entries of a factor, in a whole batch: 400 MB in float64
_TILE_SIZES, _TILE_BY_ROOT = (8, 64), 2.8  # times the root of the typical front, which weighs padding against trips
_CHUNK_COST = 4096  # entries of padding that take as long as one more trip of a loop
_CHUNK_ENTRIES = 32_768  # that stay in the cache


class Chunks(NamedTuple):
    """Operations on tiles, padded so that no chunk spans two levels."""

    operands: np.ndarray  # (chunks, width, operands)
    starts: np.ndarray  # the first chunk of each level, and the end

    @classmethod
    def of(cls, operands: np.ndarray, levels: np.ndarray, depth: int, idle: int, tile: int) -> "Chunks":
        counts, widths = np.bincount(levels, minlength=depth), 2 ** np.arange(10)
        costs = [np.sum(-(-counts // width)) * (_CHUNK_COST + width * tile**2) for width in widths]
        width = widths[np.argmin(np.where(widths * tile**2 <= _CHUNK_ENTRIES, costs, np.inf))]
        starts, order = np.r_[0, np.cumsum(-(-counts // width))], np.argsort(levels, kind="stable")
        padded = np.full((max(starts[-1], 1) * width, operands.shape[1]), idle, np.int32)
        padded[np.arange(len(order)) + np.repeat(starts[:-1] * width - (np.cumsum(counts) - counts), counts)] = (
            operands[order]
        )
        return cls(padded.reshape(-1, width, operands.shape[1]), starts.astype(np.int32))


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tiles are stored in one array: the diagonal ones, an idle one, those below in their chunks, and one of zeros."""

    tile: int
    positions: np.ndarray  # of each variable along the diagonal
    pivots: Chunks  # each diagonal tile
    panels: Chunks  # the row and the column of each tile below
    updates: Chunks  # (c, a, b), for C −= ABᵀ

    @property
    def diagonal(self) -> int:
        """The number of its tiles, with the idle one."""
        return int(self.positions.max()) // self.tile + 2

    @property
    def count(self) -> int:
        return self.diagonal + self.panels.operands[..., 0].size + 1

    @property
    def multiplications(self) -> float:
        return float(self.tile**3 * (self.count + self.updates.operands[..., 0].size))

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of entries of the matrix, in the flat array of tiles."""
        both = self.positions[rows], self.positions[columns]
        (row, i), (column, j) = (np.divmod(pick(*both), self.tile) for pick in (np.maximum, np.minimum))
        return ((_slots(self.panels, self.diagonal, row, column) * self.tile + i) * self.tile + j).astype(np.int32)


def _slots(panels: Chunks, diagonal: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    keys = (panels.operands @ np.array([diagonal, 1], np.int64)).ravel()
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], rows * diagonal + columns), len(keys) - 1)]
    return np.where(rows == columns, rows, diagonal + found)


def tiled(graph: Any) -> Tiling | None:
    """Of a symmetric pattern. None if the factor would pass `MOST_FILL`."""
    if (fronts := dissected(graph, MOST_FILL)) is None:
        return None
    own, border = fronts.sizes
    width = np.sqrt(np.sum(own * (own + border) ** 2) / np.sum(own))
    tile = int(np.clip(2 ** np.round(np.log2(_TILE_BY_ROOT * width**0.5)), *_TILE_SIZES))
    positions, borders = _packed(fronts, tile)
    idle = int(positions.max()) // tile + 1
    columns = [
        (column, np.concatenate([np.arange(column + 1, last + 1), np.unique(positions[border] // tile)]))
        for first, last, border in borders
        for column in range(first, last + 1)
    ]
    side = idle + 1
    below = np.unique(np.concatenate([column * side + rows for column, rows in columns]))
    if (side + len(below)) * tile**2 > MOST_FILL:
        return None
    below, levels = np.stack(np.divmod(below, side)[::-1], 1), [0] * idle
    for row, column in below.tolist():
        levels[row] = max(levels[row], levels[column] + 1)
    level, depth = np.array(levels), max(levels) + 1
    pivots = Chunks.of(np.arange(idle)[:, None], level, depth, idle, tile)
    panels = Chunks.of(below, level[below[:, 1]], depth, idle, tile)

    pairs = functools.cache(np.tril_indices)
    keys = [(column * side + rows[i]) * side + rows[j] for column, rows in columns for i, j in [pairs(len(rows))]]
    k, i, j = np.unravel_index(np.unique(np.concatenate(keys)), (side,) * 3)
    operands = np.stack([_slots(panels, side, *both) for both in ((i, j), (i, k), (j, k))], 1)
    zeros = side + panels.operands[..., 0].size
    return Tiling(tile, positions, pivots, panels, Chunks.of(operands, level[k], depth, zeros, tile))


def _packed(fronts: Fronts, tile: int) -> tuple[np.ndarray, list[tuple[int, int, np.ndarray]]]:
    """The position of each variable, and for each front its first tile, its last and its border.

    A front joins its parent if that takes no more tiles. Small ones of one height then share a tile.
    """
    parents, sizes = fronts.parents.tolist(), list(map(len, fronts.own))
    members, heights, kept = [[own] for own in fronts.own], [0] * len(sizes), []
    for number, parent in reversed(list(enumerate(parents))):
        joins = parent >= 0 and sizes[number] <= -sizes[parent] % tile
        if joins:
            sizes[parent] += sizes[number]
            members[parent] += members[number]
        else:
            kept.append(number)
        if parent >= 0:
            heights[parent] = max(heights[parent], heights[number] + (not joins))
    paths: list[tuple[int, ...]] = []  # from the root; in their order, neighbours in the graph stay neighbours
    for number, parent in enumerate(parents):
        paths.append((*(paths[parent] if parent >= 0 else ()), number))

    positions, spans, end, last = np.empty(sum(map(len, fronts.own)), np.int64), [], 0, None
    for number in sorted(kept, key=lambda number: (heights[number], paths[number])):
        size = sizes[number]
        if last is None or heights[last] != heights[number] or sizes[last] > tile or size > -end % tile:
            end += -end % tile
        positions[np.concatenate(members[number])] = np.arange(end, end + size)
        spans.append((end // tile, (end + size - 1) // tile, fronts.borders[number]))
        end, last = end + size, number
    return positions, spans
