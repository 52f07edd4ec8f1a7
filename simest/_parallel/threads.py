"""The limit on BLAS threads."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from simest._utils.shared_setting import SharedSetting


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
