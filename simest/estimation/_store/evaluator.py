"""Running the simulations of one call: fixed draws, counts, workers, the store and the log."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simest._parallel.progress import Bar, SilentBar
from simest._parallel.threads import single_threaded
from simest._parallel.workers import Workers
from simest._utils.typing import Array
from simest.draws.schemes import Scheme
from simest.draws.seeding import Stream
from simest.estimation._problem.data_problem import DataProblem, with_data
from simest.estimation._problem.problem import Batch, Problem, Simulated, nearly_equal
from simest.estimation._store.log import Log
from simest.estimation._store.simulator import ParallelSimulator, Request, Simulator
from simest.estimation._store.store import Evaluation, Store
from simest.models.solutions import Solution
from simest.models.solving import kept_solutions

# Fresh data sets are drawn in batches of at most this many, and of at most about this many shocks.
_BATCH_SETS = 10
_BATCH_SHOCKS = 2**20
# Dropping more fresh data sets than this would bias what they measure.
_MOST_FAILED_SHARE = 0.1
# A search returns only to recent points, so asking again for one of this many counts as no simulation.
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
    """The data sets of the fit's own draws at the latest step. There are no `values` yet if the store served it."""

    theta: Array
    values: Array | None


class Evaluator:
    """Simulated statistics as a function of the parameters, for one call.

    Its counts are of what the call asked for, whether or not the `store` had it. What a `log` held is free. The store
    and the log must be those of the problem's own statistics, under any seed.

    With workers it must be closed. `max_evaluations` limits the parameter vectors of `within_budget`, and
    `was_cut_short` tells whether anything was left undone for that. `failures` maps the bytes of each theta whose
    statistics were not all finite to the text of the error behind that, which is empty for plain NaN.
    """

    def __init__(
        self,
        problem: Problem,
        workers: Workers = _HERE,
        log: Log | None = None,
        bar: Bar | None = None,
        max_evaluations: int | None = None,
        store: Store | None = None,
    ) -> None:
        self._simulator = (
            ParallelSimulator(problem, workers, self._log_early) if workers.parallel else Simulator(problem)
        )
        self.problem = self._simulator.problem
        self.store = store
        self.workers = workers
        self.log = log
        self.max_evaluations = max_evaluations
        # The evaluations that are kept back for a later stage.
        self.reserved = 0
        # The free parameters at which an earlier fit solved the model. Emulators prefer them to new points.
        self.spare: Array | None = None
        self.fixed = problem.own_batch
        self.n_simulations = 0
        self.n_failed = 0
        self.was_cut_short = False
        self.evaluated: set[bytes] = set()
        self.failures: dict[bytes, str] = {}
        self._bar = SilentBar() if bar is None else bar
        # The counts and `recent` rest on this call's own latest points, so that the store cannot change them.
        self._recent: dict[bytes, Array] = {}
        self._datasets: _Datasets | None = None

    def with_seed(self, seed: int) -> Evaluator:
        """Return an evaluator of other draws, with counts of its own and the evaluations that remain."""
        budget = None if self.max_evaluations is None else int(self.remaining)
        return Evaluator(replace(self.problem, seed=seed), self.workers, self.log, None, budget, self.store)

    def _log_early(self, request: Request, simulated: Simulated) -> None:
        if self.log is not None:
            self.log.put(self._store(request, simulated.statistics[0], simulated.reason))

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

    def remember(self, evaluations: Iterable[Evaluation], solution: Solution | None) -> None:
        """Keep what a search on a worker found."""
        solutions = kept_solutions(self.problem.model)
        if solutions is not None and solution is not None:
            solutions.keep(solution)
        if self.store is not None:
            for evaluation in evaluations:
                self.store.keep(evaluation)

    def show_criterion(self, value: float) -> None:
        self._bar.set_postfix_str(f"best criterion {value:.6g}", refresh=False)

    @property
    def remaining(self) -> float:
        """The evaluations that `max_evaluations` still allows."""
        if self.max_evaluations is None:
            return math.inf
        for_log = 1 if self.log is not None and self.log.needs_confirming(self.problem) else 0
        return self.max_evaluations - self.reserved - for_log - self.n_evaluations

    def affords(self, n_evaluations: int) -> bool:
        """Tell whether `n_evaluations` more are allowed. A caller who hears no is taken to leave work undone."""
        if n_evaluations <= self.remaining:
            return True
        self.was_cut_short = True
        return False

    def recent(self) -> Iterator[tuple[Array, Array]]:
        """Yield the latest points at which all of the fit's data sets were simulated, with their mean statistics."""
        for key, values in self._recent.items():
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
            unknown = [request for request in requests if self._recall(request) is None]
            self._simulator.expect([request for request in unknown if self._stored(request) is None])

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
        """Count and evaluate what is neither recent nor in the log. Each result is logged as it arrives."""
        results = {index: self._recall(request, strict) for index, request in enumerate(requests)}
        needed = {index: requests[index] for index, values in results.items() if values is None}
        for index, (evaluation, datasets) in zip(needed, self._evaluate(list(needed.values()), strict), strict=True):
            batch, theta = evaluation.request
            results[index] = evaluation.statistics
            self.count(batch.size, [theta])
            self._note(evaluation)
            if len(needed) == 1 and batch == self.fixed and self.problem.returns_datasets:
                self._datasets = _Datasets(theta, datasets)
            if self.log is not None:
                self.log.put(evaluation)
        return [values for values in results.values() if values is not None]

    def _evaluate(self, requests: list[Request], strict: bool) -> Iterator[tuple[Evaluation, Array | None]]:
        """Yield each evaluation from the store, or else from a simulation and with any data sets that it returned."""
        is_one_batch = len(requests) > 1 and requests[-1].batch == requests[0].batch
        if is_one_batch and self.problem.model.self_contained and self.log is None and not self.workers.parallel:
            yield from ((evaluation, None) for evaluation in self._evaluate_together(requests, strict))
            return
        stored = [self._stored(request, strict) for request in requests]
        missing = [request for request, evaluation in zip(requests, stored, strict=True) if evaluation is None]
        results = self._simulator.statistics(missing, strict) if missing else iter(())
        for request, evaluation in zip(requests, stored, strict=True):
            if evaluation is not None:
                yield evaluation, None
                continue
            simulated = next(results)
            yield self._store(request, simulated.statistics[0], simulated.reason), simulated.datasets
        # Workers finish what they were told to expect.
        next(results, None)

    def _evaluate_together(self, requests: list[Request], strict: bool) -> Iterator[Evaluation]:
        """Simulate a built-in model at many points in one call. It is stored whole, as a part may round otherwise."""
        whole = Request(requests[0].batch, np.array([theta for _, theta in requests]))
        found = self._stored(whole)
        if found is None:
            simulated = self._simulator.simulate(whole, strict)
            found = self._store(whole, simulated.statistics, simulated.reason)
        for request, values in zip(requests, found.statistics, strict=True):
            failure = None
            if found.failure is not None and not np.isfinite(values).all():
                # The text may be that of another point.
                failure = found.failure and self._simulator.simulate(request).reason
            yield Evaluation(found.seed, request, values, failure)

    def _stored(self, request: Request, strict: bool = False) -> Evaluation | None:
        if self.store is None:
            return None
        found = self.store.find(self.problem.seed, request)
        if found is None or not strict:
            return found
        if found.failure is not None:
            # The caller wants the error itself.
            return None
        if request.batch != self.fixed:
            return found
        # A fit repeats its start, and would take an edit that shows only there for a simulator without a seed.
        first = self._simulator.simulate(Request(self.part(1), request.theta), strict).statistics[0, 0]
        if not nearly_equal(first, found.statistics[0]):
            self.store.forget()
            return None
        return found

    def _store(self, request: Request, statistics: Array, reason: str) -> Evaluation:
        failure = None if np.isfinite(statistics).all() else reason
        own = Request(request.batch, request.theta.copy())
        evaluation = Evaluation(self.problem.seed, own, statistics, failure)
        if self.store is not None:
            self.store.keep(evaluation)
        return evaluation

    def _recall(self, request: Request, strict: bool = False) -> Array | None:
        """Return the statistics if they are free."""
        batch, theta = request
        if batch.key == self.fixed.key:
            kept = self._recent.get(theta.tobytes())
            if kept is not None and len(kept) >= batch.size:
                return kept[: batch.size]
        logged = None if self.log is None else self.log.get(self.problem.seed, request)
        if logged is None or (strict and logged.failure is not None):
            return None
        self._note(logged)
        return logged.statistics

    def _note(self, evaluation: Evaluation) -> None:
        batch, theta = evaluation.request
        if evaluation.failure is not None:
            self.failures[theta.tobytes()] = self.failures.get(theta.tobytes()) or evaluation.failure
        if batch.key == self.fixed.key:
            self._recent[theta.tobytes()] = evaluation.statistics
            if len(self._recent) > _KEPT_POINTS:
                del self._recent[next(iter(self._recent))]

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

    def fresh_at(self, thetas: Array, stream: Stream, total: int, strict: bool = False) -> Array:
        """Return the ``(n_thetas, total, m)`` statistics of fresh data sets, whose draws all thetas share."""
        requests = [Request(batch, theta) for theta in thetas for batch in self.batches(stream, total)]
        return np.concatenate(self._run(requests, strict)).reshape(len(thetas), total, -1)

    def datasets(self, theta: Array, batch: Batch) -> Iterator[Array]:
        """Yield a batch's simulated data sets."""
        kept = self._datasets
        if batch.key == self.fixed.key and kept is not None and np.array_equal(kept.theta, theta):
            values = kept.values
            if values is None:
                values = self.data_problem.simulate_data(theta[None], self.shocks(self.fixed))[0]
                self._datasets = _Datasets(kept.theta, values)
            yield from values[: batch.size]
            return
        self.count(batch.size, [theta])
        for chunk in self._simulator.datasets(Request(batch, theta)):
            yield from chunk

    def fresh_datasets(self, theta: Array, stream: Stream, total: int) -> Iterator[Array]:
        """Yield `total` independent replicas of the observed data set."""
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
