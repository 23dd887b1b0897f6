"""What every example takes on its command line."""

import argparse
import pathlib
from typing import Any

_parser = argparse.ArgumentParser()
_parser.add_argument("--quick", action="store_true", help="a small run, to check that the example works")
_parser.add_argument("--output", type=pathlib.Path, default=pathlib.Path(__file__).with_name("output"))
_options = _parser.parse_args()
QUICK: bool = _options.quick


def save(figure: Any, name: str) -> None:
    _options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(_options.output / f"{name}.png", dpi=90)
    print(f"Picture: {_options.output / name}.png")
