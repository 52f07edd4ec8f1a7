"""Collecting the warnings of a task, and repeating them for the caller."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from simest._parallel.threads import SharedSetting
from simest._utils.validation import warn
from simest.exceptions import ReplicationWarning

_WARNINGS_PER_CATEGORY = 3
_local = threading.local()


@contextmanager
def _divert_warnings() -> Iterator[None]:
    show = warnings.showwarning

    def divert(message: Any, category: Any, *place: Any, **more: Any) -> None:
        caught = getattr(_local, "caught", None)
        if caught is None:
            show(message, category, *place, **more)
        else:
            # Messages that differ only in their numbers are of one kind.
            caught.setdefault((category, re.sub(r"-?\d[\d.,e+-]*", "", str(message))), str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = divert
        yield


_DIVERTED = SharedSetting(_divert_warnings)


@contextmanager
def caught_warnings() -> Iterator[dict[Any, str]]:
    """Collect the first warning of each kind that this thread gives, whatever the caller's filters."""
    outer, _local.caught = getattr(_local, "caught", None), {}
    try:
        with _DIVERTED:
            yield _local.caught
    finally:
        _local.caught = outer


def warn_again(kind: Any, message: str, given: list[Any]) -> None:
    """Repeat a task's warning in the caller's process, in its own category so that the caller's filters apply."""
    category = kind[0]
    if kind in given or sum(other[0] is category for other in given) >= _WARNINGS_PER_CATEGORY:
        return
    given.append(kind)
    try:
        category(message)
    except TypeError:
        category = ReplicationWarning
    warn(message, category)


def inside_task() -> bool:
    """Tell whether this thread is running a replication or another task."""
    return getattr(_local, "caught", None) is not None
