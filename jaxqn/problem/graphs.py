"""Flax NNX models, which are graphs: one variable may stand in several places.

Flax is imported only if the user has imported it.
"""

import sys
from dataclasses import dataclass
from typing import Any

import jax

from jaxqn.arrays.vectors import PyTree


def _nnx() -> Any:
    return sys.modules.get("flax.nnx")


def in_use() -> bool:
    return _nnx() is not None


def is_variable(node: Any) -> bool:
    return _nnx() is not None and isinstance(node, _nnx().Variable)


def is_buffer(node: Any) -> bool:
    """Flax keeps batch statistics and random counters beside the parameters."""
    return is_variable(node) and not isinstance(node, _nnx().Param)


def _is_graph(node: Any) -> bool:
    return _nnx() is not None and isinstance(node, _nnx().Module | _nnx().Variable)


def path_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def paths(tree: PyTree) -> list[str]:
    """The path of each leaf as users write it, which for a variable is the variable's own."""
    return [
        path_name(path) + (f".{path_name(inner)}" if len(inner) > 1 else "")
        for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_variable)
        for inner, _ in jax.tree.leaves_with_path(node)
    ]


def first_places(tree: PyTree) -> list[int]:
    """For each leaf, the index of the first leaf that is the same variable."""
    places: list[int] = []
    starts: dict[int, int] = {}
    for node in jax.tree.leaves(tree, is_leaf=is_variable):
        start = starts.setdefault(id(node), len(places)) if is_variable(node) else len(places)
        places += range(start, start + len(jax.tree.leaves(node)))
    return places


def _models(tree: PyTree) -> tuple[list[Any], list[Any], Any]:
    nodes, treedef = jax.tree.flatten(tree, is_leaf=_is_graph)
    return [node for node in nodes if _is_graph(node)], nodes, treedef


@dataclass(frozen=True)
class Graph:
    """How the models in a pytree share their variables, which flattening forgets."""

    definition: Any
    state: Any  # a treedef
    sources: tuple[int, ...]  # for each leaf of the state, its index among the leaves of the models

    @classmethod
    def of(cls, tree: PyTree) -> "Graph":
        models = _models(tree)[0]
        definition, state = _nnx().split(models)
        index = {path_name(path): i for i, (path, _) in enumerate(jax.tree.leaves_with_path(models))}
        sources = tuple(index[path_name(path)] for path, _ in jax.tree.leaves_with_path(state))
        return cls(definition, jax.tree.structure(state), sources)

    def merged(self, tree: PyTree) -> PyTree:
        """Returns a tree of the same values in which the variables are shared again."""
        models, nodes, treedef = _models(tree)
        leaves = jax.tree.leaves(models)
        supply = iter(_nnx().merge(self.definition, self.state.unflatten(leaves[i] for i in self.sources)))
        return treedef.unflatten(next(supply) if _is_graph(node) else node for node in nodes)


def forget_statistics(tree: PyTree) -> None:
    """Makes each BatchNorm in the tree keep the statistics of its next batch alone."""
    for model in _models(tree)[0]:
        for _, node in _nnx().iter_graph(model):
            if isinstance(node, _nnx().BatchNorm):
                node.momentum = 0.0


def holds_statistics(tree: PyTree) -> list[bool]:
    """For each leaf, whether it is a statistic of the batches."""
    nodes = jax.tree.leaves(tree, is_leaf=is_variable)
    return [is_variable(node) and isinstance(node, _nnx().BatchStat) for node in nodes for _ in jax.tree.leaves(node)]
