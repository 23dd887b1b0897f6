"""The comparison of Gill & Runnoe (2022) on CUTEst, with their constants and outcomes."""

import argparse
import collections
import functools

import jax
import numpy as np

import jaxqn
from benchmarks import cutest
from benchmarks.common import Row, mean_ratio, performance_ratios, plot_profiles, print_table, run_all
from benchmarks.papers.protocol import compile_objective, solve

NAMES = ["bfgsM", "bfgsH", "bfgsR", "bfgsZ", "bfgsMS", "bfgsHS", "bfgsRS", "bfgsZS", "bfgsY", "bfgsN", "bfgsI"]
CAUTIOUS = {
    f"{name}, cautious {rule}": jaxqn.get_method(name, safeguard=jaxqn.Cautious(rule))
    for name in ("bfgsM", "bfgsRS")  # the paper's baseline, and its winner
    for rule in (1, 2)
}
METHODS = {name: name for name in NAMES} | CAUTIOUS
PANELS = {
    "forms": NAMES[:4],
    "self-scaled": [NAMES[0], *NAMES[4:8]],
    "modified y": [NAMES[0], *NAMES[8:]],
    "cautious updates": ["bfgsM", "bfgsRS", *CAUTIOUS],
}
OUTCOMES = ["optimal", "near optimal", "search failed", "iterations", "unbounded"]


def outcome(row: Row) -> str:
    if row["done"]:
        return "optimal" if row["gradient"] <= 1e-4 else "unbounded"
    if row["nit"] >= 3000:
        return "iterations"
    return "near optimal" if row["gradient"] <= 1e-4 * (1 + abs(row["f"])) else "search failed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-size", type=int, default=1000, help="bfgsH and its kin cost O(n³) an iteration")
    size = parser.parse_args().max_size
    every = cutest.load("small") + (cutest.load("large") if size > 200 else [])
    problems = {p.name: p for p in sorted(every, key=lambda p: p.y0.size) if p.y0.size <= size}

    @functools.lru_cache(1)
    def objective(name: str) -> object:
        return compile_objective(lambda x: problems[name].objective(x, problems[name].args), problems[name].y0)

    @functools.lru_cache(1)
    def begin_size(size: int) -> None:
        jax.clear_caches()  # the programs of all sizes together exhaust a process's memory maps

    def run(problem: str, method: str) -> Row:
        begin_size(problems[problem].y0.size)
        return solve(
            objective(problem),
            problems[problem].y0,
            METHODS[method],
            lambda x, f, g: np.linalg.norm(g) <= 1e-4 or f < -1e9,
        )

    rows = run_all("gill_runnoe", [{"problem": p, "method": m} for p in problems for m in METHODS], run)
    counts = collections.Counter((row["method"], outcome(row)) for row in rows)
    costs = {
        m: {r["problem"]: r["nfev"] for r in rows if r["method"] == m and outcome(r) == "optimal"} for m in METHODS
    }
    baselines = [
        {name: cost for name, cost in costs["bfgsM"].items() if above < problems[name].y0.size <= up_to}
        for above, up_to in ((0, size), (0, 50), (50, size))
    ]
    print_table(
        ["method", *OUTCOMES, "evaluations against bfgsM", "n ≤ 50", "n > 50"],
        (
            [m, *(counts[m, o] for o in OUTCOMES), *(f"{mean_ratio(costs[m], base):.2f}" for base in baselines)]
            for m in METHODS
        ),
    )
    panels = {
        title: performance_ratios({m: costs[m] for m in names}, list(problems)) for title, names in PANELS.items()
    }
    plot_profiles(panels, "gill_runnoe")


if __name__ == "__main__":
    main()
