"""Keeps what was compiled lately, and frees the rest."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

# A compiled solve holds about 10 MB.
MOST_PROGRAMS = 16
_MOST_FUNCTIONS = 3 * MOST_PROGRAMS  # of one program; a solve in stages has several


class Recent:
    """A cache that drops what was used longest ago, and hands it to `release`."""

    def __init__(self, release: Callable[[Any], None], size: int = MOST_PROGRAMS) -> None:
        self._release, self._size, self._lock = release, size, threading.RLock()
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            entry = self._entries[key] = self._entries.pop(key, None) or make()
            self.shrink(self._size)
            return entry

    def __len__(self) -> int:
        return len(self._entries)

    def shrink(self, size: int) -> None:
        with self._lock:
            while len(self._entries) > size:
                self._release(self._entries.popitem(last=False)[1])


class Compiled:
    """The jitted functions of one program."""

    def __init__(self, size: int = _MOST_FUNCTIONS) -> None:
        # JAX keeps a trace while its function lives, and the trace of a solve keeps its function alive.
        self._functions = Recent(lambda jitted: jitted.clear_cache(), size)
        self._results = Recent(lambda result: None, size)

    def jit(self, function: Callable[..., Any], *statics: Hashable) -> Any:
        """Returns `function(*statics, ...)` under jit, the same one each time."""
        return self._functions.get((function, statics), lambda: jax.jit(functools.partial(function, *statics)))

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Returns `compute()`, which is not called again for this key."""
        return self._results.get(key, lambda: [compute()])[0]

    @property
    def is_empty(self) -> bool:
        return not self._functions

    def free(self) -> None:
        self._functions.shrink(0)
        self._results.shrink(0)
