"""The size and a digest of what any object holds."""

from __future__ import annotations

import hashlib
import pickle
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_BYTES_PER_OBJECT = sys.getsizeof(0.0)


class Contents(NamedTuple):
    n_bytes: int
    digest: bytes


def contents(value: object) -> Contents | None:
    """Read an object as pickle would, without a copy of its arrays. None stands for one that cannot be read."""
    tally = _Tally()
    try:
        _Reader(tally).dump(value)
    except Exception:
        # An object may refuse with any error, as handles to compiled libraries do.
        return None
    return Contents(tally.n_bytes, tally.hash.digest())


class _Tally:
    def __init__(self) -> None:
        self.n_bytes = 0
        self.hash = hashlib.sha256()

    def write(self, data: Any) -> None:
        self.n_bytes += memoryview(data).nbytes
        self.hash.update(data)


class _Reader(pickle.Pickler):
    """Takes text and arrays by value, since a pickle also tells which are one object, and that differs on workers."""

    def __init__(self, tally: _Tally) -> None:
        super().__init__(tally, protocol=pickle.HIGHEST_PROTOCOL)
        self._tally = tally
        self._seen: dict[int, object] = {}

    def _is_new(self, part: object) -> bool:
        is_new = id(part) not in self._seen
        self._seen[id(part)] = part
        return is_new

    def persistent_id(self, part: Any) -> Any:
        """Return what stands in for a part, or None to have it pickled."""
        tally = self._tally
        tally.n_bytes += _BYTES_PER_OBJECT
        if type(part) is np.ndarray and not part.dtype.hasobject:
            tally.hash.update(part.ravel().view(np.uint8).data)
            # A view keeps the whole of its array alive.
            owner = part.base if isinstance(part.base, np.ndarray) else part
            tally.n_bytes += owner.nbytes if self._is_new(owner) else 0
            return [part.dtype, *part.shape]
        if isinstance(part, FunctionType):
            # Its global variables are read when it is called, so they are no part of it.
            cells = [cell.cell_contents for cell in part.__closure__ or ()]
            return [part.__code__, part.__defaults__, cells] if self._is_new(part) else 0
        if isinstance(part, CodeType):
            return [part.co_code, *part.co_names, *part.co_consts]
        if isinstance(part, type | ModuleType):
            tally.write(part.__name__.encode())
        elif isinstance(part, str | np.dtype):
            tally.write(repr(part).encode())
        elif isinstance(part, bytes):
            tally.write(part)
        else:
            return None
        return 0
