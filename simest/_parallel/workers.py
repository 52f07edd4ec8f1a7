"""Running calls in this process, on joblib's workers or on a Dask cluster."""

from __future__ import annotations

import functools
import itertools
import numbers
import queue
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from simest._parallel.joblib_calls import QUEUED_PER_WORKER, active_back_end, is_on_this_machine, run_jobs
from simest._parallel.shipping import Shipment, shipped
from simest._parallel.threads import single_threaded
from simest._utils.task_warnings import WarningKind, caught_warnings, warn_again

if TYPE_CHECKING:
    from distributed import Client

# A cluster may grow during a run. Its workers are counted anew after this many seconds.
_RECOUNT_SECONDS = 1.0

Reply = tuple[Any, dict[WarningKind, str]]


def check_n_jobs(n_jobs: object) -> int:
    """Accept a positive count of workers, or joblib's negative counts from the number of cores."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive whole number, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


@dataclass(frozen=True)
class Workers:
    """Where calls run: on the Dask `client` if there is one, else on `n_jobs` of joblib's workers, or here."""

    n_jobs: int = 1
    client: Client | None = None

    @classmethod
    def of(cls, n_jobs: int = 1, client: Client | None = None) -> Workers:
        """Check a user's arguments. A Dask client may also come from joblib's active back end."""
        n_jobs = check_n_jobs(n_jobs)
        if client is not None:
            if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
                raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
            if n_jobs not in (1, -1):
                raise ValueError("n_jobs does not apply with a client, whose cluster sets the workers. Leave it out.")
        elif "distributed" in sys.modules and "joblib" in sys.modules:
            client = getattr(active_back_end(), "client", None)
        return cls(n_jobs, client)

    @property
    def parallel(self) -> bool:
        return self.client is not None or self.n_jobs != 1

    def count(self) -> int:
        """Return how many calls can run at once."""
        if self.client is not None:
            return max(sum(self.client.nthreads().values()), 1)
        if not self.parallel:
            return 1
        import joblib

        return joblib.effective_n_jobs(self.n_jobs)


class _Call:
    """One item and the caller's floating-point settings. Dask would look inside a tuple or a dataclass."""

    def __init__(self, item: Any, errors: Any) -> None:
        self.item = item
        self.errors = errors

    def __call__(self, function: Callable[[Any], Any]) -> Reply:
        with single_threaded(), np.errstate(**self.errors), caught_warnings() as caught:
            return function(self.item), caught


class _Holder:
    """A Dask task whose result is `value`. Unlike scattered data, it is computed again if its worker dies."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


class Pool:
    """One function on some workers. Until the pool is closed, the function and its data travel only once."""

    def __init__(self, function: Callable[[Any], Any], workers: Workers) -> None:
        self._function = function
        self._workers = workers
        self._resources = ExitStack()
        self._sent: Any = None
        self._warned: list[WarningKind] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._sent = None
        self._resources.close()

    def release(self) -> None:
        """Have joblib's workers, which outlive the pool, free the function and its data."""
        if isinstance(self._sent, Shipment):
            list(run_jobs(iter([Shipment.release] * 2 * self._workers.count()), self._workers.n_jobs))

    def map(self, items: Iterable[Any]) -> Generator[Any, None, None]:
        """Yield ``function(item)`` in order."""
        early: dict[int, Any] = {}
        due = 0
        with closing(self.as_completed(items)) as arrivals:
            for number, value in arrivals:
                early[number] = value
                while due in early:
                    yield early.pop(due)
                    due += 1

    def as_completed(self, items: Iterable[Any]) -> Generator[tuple[int, Any], None, None]:
        """Yield each item's number and result as it arrives. Each kind of warning of the calls is repeated once."""
        errors = np.geterr()
        calls = (_Call(item, errors) for item in items)
        if self._workers.client is not None:
            replies = self._on_cluster(calls, self._workers.client)
        elif self._workers.parallel:
            replies = self._on_joblib(calls)
        else:
            replies = ((number, call(self._function)) for number, call in enumerate(calls))
        with closing(replies):
            for number, (value, caught) in replies:
                for kind, message in caught.items():
                    warn_again(kind, message, self._warned)
                yield number, value

    def _on_cluster(self, calls: Iterator[_Call], client: Client) -> Generator[tuple[int, Reply], None, None]:
        numbered = enumerate(calls)
        pending: dict[int, Any] = {}
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        window = 0
        counted_at = -np.inf
        try:
            while True:
                if time.monotonic() > counted_at + _RECOUNT_SECONDS:
                    window = QUEUED_PER_WORKER * self._workers.count()
                    counted_at = time.monotonic()
                for number, call in itertools.islice(numbered, max(window - len(pending), 0)):
                    pending[number] = self._submit(call, client)
                    if hasattr(pending[number], "add_done_callback"):
                        pending[number].add_done_callback(lambda _, number=number: finished.put(number))
                    else:
                        finished.put(number)
                if not pending:
                    return
                number = finished.get()
                yield number, pending.pop(number).result()
        finally:
            for future in pending.values():
                future.release()

    def _submit(self, call: _Call, client: Client) -> Any:
        if not hasattr(client, "gather"):
            # A client that only runs calls keeps no results on its workers, so the function goes with each call.
            return client.submit(functools.partial(call, self._function), pure=False)
        if self._sent is None:
            shipment = self._resources.enter_context(shipped(self._function, shared_disk=False))
            # Dask advises scattering large data, but those would be lost with their worker.
            with caught_warnings():
                self._sent = client.submit(_Holder(shipment), pure=False)
            self._resources.callback(self._sent.release)
        return client.submit(call, self._sent, pure=False)

    def _on_joblib(self, calls: Iterator[_Call]) -> Generator[tuple[int, Reply], None, None]:
        if self._sent is None:
            self._sent = self._for_back_end(active_back_end())
        return run_jobs((functools.partial(call, self._sent) for call in calls), self._workers.n_jobs)

    def _for_back_end(self, back_end: Any) -> Callable[[Any], Any]:
        """Return the function in the form in which a joblib back end should get it."""
        if getattr(back_end, "supports_sharedmem", False):
            return self._function
        return self._resources.enter_context(shipped(self._function, shared_disk=is_on_this_machine(back_end)))


def parallel_map(
    function: Callable[[Any], Any], items: Iterable[Any], n_jobs: int = 1, client: Client | None = None
) -> Generator[Any, None, None]:
    """Yield ``function(item)`` in order, from this process, joblib's workers or a Dask cluster."""
    with Pool(function, Workers.of(n_jobs, client)) as pool:
        yield from pool.map(items)
