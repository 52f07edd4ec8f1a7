"""The one runner of replications: seeds, pieces of work and failures."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import sys
import time
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from simest._parallel.agreement import OTHER_CODE, disagree, numbers_in
from simest._parallel.progress import progress_bar
from simest._parallel.threads import single_threaded
from simest._parallel.workers import Pool, Workers
from simest._utils.memory import check_memory
from simest._utils.task_warnings import WarningKind, caught_warnings, warn_again
from simest._utils.typing import Array
from simest._utils.validation import check_count, warn
from simest.draws.seeding import generator
from simest.exceptions import ReplicationWarning

if TYPE_CHECKING:
    from distributed import Client

Task = Callable[[np.random.Generator], Any]

# A task whose first replications all fail has a fault that is not in the draws.
PROBE = 20
# No draw explains these, so they are raised and never counted.
_BUGS = (NameError, AttributeError, ImportError, SyntaxError, MemoryError)
# A piece of work outlasts its transport, yet is small enough to balance the workers and to lose in a crash.
_PIECE_SECONDS = 0.2
_LARGEST_PIECE = 5000
_FEWEST_PIECES = 32
# A job that has not been timed may be far slower than the one before it.
_UNTIMED_PIECE = 16
_FEWEST_TO_COMPARE = 4


@dataclass(frozen=True)
class Failure:
    """A replication that raised an exception."""

    index: int
    error: str
    traceback: str


@dataclass
class Outcome:
    """The values of the replications that succeeded, their indices, the failures, and each one's warnings."""

    values: list[Any] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    warnings: list[tuple[int, str]] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    """Replications `start` to `stop` - 1 of a task. Replication i draws from ``generator(seed, *key, i)``.

    `name` places an exception for the user. ``pack(job, outcome)`` shrinks an outcome before it leaves the worker.
    A `proven` task is known to work, so failures of its first replications are counted like any others.
    """

    task: Task
    seed: int
    key: tuple[int, ...]
    start: int
    stop: int
    name: str = ""
    pack: Callable[[Job, Outcome], Any] | None = None
    proven: bool = False


@dataclass(frozen=True)
class _Piece:
    """Replications `start` to `stop` - 1 of the job with this `number`."""

    number: int
    start: int
    stop: int


@dataclass
class _WarningTally:
    """The first message of each kind of warning, and the number of replications that gave it."""

    messages: dict[WarningKind, str] = field(default_factory=dict)
    counts: collections.Counter[WarningKind] = field(default_factory=collections.Counter)

    def add(self, messages: Mapping[WarningKind, str], counts: Iterable[WarningKind]) -> None:
        self.counts.update(counts)
        for kind, message in messages.items():
            self.messages.setdefault(kind, message)

    def give(self, total: str) -> None:
        given: list[WarningKind] = []
        for kind, message in self.messages.items():
            warn_again(kind, f"{message} (in {self.counts[kind]} of {total})", given)


@dataclass(frozen=True)
class _Report:
    """What a worker returns: the outcome, packed if the job says how, and what the runner itself needs."""

    piece: _Piece
    result: Any
    first_success: float
    first_numbers: Array
    first_traceback: str
    warnings: _WarningTally
    seconds: float


def _place(job: Job, index: int) -> str:
    if job.name:
        return f"Raised in replication {index} of {job.name}."
    return f"Raised in replication {index}."


def _generators(job: Job) -> Iterator[np.random.Generator]:
    """Yield ``generator(seed, *key, i)`` for each replication at half its cost, by packing the seed's words once."""
    base: Any = generator(job.seed, *job.key).bit_generator.seed_seq
    seed = [job.seed >> shift & 0xFFFFFFFF for shift in range(0, max(job.seed.bit_length(), 32 * base.pool_size), 32)]
    words = np.tile(np.array([*seed, *base.spawn_key, 0], dtype=np.uint32), (job.stop - job.start, 1))
    words[:, -1] = np.arange(job.start, job.stop)
    return (np.random.Generator(np.random.PCG64(np.random.SeedSequence(row))) for row in words)


