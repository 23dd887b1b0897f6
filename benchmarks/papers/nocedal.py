"""Table I of Nocedal (1980): evaluations, ours and in brackets the published."""

import numpy as np

import jaxqn
from benchmarks.common import Row, print_table, run_all
from benchmarks.papers.classic_problems import PROBLEMS
from benchmarks.papers.protocol import compile_objective, solve

METHODS = {
    "CG": "cg",
    **{f"SCG {m}": jaxqn.get_method("scg", memory=m) for m in (2, 4, 8)},
    **{f"SQN {m}": jaxqn.get_method("sqn", memory=m) for m in (3, 4, 8)},
    "BFGS": jaxqn.BFGS(scaling=jaxqn.FirstScaling(), initial=1.0, line_search=jaxqn.MoreThuente(unit_first_step=True)),
    "Shanno": "shanno",
}
PUBLISHED = {
    "Helix": "75 59 53 51 47 55 44 32 49",
    "Biggs": "235 60 49 46 95 77 68 50 82",
    "Powell": "165 82 76 68 122 69 83 59 150",
    "Wood": "292 146 181 155 74 67 56 45 112",
    "Powell 8": "168 115 93 79 116 103 83 70 150",
    "Powell 16": "170 113 99 92 94 92 76 66 121",
    "Powell 20": "211 106 105 98 97 84 92 47 129",
    "Trigonometric 10": "- - - - 364 271 204 - -",
    "Trigonometric 15": "- - - - 310 271 209 - -",
    "Trigonometric 20": "- - - - 425 413 307 - -",
}


def run(problem: str, method: str) -> Row:
    (fun, x0), tolerance = PROBLEMS[problem], 1e-6 if problem == "Powell" else 1e-8
    return solve(compile_objective(fun, x0), x0, METHODS[method], lambda x, f, g: np.linalg.norm(g) < tolerance)


if __name__ == "__main__":
    published = {(p, m): cell for p, cells in PUBLISHED.items() for m, cell in zip(METHODS, cells.split(), strict=True)}
    rows = run_all("nocedal", [{"problem": p, "method": m} for (p, m), cell in published.items() if cell != "-"], run)
    ours = {(row["problem"], row["method"]): row["nfev"] if row["done"] else "failed" for row in rows}
    print_table(
        ["problem", *METHODS],
        ([p, *(f"{ours[p, m]} ({published[p, m]})" if (p, m) in ours else "" for m in METHODS)] for p in PUBLISHED),
    )
