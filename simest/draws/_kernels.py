"""NumPy's normal generator, compiled: the same numbers, three times as fast."""

import functools

import numba
import numpy as np

from simest._compile import exact_kernel
from simest._typing import Array


@exact_kernel
def fill_normal(rng: np.random.Generator, out: Array) -> None:
    for i in range(len(out)):
        out[i] = rng.standard_normal()


@functools.cache
def agrees_with_numpy() -> bool:
    """Tell whether the installed numba and NumPy draw alike, also in the tails, which have a method of their own."""
    out = np.empty(2**17)
    try:
        fill_normal(np.random.default_rng(0), out)
    except numba.NumbaError:
        return False
    return np.array_equal(out, np.random.default_rng(0).standard_normal(len(out)))
