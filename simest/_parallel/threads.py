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
        self._setting = setting
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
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


def _set_threads(library: Any, count: int) -> None:
    # From threadpoolctl 3.8, OpenBLAS obeys only the thread that set it first, until that one gives up control.
    # The limit must hold whichever thread asks, and must not keep the user's own threads from setting theirs.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@contextmanager
def _one_thread() -> Iterator[None]:
    # The controller's own `limit` must be left by the thread that entered it, and this setting need not be.
    counts = [(library, library.get_num_threads()) for library in _thread_controller().lib_controllers]
    try:
        for library, _ in counts:
            _set_threads(library, 1)
        yield
    finally:
        for library, count in counts:
            _set_threads(library, count)


_ONE_THREAD = SharedSetting(_one_thread)


def single_threaded() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. Its sums depend on the thread count, and results must not depend on `n_jobs`."""
    return _ONE_THREAD
