"""Checks of options, with errors that name the option and the mend."""

import difflib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_OUR_SPELLING = {
    "tol": "Pass gtol= for the gradient, ftol= for f or xtol= for x; the default needs none of them.",
    "options": "Pass each option as a keyword, such as maxiter=100 or gtol=1e-6.",
    "hess": "A quasi-Newton method needs no Hessian.",
    "hessp": "A quasi-Newton method needs no Hessian.",
    **dict.fromkeys(("maxfun", "max_nfev", "max_steps"), "Pass maxfev= for evaluations, or maxiter= for iterations."),
    **dict.fromkeys(("disp", "verbose"), "Pass progress=True."),
}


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


def check_keywords(caller: str, given: Collection[str], known: Collection[str]) -> None:
    for name in sorted(set(given) - set(known)):
        guess = "".join(f"Did you mean {near}=?" for near in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"{caller} has no option {name}=. {_OUR_SPELLING.get(name, guess)}".strip())


def explains_keywords(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Answers an unknown keyword with our spelling of it."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        check_keywords(function.__name__, keywords, known)
        return function(*args, **keywords)

    return checked


def warn(message: str) -> None:
    """Warns at the line of the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("jaxqn.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
