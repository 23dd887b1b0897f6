"""Checks of options, with errors that name the option and the mend."""

import math
import numbers
from typing import Any


def check_integer(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")


def check_range(name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = False) -> None:
    """Requires a Python number between the two ends, which count only if `closed`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, not {value!r}.")
    if not (low <= float(value) <= high if closed else low < float(value) < high):
        left, right = "[]" if closed else "()"
        raise ValueError(f"{name} must lie in {left}{low}, {high}{right}, not {value}.")


def check_choice(name: str, value: Any, *choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Reads `args`. Anything but a plain tuple, a named one too, is a single argument."""
    return args if type(args) is tuple else (args,)


def check_part(name: str, value: Any, kind: type, example: str, *, optional: bool = False) -> None:
    """Requires an instance of `kind` that can key the cache of compiled programs."""
    if value is None and optional:
        return
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} is a class. Pass an instance: {name}={value.__name__}().")
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as jaxqn.{example}(), not {value!r}.")
    try:
        hash(value)
    except TypeError:
        raise TypeError(
            f"{name} must be hashable: declare {type(value).__name__} with "
            "@dataclass(frozen=True) and keep Python numbers in it, not arrays."
        ) from None
