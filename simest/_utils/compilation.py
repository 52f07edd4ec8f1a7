"""Compilation with numba. Only kernel modules import this, and they load on first use."""

import functools
from collections.abc import Callable
from typing import Any

import numba

# Long series are passed over in blocks of this many periods, which stay in the processor's cache.
BLOCK = 1024


def exact_kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a loop, cached on disk where any folder can be written."""
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
kernel = functools.partial(exact_kernel, fastmath={"reassoc", "contract"})
# Products and sums may fuse, but their order stays as it was arranged by hand.
ordered_kernel = functools.partial(exact_kernel, fastmath={"contract"})
# A part of other kernels, whose loops vectorise only if they hold no calls.
inline = functools.partial(ordered_kernel, inline="always")


@kernel
def dot(a: Any, b: Any) -> float:
    """Sum the products over the length of `a`."""
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total
