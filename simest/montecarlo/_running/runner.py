"""Where the jobs of a study run, and what the user sees of them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

from simest._parallel.replications import Job, run_jobs
from simest._parallel.workers import Workers


@dataclass(frozen=True)
class Runner:
    """The user's choice of workers and of a progress bar. `label` is what the bar counts."""

    workers: Workers
    progress: bool | None
    label: str

    def run(
        self, jobs: Sequence[Job], on_arrival: Callable[[int, Any], None] | None = None
    ) -> Generator[tuple[int, Any], None, None]:
        """Yield each piece of work with the number of its job, in order within each cell, as `run_jobs` does."""
        workers = self.workers
        return run_jobs(
            jobs,
            n_jobs=workers.n_jobs,
            client=workers.client,
            progress=self.progress,
            label=self.label,
            on_arrival=on_arrival,
        )

    def run_quietly(self, jobs: Sequence[Job]) -> list[tuple[int, Any]]:
        """Run jobs that only check something. Their warnings belong to the run itself."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pieces = run_jobs(jobs, n_jobs=self.workers.n_jobs, client=self.workers.client, progress=False)
            return sorted(pieces, key=lambda piece: piece[0])
