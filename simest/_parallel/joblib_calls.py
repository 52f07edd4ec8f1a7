"""Running calls on joblib's active back end."""

from __future__ import annotations

import collections
import copy
import functools
import itertools
import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from simest._parallel.shipping import Carrier, travels

# Calls that wait for each worker, so that none idles while results travel.
QUEUED_PER_WORKER = 4
# joblib's own workers are near, and its processes cannot be stopped in good order with more calls than this waiting.
_QUEUED_PER_LOCAL_WORKER = 2
# Before workers are stopped, quick calls may finish, and calls that were just submitted may reach their queue.
_GRACE_SECONDS = 0.1
# A job that was in flight at this many deaths of workers is taken to be their cause.
_MOST_DEATHS = 3

Job = Callable[[], Any]


def active_back_end() -> Any:
    from joblib.parallel import get_active_backend

    return get_active_backend()[0]


def is_on_this_machine(back_end: Any) -> bool:
    from joblib.parallel import LokyBackend, MultiprocessingBackend, ThreadingBackend

    return isinstance(back_end, LokyBackend | MultiprocessingBackend | ThreadingBackend)


def run_jobs(jobs: Iterator[Job], n_jobs: int) -> Generator[tuple[int, Any], None, None]:
    """Yield each job's number and result as it arrives. If a worker dies, new ones repeat the jobs in flight."""
    numbered = enumerate(jobs)
    in_flight: dict[int, Job] = {}
    deaths: collections.Counter[int] = collections.Counter()
    while True:
        try:
            yield from _on_back_end(itertools.chain(sorted(in_flight.items()), numbered), n_jobs, in_flight)
            return
        except BrokenExecutor as error:
            deaths.update(in_flight.keys())
            if max(deaths.values(), default=_MOST_DEATHS) >= _MOST_DEATHS:
                error.add_note(f"Workers died {_MOST_DEATHS} times on the same work. With n_jobs=1 the cause may show.")
                raise


def _on_back_end(
    jobs: Iterator[tuple[int, Job]], n_jobs: int, in_flight: dict[int, Job]
) -> Generator[tuple[int, Any], None, None]:
    import joblib

    back_end = active_back_end()
    if is_on_this_machine(back_end):
        # Such a back end holds the workers of one run, and runs may overlap.
        back_end = copy.copy(back_end)
    n_workers = joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs, back_end, batch_size=1, max_nbytes=None) as parallel:
        if is_on_this_machine(back_end) and n_workers > 1:
            yield from _without_polling(jobs, back_end, _QUEUED_PER_LOCAL_WORKER * n_workers, in_flight)
            return
        while some := dict(itertools.islice(jobs, QUEUED_PER_WORKER * n_workers)):
            in_flight |= some
            results = parallel((job, (), {}) for job in some.values())
            in_flight.clear()
            yield from zip(some, results, strict=True)


def _without_polling(
    jobs: Iterator[tuple[int, Job]], back_end: Any, window: int, in_flight: dict[int, Job]
) -> Generator[tuple[int, Any], None, None]:
    """Submit to the back end itself. `joblib.Parallel` polls for results, which adds 10 ms to each step of a search."""
    pending: dict[Future[Any], int] = {}
    inner_back_end, _ = back_end.get_nested_backend()
    try:
        while True:
            for number, job in itertools.islice(jobs, window - len(pending)):
                in_flight[number] = job
                outcome: Future[Any] = Future()
                back_end.submit(functools.partial(_nested, job, inner_back_end, os.getpid()), outcome.set_result)
                pending[outcome] = number
            if not pending:
                return
            outcome = min(wait(pending, return_when=FIRST_COMPLETED).done, key=pending.__getitem__)
            number = pending.pop(outcome)
            result = back_end.retrieve_result_callback(outcome.result())
            del in_flight[number]
            yield number, result
    finally:
        # After an error or an interrupt, nobody wants the rest.
        if wait(pending, timeout=_GRACE_SECONDS).not_done:
            back_end.abort_everything(ensure_ready=False)


def _nested(job: Job, back_end: Any, caller: int) -> Any:
    """Run a job whose own parallel calls, if any, must not start further processes."""
    import joblib

    try:
        with joblib.parallel_config(backend=back_end, n_jobs=None):
            return job()
    except Exception as error:
        if os.getpid() == caller or travels(error):
            raise
        raise Carrier(error) from error
