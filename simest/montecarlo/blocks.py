"""Outputs of replications, held as columns of numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simest._parallel.replications import Job, Outcome
from simest._utils.typing import Array
from simest._utils.validation import as_floats

_SCALARS = frozenset({float, int, bool, np.float64, np.int64, np.bool_})


@dataclass(frozen=True)
class Block:
    """Replications `start` to `stop` - 1 of a cell. `errors` holds (start, stop, message) of those that raised."""

    start: int
    stop: int
    columns: dict[str, Array]
    errors: list[tuple[int, int, str]]

    def cut(self, start: int, stop: int) -> Block:
        """Return the replications that lie in the range."""
        start, stop = max(start, self.start), min(stop, self.stop)
        columns = {name: values[start - self.start : stop - self.start] for name, values in self.columns.items()}
        errors = [(max(a, start), min(b, stop), message) for a, b, message in self.errors if a < stop and b > start]
        return Block(start, stop, columns, errors)


def join_columns(blocks: Sequence[Block]) -> dict[str, Array]:
    """Stack the blocks' columns, with NaN where a block lacks one."""
    return {
        name: np.concatenate(
            [b.columns[name] if name in b.columns else np.full(b.stop - b.start, np.nan) for b in blocks]
        )
        for name in dict.fromkeys(name for block in blocks for name in block.columns)
    }


def join(blocks: Sequence[Block]) -> Block:
    """Join consecutive blocks of one cell."""
    return Block(blocks[0].start, blocks[-1].stop, join_columns(blocks), [e for b in blocks for e in b.errors])


def flatten(output: Any, size: int | None) -> dict[str, Any]:
    """Return what an experiment gave as named numbers, or for a batch as named arrays of length `size`."""
    if type(output) is dict and size is None and all(type(v) in _SCALARS and type(k) is str for k, v in output.items()):
        if output:
            return output.copy()
    elif hasattr(output, "_asdict"):
        output = output._asdict()
    if output is None or (isinstance(output, Mapping) and not output):
        raise TypeError("The experiment returned nothing. Return a dict of numbers, such as {'estimate': 0.5}.")
    named = isinstance(output, Mapping | (pd.Series if size is None else pd.DataFrame))
    flat: dict[str, Any] = {}
    for name, value in output.items() if named else [("value", output)]:
        _add(flat, str(name), value, size)
    return flat


def _add(flat: dict[str, Any], name: str, value: Any, size: int | None) -> None:
    if size is None and type(value) in _SCALARS and name not in flat:
        flat[name] = value
        return
    if isinstance(value, Mapping | (pd.Series if size is None else pd.DataFrame)):
        for label, part in value.items():
            _add(flat, f"{name}[{label}]", part, size)
        return
    if isinstance(value, pd.DataFrame):
        for label, row in value.iterrows():
            _add(flat, f"{name}[{label}]", row, size)
        return
    exact = isinstance(value, int | np.generic | np.ndarray | pd.Series) and not np.ma.isMaskedArray(value)
    if exact and (kind := np.asarray(value).dtype.kind) in "bi":
        values = np.array(value, dtype=bool if kind == "b" else np.int64)
    else:
        values = as_floats(value, f"The output {name!r}")
    lead: tuple[slice, ...] = () if size is None else (slice(None),)
    if size is not None and values.shape[:1] != (size,):
        raise ValueError(
            f"The output {name!r} has shape {values.shape}, but a batch needs a row per replication: ({size},) "
            f"or ({size}, k)."
        )
    for index in np.ndindex(values.shape[len(lead) :]):
        column = f"{name}[{','.join(map(str, index))}]" if index else name
        if column in flat:
            raise ValueError(f"The experiment returned two outputs named {column!r}. Rename one.")
        flat[column] = values[lead + index]


def pack(job: Job, outcome: Outcome, size: int | None) -> Block:
    """Turn a piece's outputs into columns. With a `size`, each of the job's steps is a batch."""
    step = size or 1
    found = dict(zip(outcome.indices, outcome.values, strict=True))
    rows = [found.get(index, {}) for index in range(job.start, job.stop)]
    absent, stack = (np.nan, np.array) if size is None else (np.full(size, np.nan), np.concatenate)
    columns: dict[str, Array] = {}
    for name in dict.fromkeys(name for row in outcome.values for name in row):
        column = stack([row.get(name, absent) for row in rows])  # type: ignore[operator]
        columns[name] = column if column.dtype.kind in "bif" else column.astype(float)
    errors = [(f.index * step, (f.index + 1) * step, f.error) for f in outcome.failures]
    return Block(job.start * step, job.stop * step, columns, errors)
