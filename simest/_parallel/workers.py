"""Running calls in this process, on joblib's workers or on a Dask cluster."""

from __future__ import annotations

import collections
import numbers
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from simest._parallel.task_warnings import caught_warnings, warn_again
from simest._parallel.threads import single_threaded


def check_n_jobs(n_jobs: Any) -> int:
    """Accept a positive count of workers, or joblib's negative counts from the number of cores."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive whole number, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


class _Call:
    """One call and the caller's floating-point settings. Dask would look inside a tuple or a dataclass."""

    def __init__(self, function: Callable[[Any], Any], item: Any, errors: Any) -> None:
        self.function, self.item, self.errors = function, item, errors

    def __call__(self) -> tuple[Any, dict[Any, str]]:
        with single_threaded(), np.errstate(**self.errors), caught_warnings() as caught:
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
                warn_again(kind, message, given)
            yield value