def _run_piece(jobs: Sequence[Job], piece: _Piece) -> _Report:
    began = time.perf_counter()
    job = dataclasses.replace(jobs[piece.number], start=piece.start, stop=piece.stop)
    outcome = Outcome()
    tally = _WarningTally()
    with caught_warnings() as caught:
        for index, rng in enumerate(_generators(job), job.start):
            try:
                value = job.task(rng)
            except _BUGS as error:
                error.add_note(_place(job, index))
                raise
            except Exception as error:
                trace = sys.intern(traceback.format_exc())
                outcome.failures.append(Failure(index, f"{type(error).__name__}: {error}", trace))
            else:
                outcome.values.append(value)
                outcome.indices.append(index)
            if caught:
                tally.add(caught, caught.keys())
                for (category, _), message in caught.items():
                    outcome.warnings.append((index, sys.intern(f"{category.__name__}: {message}")))
                caught.clear()
    return _Report(
        piece=piece,
        result=outcome if job.pack is None else job.pack(job, outcome),
        first_success=min(outcome.indices, default=np.inf),
        first_numbers=numbers_in(outcome.values[:1]),
        first_traceback=outcome.failures[0].traceback if outcome.failures else "",
        warnings=tally,
        seconds=time.perf_counter() - began,
    )


def _raise_fault(job: Job, worker_traceback: str) -> None:
    """Run the first replication here, so that its own exception and traceback reach the user."""
    try:
        with single_threaded(), caught_warnings():
            job.task(generator(job.seed, *job.key, 0))
    except Exception as error:
        error.add_note(f"{_place(job, 0)} None of the first {min(job.stop, PROBE)} succeeded, so the run stopped.")
        raise
    raise RuntimeError(f"The first replications all failed, but not when repeated here:\n{worker_traceback}")


def _compare_with_worker(jobs: Sequence[Job], report: _Report) -> None:
    """Repeat a worker's replication here, and warn if the result is another."""
    index = int(report.first_success)

    def repeat() -> Array:
        with single_threaded():
            return _run_piece(jobs, _Piece(report.piece.number, index, index + 1)).first_numbers

    here = repeat()
    if disagree(report.first_numbers, here, here) and disagree(report.first_numbers, here, repeat()):
        warn(OTHER_CODE, ReplicationWarning)


