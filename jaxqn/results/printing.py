"""Short text for results. It fits 80 columns, however large x is."""

import collections
import itertools
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.vectors import PyTree
from jaxqn.problem import graphs
from jaxqn.problem.skeleton import is_array, is_numeric, is_traced

_WIDTH = 69
MOST_LINES = 12  # of one row of a table


def is_concrete(leaf: Any) -> bool:
    if not is_array(leaf) or is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True):
        return False
    return not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)  # type: ignore[attr-defined]


def show(leaf: Any, digits: int = 7, width: int = _WIDTH) -> str:
    """One line: the values, as many as fit, and the shape if they do not show it."""
    if not is_concrete(leaf):
        return jax.typeof(leaf).str_short() if is_array(leaf) else " ".join(repr(leaf).split())
    if not leaf.ndim:
        return _number(np.asarray(leaf), digits)
    items = [_number(item, digits) for item in np.asarray(leaf).ravel()[:16]]
    shape = f" shape {leaf.shape}"
    text = f"[{' '.join(items)}]{shape * (leaf.ndim > 1)}"
    while items and (len(text) > width or (len(items) < leaf.size and "…" not in text)):
        items.pop()
        text = f"[{' '.join([*items, '…'])}]{shape}"
    return text


def _number(value: Any, digits: int) -> str:
    item = value.item()
    return f"{item:.{digits}g}" if isinstance(item, float | complex) else str(item)


def _named(tree: PyTree) -> dict[str, Any]:
    return dict(zip(graphs.paths(tree), jax.tree.leaves(tree), strict=True))


def show_leaves(tree: PyTree, most: int) -> list[str]:
    leaves = _named(tree)
    leaves = {path: leaf for path, leaf in leaves.items() if is_numeric(leaf)} or leaves
    labels = ((f"{path} = " * bool(path), leaf) for path, leaf in leaves.items())
    return first_lines((label + show(leaf, width=_WIDTH - len(label)) for label, leaf in labels), len(leaves), most)


def entries(tree: PyTree) -> Iterator[tuple[str, Any]]:
    """Each number with its name."""
    for path, leaf in _named(tree).items():
        for index, value in np.ndenumerate(np.asarray(leaf)):
            yield path + f"[{', '.join(map(str, index))}]" * bool(index), value


def show_errors(x: PyTree, stderr: PyTree, most: int) -> list[str]:
    values, errors = _named(x), _named(stderr)
    numbers = (value for path in errors for value in np.ravel(values[path]))
    pairs = zip(numbers, entries(stderr), strict=True)
    lines = (f"{name} = " * bool(name) + _with_error(value, error) for value, (name, error) in pairs)
    return first_lines(lines, sum(error.size for error in errors.values()), most)


def show_unmet(unmet: PyTree, batch_rank: int, most: int = 6) -> list[str]:
    """Names the constraints that fail, the worst first; in a batch, those that fail for any member."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(unmet):
        worst = np.asarray(leaf).max(tuple(range(batch_rank)), initial=0) if is_concrete(leaf) else np.zeros(0)
        if count := int(np.count_nonzero(worst > 0)):
            index = ", ".join(map(str, np.unravel_index(np.nanargmax(worst), worst.shape)))
            where = f" at [{index}]" * (worst.size > 1) + f" and {count - 1} more" * (count > 1)
            found.append(
                (-np.nanmax(worst), f"constraints{jax.tree_util.keystr(path)} by {np.nanmax(worst):.2g}{where}")
            )
    return first_lines((line for _, line in sorted(found)), len(found), most)


def show_marked(marks: PyTree, batch_rank: int, most: int = 12) -> list[str]:
    """Names the variables that are marked; in a batch, for any member."""
    names, count = [], 0
    for path, leaf in _named(marks).items():
        marked = np.asarray(leaf).any(tuple(range(batch_rank))) if is_concrete(leaf) else np.array(False)
        places = [()] if marked.all() and marked.size else np.argwhere(marked)
        names += [(path or "x") + f"[{', '.join(map(str, index))}]" * bool(len(index)) for index in places[:most]]
        count += len(places)
    return wrap(", ".join(names[:most]) + f" and {count - most} more" * (count > most))


def _with_error(value: Any, error: Any) -> str:
    """The value to the second digit of its error."""
    size, spread = float(abs(value)), float(abs(error))
    if not (0 < size < math.inf and 0 < spread < math.inf):
        return f"{_number(value, 7)} ± {_number(error, 2)}"
    digits = min(max(math.floor(math.log10(size)) - math.floor(math.log10(spread)) + 2, 2), 15)
    return f"{value.item():#.{digits}g} ± {error.item():#.2g}".replace(". ", " ").rstrip(".")


def first_lines(lines: Iterator[str], count: int, most: int) -> list[str]:
    if count <= most:
        return list(lines)
    return [*itertools.islice(lines, most - 1), f"… and {count - most + 1} more"]


def tally(messages: list[str], is_batch: bool) -> str:
    if not is_batch:
        return messages[0]
    return "\n".join(
        f"{count} of {len(messages)}: {text}" for text, count in collections.Counter(messages).most_common()
    )


def wrap(text: str) -> list[str]:
    return [part for line in text.splitlines() for part in textwrap.wrap(line, _WIDTH)]


def table(rows: dict[str, list[str]]) -> str:
    margin = 2 + max(map(len, rows))
    return "\n".join(
        (f"{name}: " * (number == 0)).rjust(margin) + (line if len(line) <= _WIDTH else line[: _WIDTH - 1] + "…")
        for name, lines in rows.items()
        for number, line in enumerate(lines)
    )
