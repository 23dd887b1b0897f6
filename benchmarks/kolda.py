"""The 21 variants of Kolda, O'Leary & Nazareth (1998) against plain L-BFGS.

The problems are those of CUTEst with 5000 variables that plain L-BFGS solves quickly.
"""

import argparse
import functools

import cutest
import numpy as np
from common import Row, mean_ratio, print_table, run_all
from protocol import compile_objective, solve

import jaxqn


def is_done(x: np.ndarray, f: float, g: np.ndarray) -> bool:
    return np.linalg.norm(g) < 1e-5 * max(1, np.linalg.norm(x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=int, default=10)
    parser.add_argument("--within", type=int, default=100, help="iterations in which plain L-BFGS must solve a problem")
    options = parser.parse_args()
    memory = options.memory
    problems = {p.name: p for p in cutest.load("large") if p.y0.size == 5000}

    @functools.cache
    def objective(name: str) -> object:
        return compile_objective(lambda x: problems[name].objective(x, problems[name].args), problems[name].y0)

    @functools.cache
    def compiled_method(number: int) -> jaxqn.Method:
        method = jaxqn.get_method(f"kolda{number}", memory=memory)
        solve(lambda x: (x @ x, 2 * x), np.ones(5000), method, is_done)
        return method

    def run(problem: str, number: int) -> Row:
        return solve(objective(problem), problems[problem].y0, compiled_method(number), is_done)

    plain = run_all(f"kolda-{memory}", [{"problem": name, "number": 0} for name in problems], run)
    solvable = [row["problem"] for row in plain if row["done"] and 0 < row["nit"] <= options.within]
    rows = run_all(f"kolda-{memory}", [{"problem": name, "number": i} for name in solvable for i in range(22)], run)

    def costs(number: int, cost: str) -> dict[str, float]:
        return {row["problem"]: row[cost] for row in rows if row["number"] == number and row["done"]}

    print_table(
        ["algorithm", f"solved of {len(solvable)}", "evaluations", "time"],
        (
            [i, len(costs(i, "nfev")), *(f"{mean_ratio(costs(i, c), costs(0, c)):.2f}" for c in ("nfev", "seconds"))]
            for i in range(1, 22)
        ),
    )


if __name__ == "__main__":
    main()
