"""Progress bars."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from simest._utils.task_warnings import inside_task
from simest._utils.validation import check_choice

# Work that ends sooner than this shows no bar unless one is asked for.
_PROGRESS_DELAY = 2.0


class Bar(Protocol):
    """What the library uses of a tqdm bar."""

    def update(self, n: int = 1) -> object: ...

    def set_postfix_str(self, s: str = "", refresh: bool = True) -> None: ...


class SilentBar:
    """A bar that shows nothing."""

    def update(self, n: int = 1) -> None: ...

    def set_postfix_str(self, s: str = "", refresh: bool = True) -> None: ...


def progress_bar(progress: bool | None, total: int | None, label: str) -> AbstractContextManager[Bar]:
    """Return a tqdm bar. With None it appears only for long work, on a terminal or in a notebook."""
    check_choice(progress, "progress", (None, True, False))
    shown = progress
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        # Work inside a task is already counted by the bar of the outer run.
        shown = watched and not inside_task()
    if not shown:
        return nullcontext(SilentBar())
    from tqdm import tqdm

    return tqdm(total=total, desc=label, delay=0 if progress else _PROGRESS_DELAY, leave=bool(progress))
