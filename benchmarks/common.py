"""What the benchmarks share: resumable runs, tables, timing and performance profiles."""

import json
import pathlib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

jax.config.update("jax_enable_x64", True)

HERE = pathlib.Path(__file__).parent
Row = dict[str, Any]


def read_rows(path: pathlib.Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def run_all(name: str, tasks: Sequence[Row], run: Callable[..., Row]) -> list[Row]:
    """Returns `task | run(**task)` for each task. Rows already in results/NAME.jsonl are not run again."""
    path = HERE / "results" / f"{name}.jsonl"
    path.parent.mkdir(exist_ok=True)
    done, rows = read_rows(path), []
    for task in tqdm(tasks, desc=name):
        row = next((row for row in done if task.items() <= row.items()), None)
        if row is None:
            row = task | run(**task)
            with path.open("a") as out:
                print(json.dumps(row), file=out)
        rows.append(row)
    return rows


def print_table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|")
    print()


def mean_ratio(ours: Mapping[str, float], theirs: Mapping[str, float]) -> float:
    """The geometric mean of ours/theirs over the problems that both have."""
    logs = [np.log(ours[name] / theirs[name]) for name in ours.keys() & theirs.keys()]
    return float(np.exp(np.mean(logs))) if logs else np.nan


def median_seconds(runs: Mapping[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
    """Times warm runs in turn, so that a noisy machine affects them alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            times[name].append(time.perf_counter() - start)
            if name.startswith("scipy"):
                time.sleep(0.2)  # its BLAS threads spin on, and would slow the next run
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def performance_ratios(costs: Mapping[str, Mapping[str, float]], problems: Sequence[str]) -> dict[str, np.ndarray]:
    """Each solver's cost over the best on each problem (Dolan & Moré 2002); infinite for a failure."""
    table = np.array([[solved.get(name, np.inf) for name in problems] for solved in costs.values()], float)
    best = table.min(0)
    return dict(zip(costs, table / np.where(np.isfinite(best), best, 1), strict=True))


def plot_profiles(panels: Mapping[str, Mapping[str, np.ndarray]], name: str) -> None:
    """Draws one panel for each set of ratios into docs/images/NAME.png."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, len(panels), figsize=(4.2 * len(panels), 3.8), layout="constrained", sharey=True)
    factors = np.geomspace(1, 32, 300)
    for ax, (title, ratios) in zip(axes, panels.items(), strict=True):
        for solver, values in ratios.items():
            ax.step(factors, (values <= factors[:, None]).mean(1), where="post", label=solver)
        ax.set_xscale("log", base=2)
        ax.set(title=title, xlabel="evaluations, as a factor of the fewest", ylim=(0, 1), xlim=(1, 32))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(alpha=0.3)
        ax.legend(loc="lower right", fontsize="small")
    axes[0].set_ylabel("share of problems solved")
    figure.savefig(HERE.parent / "docs" / "images" / f"{name}.png", dpi=90)
