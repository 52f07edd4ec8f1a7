"""The one runner of replications: seeds, batches, workers, progress and failures."""

from __future__ import annotations

import functools
import numbers
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simest._validation import check_choice, check_count, check_memory, warn
from simest.draws.seeding import generator
from simest.exceptions import ReplicationWarning

Task = Callable[[np.random.Generator], Any]

# Work that ends sooner than this shows no bar unless one is asked for.
_PROGRESS_DELAY = 2.0


@dataclass(frozen=True)
class Failure:
    """A replication that raised an exception."""

    index: int
    error: str
    traceback: str


@dataclass(frozen=True)
class Job:
    """Replications `start` to `stop` - 1 of a task. Replication i draws from ``generator(seed, *key, i)``."""

    task: Task
    seed: int
    key: tuple[int, ...]
    start: int
    stop: int


@dataclass
class Outcome:
    """The values of the replications that succeeded, their indices, and the failures."""

    values: list[Any] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


@functools.cache
def _thread_controller() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. Its sums depend on the thread count, and results must not depend on `n_jobs`."""
    return _thread_controller().limit(limits=1, user_api="blas")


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
    if not (watched if progress is None else progress):
        return nullcontext(_SilentBar())
    from tqdm import tqdm

    return tqdm(total=total, desc=label, delay=0 if progress else _PROGRESS_DELAY, leave=bool(progress))


def _call(function: Callable[[Any], Any], item: Any) -> Any:
    with single_threaded():
        return function(item)


def _serial(n_jobs: int, client: Any) -> bool:
    if client is not None or n_jobs != 1:
        return False
    if "joblib" not in sys.modules:
        return True
    from joblib.parallel import get_active_backend

    return "dask" not in type(get_active_backend()[0]).__name__.lower()


def parallel_map(
    function: Callable[[Any], Any], items: Iterable[Any], n_jobs: int = 1, client: Any = None
) -> Iterator[Any]:
    """Yield ``function(item)`` in order, from this process, joblib's workers or a Dask cluster."""
    if _serial(check_n_jobs(n_jobs), client):
        for item in items:
            yield _call(function, item)
        return
    import joblib

    backend = nullcontext() if client is None else joblib.parallel_config(backend="dask", client=client)
    with backend:
        workers = -1 if n_jobs == 1 else n_jobs
        parallel = joblib.Parallel(n_jobs=workers, return_as="generator", batch_size=1, max_nbytes=None)
        yield from parallel(joblib.delayed(_call)(function, item) for item in items)


def run_job(job: Job) -> Outcome:
    """Run a job's replications in this process, and record the exceptions."""
    outcome = Outcome()
    for index in range(job.start, job.stop):
        try:
            value = job.task(generator(job.seed, *job.key, index))
        except Exception as error:
            outcome.failures.append(Failure(index, f"{type(error).__name__}: {error}", traceback.format_exc()))
        else:
            outcome.values.append(value)
            outcome.indices.append(index)
    return outcome


def run_jobs(
    jobs: Sequence[Job], *, n_jobs: int = 1, client: Any = None, progress: bool | None = None, label: str = ""
) -> Iterator[tuple[Job, Outcome]]:
    """Yield each job with its outcome, in order."""
    with progress_bar(progress, sum(job.stop - job.start for job in jobs), label) as bar:
        for job, outcome in zip(jobs, parallel_map(run_job, jobs, n_jobs, client), strict=True):
            bar.update(job.stop - job.start)
            yield job, outcome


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
    in the draws, so the first one is run again here and its exception reaches the user with its traceback.
    """
    reps = check_count(reps, "reps")
    check_memory(8 * reps, f"The results of {reps:,} replications", "Lower reps.")
    size = min(max(reps // 32, 1), 2000)
    jobs = [Job(task, seed, key, start, min(start + size, reps)) for start in range(0, reps, size)]
    total = Outcome()
    for _, outcome in run_jobs(jobs, n_jobs=n_jobs, client=client, progress=progress, label=label):
        total.values += outcome.values
        total.indices += outcome.indices
        total.failures += outcome.failures
        if not total.values and len(total.failures) >= min(reps, 20):
            task(generator(seed, *key, 0))
            raise RuntimeError(f"Every replication failed in the workers:\n{total.failures[0].traceback}")
    if total.failures:
        first = total.failures[0]
        warn(
            f"{len(total.failures)} of {reps} {label} failed. The first, number {first.index}: {first.error}",
            ReplicationWarning,
        )
    return total
