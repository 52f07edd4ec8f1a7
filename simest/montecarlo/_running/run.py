"""The replications of a study under one seed, as they grow."""

from __future__ import annotations

import bisect
import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from simest._parallel.replications import PROBE, Job
from simest._utils.memory import check_memory
from simest._utils.typing import Seed
from simest._utils.validation import listing, warn
from simest.draws.seeding import resolve_seed
from simest.exceptions import ReplicationWarning
from simest.montecarlo._replications.blocks import Block, join, patch
from simest.montecarlo._replications.checkpoint import Checkpoint, Record, difference
from simest.montecarlo._replications.table import Replications
from simest.montecarlo._running.experiment import Experiment
from simest.montecarlo._running.fingerprint import fingerprint
from simest.montecarlo._running.randomness import check_randomness
from simest.montecarlo._running.recorder import Recorder
from simest.montecarlo._running.runner import Runner
from simest.montecarlo._running.verification import Changed, Span, Verification


class Run:
    """Holds each cell's blocks, and runs what is missing. Call `begin` first."""

    def __init__(self, experiment: Experiment, seed: Seed, path: str | os.PathLike[str] | None, runner: Runner) -> None:
        self.experiment = experiment
        self.runner = runner
        self.checkpoint = None if path is None else Checkpoint(path)
        self.stored = None if self.checkpoint is None else self.checkpoint.stored_study()
        if seed is None and self.stored is not None:
            seed = self.stored.plan.seed
        self.seed = resolve_seed(seed)
        self.plan = experiment.plan(self.seed)
        self.jobs: list[Job] = []
        self.blocks: list[list[Block]] = [[] for _ in self.plan.cells]
        self.recorder: Recorder | None = None

    def begin(self, reps: int, retry_failures: bool) -> None:
        """Check the experiment and any checkpoint, before each cell runs at least `reps` replications."""
        self._check_memory(reps * len(self.plan.cells), n_outputs=1)
        ours = "" if self.checkpoint is None else self._fingerprint()
        self.jobs = [self.experiment.job(self.seed, cell) for cell in range(len(self.plan.cells))]
        if self.checkpoint is not None and self.stored is not None:
            self._resume(self.checkpoint, self.stored, ours, reps, retry_failures)
            return
        repeatable = check_randomness(self.experiment, self.jobs, reps, self.runner)
        if self.checkpoint is None:
            return
        # Another run may have filled the folder during that check.
        self.stored = self.checkpoint.stored_study()
        if self.stored is not None:
            self._resume(self.checkpoint, self.stored, ours, reps, retry_failures)
            return
        record = replace(Record.new(self.plan, ours), fingerprints=[ours] if repeatable else [])
        self.checkpoint.write_record(record)
        self.recorder = Recorder(self.checkpoint, record)

    def _fingerprint(self) -> str:
        return fingerprint([self.experiment.function, self.experiment.setup, self._distinct_levels()])

    def _distinct_levels(self) -> list[object]:
        levels: dict[tuple[str, str], object] = {}
        for cell, arguments in zip(self.plan.cells, self.experiment.design.arguments, strict=True):
            levels |= {(factor, repr(cell.keys[factor])): argument for factor, argument in arguments.items()}
        return list(levels.values())

    def _resume(self, checkpoint: Checkpoint, stored: Record, ours: str, reps: int, retry_failures: bool) -> None:
        """Take over the stored replications, if this study gives them. The more it has changed, the more are tried."""
        mismatch = difference(stored.plan, self.plan)
        if mismatch:
            raise checkpoint.refusal(mismatch)
        self.blocks = checkpoint.read_blocks(stored)
        wholes = {cell: join(blocks) for cell, blocks in enumerate(self.blocks) if blocks}
        unchanged = ours in stored.fingerprints
        edited = bool(stored.fingerprints) and not unchanged
        repeatable = unchanged or check_randomness(self.experiment, self.jobs, reps, self.runner)

        verification = Verification(self.plan.cells, wholes, self.jobs, self.experiment.step, self.runner)
        unchecked = 0
        try:
            if unchanged:
                verification.compare_first()
            else:
                verification.compare_sample()
            if edited and wholes:
                unchecked = verification.compare_all()
        except Changed as change:
            raise checkpoint.refusal(f"another experiment: {change}") from None
        if unchecked:
            total = sum(map(len, wholes.values()))
            warn(
                f"The experiment or a value that it uses has changed since the checkpoint {checkpoint.folder} was "
                f"written. The replications that were run again agree, but up to {unchecked:,} of {total:,} are kept "
                "unchecked. If the change can alter a result, use a new folder.",
                ReplicationWarning,
            )
        retries = retry_failures or edited or verification.mended
        if retries:
            self._retry_failures(checkpoint, stored, wholes)

        done = [sum(map(len, blocks)) for blocks in self.blocks]
        record = stored
        # A folder that is only read stays as it is, so it may be an archive that cannot be written.
        if edited or (not unchanged and min(done) < reps):
            checkpoint.drop_beyond(done)
            record = replace(stored, plan=self.plan, fingerprints=[ours] if repeatable else [])
            checkpoint.write_record(record)
        elif retries and min(done) < reps:
            checkpoint.drop_beyond(done)
        elif min(done) < reps:
            # A slow replication leaves a gap before those that other workers finished.
            self.blocks = checkpoint.read_blocks(stored, past_gaps=True)
        self.recorder = Recorder(checkpoint, record)

    def _retry_failures(self, checkpoint: Checkpoint, record: Record, wholes: dict[int, Block]) -> None:
        step = self.experiment.step
        spans = [
            (cell, error.start // step, math.ceil(error.stop / step))
            for cell, whole in wholes.items()
            for error in whole.errors
        ]
        jobs = [replace(job, proven=True) for job in self._jobs(spans)]
        patches: dict[int, list[Block]] = {}
        try:
            with closing(self.runner.run(jobs)) as pieces:
                for number, block in pieces:
                    patches.setdefault(spans[number][0], []).append(block)
        finally:
            for cell, blocks in patches.items():
                whole = patch(wholes[cell], blocks)
                self.blocks[cell] = [whole]
                checkpoint.rewrite(record, cell, whole, wholes[cell].errors)

    def _jobs(self, spans: Sequence[Span]) -> list[Job]:
        return [replace(self.jobs[cell], start=start, stop=stop) for cell, start, stop in spans]

    def _missing(self, reps: Sequence[int]) -> list[Span]:
        """Return the calls to make. Every cell's first ones come first, so a bug in the last cell shows at once."""
        step = self.experiment.step
        gaps = []
        for cell, blocks in enumerate(self.blocks):
            wanted = math.ceil(reps[cell] / step)
            starts = [0, *(block.stop // step for block in blocks)]
            stops = [*(block.start // step for block in blocks), wanted]
            gaps += [(cell, start, min(stop, wanted)) for start, stop in zip(starts, stops, strict=True)]
        heads = [(cell, start, min(stop, PROBE)) for cell, start, stop in gaps]
        tails = [(cell, max(start, PROBE), stop) for cell, start, stop in gaps]
        return [(cell, start, stop) for cell, start, stop in heads + tails if start < stop]

    def extend(self, reps: Sequence[int]) -> Replications:
        """Run what is missing of each cell's `reps`, and return those replications."""
        spans = self._missing(reps)
        outputs: set[str] = set()

        def keep(number: int, block: Block) -> None:
            if not block.columns.keys() <= outputs:
                outputs.update(block.columns)
                self._check_outputs(outputs, sum(reps))
            cell = spans[number][0]
            bisect.insort(self.blocks[cell], block, key=lambda block: block.start)
            if self.recorder is not None:
                self.recorder.add(cell, block)

        def on_arrival(number: int, block: Block) -> None:
            if block.succeeded().any():
                keep(number, block)

        try:
            with closing(self.runner.run(self._jobs(spans), on_arrival)) as pieces:
                # Mere failures wait their turn, by which the runner has told them from a bug.
                for number, block in pieces:
                    if not block.succeeded().any():
                        keep(number, block)
        finally:
            if self.recorder is not None and spans:
                self.recorder.flush()
                self.recorder.also_known_as(self._fingerprint())
        kept = [
            [block.cut(0, count) for block in blocks if block.start < count]
            for blocks, count in zip(self.blocks, reps, strict=True)
        ]
        return Replications.of(self.plan, kept)

    def _check_outputs(self, outputs: set[str], rows: int) -> None:
        clashes = outputs & {"rep", *self.experiment.design.factors}
        if clashes:
            raise ValueError(
                f"The experiment returns {listing(sorted(clashes))}, but the draws already have a column of that name "
                "for the design or the replication's number. Rename the output, or leave it out."
            )
        self._check_memory(rows, len(outputs))

    def _check_memory(self, rows: int, n_outputs: int) -> None:
        # The outputs are held twice while the table is put together.
        floats = rows * (2 * n_outputs + len(self.experiment.design.factors) + 1)
        check_memory(floats, f"The results of {rows:,} replications", "Lower reps, or return fewer outputs.")


def warn_of_failures(replications: Replications, stored: bool) -> None:
    """Count the replications that raised, and show the first. `stored` says that a checkpoint keeps them."""
    for cell, errors in zip(replications.cells, replications.errors, strict=True):
        if errors:
            message = (
                f"{replications.n_failed} of {len(replications.frame)} replications failed. The first, number "
                f"{errors[0].start} of {cell}: {errors[0].message}. See results.failures, and results.replay for the "
                "traceback."
            )
            if stored:
                message += " The checkpoint keeps them, and retry_failures=True runs them again."
            warn(message, ReplicationWarning)
            return
