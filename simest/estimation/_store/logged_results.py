"""What a log holds beside evaluations: the results of long work, from which that work resumes."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from simest._utils.typing import Array
from simest.estimation._store.log import Log

# Every call reads the whole log, so work with more numbers than this is done again instead.
_MOST_NUMBERS = 200_000

_Task = TypeVar("_Task")


@dataclass(frozen=True)
class LoggedResults:
    """Numbered results in a fit's log. A run is known by one live result, so any change of it begins another."""

    log: Log
    to_numbers: Callable[[Any], Array] = np.atleast_1d
    from_numbers: Callable[[Array], Any] = np.ndarray.item

    def label(self, *parts: Any) -> str:
        return hashlib.sha256(repr([np.asarray(part).tolist() for part in parts]).encode()).hexdigest()

    def stored(self, label: str) -> dict[int, Any]:
        return {index: self.from_numbers(numbers) for index, numbers in self.log.results.get(label, {}).items()}

    def add(self, label: str, values: dict[int, Any]) -> None:
        self.log.file.add_results(label, {index: self.to_numbers(value) for index, value in values.items()})


def resumed(
    log: Log | None, compute: Callable[[_Task], list[Array]], tasks: Sequence[_Task], theta: Array
) -> Iterator[Array]:
    """Yield the vectors, all of one length, that `compute` gives for each task at the parameters `theta`.

    The first task is always computed. If the log has a run that began with those vectors, it serves the others.
    """
    first = compute(tasks[0])
    yield from first
    if log is None or not 0 < sum(map(len, first)) * len(tasks) <= _MOST_NUMBERS:
        for task in tasks[1:]:
            yield from compute(task)
        return
    logged = LoggedResults(log, np.concatenate, lambda numbers: list(numbers.reshape(-1, len(first[0]))))
    label = logged.label(first, repr(tasks), theta)
    stored = logged.stored(label)
    for index, task in enumerate(tasks[1:], 1):
        if index not in stored and (found := compute(task)):
            stored[index] = found
            logged.add(label, {index: found})
        yield from stored.get(index, ())
