"""Runs of consecutive replications of one cell, held as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from simest._utils.typing import Array


class Event(NamedTuple):
    """An exception or a warning of replications `start` to `stop` - 1, as "Category: text"."""

    start: int
    stop: int
    message: str


@dataclass(frozen=True)
class Block:
    """Replications `start` to `stop` - 1 of a cell.

    `numbers` are their own numbers, if they came from a table that does not count them from 0.
    """

    start: int
    stop: int
    columns: dict[str, Array]
    errors: list[Event] = field(default_factory=list)
    warnings: list[Event] = field(default_factory=list)
    numbers: Array | None = None

    def __len__(self) -> int:
        return self.stop - self.start

    def replication_numbers(self) -> Array:
        """Return the column ``rep``."""
        return np.arange(self.start, self.stop) if self.numbers is None else self.numbers

    def succeeded(self) -> Array:
        """Return, for each replication, whether it raised no exception."""
        flags = np.ones(len(self), dtype=bool)
        for error in self.errors:
            flags[error.start - self.start : error.stop - self.start] = False
        return flags

    def cut(self, start: int, stop: int) -> Block:
        """Return the replications that lie in the range."""
        start = max(start, self.start)
        stop = min(stop, self.stop)
        rows = slice(start - self.start, stop - self.start)
        return Block(
            start,
            stop,
            {name: values[rows] for name, values in self.columns.items()},
            _within(self.errors, start, stop),
            _within(self.warnings, start, stop),
            None if self.numbers is None else self.numbers[rows],
        )


def _within(events: list[Event], start: int, stop: int) -> list[Event]:
    return [
        Event(max(event.start, start), min(event.stop, stop), event.message)
        for event in events
        if event.start < stop and event.stop > start
    ]


def join_columns(blocks: Sequence[Block]) -> dict[str, Array]:
    """Stack the blocks' columns, with NaN where a block lacks one."""
    columns = {}
    for name in dict.fromkeys(name for block in blocks for name in block.columns):
        parts = [block.columns[name] if name in block.columns else np.full(len(block), np.nan) for block in blocks]
        columns[name] = np.concatenate(parts)
    return columns


def join(blocks: Sequence[Block]) -> Block:
    """Join consecutive blocks of one cell of a study."""
    errors = [error for block in blocks for error in block.errors]
    warnings = [warning for block in blocks for warning in block.warnings]
    return Block(blocks[0].start, blocks[-1].stop, join_columns(blocks), errors, warnings)


def stretches(blocks: Sequence[Block]) -> list[Block]:
    """Join the blocks of one cell wherever no gap lies between them."""
    groups: list[list[Block]] = []
    for block in sorted(blocks, key=lambda block: block.start):
        if not groups or groups[-1][-1].stop < block.start:
            groups.append([])
        groups[-1].append(block)
    return [join(group) for group in groups]


def patch(whole: Block, patches: Sequence[Block]) -> Block:
    """Return `whole` with some of its replications replaced. The patches are in order and do not overlap."""
    replaced = np.zeros(len(whole), dtype=bool)
    for block in patches:
        replaced[block.start - whole.start : block.stop - whole.start] = True
    fresh = join_columns(patches)
    columns = {}
    for name in whole.columns | fresh:
        old = whole.columns.get(name, np.full(len(whole), np.nan))
        new = fresh.get(name, np.full(replaced.sum(), np.nan))
        column = old.astype(np.result_type(old, new))
        column[replaced] = new
        # Counts and events had become floats only to hold the NaN of failures.
        if np.isfinite(column).all() and np.array_equal(column.astype(new.dtype), column):
            column = column.astype(new.dtype)
        columns[name] = column

    def merged(old: list[Event], new: list[Event]) -> list[Event]:
        kept = [event for event in old if not replaced[event.start - whole.start]]
        return sorted(kept + new, key=lambda event: event.start)

    return replace(
        whole,
        columns=columns,
        errors=merged(whole.errors, [error for block in patches for error in block.errors]),
        warnings=merged(whole.warnings, [warning for block in patches for warning in block.warnings]),
    )
