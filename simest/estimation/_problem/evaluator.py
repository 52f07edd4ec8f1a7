"""Running the simulations of one fit: fixed draws, counts, workers and the log."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from simest._parallel.threads import single_threaded
from simest._parallel.workers import parallel_map
from simest._utils.typing import Array
from simest.draws.schemes import Scheme
from simest.draws.seeding import Stream
from simest.estimation._problem.data_problem import DataProblem, with_data
from simest.estimation._problem.log import Log
from simest.estimation._problem.problem import Batch, Problem

# Fresh data sets are drawn in batches of at most this many, and of at most about this many shocks.
_BATCH_SETS = 10
_BATCH_SHOCKS = 2**20
# Dropping more fresh data sets than this would bias what they measure.
_MOST_FAILED_SHARE = 0.1


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """The settings under which simulations run: one BLAS thread, and NaN in place of warnings."""
    with single_threaded(), np.errstate(all="ignore"):
        yield


class _Kept(NamedTuple):
    """What the fit's own draws gave at the latest parameters."""

    thetas: Array
    values: Array

    def is_at(self, thetas: Array) -> bool:
        return thetas.tobytes() == self.thetas.tobytes()


def _evaluate(problem: Problem, task: tuple[Batch, Array]) -> Array:
    batch, theta = task
    shocks = problem.draw(batch._replace(size=batch.drawn or batch.size))
    return problem.simulate(theta[None], problem.leading(shocks, batch.size)).statistics[0]


class Evaluator:
    """Simulated statistics as a function of the parameters. It keeps what it can reuse, and counts the rest."""

    def __init__(self, problem: Problem, n_jobs: int = 1, log: Log | None = None, bar: Any = None) -> None:
        self.problem = problem
        self.n_jobs = n_jobs
        self.log = log
        self.bar = bar
        self.fixed = problem.own_batch
        self.n_simulations = 0
        self.n_failed = 0
        self._other_shocks: tuple[Batch, Any] | None = None
        self._statistics: _Kept | None = None
        self._datasets: _Kept | None = None

    @property
    def data_problem(self) -> DataProblem:
        return with_data(self.problem, "This")

    def part(self, size: int) -> Batch:
        """Return the first of the fit's own data sets."""
        return self.fixed._replace(size=size, drawn=self.fixed.size)

    @functools.cached_property
    def _own_shocks(self) -> Any:
        return self.problem.draw(self.fixed)

    def shocks(self, batch: Batch) -> Any:
        """Draw a batch. The fit's own draws and the latest other ones are kept."""
        if batch.key == self.fixed.key:
            return self.problem.leading(self._own_shocks, batch.size)
        if self._other_shocks is None or self._other_shocks[0] != batch:
            # The old draws are freed before the new ones are made.
            self._other_shocks = None
            self._other_shocks = (batch, self.problem.draw(batch))
        return self._other_shocks[1]

    def _simulate_here(self, batch: Batch, thetas: Array, strict: bool) -> Array:
        simulated = self.problem.simulate(thetas, self.shocks(batch), strict)
        if simulated.datasets is not None and batch == self.fixed:
            self._datasets = _Kept(thetas.copy(), simulated.datasets)
        return simulated.statistics

    def _run(self, tasks: list[tuple[Batch, Array]], strict: bool) -> list[Array]:
        """Evaluate one by one, so that each result is logged as it arrives."""
        results: dict[int, Array] = {}
        for index, task in enumerate(tasks):
            if self.log is not None and (logged := self.log.get(*task)) is not None:
                results[index] = logged
        todo = {index: task for index, task in enumerate(tasks) if index not in results}
        arriving: Iterator[Array]
        if self.n_jobs == 1 or len(todo) < 2:
            arriving = (self._simulate_here(batch, theta[None], strict)[0] for batch, theta in todo.values())
        else:
            arriving = parallel_map(functools.partial(_evaluate, self.problem), list(todo.values()), self.n_jobs)
        for index, values in zip(todo, arriving, strict=True):
            results[index] = values
            if self.log is not None:
                self.log.put(*tasks[index], values)
        return [results[index] for index in range(len(tasks))]

    def count(self, n_sets: int) -> None:
        """Record that `n_sets` more data sets were simulated."""
        self.n_simulations += n_sets
        if self.bar is not None:
            self.bar.update(n_sets)

    def each(self, thetas: Array, batch: Batch | None = None, strict: bool = False) -> Array:
        """Return the ``(n_thetas, n_sets, m)`` statistics of each data set; by default of the fit's own."""
        batch = batch or self.fixed
        if batch.drawn and self._statistics is not None and self._statistics.is_at(thetas):
            return self._statistics.values[:, : batch.size]
        if self.log is None and self.n_jobs == 1:
            values = self._simulate_here(batch, thetas, strict)
        else:
            values = np.array(self._run([(batch, theta) for theta in thetas], strict))
        if batch == self.fixed:
            self._statistics = _Kept(thetas.copy(), values)
        self.count(len(thetas) * batch.size)
        return values

    def batches(self, stream: Stream, total: int, scheme: Scheme | None = None) -> list[Batch]:
        """Split `total` fresh data sets. The split fixes the draws, so it does not depend on the workers."""
        together = 1 if scheme is None else scheme.batch
        most = min(_BATCH_SETS, _BATCH_SHOCKS // self.problem.draw_size)
        size = together * max(most // together, 1)
        starts = range(0, total, size)
        return [Batch((stream, index), min(size, total - first), scheme) for index, first in enumerate(starts)]

    def fresh(self, theta: Array, stream: Stream, total: int, scheme: Scheme | None = None) -> Array:
        """Return the ``(total, m)`` statistics of data sets from fresh draws."""
        self.count(total)
        tasks = [(batch, theta) for batch in self.batches(stream, total, scheme)]
        return np.concatenate(self._run(tasks, strict=False))

    def datasets(self, theta: Array, batch: Batch) -> Iterator[Array]:
        """Yield a batch's simulated data sets."""
        if batch == self.fixed and self._datasets is not None and self._datasets.is_at(theta):
            yield from self._datasets.values
            return
        for chunk in self.data_problem.data_chunks(theta, self.shocks(batch)):
            self.count(len(chunk))
            yield from chunk

    def fresh_datasets(self, theta: Array, stream: Stream, total: int) -> Iterator[Array]:
        """Yield `total` independent likes of the observed data set."""
        for batch in self.batches(stream, total):
            yield from self.datasets(theta, batch)


def batch_means(values: Array, scheme: Scheme) -> Array:
    """Average the data sets that a scheme draws together, such as antithetic pairs. The means are independent."""
    return values.reshape(-1, scheme.batch, values.shape[-1]).mean(axis=1)


def usable(values: Array, purpose: str) -> Array:
    """Keep the finite rows of fresh statistics, unless too many are lost."""
    failed = ~np.isfinite(values).all(axis=1)
    if failed.mean() > _MOST_FAILED_SHARE:
        raise ValueError(
            f"{np.count_nonzero(failed)} of the {len(values)} data sets simulated for {purpose} gave NaN or infinite "
            "moments at the estimate. Make the simulator and the moments finite for all shocks."
        )
    return values[~failed]
