"""Running calls on joblib's active back end."""

from __future__ import annotations

import collections
import copy
import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, wait
from typing import Any

# Calls that wait for each worker, so that none idles while results travel.
QUEUED_PER_WORKER = 4
# joblib's own workers are near, and its processes cannot be stopped in good order with more calls than this waiting.
_QUEUED_PER_LOCAL_WORKER = 2
# Before workers are stopped, quick calls may finish, and calls that were just submitted may reach their queue.
_GRACE_SECONDS = 0.1

Job = Callable[[], Any]


def active_back_end() -> Any:
    from joblib.parallel import get_active_backend

    return get_active_backend()[0]


def is_on_this_machine(back_end: Any) -> bool:
    from joblib.parallel import LokyBackend, MultiprocessingBackend, ThreadingBackend

    return isinstance(back_end, LokyBackend | MultiprocessingBackend | ThreadingBackend)


def run_jobs(jobs: Iterator[Job], n_jobs: int) -> Generator[Any, None, None]:
    """Yield each job's result, in order."""
    import joblib

    back_end = active_back_end()
    if is_on_this_machine(back_end):
        # Such a back end holds the workers of one run, and runs may overlap.
        back_end = copy.copy(back_end)
    n_workers = joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs, back_end, batch_size=1, max_nbytes=None) as parallel:
        if is_on_this_machine(back_end) and n_workers > 1:
            yield from _without_polling(jobs, back_end, _QUEUED_PER_LOCAL_WORKER * n_workers)
            return
        while some := list(itertools.islice(jobs, QUEUED_PER_WORKER * n_workers)):
            yield from parallel((job, (), {}) for job in some)


def _without_polling(jobs: Iterator[Job], back_end: Any, window: int) -> Generator[Any, None, None]:
    """Submit to the back end itself. `joblib.Parallel` polls for results, which adds 10 ms to each step of a search."""
    room = threading.Semaphore(window)
    pending: collections.deque[Future[Any]] = collections.deque()
    inner_back_end, _ = back_end.get_nested_backend()

    def submit(job: Job) -> Future[Any]:
        outcome: Future[Any] = Future()
        outcome.add_done_callback(lambda _: room.release())
        back_end.submit(functools.partial(_nested, job, inner_back_end), callback=outcome.set_result)
        return outcome

    try:
        for job in jobs:
            room.acquire()
            pending.append(submit(job))
            while pending and pending[0].done():
                yield back_end.retrieve_result_callback(pending.popleft().result())
        while pending:
            # A job stays pending while it is awaited, so that an interrupt stops it too.
            outcome = pending[0].result()
            pending.popleft()
            yield back_end.retrieve_result_callback(outcome)
    finally:
        # After an error or an interrupt, nobody wants the rest.
        if wait(pending, timeout=_GRACE_SECONDS).not_done:
            back_end.abort_everything(ensure_ready=False)


def _nested(job: Job, back_end: Any) -> Any:
    """Run a job whose own parallel calls, if any, must not start further processes."""
    import joblib

    with joblib.parallel_config(backend=back_end, n_jobs=None):
        return job()
