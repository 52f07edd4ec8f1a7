"""A study's folder on disk: a JSON record, and Parquet parts that are each written once and atomically."""

from __future__ import annotations

import json
import os
import re
import time
from pathlib import Path
from typing import Any

from simest._utils.files import write_atomically
from simest._version import __version__
from simest.montecarlo.blocks import Block, join

FORMAT = 1
_RECORD = "study.json"
_PART = re.compile(r"cell-(\d+)-reps-(\d+)-(\d+)\.parquet")
_FLUSH_SECONDS = 1.0
# Writing takes at most about a tenth of the run, however many cells or slow the disk.
_WORK_PER_WRITE = 10


class Checkpoint:
    """Reads a checkpoint, and stores new blocks in it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = Path(path).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"A checkpoint is a folder, but {self.folder} is a file. Choose another path.")
        self._pending: dict[int, list[Block]] = {}
        self._due = time.monotonic() + _FLUSH_SECONDS

    def _parts(self) -> list[tuple[int, int, int, Path]]:
        matches = ((_PART.fullmatch(path.name), path) for path in self.folder.glob("cell-*.parquet"))
        return sorted((int(m[1]), int(m[2]), int(m[3]), path) for m, path in matches if m)

    def record(self) -> dict[str, Any] | None:
        """Return the record of the stored study, or None if no replication is stored."""
        if not self._parts():
            return None
        path = self.folder / _RECORD
        try:
            record: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
            version = record["format"]
            if version == FORMAT and not {"seed", "cells", "options"} <= record.keys():
                raise KeyError("seed, cells or options")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is missing or damaged ({error!r}). Restore it, or use a new folder.") from None
        if version != FORMAT:
            raise ValueError(
                f"The checkpoint {self.folder} has format {version}, and simest {__version__} reads format "
                f"{FORMAT}. Upgrade simest."
            )
        return record

    def begin(self, seed: int, cells: list[dict[str, Any]], options: dict[str, Any]) -> None:
        """Record a new study, or refuse the folder if it holds another."""
        ours = {"seed": seed, "cells": cells, "options": options}
        stored = self.record()
        if stored is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            record = {"format": FORMAT, "simest": __version__, **ours}
            write_atomically(self.folder / _RECORD, json.dumps(record, indent=1).encode() + b"\n")
            return
        for field, noun in [("seed", "seed"), ("cells", "design"), ("options", "set of options")]:
            # Through JSON, NaN levels compare equal.
            if json.loads(json.dumps(ours[field])) != stored[field]:
                raise self.refusal(f"another {noun}: {stored[field]!s:.300}, and not {ours[field]!s:.300}")

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a folder that belongs to another study."""
        return ValueError(f"The checkpoint {self.folder} was made with {reason}. Use a new folder, or delete this one.")

    def read(self, n_cells: int) -> list[list[Block]]:
        """Return each cell's blocks, from replication 0 to the first gap."""
        blocks: list[list[Block]] = [[] for _ in range(n_cells)]
        for cell, start, stop, path in self._parts():
            if cell >= n_cells:
                raise ValueError(f"{path} belongs to no cell of the design. Delete it.")
            done = blocks[cell][-1].stop if blocks[cell] else 0
            # Parts overlap if two runs shared the folder, and then agree where they do.
            if start <= done < stop:
                blocks[cell].append(_read_part(path, start, stop).cut(done, stop))
        return blocks

    def add(self, cell: int, block: Block) -> None:
        """Take a block, and write what has gathered if it is time."""
        self._pending.setdefault(cell, []).append(block)
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write the blocks that have gathered."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        began = time.monotonic()
        for cell in list(self._pending):
            block = join(self._pending[cell])
            table = pa.table({"rep": pa.array(range(block.start, block.stop), pa.int64()), **block.columns})
            sink = pa.BufferOutputStream()
            pq.write_table(table.replace_schema_metadata({"errors": json.dumps(block.errors)}), sink)
            name = f"cell-{cell:04d}-reps-{block.start:09d}-{block.stop:09d}.parquet"
            write_atomically(self.folder / name, sink.getvalue().to_pybytes())
            del self._pending[cell]
        now = time.monotonic()
        self._due = now + max(_FLUSH_SECONDS, _WORK_PER_WRITE * (now - began))


def _read_part(path: Path, start: int, stop: int) -> Block:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            table = file.read(use_threads=False)
        errors = [(a, b, message) for a, b, message in json.loads(table.schema.metadata[b"errors"])]
        if table.num_rows != stop - start:
            raise ValueError(f"it has {table.num_rows} rows")
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it, and its replications are run again.") from None
    return Block(start, stop, {name: table[name].to_numpy() for name in table.column_names if name != "rep"}, errors)