class _Cutter:
    """Cuts jobs into pieces whose size follows the measured speed."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs = jobs
        self.total = sum(job.stop - job.start for job in jobs)
        self._largest = min(max(self.total // _FEWEST_PIECES, 1), _LARGEST_PIECE)
        self._sizes: dict[int, int] = {}
        self._latest_size = 1
        # The positions of the pieces that were handed out and not yet passed on, by the name of their job.
        self.waiting: dict[str, collections.deque[int]] = collections.defaultdict(collections.deque)

    def pieces(self) -> Iterator[_Piece]:
        positions = itertools.count()
        for number, job in enumerate(self._jobs):
            start = job.start
            while start < job.stop:
                size = self._sizes.get(number, min(self._latest_size, _UNTIMED_PIECE))
                stop = min(start + size, job.stop)
                self.waiting[job.name].append(next(positions))
                yield _Piece(number, start, stop)
                start = stop

    def time(self, piece: _Piece, seconds: float) -> None:
        per_second = (piece.stop - piece.start) / max(seconds, 1e-9)
        self._latest_size = int(np.clip(_PIECE_SECONDS * per_second, 1, self._largest))
        self._sizes[piece.number] = self._latest_size


def run_jobs(
    jobs: Sequence[Job],
    *,
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
    label: str = "",
    hint: str = "",
    on_arrival: Callable[[int, Any], None] | None = None,
) -> Generator[tuple[int, Any], None, None]:
    """Cut the jobs into pieces, and yield the number of each piece's job and its outcome.

    The pieces of the jobs of one name come in order, and wait for no others. `on_arrival` sees each at once. No result
    depends on the pieces, since every replication has its seed.
    """
    workers = Workers.of(n_jobs, client)
    cutter = _Cutter(jobs)
    tallies: dict[int, _WarningTally] = {}
    arrived: dict[int, _Report] = {}
    held: dict[str, list[_Report]] = collections.defaultdict(list)
    # The comparison costs one replication, which is too much for a run of very few.
    compare = workers.parallel and cutter.total >= _FEWEST_TO_COMPARE
    with (
        Pool(functools.partial(_run_piece, jobs), workers) as pool,
        progress_bar(progress, cutter.total, label) as bar,
        closing(pool.as_completed(cutter.pieces())) as reports,
    ):
        bar.set_postfix_str(hint, refresh=False)
        for position, report in reports:
            cutter.time(report.piece, report.seconds)
            bar.update(report.piece.stop - report.piece.start)
            tallies[position] = report.warnings
            if compare and len(report.first_numbers):
                compare = False
                _compare_with_worker(jobs, report)
            if on_arrival is not None:
                on_arrival(report.piece.number, report.result)
            arrived[position] = report
            name = jobs[report.piece.number].name
            waiting = cutter.waiting[name]
            while waiting and waiting[0] in arrived:
                yield from _once_proven(jobs, arrived.pop(waiting.popleft()), held[name])
    tally = _WarningTally()
    for _, part in sorted(tallies.items()):
        tally.add(part.messages, part.counts)
    tally.give(f"{cutter.total} {label}")


def _once_proven(jobs: Sequence[Job], report: _Report, held: list[_Report]) -> Iterator[tuple[int, Any]]:
    """Hold leading failures back until a success shows that they are no bug, lest they be stored."""
    piece = report.piece
    job = jobs[piece.number]
    unproven = (piece.start == 0 and not job.proven) or bool(held)
    held.append(report)
    probe = min(job.stop, PROBE)
    if not unproven or report.first_success < probe:
        yield from ((ready.piece.number, ready.result) for ready in held)
        held.clear()
    elif piece.stop >= probe:
        _raise_fault(job, held[0].first_traceback)


class Journal(Protocol):
    """Where the values of replications are kept, by the label of their run and their index."""

    def label(self, *parts: Any) -> str: ...

    def to_numbers(self, value: Any, /) -> Array: ...

    def stored(self, label: str) -> dict[int, Any]: ...

    def add(self, label: str, values: dict[int, Any]) -> None: ...


def _resumed(job: Job, journal: Journal) -> tuple[dict[int, Any], Callable[[int, Outcome], None] | None]:
    """Return the values that are known, and what stores further ones. The first success tells which run this is."""
    with single_threaded():
        outcomes = (_run_piece([job], _Piece(0, index, index + 1)).result for index in range(min(job.stop, PROBE)))
        first = next((outcome for outcome in outcomes if outcome.values), None)
    if first is None:
        return {}, None
    label = journal.label(str(job.seed), job.key, first.indices, journal.to_numbers(first.values[0]))
    known = {index: value for index, value in journal.stored(label).items() if index < job.stop}
    known[first.indices[0]] = first.values[0]
    return known, lambda _, outcome: journal.add(label, dict(zip(outcome.indices, outcome.values, strict=True)))


def _without(job: Job, known: Mapping[int, Any]) -> list[Job]:
    """Return a job for each stretch of replications that are not known."""
    ends = itertools.pairwise([-1, *sorted(known), job.stop])
    return [dataclasses.replace(job, start=a + 1, stop=b, proven=bool(known)) for a, b in ends if b > a + 1]


def replicate(
    task: Task,
    reps: int,
    *,
    seed: int,
    key: tuple[int, ...],
    n_jobs: int = 1,
    client: Client | None = None,
    progress: bool | None = None,
    label: str = "replications",
    hint: str = "",
    journal: Journal | None = None,
) -> Outcome:
    """Run `reps` replications of ``task(rng)``.

    Failures are counted and warned of. If the first 20 or all of them fail, the fault is in the task and not
    in the draws, so its exception reaches the user with its traceback. The task's own warnings are given once
    for each kind, with their count. The progress bar shows the `hint`. What a `journal` holds is not run again.
    """
    reps = check_count(reps, "reps")
    check_memory(8 * reps, f"The results of {reps:,} replications", "Lower reps.")
    total = Outcome()
    job = Job(task, int(seed), key, 0, reps)
    run: dict[str, Any] = {"n_jobs": n_jobs, "client": client, "progress": progress, "label": label, "hint": hint}
    values, store = ({}, None) if journal is None else _resumed(job, journal)
    for _, outcome in run_jobs(_without(job, values), on_arrival=store, **run):
        values.update(zip(outcome.indices, outcome.values, strict=True))
        total.failures += outcome.failures
    total.indices = sorted(values)
    total.values = [values[index] for index in total.indices]
    if total.failures:
        first = total.failures[0]
        warn(
            f"{len(total.failures)} of {reps} {label} failed. The first, number {first.index}: {first.error}",
            ReplicationWarning,
        )
    return total
