"""Writing a running study to its checkpoint."""

from __future__ import annotations

import time
from dataclasses import replace

from simest.montecarlo._replications.blocks import Block, stretches
from simest.montecarlo._replications.checkpoint import Checkpoint, Record

_FLUSH_SECONDS = 1.0
# Writing takes at most about a tenth of the run, however many cells or slow the disk.
_WORK_PER_WRITE = 10
# An experiment that counts its calls has a new fingerprint after each run. The first and the latest are kept.
_FINGERPRINTS_KEPT = 8


class Recorder:
    """Gathers new blocks and writes them now and then, as long as the folder still holds `record`.

    Two studies that start together both find the folder free, and the record of the later one stands. The other
    notices before it writes. No lock is needed, so a killed run leaves none behind.
    """

    def __init__(self, checkpoint: Checkpoint, record: Record) -> None:
        self.checkpoint = checkpoint
        self.record = record
        self._pending: dict[int, list[Block]] = {}
        self._due = time.monotonic() + _FLUSH_SECONDS

    def add(self, cell: int, block: Block) -> None:
        """Take a block, and write what has gathered if it is time."""
        self._pending.setdefault(cell, []).append(block)
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write the blocks that have gathered."""
        if not self._pending:
            return
        began = time.monotonic()
        if not self._owns_folder():
            self._pending.clear()
            raise ValueError(
                f"Another study began to write to the checkpoint {self.checkpoint.folder} while this one ran. Give "
                "each study a folder of its own."
            )
        for cell in list(self._pending):
            for block in stretches(self._pending[cell]):
                self.checkpoint.write_block(self.record, cell, block)
            del self._pending[cell]
        now = time.monotonic()
        self._due = now + max(_FLUSH_SECONDS, _WORK_PER_WRITE * (now - began))

    def also_known_as(self, fingerprint: str) -> None:
        """Record the fingerprint that the experiment has after the run, when its caches and counters have moved."""
        known = self.record.fingerprints
        if known and fingerprint not in known and self._owns_folder():
            self.record = replace(
                self.record, fingerprints=[known[0], *known[1:][2 - _FINGERPRINTS_KEPT :], fingerprint]
            )
            self.checkpoint.write_record(self.record)

    def _owns_folder(self) -> bool:
        stored = self.checkpoint.read_record()
        return stored.id == self.record.id and stored.fingerprints[:1] == self.record.fingerprints[:1]
