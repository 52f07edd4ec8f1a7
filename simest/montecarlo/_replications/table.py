"""All the replications of a study, as one table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_names
from simest.montecarlo._design.cells import Cell, factors_of, label_frame
from simest.montecarlo._replications.blocks import Block, Event, join_columns


@dataclass(frozen=True)
class Plan:
    """What decides a study's draws, apart from the experiment. Draws from a table have no seed.

    Nor have joined runs, which keep for each cell the `pooled_seeds` that went into it.
    """

    cells: list[Cell]
    seed: int | None
    common: list[str]
    batch: int | None = None
    redraw: bool = False
    pooled_seeds: tuple[tuple[int, ...], ...] = ()

    def seeds_of(self, cell: int) -> tuple[int, ...]:
        """Return the seeds that are known to be behind a cell's draws."""
        if self.seed is not None:
            return (self.seed,)
        return self.pooled_seeds[cell] if self.pooled_seeds else ()


@dataclass
class Replications:
    """The `frame` of draws, cell after cell. Cell c has the rows from ``starts[c]`` to ``starts[c + 1]``."""

    plan: Plan
    frame: pd.DataFrame
    starts: Array
    errors: list[list[Event]]
    warnings: list[list[Event]]

    def __post_init__(self) -> None:
        self.cells = self.plan.cells
        self.factors = factors_of(self.cells)

    @classmethod
    def of(cls, plan: Plan, blocks: Sequence[Sequence[Block]]) -> Replications:
        """Put each cell's blocks together."""
        reps = [sum(map(len, cell)) for cell in blocks]
        in_order = [block for cell in blocks for block in cell]
        design = label_frame([cell.labels for cell in plan.cells])
        columns = {factor: levels.repeat(reps).reset_index(drop=True) for factor, levels in design.items()}
        columns["rep"] = np.concatenate([np.arange(0), *(block.replication_numbers() for block in in_order)])
        return cls(
            plan,
            pd.DataFrame(columns | join_columns(in_order), copy=False),
            np.cumsum([0, *reps]),
            errors=[[error for block in cell for error in block.errors] for cell in blocks],
            warnings=[[warning for block in cell for warning in block.warnings] for cell in blocks],
        )

    @property
    def reps(self) -> Array:
        """The number of replications in each cell."""
        return np.diff(self.starts)

    @property
    def n_failed(self) -> int:
        """The number of replications that raised."""
        return sum(error.stop - error.start for errors in self.errors for error in errors)

    def columns(self) -> list[str]:
        """Return the columns that are neither factors nor the replication's number."""
        return [name for name in self.frame if name != "rep" and name not in self.factors]

    def rows(self, cell: int) -> slice:
        """Return the rows of a cell."""
        if not self.frame.index.equals(pd.RangeIndex(self.starts[-1])):
            raise _rows_changed()
        return slice(self.starts[cell], self.starts[cell + 1])

    def numbers(self, cell: int) -> Array:
        """Return the numbers of a cell's replications, which pair them with those of other cells."""
        numbers = self.frame["rep"].to_numpy()[self.rows(cell)]
        if np.any(numbers[1:] <= numbers[:-1]):
            raise _rows_changed()
        return numbers

    def column(self, name: str, cell: int, argument: str) -> Array:
        """Return a column in one cell. For a factor it is the value that the experiment got, and not the label."""
        values = self.cells[cell].values
        if name in values:
            return np.full(self.reps[cell], values[name])
        if name.partition("[")[0] in self.factors and name not in self.columns():
            raise ValueError(
                f"{argument} names the factor {name!r}, which is not a number in {self.cells[cell]}. Return the "
                "number as an output of the experiment, and name that."
            )
        check_names([name], self.frame.columns, argument)
        return as_floats(self.frame[name].iloc[self.rows(cell)], argument)

    def events(self, by_cell: list[list[Event]], column: str) -> pd.DataFrame:
        """Return a row for each replication of each event: its factors, ``rep`` and the message."""
        cells = []
        rows = []
        for cell, events in enumerate(by_cell):
            for event in events:
                cells += [cell] * (event.stop - event.start)
                rows += [(rep, event.message) for rep in range(event.start, event.stop)]
        design = label_frame([cell.labels for cell in self.cells]).iloc[cells].reset_index(drop=True)
        return pd.concat([design, pd.DataFrame(rows, columns=["rep", column])], axis=1)

    def subset(self, chosen: list[int]) -> Replications:
        """Return a copy of some cells."""
        frame = pd.concat([self.frame.iloc[self.rows(cell)] for cell in chosen], ignore_index=True)
        pooled = self.plan.pooled_seeds and tuple(self.plan.pooled_seeds[cell] for cell in chosen)
        plan = replace(self.plan, cells=[self.cells[cell] for cell in chosen], pooled_seeds=pooled)
        lacking = set(self.factors) - set(factors_of(plan.cells))
        return Replications(
            plan,
            frame.drop(columns=list(lacking)),
            np.cumsum([0, *self.reps[chosen]]),
            errors=[self.errors[cell] for cell in chosen],
            warnings=[self.warnings[cell] for cell in chosen],
        )

    def block(self, cell: int) -> Block:
        """Return a cell as it now stands, with any columns that the user added."""
        part = self.frame.iloc[self.rows(cell)]
        columns = {str(name): storable(part[name]) for name in self.columns()}
        return Block(0, len(part), columns, self.errors[cell], self.warnings[cell], self.numbers(cell))


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column holds only numbers, booleans and missing values."""
    kinds = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")
    return column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column.dropna()) in kinds


def storable(column: pd.Series) -> Array:
    """Return a column as numbers, or else as text with None where it is missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(copy=True)
    if holds_numbers(column):
        return as_floats(column, "draws")
    return np.array(
        [None if missing else str(entry) for entry, missing in zip(column, column.isna(), strict=True)], object
    )


def _rows_changed() -> ValueError:
    return ValueError(
        "Rows of draws were dropped or moved. To leave a replication out, set its output to NaN. To keep some "
        "cells, use results.where."
    )
