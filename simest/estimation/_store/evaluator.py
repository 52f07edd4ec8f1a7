"""Running the simulations of one fit: fixed draws, counts, workers and the log."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from simest._parallel.progress import Bar, SilentBar
from simest._parallel.threads import single_threaded
from simest._parallel.workers import Workers
from simest._utils.typing import Array
from simest.draws.schemes import Scheme
from simest.draws.seeding import Stream
from simest.estimation._problem.data_problem import DataProblem, with_data
from simest.estimation._problem.problem import Batch, Problem, Simulated
from simest.estimation._store.log import Log
from simest.estimation._store.simulator import ParallelSimulator, Request, Simulator

# Fresh data sets are drawn in batches of at most this many, and of at most about this many shocks.
_BATCH_SETS = 10
_BATCH_SHOCKS = 2**20
# Dropping more fresh data sets than this would bias what they measure.
_MOST_FAILED_SHARE = 0.1
# A search returns only to recent points, so the statistics of so many are kept.
_KEPT_POINTS = 256
_HERE = Workers()


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """The settings under which simulations run: one BLAS thread, and NaN in place of warnings."""
    with single_threaded(), np.errstate(all="ignore"):
        yield


class OutOfEvaluations(Exception):
    """The search asked for more parameter vectors than `max_evaluations` allows."""


class _Datasets(NamedTuple):
    """The data sets of the fit's own draws at the latest step."""

    theta: Array
    values: Array


