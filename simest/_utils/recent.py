"""A mapping that forgets what was used longest ago."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """At most `max_count` values, of at most `max_bytes` in all. The latest is kept whatever its size.

    Threads may share it.
    """

    def __init__(self, max_count: float = math.inf, max_bytes: float = math.inf) -> None:
        self.max_count = max_count
        self.max_bytes = max_bytes
        self.n_bytes = 0
        self._items: OrderedDict[Hashable, tuple[_Value, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> _Value | None:
        with self._lock:
            if key not in self._items:
                return None
            self._items.move_to_end(key)
            return self._items[key][0]

    def put(self, key: Hashable, value: _Value, n_bytes: int) -> None:
        with self._lock:
            if key in self._items:
                self._remove(key)
            self._items[key] = value, n_bytes
            self.n_bytes += n_bytes
            while len(self._items) > 1 and (len(self._items) > self.max_count or self.n_bytes > self.max_bytes):
                self._remove(next(iter(self._items)))

    def values(self) -> list[_Value]:
        """Return the values, the latest first."""
        with self._lock:
            return [value for value, _ in reversed(self._items.values())]

    def discard(self, condition: Callable[[_Value], bool]) -> None:
        with self._lock:
            for key in [key for key, (value, _) in self._items.items() if condition(value)]:
                self._remove(key)

    def shrink(self, n_bytes: float) -> None:
        with self._lock:
            while self._items and self.n_bytes > n_bytes:
                self._remove(next(iter(self._items)))

    def clear(self) -> None:
        self.discard(lambda _: True)

    def _remove(self, key: Hashable) -> None:
        self.n_bytes -= self._items.pop(key)[1]
