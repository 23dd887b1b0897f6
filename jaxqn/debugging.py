"""Keeps `jax.debug_nans` on the user's code alone.

The solver computes with NaN and infinity on purpose, in branches that it then discards.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_wanted: contextvars.ContextVar[tuple[bool, bool] | None] = contextvars.ContextVar("checks", default=None)


def _settings() -> tuple[bool, bool]:
    return _wanted.get() or (bool(jax.debug_nans.value), bool(jax.debug_infs.value))


def hunts_nans() -> bool:
    """Whether the user has switched the check on."""
    return _settings()[0]


@contextlib.contextmanager
def own_work() -> Iterator[None]:
    """Switches the checks off. It also serves as a decorator."""
    token = _wanted.set(_settings())
    try:
        with jax.debug_nans(False), jax.debug_infs(False):
            yield
    finally:
        _wanted.reset(token)


@contextlib.contextmanager
def users_work() -> Iterator[None]:
    """Puts the checks back as the user had them."""
    nans, infs = _settings()
    with jax.debug_nans(nans), jax.debug_infs(infs):
        yield
