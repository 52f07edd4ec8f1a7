"""Progress bars."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from simest._parallel.task_warnings import inside_task
from simest._utils.validation import check_choice

# Work that ends sooner than this shows no bar unless one is asked for.
_PROGRESS_DELAY = 2.0


class _SilentBar:
    def update(self, n: int = 1) -> None: ...

    def set_postfix_str(self, text: str, refresh: bool = True) -> None: ...


def progress_bar(progress: bool | None, total: int | None, label: str) -> AbstractContextManager[Any]:
    """Return a tqdm bar. With None it appears only for long work, on a terminal or in a notebook."""
    check_choice(progress, "progress", (None, True, False))
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # Work inside a task is already counted by the bar of the outer run.
    nested = inside_task()
    if not (watched and not nested if progress is None else progress):
        return nullcontext(_SilentBar())
    from tqdm import tqdm

    return tqdm(total=total, desc=label, delay=0 if progress else _PROGRESS_DELAY, leave=bool(progress))
