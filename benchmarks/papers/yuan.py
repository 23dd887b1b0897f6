"""Table 2 of Yuan (1991): iterations/evaluations, ours and in brackets the published."""

import numpy as np

import jaxqn
from benchmarks.common import Row, print_table, run_all
from benchmarks.papers.classic_problems import PROBLEMS
from benchmarks.papers.protocol import compile_objective, solve

METHODS = {"BFGS": jaxqn.get_method("yuan", secant=None), "modified": jaxqn.get_method("yuan")}
COLUMNS = [(method, tolerance) for method in METHODS for tolerance in (1e-8, 1e-12)]
PUBLISHED = {
    "Rosenbrock": "33/45 34/46 34/45 35/46",
    "Powell": "59/65 79/85 45/51 68/74",
    "Wood": "57/71 59/73 54/66 55/67",
    "Quartic": "59/65 63/69 55/61 57/63",
    "Sine valley": "40/57 41/58 39/54 40/55",
}


def run(problem: str, method: str, tolerance: float) -> Row:
    fun, x0 = PROBLEMS[problem]
    return solve(compile_objective(fun, x0), x0, METHODS[method], lambda x, f, g: np.linalg.norm(g) <= tolerance)


if __name__ == "__main__":
    tasks = [{"problem": p, "method": m, "tolerance": t} for p in PUBLISHED for m, t in COLUMNS]
    ours = iter(f"{row['nit']}/{row['nfev']}" if row["done"] else "failed" for row in run_all("yuan", tasks, run))
    print_table(
        ["problem", *(f"{method}, {tolerance:g}" for method, tolerance in COLUMNS)],
        ([problem, *(f"{next(ours)} ({cell})" for cell in cells.split())] for problem, cells in PUBLISHED.items()),
    )
