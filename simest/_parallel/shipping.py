"""Sending a function with its data to the workers once, however many calls follow."""

from __future__ import annotations

import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle

# A smaller pickle goes with every call, as that is quicker than a file.
_LARGE_PICKLE = 2**16
# Each thread of a worker has its own copy, so that a function may keep state between calls.
_opened = threading.local()


class Shipment:
    """A pickled function, or the file that holds it. A worker unpickles it at the first call and keeps it."""

    def __init__(self, content: bytes | Path) -> None:
        self._content = content
        self._token = uuid.uuid4()

    def __call__(self, item: Any) -> Any:
        if getattr(_opened, "token", None) != self._token:
            # The earlier function's data are freed before the new ones are read.
            _opened.__dict__.clear()
            pickled = self._content.read_bytes() if isinstance(self._content, Path) else self._content
            _opened.function = pickle.loads(pickled)
            _opened.token = self._token
        return _opened.function(item)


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
