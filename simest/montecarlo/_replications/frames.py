"""Reading replications that were run elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from simest._utils.frames import as_pandas
from simest._utils.typing import Array, Table
from simest._utils.validation import check_names, listing, warn
from simest.exceptions import DataWarning
from simest.montecarlo._design.cells import Cell
from simest.montecarlo._design.design import check_factor_names
from simest.montecarlo._design.labels import Label, is_plain, plain
from simest.montecarlo._replications.blocks import Block
from simest.montecarlo._replications.table import Plan, Replications, holds_numbers, storable

# So many independent draws are in order by chance less than once in a million times.
_SORTED_BY_DESIGN = 10
# As many draws repeat in their order by chance no more often.
_COPIES = 10


def read_common(common: bool | str | Sequence[str], factors: list[str]) -> list[str]:
    """Return the factors across which cells share their random numbers."""
    if isinstance(common, bool | np.bool_):
        common = factors if common else []
    names = [common] if isinstance(common, str) else list(common)
    check_names(names, factors, "common")
    return sorted(names)


def read_frame(
    frame: Table, factors: str | Sequence[str], rep: str | None, common: bool | str | Sequence[str]
) -> Replications:
    """Split a table with a row per replication into cells, in the order in which they first appear."""
    frame = _as_frame(frame)
    factors = list(dict.fromkeys([factors] if isinstance(factors, str) else factors))
    check_names(factors, frame.columns, "factors")
    check_factor_names(factors)
    if rep is None and "rep" in frame:
        rep = "rep"
    numbers = None if rep is None else _numbers(frame, rep, factors)
    outputs = {name: storable(column) for name, column in frame.items() if name not in (*factors, rep)}
    if not any(holds_numbers(frame[name]) for name in outputs):
        raise ValueError(
            f"frame has no column of numbers to measure, beside its factors: it has {listing(frame.columns)}. If it "
            "was read from a file, see sep=, decimal= and na_values= of pandas.read_csv."
        )

    levels = {factor: _levels(frame[factor]) for factor in factors}
    cells = []
    blocks = []
    for rows in _rows_by_cell(levels, len(frame)):
        cell = Cell.from_labels({factor: labels[codes[rows[0]]] for factor, (codes, labels) in levels.items()})
        if numbers is not None:
            rows = rows[np.argsort(numbers[rows], kind="stable")]
            if np.any(np.diff(numbers[rows]) == 0):
                raise ValueError(
                    f"{rep!r} repeats within {cell}. Name every column that sets cells apart in factors. To pool "
                    "several runs, use StudyResults.join."
                )
        columns = {name: values[rows] for name, values in outputs.items()}
        cells.append(cell)
        blocks.append(Block(0, len(rows), columns, numbers=None if numbers is None else numbers[rows]))

    for cell, block in zip(cells, blocks, strict=True):
        refuse_copies(cell, block.columns)
    shared = read_common(common, factors)
    if numbers is None:
        _warn_of_forgotten_factors(blocks[0])
        if shared and len(cells) > 1 and _warn_of_sorted_draws(blocks):
            shared = []
    return Replications.of(Plan(cells, seed=None, common=shared), [[block] for block in blocks])


def refuse_copies(cell: Cell, columns: Mapping[str, Array]) -> None:
    """Refuse a stretch of replications that stands twice in most outputs. A few, such as run times, may differ."""
    fractions = [
        values[np.isfinite(values) & (values != values.round())]
        for values in columns.values()
        if values.dtype.kind == "f"
    ]
    counts = [_count_copies(values) for values in fractions if len(np.unique(values)) > _COPIES]
    if np.count_nonzero(counts) > len(counts) / 2:
        raise ValueError(
            f"{max(counts):,} replications of {cell} are copies of others, as from two runs with one seed, and would "
            "count twice. Drop them, and give each run its own seed."
        )


def _count_copies(values: Array) -> int:
    """Discrete draws repeat too, but not in their first order. A grid does, but it rises or falls."""
    codes, distinct = pd.factorize(pd.Series(values))
    repeats = codes[pd.Series(codes).duplicated().to_numpy()]
    are_in_order = np.count_nonzero(np.diff(repeats) == 1) >= max(_COPIES, len(repeats) / 2)
    is_grid = distinct.is_monotonic_increasing or distinct.is_monotonic_decreasing
    return len(repeats) if are_in_order and not is_grid else 0


def _as_frame(frame: Table) -> pd.DataFrame:
    frame = as_pandas(frame)
    if isinstance(frame, dict | list):
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame must be a DataFrame with a row per replication, not {type(frame).__name__}.")
    if frame.empty:
        raise ValueError("frame holds no replications.")
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([_flat_name(parts) for parts in frame.columns], axis=1)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    if named:
        frame = frame.reset_index(named)
    frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        raise ValueError(f"frame repeats the column {listing(frame.columns[frame.columns.duplicated()])}.")
    return frame


def _flat_name(parts: tuple[object, ...]) -> str:
    return str(parts[0]) + "".join(f"[{part}]" for part in parts[1:] if part != "")


def _numbers(frame: pd.DataFrame, rep: str, factors: list[str]) -> Array:
    """Return the replications' numbers. Labels other than whole numbers are counted as they first appear."""
    check_names([rep], [name for name in frame if name not in factors], "rep")
    if rep != "rep" and "rep" in frame:
        raise ValueError(f"rep names {rep!r}, but frame has a column 'rep' too. Rename that one.")
    column = frame[rep]
    if column.isna().any():
        raise ValueError(f"{rep!r} is missing in row {int(np.argmax(column.isna()))}. Number every replication.")
    if column.dtype.kind in "iuf" and (column % 1 == 0).all():
        return column.to_numpy(dtype=np.int64)
    return pd.factorize(column)[0]


