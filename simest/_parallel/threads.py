"""Process-wide settings that several threads may hold at once, such as the limit on BLAS threads."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class SharedSetting:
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


_ONE_THREAD = SharedSetting(_one_thread)


def single_threaded() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. Its sums depend on the thread count, and results must not depend on `n_jobs`."""
    return _ONE_THREAD
