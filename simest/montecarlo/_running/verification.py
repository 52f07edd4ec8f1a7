"""Running stored replications again, to see whether the experiment still gives them."""

from __future__ import annotations

import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simest._parallel.replications import PROBE, Job
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.montecarlo._design.cells import Cell
from simest.montecarlo._replications.blocks import Block
from simest.montecarlo._running.runner import Runner

# Allows for another processor's rounding, relative to a value and near zero.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-14
# A sample holds a tenth of a cell's calls, or more if the outputs' extremes need it, up to a limit.
_SAMPLED_SHARE = 0.1
_LARGEST_SAMPLE = 40
# No new round of a full comparison starts after this long. Each round doubles the replications compared.
SECONDS_TO_COMPARE = 10.0

# A cell, and the first and the last + 1 of its calls.
Span = tuple[int, int, int]


class Changed(Exception):
    """The experiment no longer gives a stored replication."""


@dataclass
class Verification:
    """Compares the `stored` block of each cell with what `jobs` now give. A call runs `step` replications."""

    cells: Sequence[Cell]
    stored: dict[int, Block]
    jobs: Sequence[Job]
    step: int
    runner: Runner
    # Whether a replication that had failed now succeeds.
    mended: bool = False
    # Outputs that differ in every call, such as run times, and so say nothing of the code.
    volatile: set[str] = field(default_factory=set)

    def compare_first(self) -> None:
        """Compare each cell's first success and first failure, which show a change of data or of a library."""
        self._compare([(cell, call, call + 1) for cell, block in self.stored.items() for call in self._first(block)])

    def compare_sample(self) -> None:
        """Compare the replications in which an edit is most likely to show."""
        self._compare([(cell, call, call + 1) for cell, block in self.stored.items() for call in self._sample(block)])

    def compare_all(self) -> int:
        """Compare replications in order while time allows, and return how many are left."""
        deadline = time.monotonic() + SECONDS_TO_COMPARE
        calls = {cell: len(block) // self.step for cell, block in self.stored.items()}
        done = 0
        while done < max(calls.values()) and time.monotonic() < deadline:
            stop = max(2 * done, 1)
            self._compare([(cell, done, min(stop, count)) for cell, count in calls.items() if count > done])
            done = stop
        return sum(max(count - done, 0) for count in calls.values()) * self.step

    def _first(self, block: Block) -> list[int]:
        succeeded = block.succeeded()
        return [int(row) // self.step for row in (*np.flatnonzero(succeeded)[:1], *np.flatnonzero(~succeeded)[:1])]

    def _sample(self, block: Block) -> list[int]:
        candidates = [np.flatnonzero(~block.succeeded()), *map(_telling_rows, block.columns.values())]
        size = max(int(_SAMPLED_SHARE * len(block) / self.step), 1 + 2 * len(candidates))
        size = min(size, _LARGEST_SAMPLE)
        in_turn = itertools.chain.from_iterable(itertools.zip_longest(*(rows[:size] for rows in candidates)))
        calls = self._first(block) + [int(row) // self.step for row in in_turn if row is not None]
        return list(dict.fromkeys(calls))[:size]

    def _run(self, spans: list[Span]) -> list[tuple[int, Block]]:
        jobs = [replace(self.jobs[cell], start=start, stop=stop, proven=True) for cell, start, stop in spans]
        return [(spans[number][0], block) for number, block in self.runner.run_quietly(jobs)]

    def _compare(self, spans: list[Span]) -> None:
        suspects = []
        for cell, fresh in self._run(spans):
            stored = self.stored[cell].cut(fresh.start, fresh.stop)
            self.mended |= bool(np.any(fresh.succeeded() & ~stored.succeeded()))
            for error in fresh.errors:
                if stored.succeeded()[error.start - fresh.start]:
                    raise Changed(f"replication {error.start} of {self.cells[cell]} now fails with {error.message}")
            names = _differing(stored, fresh, tolerant=True) - self.volatile
            if names:
                suspects.append((cell, fresh, names))
        # A coarse clock can give the same time twice, so several suspects are run once more.
        for cell, fresh, _ in suspects[:PROBE]:
            for _, again in self._run([(cell, fresh.start // self.step, fresh.stop // self.step)]):
                self.volatile |= _differing(fresh.cut(again.start, again.stop), again, tolerant=False)
        for cell, _, names in suspects:
            changed = sorted(names - self.volatile)
            if changed:
                raise Changed(f"{listing(changed)} of {self.cells[cell]} no longer gives the stored value")


def _telling_rows(values: Array) -> Array:
    """Return the rows of an output's extremes and of a missing value. For an event they are those of its rarer side."""
    if values.dtype.kind == "O":
        return np.arange(0)
    finite = np.isfinite(values)
    rows = np.flatnonzero(~finite)[:1]
    if finite.any():
        extremes = [np.flatnonzero(values == limit) for limit in (values[finite].min(), values[finite].max())]
        rarer, commoner = sorted(extremes, key=len)
        rows = np.concatenate([rarer[:1], commoner[:1], rows, rarer[1:]])
    return rows


def _differing(stored: Block, fresh: Block, tolerant: bool) -> set[str]:
    """Return the outputs that differ where the stored replication succeeded."""
    rows = stored.succeeded()
    absent = np.full(len(stored), np.nan)
    rtol = _RELATIVE_TOLERANCE if tolerant else 0.0
    atol = _ABSOLUTE_TOLERANCE if tolerant else 0.0
    names = set()
    for name in stored.columns | fresh.columns:
        old = stored.columns.get(name, absent)[rows]
        new = fresh.columns.get(name, absent)[rows]
        if old.dtype.kind == "O" or not np.allclose(old, new, rtol, atol, equal_nan=True):
            names.add(name)
    return names
