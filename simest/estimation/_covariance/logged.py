"""Statistics of resamples that a fit's log holds, so that a fit which resumes does not compute them again."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable

import numpy as np

from simest._data.sample import Sample
from simest._utils.typing import Array
from simest.estimation._store.log import Log


def logged_statistics(
    log: Log | None, sample: Sample, choices: Callable[[], Iterable[Array]], compute: Callable[[slice], Array]
) -> Array:
    """Return the rows that `compute` gives. Those of the log are taken if the first of them repeats.

    `choices` yields what the rows depend on beside the sample.
    """
    if log is None:
        return compute(slice(None))
    digest = hashlib.sha256()
    for values in (sample.endog, sample.exog, sample.groups, sample.weights):
        digest.update(b"" if values is None else values.tobytes())
    for values in choices():
        digest.update(np.asarray(values).tobytes())
    first = compute(slice(1))
    rows = log.resamples(digest.hexdigest(), first[0])
    if rows is None:
        rows = np.vstack([first, compute(slice(1, None))])
        log.file.add_resamples(digest.hexdigest(), rows)
    return rows
