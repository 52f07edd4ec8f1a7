"""Checking that a worker computes what this process does."""

from __future__ import annotations

import numbers
from collections.abc import Mapping

import numpy as np

from simest._utils.typing import Array

OTHER_CODE = (
    "A worker computed other numbers than this process from the same inputs. Workers import your modules afresh, so "
    "they miss what was changed at run time, such as a module's setting or a reloaded file. Pass such settings to "
    "your function with functools.partial or a closure, restart Python after editing a module, or use n_jobs=1."
)
# Another processor may round differently, and a search may carry that into the sixth digit.
_ROUNDING = 1e-5


def numbers_in(value: object) -> Array:
    """Return the numbers in a result of nested mappings, sequences and arrays, as one vector."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([np.empty(0), *map(numbers_in, value)])
    if isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "iuf"):
        return np.asarray(value, dtype=float).ravel()
    return np.empty(0)


def disagree(there: Array, here: Array, here_again: Array) -> bool:
    """Tell whether a worker's numbers differ from ones that repeat here.

    Numbers that do not repeat, such as run times, say nothing of the code. Nor do whole ones, such as a process id.
    """
    if not len(there) == len(here) == len(here_again):
        return False
    telling = (here == here_again) & (here != np.round(here))
    return not np.allclose(there[telling], here[telling], rtol=_ROUNDING, atol=_ROUNDING**2)