class Evaluator:
    """Simulated statistics as a function of the parameters. It keeps what it can reuse, and counts the rest.

    With workers it must be closed. `max_evaluations` limits the parameter vectors of `within_budget`, and
    `was_cut_short` tells whether anything was left undone for that.
    """

    def __init__(
        self,
        problem: Problem,
        workers: Workers = _HERE,
        log: Log | None = None,
        bar: Bar | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        self.problem = problem.remembering_solutions()
        self.workers = workers
        self.log = log
        self.max_evaluations = max_evaluations
        # The evaluations that are kept back for a later stage.
        self.reserved = 0
        self.fixed = problem.own_batch
        self.n_simulations = 0
        self.n_failed = 0
        self.was_cut_short = False
        self.evaluated: set[bytes] = set()
        self._bar = SilentBar() if bar is None else bar
        self._simulator = ParallelSimulator(self.problem, workers) if workers.parallel else Simulator(self.problem)
        self._statistics: dict[bytes, Array] = {}
        self._datasets: _Datasets | None = None
        if log is not None:
            self.count(0, log.repeated)

    def close(self) -> None:
        self._simulator.close()

    @property
    def data_problem(self) -> DataProblem:
        return with_data(self.problem, "This")

    @property
    def n_evaluations(self) -> int:
        """The number of parameter vectors at which the model was solved or simulated."""
        return len(self.evaluated)

    def part(self, size: int) -> Batch:
        """Return the first of the fit's own data sets."""
        return self.fixed._replace(size=size)

    def shocks(self, batch: Batch) -> Any:
        return self._simulator.shocks(batch)

    def count(self, n_sets: int, thetas: Iterable[Array] = ()) -> None:
        """Record that `n_sets` more data sets were simulated, at these parameters."""
        self.n_simulations += n_sets
        self.evaluated.update(theta.tobytes() for theta in thetas)
        self._bar.update(n_sets)

    def show_criterion(self, value: float) -> None:
        self._bar.set_postfix_str(f"best criterion {value:.6g}", refresh=False)

    @property
    def remaining(self) -> float:
        """The evaluations that `max_evaluations` still allows."""
        if self.max_evaluations is None:
            return math.inf
        for_log = 1 if self.log is not None and self.log.needs_confirming else 0
        return self.max_evaluations - self.reserved - for_log - self.n_evaluations

    def affords(self, n_evaluations: int) -> bool:
        """Tell whether so many more evaluations are allowed. A caller who hears no is taken to leave work undone."""
        if n_evaluations <= self.remaining:
            return True
        self.was_cut_short = True
        return False

    def recent(self) -> Iterator[tuple[Array, Array]]:
        """Yield the latest points at which all of the fit's data sets were simulated, with their mean statistics."""
        for key, values in self._statistics.items():
            if len(values) == self.fixed.size:
                yield np.frombuffer(key), values.mean(axis=0)

    def within_budget(self, thetas: Array, batch: Batch) -> Array:
        """Return what `each` does, or raise `OutOfEvaluations`. Logged evaluations cost nothing."""
        if self.max_evaluations is None:
            return self.each(thetas, batch)
        unknown = [theta for theta in thetas if self._recall(Request(batch, theta)) is None]
        new = list({theta.tobytes(): theta for theta in unknown if theta.tobytes() not in self.evaluated}.values())
        if not new or self.affords(len(new)):
            return self.each(thetas, batch)
        if self.log is not None and self.remaining > 0:
            # Otherwise no number of later fits with this limit would ever get past this point.
            self.each(np.array(new[: int(self.remaining)]), batch)
        raise OutOfEvaluations

    def each(self, thetas: Array, batch: Batch | None = None, strict: bool = False) -> Array:
        """Return the ``(n_thetas, n_sets, m)`` statistics of each data set; by default of the fit's own."""
        return np.array(self._run([Request(batch or self.fixed, theta) for theta in thetas], strict))

    def expect(self, thetas: Iterable[Array], batch: Batch) -> None:
        """Announce what will be asked for after the next simulation, so that workers can do both in one round."""
        if self.workers.parallel and self.max_evaluations is None:
            requests = [Request(batch, theta) for theta in thetas]
            self._simulator.expect([request for request in requests if self._recall(request) is None])

    def check_workers_again(self) -> None:
        """Have this process repeat the next simulation. A setting that workers miss may not matter at the start."""
        self._simulator.check_again()

    def confirm(self, theta: Array) -> None:
        """Refuse an estimate that rests on a log or on workers of another model."""
        if self.log is not None:
            self.log.confirm(self.problem, theta)
            self.count(0, self.log.repeated)
        self._simulator.confirm(theta)

    def repeat_first_set(self, theta: Array) -> Array:
        """Return the statistics of the first of the fit's own data sets from this process, whatever is kept."""
        self.count(1, [theta])
        return self._simulator.first_set(theta)

    def _run(self, requests: list[Request], strict: bool) -> list[Array]:
        """Simulate what is neither kept nor logged. Each result is logged as it arrives."""
        results = {index: self._recall(request) for index, request in enumerate(requests)}
        needed = {index: requests[index] for index, values in results.items() if values is None}
        for index, simulated in zip(needed, self._simulate(list(needed.values()), strict), strict=True):
            batch, theta = requests[index]
            results[index] = values = simulated.statistics[0]
            self.count(batch.size, [theta])
            self._keep(requests[index], values)
            if len(needed) == 1 and batch == self.fixed and simulated.datasets is not None:
                self._datasets = _Datasets(theta.copy(), simulated.datasets)
            if self.log is not None:
                self.log.put(batch, theta, values)
        return [values for values in results.values() if values is not None]

    def _simulate(self, requests: list[Request], strict: bool) -> Iterable[Simulated]:
        if not requests:
            return []
        batch = requests[0].batch
        is_one_batch = len(requests) > 1 and requests[-1].batch == batch
        if is_one_batch and self.log is None and not self.workers.parallel:
            # A built-in model simulates many parameter vectors in one call.
            thetas = np.array([theta for _, theta in requests])
            statistics = self.problem.simulate(thetas, self.shocks(batch), strict).statistics
            return [Simulated(values[None]) for values in statistics]
        return self._simulator.statistics(requests, strict)

    def _recall(self, request: Request) -> Array | None:
        batch, theta = request
        if batch.key == self.fixed.key:
            kept = self._statistics.get(theta.tobytes())
            if kept is not None and len(kept) >= batch.size:
                return kept[: batch.size]
        logged = None if self.log is None else self.log.get(batch, theta)
        if logged is not None:
            self._keep(request, logged)
        return logged

    def _keep(self, request: Request, values: Array) -> None:
        if request.batch.key == self.fixed.key:
            self._statistics[request.theta.tobytes()] = values
            if len(self._statistics) > _KEPT_POINTS:
                del self._statistics[next(iter(self._statistics))]

    def batches(self, stream: Stream, total: int, scheme: Scheme | None = None) -> list[Batch]:
        """Split `total` fresh data sets. The split fixes the draws, so it does not depend on the workers."""
        together = 1 if scheme is None else scheme.batch
        most = min(_BATCH_SETS, _BATCH_SHOCKS // self.problem.draw_size)
        size = together * max(most // together, 1)
        starts = range(0, total, size)
        return [Batch((stream, index), min(size, total - first), scheme) for index, first in enumerate(starts)]

    def fresh(self, theta: Array, stream: Stream, total: int, scheme: Scheme | None = None) -> Array:
        """Return the ``(total, m)`` statistics of data sets from fresh draws."""
        requests = [Request(batch, theta) for batch in self.batches(stream, total, scheme)]
        return np.concatenate(self._run(requests, strict=False))

    def datasets(self, theta: Array, batch: Batch) -> Iterator[Array]:
        """Yield a batch's simulated data sets."""
        kept = self._datasets
        if batch.key == self.fixed.key and kept is not None and np.array_equal(kept.theta, theta):
            yield from kept.values[: batch.size]
            return
        self.count(batch.size, [theta])
        for chunk in self._simulator.datasets(Request(batch, theta)):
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
