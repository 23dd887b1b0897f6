"""Counts the kernels that XLA's CPU backend compiles for a solve, as a guide to launches on an accelerator.

A kernel is a fusion, a product or a library call. Those in branches are counted apart, since most trips skip them.
"""

import functools
import re

import jax

from benchmarks import speed
from benchmarks.common import print_table


def count(workload: speed.Workload, solver: str) -> list[object]:
    library, _, method = solver.partition(":")
    solve = functools.partial(getattr(speed, f"solve_{library}"), workload, method)
    text = jax.jit(solve).lower(workload.x0, workload.data).compile().as_text()
    bodies = set(re.findall(r"(?:body|condition)=%([\w.-]+)", text))
    branches = {
        name for names in re.findall(r"branch_computations=\{(.*?)\}", text) for name in re.findall(r"[\w.-]+", names)
    }
    kernels = {
        name: len(re.findall(r" (?:fusion|dot|custom-call)\(", lines))
        for name, lines in re.findall(r"^%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE)
    }
    return [solver, *(sum(kernels[name] for name in names) for names in (bodies, branches))]


if __name__ == "__main__":
    print_table(
        ["solver", "in loops", "in branches"], [count(speed.large(), name) for name in ("jaxqn:lbfgs", "optax")]
    )