def _levels(column: pd.Series) -> tuple[Array, list[Label]]:
    """Return each row's code and each code's label. A missing level is a level too, as in a nested design."""
    codes, uniques = pd.factorize(column)
    labels = [plain(level) if is_plain(level) else str(level) for level in uniques]
    if len(set(labels)) < len(labels):
        raise ValueError(f"Different levels of {column.name!r} are written alike. Convert the column to text.")
    return codes, [*labels, None]


def _rows_by_cell(levels: dict[str, tuple[Array, list[Label]]], nobs: int) -> list[Array]:
    cell_codes = np.zeros(nobs, dtype=np.int64)
    for codes, labels in levels.values():
        cell_codes = pd.factorize(cell_codes * len(labels) + codes + 1)[0]
    return np.split(np.argsort(cell_codes, kind="stable"), np.cumsum(np.bincount(cell_codes))[:-1])


def _warn_of_forgotten_factors(block: Block) -> None:
    """Text that splits a cell into equal parts is most likely a factor, whose levels would be pooled."""
    for name, values in block.columns.items():
        if values.dtype.kind != "O":
            continue
        counts = pd.Series(values).value_counts()
        if len(counts) > 1 and counts.sum() == len(values) and counts.min() == counts.max() > 1:
            warn(
                f"The column {name!r} looks like a factor, with the levels {listing(counts.index[:3])}, but they are "
                "pooled in every measure. Add it to factors, or drop it.",
                DataWarning,
            )


def _warn_of_sorted_draws(blocks: list[Block]) -> bool:
    """Say whether the rows are sorted by an output. Pairing them by position would then fake a correlation."""
    for name, values in blocks[0].columns.items():
        if values.dtype.kind != "f":
            continue
        values = values[np.isfinite(values)]
        steps = np.diff(values)
        in_order = np.all(steps >= 0) or np.all(steps <= 0)
        if in_order and np.count_nonzero(steps) >= _SORTED_BY_DESIGN and np.any(values % 1):
            warn(
                f"The rows are sorted by {name!r}, so their order cannot pair the cells, which are taken to be "
                "independent. Name the column that numbers the data sets in rep=, or pass common=False.",
                DataWarning,
            )
            return True
    return False
