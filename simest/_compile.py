"""Compilation with numba. Only kernel modules import this, and they load on first use."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop, cached on disk where any folder can be written."""
    # Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
