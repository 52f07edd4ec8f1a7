"""The one way to run long work after a fit: on workers, and with a progress bar."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from simest._parallel.progress import Bar, SilentBar, progress_bar
from simest._parallel.workers import Workers
from simest.estimation._problem.problem import Problem
from simest.estimation._store.evaluator import Evaluator
from simest.estimation._store.log import Log
from simest.estimation._store.store import Store


@dataclass
class Work:
    """The workers and the bar of one public call. After that call, and by default, there are none."""

    workers: Workers = field(default_factory=Workers)
    bar: Bar = field(default_factory=SilentBar)
    _resources: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Work, ()

    @classmethod
    @contextlib.contextmanager
    def of(cls, n_jobs: int = 1, client: Any = None, progress: bool | None = None) -> Iterator[Work]:
        work = cls(Workers.of(n_jobs, client))
        try:
            with progress_bar(progress, None, "simulations") as work.bar, work._resources:
                yield work
        finally:
            work.workers, work.bar = Workers(), SilentBar()

    def evaluator(self, problem: Problem, log: Log | None = None, store: Store | None = None) -> Evaluator:
        evaluator = Evaluator(problem, self.workers, log, self.bar, store=store)
        if self.workers.parallel:
            self._resources.callback(evaluator.close)
        return evaluator
