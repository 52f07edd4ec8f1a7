"""A study's folder on disk: a JSON record, and Parquet parts that are each written atomically."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from simest._utils.files import write_atomically
from simest._version import __version__
from simest.montecarlo._design.cells import Cell
from simest.montecarlo._replications.blocks import Block, Event
from simest.montecarlo._replications.parts import checksum, list_parts, read_part, write_part
from simest.montecarlo._replications.table import Plan, Replications

FORMAT = 1
_RECORD = "study.json"
_SAVED = ".simest-saved"


@dataclass(frozen=True)
class Record:
    """What a folder says of its study.

    `id` tells it from other studies of the same plan. `fingerprints` are those of the experiments that are known
    to give the stored draws. Folders of version 0.1 have neither.
    """

    plan: Plan
    id: str = ""
    fingerprints: list[str] = field(default_factory=list)
    version: str = __version__

    @classmethod
    def new(cls, plan: Plan, fingerprint: str) -> Record:
        """Return the record of a study that begins. Equal studies get equal records, and so can share a folder."""
        text = json.dumps([_identity(plan), fingerprint])
        return cls(plan, hashlib.sha256(text.encode()).hexdigest()[:16])

    def owner(self, cell: int) -> str:
        """Return what ties a part to this study and to one of its cells."""
        return json.dumps([self.id, self.plan.seed, _options(self.plan), self.plan.cells[cell].identity()])

    def to_json(self) -> str:
        cells = self.plan.cells
        content = {"format": FORMAT, "simest": self.version, **_identity(self.plan)}
        content |= {"id": self.id, "fingerprints": self.fingerprints}
        content |= {"labels": [cell.labels for cell in cells], "values": [cell.values for cell in cells]}
        if self.plan.pooled_seeds:
            content["pooled_seeds"] = self.plan.pooled_seeds
        return json.dumps(content, indent=1) + "\n"

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Record:
        keys = [dict(cell) for cell in content["cells"]]
        if "labels" in content:
            described = zip(content["labels"], keys, content["values"], strict=True)
            cells = [Cell(dict(labels), key, dict(values)) for labels, key, values in described]
        else:
            cells = [Cell.from_labels(key) for key in keys]
        options = content["options"]
        pooled = tuple(map(tuple, content.get("pooled_seeds", ())))
        plan = Plan(cells, content["seed"], list(options["common"]), options["batch"], options["redraw"], pooled)
        return cls(plan, content.get("id", ""), list(content.get("fingerprints", [])), content.get("simest", ""))


def _options(plan: Plan) -> dict[str, Any]:
    return {"batch": plan.batch, "common": plan.common, "redraw": plan.redraw}


def _identity(plan: Plan) -> dict[str, Any]:
    return {"seed": plan.seed, "cells": [cell.keys for cell in plan.cells], "options": _options(plan)}


def difference(stored: Plan, ours: Plan) -> str:
    """Return how a stored plan differs from ours, if it does."""
    if stored.seed != ours.seed:
        return f"another seed: {stored.seed}, and not {ours.seed}"
    if [cell.identity() for cell in stored.cells] != [cell.identity() for cell in ours.cells]:
        stored_labels = [cell.labels for cell in stored.cells]
        our_labels = [cell.labels for cell in ours.cells]
        return f"another design: {stored_labels!s:.300}, and not {our_labels!s:.300}"
    if _options(stored) != _options(ours):
        return f"another set of options: {_options(stored)}, and not {_options(ours)}"
    return ""


class Checkpoint:
    """Reads and writes the files of one folder."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = Path(path).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"A checkpoint is a folder, but {self.folder} is a file. Choose another path.")
        self._finish_saving()

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a folder that belongs to another study."""
        return ValueError(f"The checkpoint {self.folder} was made with {reason}. Use a new folder, or delete this one.")

    def stored_study(self) -> Record | None:
        """Return the record, or None if no replication is stored and the folder is free."""
        if list_parts(self.folder):
            return self.read_record()
        path = self.folder / _RECORD
        if path.exists() and not _is_record(path):
            raise ValueError(f"{path} exists and is not the record of a checkpoint. Move it, or use a new folder.")
        return None

    def read_record(self) -> Record:
        """Return the record, which must exist."""
        path = self.folder / _RECORD
        try:
            content = json.loads(path.read_text(encoding="utf-8-sig"))
            version = content["format"]
            if version == FORMAT:
                return Record.from_json(content)
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise ValueError(f"{path} is missing or damaged ({error!r}). Restore it, or use a new folder.") from None
        raise ValueError(
            f"The checkpoint {self.folder} has format {version}, and simest {__version__} reads format {FORMAT}. "
            "Upgrade simest."
        )

    def write_record(self, record: Record) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / _RECORD, record.to_json().encode())

    def read_blocks(self, record: Record, past_gaps: bool = False) -> list[list[Block]]:
        """Return each cell's blocks in order, up to the first gap or `past_gaps`."""
        blocks: list[list[Block]] = [[] for _ in record.plan.cells]
        for part in list_parts(self.folder):
            if part.cell >= len(blocks):
                raise ValueError(f"{part.path} belongs to no cell of the design. Delete it.")
            found = blocks[part.cell]
            done = found[-1].stop if found else 0
            # Parts overlap if two runs of one study shared the folder, and then agree where they do.
            if done < part.stop and (part.start <= done or past_gaps):
                found.append(read_part(part, record.owner(part.cell)).cut(done, part.stop))
        return blocks

    def write_block(self, record: Record, cell: int, block: Block) -> None:
        write_part(self.folder, cell, block, record.owner(cell))

    def rewrite(self, record: Record, cell: int, whole: Block, spans: Sequence[Event]) -> None:
        """Write anew, from `whole`, the parts of a cell that hold any of the `spans`."""
        for part in list_parts(self.folder):
            if part.cell != cell or part.stop > whole.stop:
                continue
            if any(span.start < part.stop and span.stop > part.start for span in spans):
                self.write_block(record, cell, whole.cut(part.start, part.stop))

    def drop_beyond(self, reps: Sequence[int]) -> None:
        """Delete the parts that lie beyond a gap. Nothing has checked them, and they would join once it is filled."""
        for part in list_parts(self.folder):
            if part.start > reps[part.cell]:
                part.path.unlink(missing_ok=True)

    def load(self) -> Replications:
        """Return all that the folder holds."""
        if not list_parts(self.folder):
            raise FileNotFoundError(f"{self.folder} holds no replications of a study.")
        record = self.read_record()
        return Replications.of(record.plan, self.read_blocks(record))

    def save(self, replications: Replications, overwrite: bool) -> None:
        """Store finished replications. A folder that holds others is refused, unless `overwrite`."""
        content = _content(replications)
        if (overwrite and list_parts(self.folder)) or self.stored_study() is None:
            self._replace(replications, content)
        elif _content(self.load()) != content:
            raise FileExistsError(f"{self.folder} holds other replications. Use a new folder, or pass overwrite=True.")

    def _replace(self, replications: Replications, content: str) -> None:
        record = Record.new(replications.plan, content)
        self.folder.mkdir(parents=True, exist_ok=True)
        # The old parts go only when the new ones are safely on the disk, which one rename declares.
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=self.folder) as temporary:
            staging = Checkpoint(Path(temporary, _SAVED))
            staging.write_record(record)
            for cell, reps in enumerate(replications.reps):
                if reps:
                    staging.write_block(record, cell, replications.block(cell))
            staging.folder.rename(self.folder / _SAVED)
        self._finish_saving()

    def _finish_saving(self) -> None:
        """Move a saved study into its place. Whoever opens the folder goes on where a killed process stopped."""
        saved = self.folder / _SAVED
        if (saved / _RECORD).exists():
            for part in list_parts(self.folder):
                part.path.unlink()
            write_atomically(self.folder / _RECORD, (saved / _RECORD).read_bytes())
            (saved / _RECORD).unlink()
        if saved.exists():
            for part in list_parts(saved):
                part.path.replace(self.folder / part.path.name)
            saved.rmdir()


def _content(replications: Replications) -> str:
    """Return a text that is equal for equal replications."""
    sums = [checksum(replications.block(cell), "") for cell in range(len(replications.cells))]
    return json.dumps([_identity(replications.plan), sums])


def _is_record(path: Path) -> bool:
    """Say whether a file was written by simest, and not by the user."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError):
        return False
    return isinstance(content, dict) and {"format", "simest", "cells"} <= content.keys()
