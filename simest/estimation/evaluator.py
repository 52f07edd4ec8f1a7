"""Running the simulations of one fit: fixed draws, counts, workers and the log."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from simest._parallel.workers import parallel_map
from simest._utils.typing import Array
from simest.draws.schemes import Scheme
from simest.draws.seeding import Stream
from simest.estimation.log import Log
from simest.estimation.problem import Batch, DataProblem, Problem, leading
from simest.models.base import simulate_data

# Fresh data sets are drawn in batches of at most this many, and of at most about this many shocks.
_BATCH_SETS, _BATCH_SHOCKS = 10, 2**20


def _evaluate(problem: Problem, task: tuple[Batch, Array]) -> Array:
    batch, theta = task
    shocks = problem.draw(batch._replace(size=batch.drawn or batch.size))
    return problem.statistics(theta[None], leading(shocks, batch.size))[0][0]


class Evaluator:
    """Simulated statistics as a function of the parameters."""

    def __init__(self, problem: Problem, n_jobs: int = 1, log: Log | None = None, bar: Any = None) -> None:
        self.problem, self.n_jobs, self.log, self.bar = problem, n_jobs, log, bar
        self.fixed = problem.own_batch()
        self.n_simulations = self.n_failed = 0
        self._drawn: dict[bool, tuple[Batch, Any]] = {}
        # The latest statistics of the fit's own draws, and its latest data sets where they are small.
        self._values: tuple[bytes, Array] = b"", np.empty(0)
        self._data: tuple[bytes, Any] = b"", None

    def part(self, size: int) -> Batch:
        """Return the first of the fit's own data sets."""
        return self.fixed._replace(size=size, drawn=self.fixed.size)

    def shocks(self, batch: Batch) -> Any:
        """Draw a batch. The fit's own draws and the latest other ones are kept."""
        if batch.drawn:
            return leading(self.shocks(self.fixed), batch.size)
        slot = batch is self.fixed
        if slot not in self._drawn or self._drawn[slot][0] != batch:
            self._drawn.pop(slot, None)
            self._drawn[slot] = batch, self.problem.draw(batch)
        return self._drawn[slot][1]

    def _here(self, batch: Batch, thetas: Array, strict: bool) -> Array:
        values, data = self.problem.statistics(thetas, self.shocks(batch), strict)
        if data is not None and batch is self.fixed:
            self._data = thetas.tobytes(), data
        return values

    def _run(self, tasks: list[tuple[Batch, Array]], strict: bool) -> list[Array]:
        """Evaluate one by one, so that each result is logged as it arrives."""
        results = [None if self.log is None else self.log.get(*task) for task in tasks]
        todo = [i for i, result in enumerate(results) if result is None]
        if self.n_jobs == 1 or len(todo) < 2:
            stream: Iterator[Array] = (self._here(tasks[i][0], tasks[i][1][None], strict)[0] for i in todo)
        else:
            stream = parallel_map(functools.partial(_evaluate, self.problem), [tasks[i] for i in todo], self.n_jobs)
        for i, values in zip(todo, stream, strict=True):
            results[i] = values
            if self.log is not None:
                self.log.put(*tasks[i], values)
        return results  # type: ignore[return-value]

    def count(self, n_sets: int) -> None:
        self.n_simulations += n_sets
        if self.bar is not None:
            self.bar.update(n_sets)

    def each(self, thetas: Array, batch: Batch | None = None, strict: bool = False) -> Array:
        """Return the ``(n_thetas, n_sim, m)`` statistics of each data set."""
        batch = batch or self.fixed
        if batch.drawn and thetas.tobytes() == self._values[0]:
            return self._values[1][:, : batch.size]
        if self.log is None and self.n_jobs == 1:
            values = self._here(batch, thetas, strict)
        else:
            values = np.array(self._run([(batch, theta) for theta in thetas], strict))
        if batch is self.fixed:
            self._values = thetas.tobytes(), values
        self.count(len(thetas) * batch.size)
        return values

    def batches(self, stream: Stream, total: int, scheme: Scheme | None) -> list[Batch]:
        """Split `total` fresh data sets. The split fixes the draws, so it does not depend on the workers."""
        unit = 1 if scheme is None else scheme.batch
        size = unit * max(min(_BATCH_SETS, _BATCH_SHOCKS // self.problem.draw_size) // unit, 1)
        return [Batch((stream, i), min(size, total - first), scheme) for i, first in enumerate(range(0, total, size))]

    def fresh(self, theta: Array, stream: Stream, total: int, scheme: Scheme | None = None) -> Array:
        """Return the statistics of `total` data sets from fresh draws."""
        self.count(total)
        return np.concatenate(self._run([(batch, theta) for batch in self.batches(stream, total, scheme)], False))

    def datasets(self, theta: Array, batch: Batch) -> Iterator[Array]:
        """Yield a batch's simulated data sets."""
        problem = self.problem
        assert isinstance(problem, DataProblem)
        if batch is self.fixed and theta.tobytes() == self._data[0]:
            yield from self._data[1]
            return
        for part in problem.chunks(self.shocks(batch)):
            data = simulate_data(problem.model, theta[None], part, problem.sample)[0]
            self.count(len(data))
            yield from data


def usable(values: Array, what: str) -> Array:
    """Keep the finite rows of fresh statistics. Dropping many would bias what they measure, so that is refused."""
    finite = np.isfinite(values).all(axis=1)
    if finite.mean() < 0.9:
        raise ValueError(
            f"{np.count_nonzero(~finite)} of the {len(values)} data sets simulated for {what} gave NaN or infinite "
            "moments at the estimate. Make the simulator and the moments finite for all shocks."
        )
    return values[finite]
