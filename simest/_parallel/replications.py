"""The one runner of replications: seeds, pieces of work and failures."""

from __future__ import annotations

import collections
import dataclasses
import sys
import time
import traceback
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simest._parallel.progress import progress_bar
from simest._parallel.task_warnings import caught_warnings, warn_again
from simest._parallel.threads import single_threaded
from simest._parallel.workers import parallel_map
from simest._utils.validation import check_count, check_memory, warn
from simest.draws.seeding import generator
from simest.exceptions import ReplicationWarning

Task = Callable[[np.random.Generator], Any]

# A task whose first replications all fail has a fault that is not in the draws.
PROBE = 20
# No draw explains these, so they are raised and never counted.
_BUGS = (NameError, AttributeError, ImportError, SyntaxError, MemoryError)
# A piece of work outlasts its transport, yet is small enough to balance the workers and to lose in a crash.
_PIECE_SECONDS = 0.2
_LARGEST_PIECE = 5000
_UNTIMED_PIECE = 16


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


@dataclass
class _Report:
    """What a worker returns: the outcome, packed if the job says how, and what the runner itself needs."""

    result: Any
    first_success: float
    first_traceback: str
    messages: dict[Any, str]
    counts: collections.Counter[Any]
    seconds: float


def _place(job: Job, index: int) -> str:
    return f"Raised in replication {index}{job.name and ' of '}{job.name}."


def _generators(job: Job) -> Iterator[np.random.Generator]:
    """Yield ``generator(seed, *key, i)`` for each replication at half its cost, by packing the seed's words once."""
    base: Any = generator(job.seed, *job.key).bit_generator.seed_seq
    seed = [job.seed >> shift & 0xFFFFFFFF for shift in range(0, max(job.seed.bit_length(), 32 * base.pool_size), 32)]
    words = np.tile(np.array([*seed, *base.spawn_key, 0], dtype=np.uint32), (job.stop - job.start, 1))
    words[:, -1] = np.arange(job.start, job.stop)
    return (np.random.Generator(np.random.PCG64(np.random.SeedSequence(row))) for row in words)


def _run_piece(job: Job) -> _Report:
    began = time.perf_counter()
    outcome = Outcome()
    messages: dict[Any, str] = {}
    counts: collections.Counter[Any] = collections.Counter()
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
                counts.update(caught.keys())
                for kind, message in caught.items():
                    messages.setdefault(kind, message)
                    outcome.warnings.append((index, sys.intern(f"{kind[0].__name__}: {message}")))
                caught.clear()
    return _Report(
        outcome if job.pack is None else job.pack(job, outcome),
        outcome.indices[0] if outcome.indices else np.inf,
        outcome.failures[0].traceback if outcome.failures else "",
        messages,
        counts,
        time.perf_counter() - began,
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


def run_jobs(
    jobs: Sequence[Job], *, n_jobs: int = 1, client: Any = None, progress: bool | None = None, label: str = ""
) -> Generator[tuple[int, Any], None, None]:
    """Cut the jobs into pieces and yield, in order, the number of each piece's job and its outcome.

    The size of a piece follows the measured speed. No result depends on it, since every replication has its seed.
    """
    total = sum(job.stop - job.start for job in jobs)
    largest = min(max(total // 32, 1), _LARGEST_PIECE)
    sizes = {-1: 1}  # by job, and the latest of any job
    sent: collections.deque[tuple[int, Job]] = collections.deque()

    def pieces() -> Iterator[Job]:
        for number, job in enumerate(jobs):
            start = job.start
            while start < job.stop:
                stop = min(start + sizes.get(number, min(sizes[-1], _UNTIMED_PIECE)), job.stop)
                piece = dataclasses.replace(job, start=start, stop=stop)
                sent.append((number, piece))
                yield piece
                start = stop

    messages: dict[Any, str] = {}
    counts: collections.Counter[Any] = collections.Counter()
    held: list[_Report] = []
    reports = parallel_map(_run_piece, pieces(), n_jobs, client)
    with progress_bar(progress, total, label) as bar, closing(reports):
        for report in reports:
            number, piece = sent.popleft()
            done = piece.stop - piece.start
            sizes[number] = sizes[-1] = int(np.clip(_PIECE_SECONDS * done / (report.seconds + 1e-9), 1, largest))
            bar.update(done)
            counts.update(report.counts)
            for kind, message in report.messages.items():
                messages.setdefault(kind, message)
            unproven = (piece.start == 0 and not piece.proven) or bool(held)
            held.append(report)
            # Leading failures are held back until a success shows that they are no bug, lest they be stored.
            probe = min(jobs[number].stop, PROBE)
            if unproven and report.first_success >= probe:
                if piece.stop >= probe:
                    _raise_fault(jobs[number], held[0].first_traceback)
                continue
            yield from ((number, ready.result) for ready in held)
            held = []
    given: list[Any] = []
    for kind, message in messages.items():
        warn_again(kind, f"{message} (in {counts[kind]} of {total} {label})", given)


def replicate(
    task: Task,
    reps: int,
    *,
    seed: int,
    key: tuple[int, ...],
    n_jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
    label: str = "replications",
) -> Outcome:
    """Run `reps` replications of ``task(rng)``.

    Failures are counted and warned of. If the first 20 or all of them fail, the fault is in the task and not
    in the draws, so its exception reaches the user with its traceback. The task's own warnings are given once
    for each kind, with their count.
    """
    reps = check_count(reps, "reps")
    check_memory(8 * reps, f"The results of {reps:,} replications", "Lower reps.")
    total = Outcome()
    jobs = [Job(task, int(seed), key, 0, reps)]
    for _, outcome in run_jobs(jobs, n_jobs=n_jobs, client=client, progress=progress, label=label):
        total.values += outcome.values
        total.indices += outcome.indices
        total.failures += outcome.failures
    if total.failures:
        first = total.failures[0]
        warn(
            f"{len(total.failures)} of {reps} {label} failed. The first, number {first.index}: {first.error}",
            ReplicationWarning,
        )
    return total
