"""The one runner of replications: seeds, batches, workers, progress and failures."""

from __future__ import annotations

import collections
import dataclasses
import functools
import numbers
import re
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simest._validation import check_choice, check_count, check_memory, warn
from simest.draws.seeding import generator
from simest.exceptions import ReplicationWarning

Task = Callable[[np.random.Generator], Any]

# A task whose first replications all fail has a fault that is not in the draws.
PROBE = 20
# No draw explains these, so they are raised and never counted.
_BUGS = (NameError, AttributeError, ImportError, SyntaxError, MemoryError)
# Work that ends sooner than this shows no bar unless one is asked for.
_PROGRESS_DELAY = 2.0
# A piece of work outlasts its transport, yet is small enough to balance the workers and to lose in a crash.
_PIECE_SECONDS = 0.2
_LARGEST_PIECE = 5000
_UNTIMED_PIECE = 16
_WARNINGS_PER_CATEGORY = 3


@dataclass(frozen=True)
class Failure:
    """A replication that raised an exception."""

    index: int
    error: str
    traceback: str


@dataclass
class Outcome:
    """The values of the replications that succeeded, their indices, and the failures."""

    values: list[Any] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    """Replications `start` to `stop` - 1 of a task. Replication i draws from ``generator(seed, *key, i)``.

    `name` places an exception for the user. ``pack(job, outcome)`` shrinks an outcome before it leaves the worker.
    """

    task: Task
    seed: int
    key: tuple[int, ...]
    start: int
    stop: int
    name: str = ""
    pack: Callable[[Job, Outcome], Any] | None = None


class _Shared:
    """A process-wide setting that holds while any thread is inside, so that entering again costs nothing."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._lock, self._users, self._stack = setting, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *exception: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@functools.cache
def _thread_controller() -> Any:
    # SciPy brings its own BLAS, and the controller knows only the libraries that are loaded.
    import scipy.linalg  # noqa: F401
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_thread() -> Iterator[None]:
    # The controller's own `limit` first describes every library, which takes as long as several simulations.
    counts = [(library, library.get_num_threads()) for library in _thread_controller().lib_controllers]
    try:
        for library, _ in counts:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)


_ONE_THREAD = _Shared(_one_thread)


def single_threaded() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. Its sums depend on the thread count, and results must not depend on `n_jobs`."""
    return _ONE_THREAD


_local = threading.local()


@contextmanager
def _divert_warnings() -> Iterator[None]:
    show = warnings.showwarning

    def divert(message: Any, category: Any, *place: Any, **more: Any) -> None:
        caught = getattr(_local, "caught", None)
        if caught is None:
            show(message, category, *place, **more)
        else:
            # Messages that differ only in their numbers are of one kind.
            caught.setdefault((category, re.sub(r"-?\d[\d.,e+-]*", "", str(message))), str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = divert
        yield


_DIVERTED = _Shared(_divert_warnings)


@contextmanager
def _caught_warnings() -> Iterator[dict[Any, str]]:
    """Collect the first warning of each kind that this thread gives, whatever the caller's filters."""
    outer, _local.caught = getattr(_local, "caught", None), {}
    try:
        with _DIVERTED:
            yield _local.caught
    finally:
        _local.caught = outer


def _warn_again(kind: Any, message: str, given: list[Any]) -> None:
    """Repeat a task's warning in the caller's process, in its own category so that the caller's filters apply."""
    category = kind[0]
    if kind in given or sum(other[0] is category for other in given) >= _WARNINGS_PER_CATEGORY:
        return
    given.append(kind)
    try:
        category(message)
    except TypeError:
        category = ReplicationWarning
    warn(message, category)


def check_n_jobs(n_jobs: Any) -> int:
    """Accept a positive count of workers, or joblib's negative counts from the number of cores."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive whole number, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


class _SilentBar:
    def update(self, n: int = 1) -> None: ...

    def set_postfix_str(self, text: str, refresh: bool = True) -> None: ...


def progress_bar(progress: bool | None, total: int | None, label: str) -> AbstractContextManager[Any]:
    """Return a tqdm bar. With None it appears only for long work, on a terminal or in a notebook."""
    check_choice(progress, "progress", (None, True, False))
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # Work inside a task is already counted by the bar of the outer run.
    nested = getattr(_local, "caught", None) is not None
    if not (watched and not nested if progress is None else progress):
        return nullcontext(_SilentBar())
    from tqdm import tqdm

    return tqdm(total=total, desc=label, delay=0 if progress else _PROGRESS_DELAY, leave=bool(progress))


class _Call:
    """One call and the caller's floating-point settings. Dask would look inside a tuple or a dataclass."""

    def __init__(self, function: Callable[[Any], Any], item: Any, errors: Any) -> None:
        self.function, self.item, self.errors = function, item, errors

    def __call__(self) -> tuple[Any, dict[Any, str]]:
        with single_threaded(), np.errstate(**self.errors), _caught_warnings() as caught:
            return self.function(self.item), caught


def _cluster(n_jobs: int, client: Any) -> Any:
    """Return the Dask client that was passed or that joblib's active back end holds, or None."""
    if client is not None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
        if n_jobs not in (1, -1):
            raise ValueError("n_jobs does not apply with a client, whose cluster sets the workers. Leave it out.")
        return client
    if "distributed" not in sys.modules or "joblib" not in sys.modules:
        return None
    from joblib.parallel import get_active_backend

    return getattr(get_active_backend()[0], "client", None)


def _on_cluster(calls: Iterator[_Call], client: Any) -> Generator[Any, None, None]:
    # joblib's back end scatters large arguments, which die with their worker. Submitted calls are run again.
    pending: collections.deque[Any] = collections.deque()
    window, counted = 0, -np.inf
    try:
        for call in calls:
            if time.monotonic() > counted + 1:
                window, counted = 4 * max(sum(client.nthreads().values()), 1), time.monotonic()
            pending.append(client.submit(call, pure=False))
            while len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.release()


def _on_workers(calls: Iterator[_Call], n_jobs: int) -> Generator[Any, None, None]:
    import joblib

    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1, max_nbytes=None)
    results = parallel((call, (), {}) for call in calls)
    try:
        for result in results:  # noqa: UP028 (yield from would close `results` outside the filter below)
            yield result
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib remarks on the work that an error leaves unused
            results.close()


def parallel_map(
    function: Callable[[Any], Any], items: Iterable[Any], n_jobs: int = 1, client: Any = None
) -> Generator[Any, None, None]:
    """Yield ``function(item)`` in order, from this process, joblib's workers or a Dask cluster.

    Each kind of warning that the calls give is repeated once in this process.
    """
    n_jobs = check_n_jobs(n_jobs)
    client = _cluster(n_jobs, client)
    errors = np.geterr()
    calls = (_Call(function, item, errors) for item in items)
    if client is not None:
        results = _on_cluster(calls, client)
    else:
        results = (call() for call in calls) if n_jobs == 1 else _on_workers(calls, n_jobs)
    given: list[Any] = []
    with closing(results):
        for value, caught in results:
            for kind, message in caught.items():
                _warn_again(kind, message, given)
            yield value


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
    with _caught_warnings() as caught:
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
        with single_threaded(), _caught_warnings():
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
            unproven = piece.start == 0 or bool(held)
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
        _warn_again(kind, f"{message} (in {counts[kind]} of {total} {label})", given)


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
