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
LEAST_ITERATIONS = 10  # in a shorter run the policies hardly act
TIMED_UP_TO = 1000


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

    def run_variants(title: str, names: list[str]) -> list[Row]:
        return run_all(title, [{"problem": name, "number": i} for name in names for i in range(22)], run)

    plain = run_all(f"kolda-{memory}", [{"problem": name, "number": 0} for name in problems], run)
    iterations = {row["problem"]: row["nit"] for row in plain if row["done"] and row["nit"] >= LEAST_ITERATIONS}
    counted = run_variants(f"kolda-{memory}", list(iterations))
    # A pass of its own, so that plain L-BFGS is timed right beside the variants.
    timed = run_variants(f"kolda-times-{memory}", [name for name, nit in iterations.items() if nit <= TIMED_UP_TO])

    def costs(rows: list[Row], number: int, cost: str) -> dict[str, float]:
        return {row["problem"]: row[cost] for row in rows if row["number"] == number and row["done"]}

    def ratio(rows: list[Row], number: int, cost: str) -> str:
        return f"{mean_ratio(costs(rows, number, cost), costs(rows, 0, cost)):.2f}"

    return [[len(costs(counted, i, "nfev")), ratio(counted, i, "nfev"), ratio(timed, i, "seconds")] for i in range(22)]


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
