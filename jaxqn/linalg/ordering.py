"""A fill-reducing order by nested dissection (George 1973). It runs on the host, once for a pattern.

A front is a set of variables that are eliminated together. Its border is the later variables that they then touch.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_LEAF = 16  # variables, of which a part is not cut again
_HUB = 5  # times the mean degree of its part: a shared parameter, which would put all others on one level
_SWEEPS = 3  # each starts from where the last ended, and so finds an end of the graph


class Fronts(NamedTuple):
    """A child comes after its parent."""

    own: list[np.ndarray]
    borders: list[np.ndarray]
    parents: np.ndarray  # −1 for a root

    @property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(list(map(len, self.own)), float), np.array(list(map(len, self.borders)), float)


def dissected(graph: Any, most_entries: float) -> Fronts | None:
    """Of a symmetric pattern. None if the factor would have more entries."""
    size, parents = graph.shape[0], list[int]()
    front, above, left = np.full(size, -1), np.full(size, -1), np.arange(size)
    while len(left):  # all parts of one depth are cut at once
        part = graph[left][:, left]
        count, labels = csgraph.connected_components(part, directed=False)
        cut, numbers = _separators(part, labels), len(parents) + labels
        if np.sum(np.bincount(labels, cut) ** 2) > 2 * most_entries:
            return None
        own = np.empty(count, int)
        own[labels] = above[left]
        parents += own.tolist()
        front[left[cut]], above[left], left = numbers[cut], numbers, left[~cut]
    return _with_borders(graph, front, np.array(parents), most_entries)


def _separators(graph: Any, labels: np.ndarray) -> np.ndarray:
    """For each part, the level of a breadth-first search that is smallest beside what it separates."""
    sizes, degrees = np.bincount(labels), np.diff(graph.indptr)
    ends, distance = np.cumsum(sizes), np.zeros(len(labels))
    for _ in range(_SWEEPS):
        starts = np.lexsort((distance, labels))[ends - 1]
        distance = csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)
    level, part = (ends - sizes)[labels] + distance.astype(int), np.repeat(np.arange(len(sizes)), sizes)
    rows = np.repeat(np.arange(len(labels)), degrees)
    leads_on = np.bincount(rows, distance[graph.indices] > distance[rows], len(labels)) > 0
    width = np.bincount(level, leads_on, len(labels))
    beyond = ends[part] - np.cumsum(np.bincount(level, minlength=len(labels)))
    pairs = beyond * (sizes[part] - beyond - width)
    best = np.lexsort((np.where(pairs > 0, width / np.maximum(pairs, 1), np.inf), part))[ends - sizes]
    hubs = degrees > _HUB * (np.bincount(labels, degrees) / sizes)[labels]
    cut = np.where(np.bincount(labels, hubs)[labels] > 0, hubs, leads_on & (level == best[labels]))
    return cut | ((sizes <= _LEAF) | (pairs[best] == 0))[labels]


def _with_borders(graph: Any, front: np.ndarray, parents: np.ndarray, most_entries: float) -> Fronts | None:
    own = np.split(np.argsort(front, kind="stable"), np.cumsum(np.bincount(front))[:-1])
    touched = (sparse.csr_array((np.ones(len(front)), (front, np.arange(len(front))))) @ graph).tocsr()
    near = [[row] for row in np.split(touched.indices, touched.indptr[1:-1])]
    borders, entries = [own[0]] * len(own), 0.0
    for number in reversed(range(len(own))):
        reached = np.unique(np.concatenate(near[number]))
        borders[number] = reached[front[reached] < number]
        if parents[number] >= 0:
            near[parents[number]].append(borders[number])
        entries += len(own[number]) * (0.5 * len(own[number]) + len(borders[number]))
        if entries > most_entries:
            return None
    return Fronts(own, borders, parents)
