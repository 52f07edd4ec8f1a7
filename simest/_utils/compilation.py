"""Compilation with numba. Only kernel modules import this, and they load on first use."""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from simest._utils.typing import Array
from simest._version import __version__

# Long series are passed over in blocks of this many periods, which stay in the processor's cache.
BLOCK = 1024
# What reading or writing a cache raises on a full disk, or for a file that a crash left torn.
_CACHE_FAULTS = (OSError, EOFError, pickle.PickleError, ValueError, LookupError, TypeError, RuntimeError)


class _OptionalCache(FunctionCache):
    """numba's cache on disk, whose faults cost a compilation and never stop a fit."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except _CACHE_FAULTS:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(*_CACHE_FAULTS):
            super().save_overload(sig, data)


@functools.cache
def _source_stamp() -> str:
    """Return a digest of all code that can end up in a kernel. numba itself watches only the kernel's own file."""
    here = Path(__file__)
    digest = hashlib.sha256(f"{__version__} {numba.__version__}".encode())
    for file in sorted(here.parents[1].rglob("*.py")):
        source = file.read_bytes()
        if file == here or __name__.encode() in source:
            digest.update(source)
    return digest.hexdigest()[:12]


def exact_kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a loop, cached on disk where any folder can be written."""
    # The cache's files are named after the function, so that other source code can never find them.
    function.__qualname__ = f"{function.__name__}_{_source_stamp()}"
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _OptionalCache(function)
    return compiled


# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
kernel = functools.partial(exact_kernel, fastmath={"reassoc", "contract"})
# Products and sums may fuse, but their order stays as it was arranged by hand.
ordered_kernel = functools.partial(exact_kernel, fastmath={"contract"})
# A part of other kernels, whose loops vectorise only if they hold no calls.
inline = functools.partial(ordered_kernel, inline="always")


@kernel
def dot(a: Array, b: Array) -> float:
    """Sum the products over the length of `a`."""
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total
