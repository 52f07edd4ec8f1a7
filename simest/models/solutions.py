"""The latest solutions of a model, so that one serves every simulation at its parameters."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from simest._utils.typing import Array
from simest._utils.undefined import undefined


@dataclass(frozen=True)
class Solution:
    """What `solve` returned, or the error with which it said that the model has no solution."""

    value: Any = None
    error: Exception | None = None

    @classmethod
    def of(cls, solve: Callable[[Array], Any], theta: Array) -> Solution:
        try:
            return cls(solve(theta))
        except Exception as error:
            if not undefined(error):
                raise
            return cls(error=error)

    def get(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class Solutions:
    """The `capacity` solutions that were used last. A pickled copy starts empty, as solutions can be large."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._kept: dict[bytes, Solution] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Solutions, (self.capacity,)

    def find(self, theta: Array) -> Solution | None:
        solution = self._kept.get(theta.tobytes())
        if solution is not None:
            self.keep(theta, solution)
        return solution

    def keep(self, theta: Array, solution: Solution) -> None:
        with self._lock:
            # A dict keeps the order of insertion, so its first key is the one that was used longest ago.
            self._kept.pop(theta.tobytes(), None)
            self._kept[theta.tobytes()] = solution
            if len(self._kept) > self.capacity:
                del self._kept[next(iter(self._kept))]
