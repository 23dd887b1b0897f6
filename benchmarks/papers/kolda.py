"""The 21 variants of Kolda, O'Leary & Nazareth (1998) against plain L-BFGS.

All use the two-loop recursion, as in the paper, so that fewer pairs take less time.
"""

import argparse
import functools

import numpy as np

import jaxqn
from benchmarks import cutest
from benchmarks.common import Row, mean_ratio, print_table, run_all
from benchmarks.papers.protocol import compile_objective, solve

# Each size compiles every method again, so these are the three that most problems have.
SIZES = (3000, 5000, 10_000)
ITERATIONS = range(10, 1001)  # in a shorter run the policies hardly act, and longer ones take an hour


def is_done(x: np.ndarray, f: float, g: np.ndarray) -> bool:
    return np.linalg.norm(g) < 1e-5 * max(1, np.linalg.norm(x))


def compare(memory: int) -> list[list[object]]:
    """Returns, for each variant, the problems solved and the ratios of evaluations and time."""
    problems = {p.name: p for p in cutest.load("large") if p.y0.size in SIZES}

    @functools.cache
    def objective(name: str) -> object:
        return compile_objective(lambda x: problems[name].objective(x, problems[name].args), problems[name].y0)

    @functools.cache
    def compiled_method(number: int, size: int) -> jaxqn.Method:
        method = jaxqn.get_method(f"kolda{number}", memory=memory, form=jaxqn.TwoLoopForm())
        solve(lambda x: (x @ x, 2 * x), np.ones(size), method, is_done)
        return method

    def run(problem: str, number: int) -> Row:
        x0 = problems[problem].y0
        return solve(objective(problem), x0, compiled_method(number, x0.size), is_done)

    plain = run_all(f"kolda-plain-{memory}", [{"problem": name, "number": 0} for name in problems], run)
    names = [row["problem"] for row in plain if row["done"] and row["nit"] in ITERATIONS]
    # Plain L-BFGS runs again, so that it is timed right beside the variants.
    rows = run_all(
        f"kolda-variants-{memory}", [{"problem": name, "number": i} for name in names for i in range(22)], run
    )

    def costs(number: int, cost: str) -> dict[str, float]:
        return {row["problem"]: row[cost] for row in rows if row["number"] == number and row["done"]}

    def ratio(number: int, cost: str) -> str:
        return f"{mean_ratio(costs(number, cost), costs(0, cost)):.2f}"

    return [[len(costs(i, "nfev")), ratio(i, "nfev"), ratio(i, "seconds")] for i in range(22)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=int, nargs="+", default=[10, 50])
    memories = parser.parse_args().memory
    tables = [compare(memory) for memory in memories]
    print_table(
        ["algorithm", *(title for m in memories for title in (f"m = {m}: solved", "evaluations", "time"))],
        ([i, *(cell for table in tables for cell in table[i])] for i in range(22)),
    )


if __name__ == "__main__":
    main()
