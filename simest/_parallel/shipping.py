"""Sending a function with its data to the workers once, however many calls follow."""

from __future__ import annotations

import gc
import pickle
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle

# A smaller pickle goes with every call, as that is quicker than a file.
_LARGE_PICKLE = 2**16
_RELEASE_SECONDS = 0.05
# Each thread of a worker has its own copy, so that a function may keep state between calls.
_opened = threading.local()


class Shipment:
    """A pickled function, or the file that holds it. A worker unpickles it at the first call and keeps it."""

    def __init__(self, content: bytes | Path) -> None:
        self._content = content
        self._token = uuid.uuid4()

    @staticmethod
    def release() -> None:
        """Free the function that this worker holds, and leave the next such call to another worker."""
        _opened.__dict__.clear()
        gc.collect()
        time.sleep(_RELEASE_SECONDS)

    def __call__(self, item: Any) -> Any:
        if getattr(_opened, "token", None) != self._token:
            # The earlier function's data are freed before the new ones are read.
            _opened.__dict__.clear()
            pickled = self._content.read_bytes() if isinstance(self._content, Path) else self._content
            _opened.function = pickle.loads(pickled)
            _opened.token = self._token
        return _opened.function(item)


def travels(value: object) -> bool:
    """Tell whether a value survives pickling. An exception whose class takes other arguments than its text does not."""
    try:
        pickle.loads(cloudpickle.dumps(value))
    except Exception:
        return False
    return True


class Carrier(Exception):
    """Stands in for such an exception on a worker, and is unpickled as that exception."""

    def __reduce__(self) -> tuple[Any, ...]:
        (error,) = self.args
        if not travels(type(error)):
            return RuntimeError, (f"{type(error).__name__}: {error}",)
        args = error.args if travels(error.args) else (str(error),)
        return _rebuilt, (type(error), args, {name: value for name, value in vars(error).items() if travels(value)})


def _rebuilt(kind: type[Exception], args: tuple[Any, ...], state: dict[str, Any]) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error


@contextmanager
def shipped(function: Callable[[Any], Any], shared_disk: bool) -> Iterator[Shipment]:
    """Pickle `function`. With `shared_disk`, a large one waits in a private temporary file until the block ends."""
    pickled = cloudpickle.dumps(function)
    if not shared_disk or len(pickled) < _LARGE_PICKLE:
        yield Shipment(pickled)
        return
    with tempfile.TemporaryDirectory(prefix="simest-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "function.pickle")
        path.write_bytes(pickled)
        del pickled
        yield Shipment(path)
