"""One Parquet file of a checkpoint: a block of one cell, with a checksum."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simest._utils.files import write_atomically
from simest.montecarlo._replications.blocks import Block, Event

_NAME = re.compile(r"cell-(\d+)-reps-(\d+)-(\d+)\.parquet")


@dataclass(frozen=True, order=True)
class Part:
    """The file of replications `start` to `stop` - 1 of a cell."""

    cell: int
    start: int
    stop: int
    path: Path


def list_parts(folder: Path) -> list[Part]:
    """Return the parts in a folder, by cell and first replication."""
    parts = []
    for path in folder.glob("cell-*.parquet"):
        match = _NAME.fullmatch(path.name)
        if match:
            parts.append(Part(int(match[1]), int(match[2]), int(match[3]), path))
    return sorted(parts)


def checksum(block: Block, owner: str) -> str:
    """Digest a block with the study and cell that it belongs to, so that a stray part fails like a damaged one."""
    digest = hashlib.sha256(json.dumps([owner, block.start, block.stop, block.errors, block.warnings]).encode())
    for name, values in {"rep": block.replication_numbers().astype(np.int64), **block.columns}.items():
        digest.update(json.dumps([name, values.dtype.kind]).encode())
        if values.dtype.kind == "O":
            digest.update(json.dumps(values.tolist()).encode())
        else:
            digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def write_part(folder: Path, cell: int, block: Block, owner: str) -> None:
    """Write a block, atomically."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.table({"rep": pa.array(block.replication_numbers(), pa.int64()), **block.columns})
    metadata = {
        "errors": json.dumps(block.errors),
        "warnings": json.dumps(block.warnings),
        "sha256": checksum(block, owner),
    }
    sink = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata(metadata), sink)
    name = f"cell-{cell:04d}-reps-{block.start:09d}-{block.stop:09d}.parquet"
    write_atomically(folder / name, sink.getvalue().to_pybytes())


def read_part(part: Part, owner: str) -> Block:
    """Read a block, or refuse a file that does not hold what was written."""
    import pyarrow as pa

    try:
        return _read(part, owner)
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{part.path} is damaged ({error}). Delete it, and its replications are run again.") from None


def _read(part: Part, owner: str) -> Block:
    import pyarrow.parquet as pq

    with pq.ParquetFile(part.path) as file:
        table = file.read(use_threads=False)
    if table.num_rows != part.stop - part.start:
        raise ValueError(f"it has {table.num_rows} rows")
    metadata = table.schema.metadata
    block = Block(
        part.start,
        part.stop,
        {name: table[name].to_numpy() for name in table.column_names if name != "rep"},
        errors=[Event(*event) for event in json.loads(metadata[b"errors"])],
        warnings=[Event(*event) for event in json.loads(metadata.get(b"warnings", "[]"))],
    )
    numbers = table["rep"].to_numpy()
    if not np.array_equal(numbers, block.replication_numbers()):
        block = replace(block, numbers=numbers)
    # Parts of version 0.1 have no checksum, and no other metadata than their errors.
    if metadata.keys() == {b"errors"}:
        if block.numbers is not None:
            raise ValueError("its replications are not numbered as its name says")
    elif metadata[b"sha256"].decode() != checksum(block, owner):
        raise ValueError("its checksum fails, so it was changed or belongs to another study")
    return block
