"""Monte Carlo studies."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from simest._runner import replicate
from simest.draws.seeding import Stream, resolve_seed


@dataclass
class StudyResults:
    """The draws of a study, a row per cell and replication."""

    draws: pd.DataFrame
    seed: int


class Study:
    """An experiment and the design over which it is replicated."""

    def __init__(self, experiment: Callable[..., Any], design: Any = None) -> None:
        self.experiment = experiment
        if isinstance(design, Mapping):
            design = [dict(zip(design, values, strict=True)) for values in itertools.product(*design.values())]
        self._cells = [{}] if design is None else list(design)

    def run(self, reps: int, *, seed: Any = None, n_jobs: int = 1, progress: bool | None = None) -> StudyResults:
        """Run `reps` replications of every cell."""
        seed = resolve_seed(seed)
        rows = []
        for number, cell in enumerate(self._cells):
            task = functools.partial(self.experiment, **cell)
            outcome = replicate(task, reps, seed=seed, key=(Stream.STUDY, number), n_jobs=n_jobs, progress=progress)
            rows += [{**cell, "rep": i, **value} for i, value in zip(outcome.indices, outcome.values, strict=True)]
        return StudyResults(pd.DataFrame(rows), seed)
