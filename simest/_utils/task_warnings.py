"""Collecting the warnings of a task and repeating them for the caller, or silencing a task altogether."""

from __future__ import annotations

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

from simest._utils.shared_setting import SharedSetting
from simest._utils.validation import warn
from simest.exceptions import ReplicationWarning

# A warning's category, and its message without the numbers.
WarningKind = tuple[type[Warning], str]

# More kinds than this would bury the first, which usually names the cause.
_WARNINGS_PER_CATEGORY = 3
_local = threading.local()


class _CaughtHere:
    def match(self, text: str) -> bool:
        return inside_task()


class _IgnoredHere:
    def match(self, module: str) -> bool:
        return module.partition(".")[0] == getattr(_local, "ignored", None)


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
        # Each filter applies only in the threads that asked for it, so all others keep the user's.
        own: list[Any] = [("ignore", None, Warning, _IgnoredHere(), 0), ("always", _CaughtHere(), Warning, None, 0)]
        warnings.filters = own + list(warnings.filters)
        warnings.showwarning = divert
        yield


_DIVERTED = SharedSetting(_divert_warnings)


@contextmanager
def caught_warnings() -> Iterator[dict[WarningKind, str]]:
    """Collect the first warning of each kind that this thread gives, whatever the caller's filters."""
    outer = getattr(_local, "caught", None)
    _local.caught = {}
    try:
        with _DIVERTED:
            yield _local.caught
    finally:
        _local.caught = outer


@contextmanager
def without_warnings_of(package: str) -> Iterator[None]:
    """Drop the warnings that a package gives in this thread."""
    outer = getattr(_local, "ignored", None)
    _local.ignored = package
    try:
        with _DIVERTED:
            yield
    finally:
        _local.ignored = outer


class _FilteredOutput:
    """Standard output that drops what silenced threads print."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if self._stream is None or getattr(_local, "silent", False):
            return len(text)
        return self._stream.write(text)

    def flush(self) -> None:
        if self._stream is not None:
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


_FILTERED = SharedSetting(lambda: redirect_stdout(_FilteredOutput(sys.stdout)))


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the warnings and prints of this thread. The standard library's tools would act on all threads."""
    outer = getattr(_local, "silent", False)
    _local.silent = True
    try:
        with caught_warnings(), _FILTERED:
            yield
    finally:
        _local.silent = outer


def warn_again(kind: WarningKind, message: str, given: list[WarningKind]) -> None:
    """Repeat a task's warning in the caller's process, in its own category so that the caller's filters apply."""
    category: Any = kind[0]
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
