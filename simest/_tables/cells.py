"""The entries of a table: text that remembers what it stands for."""

from __future__ import annotations

import numpy as np


def number(value: float) -> str:
    """Show about four significant digits in any units."""
    if not np.isfinite(value):
        return "nan" if np.isnan(value) else str(value)
    size = abs(value)
    if size and not 1e-3 <= size < 1e7:
        return f"{value:.3e}"
    if 0 < size < 0.01:
        return f"{value:.5f}"
    if size < 100:
        return f"{value:.4f}"
    return f"{value:.1f}"


class Number(str):
    """A figure within `form`, such as ``({})``, which can be rounded anew."""

    value: float
    form: str
    is_rounded: bool

    @classmethod
    def of(cls, value: float, form: str = "{}", digits: int | None = None, *, is_rounded: bool = False) -> Number:
        # Adding zero turns a rounded -0.0 into 0.0.
        text = number(value) if digits is None else f"{round(float(value), digits) + 0.0:.{digits}f}"
        entry = cls(form.format(text))
        entry.value = float(value)
        entry.form = form
        entry.is_rounded = is_rounded
        return entry

    def rounded(self, digits: int) -> Number:
        return self.of(self.value, self.form, digits, is_rounded=True)

    def in_full(self) -> str:
        """Keep every digit, unless the user chose how many."""
        return self if self.is_rounded else self.form.format(repr(self.value))


class Verbatim(str):
    """A name that is the user's own LaTeX."""


class ForAuthor(str):
    """A warning or advice. A printed page shows `for_readers` in its place, and LaTeX keeps it as a comment."""

    for_readers: str = ""

    def printed_as(self, text: str) -> ForAuthor:
        self.for_readers = text
        return self
