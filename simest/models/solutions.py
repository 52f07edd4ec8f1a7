"""The solutions of a model, kept so that one serves every simulation at its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simest._utils.contents import Contents, contents
from simest._utils.recent import Recent
from simest._utils.typing import Array
from simest._utils.undefined import undefined


@dataclass(frozen=True)
class Solution:
    """What `solve` returned at `theta`, or the error with which it said that the model has no solution.

    `contents` are known once it is `measured`, if the value can be read.
    """

    theta: Array
    value: Any = None
    error: Exception | None = None
    contents: Contents | None = None

    @classmethod
    def of(cls, solve: Callable[[Array], Any], theta: Array) -> Solution:
        try:
            return cls(theta.copy(), solve(theta))
        except Exception as error:
            if not undefined(error):
                raise
            return cls(theta.copy(), error=error)

    def get(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value

    def agrees(self, other: Contents | None) -> bool:
        return self.contents is not None and other is not None and self.contents.digest == other.digest

    def measured(self) -> Solution:
        return self if self.contents else replace(self, contents=contents(self.value))


class Solutions:
    """The few solutions that were used last. Those of a `source` are read too, but nothing is added to it.

    A pickled copy starts empty, as solutions can be large.
    """

    def __init__(self, few: int, source: Solutions | None = None) -> None:
        self.few = few
        self.kept: Recent[Solution] = Recent(max_count=few)
        self._source = source

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Solutions, (self.few,)

    def find(self, theta: Array) -> Solution | None:
        solution = self.kept.get(theta.tobytes())
        if solution is None and self._source is not None:
            return self._source.find(theta)
        return solution

    def keep(self, solution: Solution) -> None:
        self.kept.put(solution.theta.tobytes(), solution, 0)

    def solve(self, solve: Callable[[Array], Any], theta: Array) -> Solution:
        """Solve the model, and keep the solution."""
        solution = Solution.of(solve, theta)
        self.keep(solution)
        return solution

    def apart(self) -> Solutions:
        """Return a place for solutions that no later call needs, which reads these too."""
        return Solutions(self.few, self)


class StoredSolutions(Solutions):
    """As many solutions as fit into `max_bytes`. Of those whose size is unknown, `few` fit.

    The second solution shows whether `solve` overwrites the first, as in a work array. Then only the latest is kept.
    """

    def __init__(self, few: int, max_bytes: float) -> None:
        super().__init__(few)
        self.kept = Recent(max_bytes=max_bytes)
        self._first: Solution | None = None
        self._overwrites: bool | None = None
        self._of_earlier_calls: set[bytes] = set()

    def begin_call(self) -> None:
        """Forget the failures, and the solutions that cannot be checked."""
        self.kept.discard(lambda solution: solution.error is not None or solution.contents is None)
        self._of_earlier_calls = {solution.theta.tobytes() for solution in self.kept.values()}

    def find(self, theta: Array) -> Solution | None:
        """Return a solution, unless an earlier call wrote into it, as a counterfactual's statistic may."""
        key = theta.tobytes()
        solution = self.kept.get(key)
        if solution is not None and key in self._of_earlier_calls and not solution.agrees(contents(solution.value)):
            self.kept.discard(lambda other: other is solution)
            solution = None
        self._of_earlier_calls.discard(key)
        return solution

    def keep(self, solution: Solution) -> None:
        solution = solution.measured()
        size = solution.contents.n_bytes if solution.contents else math.floor(self.kept.max_bytes / self.few)
        self.kept.put(solution.theta.tobytes(), solution, size)

    def solve(self, solve: Callable[[Array], Any], theta: Array) -> Solution:
        first = self._first
        before = None if first is None else contents(first.value)
        solution = Solution.of(solve, theta).measured()
        if self._overwrites is None and solution.error is None:
            if first is None or np.array_equal(first.theta, theta):
                self._first = solution
            else:
                self._first = None
                self._overwrites = solution.value is first.value or contents(first.value) != before
                self.kept.max_count = 1 if self._overwrites else math.inf
        self.keep(solution)
        return solution

    def apart(self) -> Solutions:
        return self if self._overwrites else super().apart()

    def clear(self) -> None:
        self.kept.clear()
        self._first = None
        self._overwrites = None
