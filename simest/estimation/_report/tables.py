"""Tables that print as text, HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
from typing import Any

import numpy as np

from simest._utils.text import latex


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


class Summary:
    """Tables that print as text, display as HTML in a notebook, and export to LaTeX.

    `Results.summary` and `compare` return one.

    Attributes
    ----------
    title : str
        The heading.
    notes : list of str
        The remarks under the tables. Change either before you export.
    """

    def __init__(self, title: str, blocks: list[tuple[list[str] | None, list[list[str]]]], notes: list[str]) -> None:
        self.title = title
        self.notes = notes
        self._blocks = blocks

    def _tables(self, escape: Any = str) -> list[Any]:
        from statsmodels.iolib.table import SimpleTable

        return [
            SimpleTable(
                [[escape(cell) for cell in row[1:]] for row in rows],
                headers=None if header is None else [escape(cell) for cell in header[1:]],
                stubs=[escape(row[0]) for row in rows],
                txt_fmt={
                    "data_aligns": "l" if header is None else "r",
                    "colsep": "  ",
                    "table_dec_above": "",
                    "table_dec_below": "",
                },
            )
            for header, rows in self._blocks
        ]

    @property
    def tables(self) -> list[Any]:
        """The tables, as statsmodels `SimpleTable` objects."""
        return self._tables()

    def as_text(self) -> str:
        """Return the tables as plain text."""
        blocks = [
            "\n".join(line.rstrip() for line in table.as_text().splitlines() if line.strip()) for table in self.tables
        ]
        width = max(len(line) for block in [*blocks, self.title] for line in block.splitlines())
        notes = [line for note in self.notes for line in textwrap.wrap(note, max(width, 78))]
        return f"\n{'=' * width}\n".join([self.title, *blocks, "\n".join(notes)]).rstrip()

    def as_html(self) -> str:
        """Return the tables as HTML, with users' names escaped."""
        parts = [
            f"<p><strong>{html.escape(self.title)}</strong></p>",
            *(t.as_html() for t in self._tables(html.escape)),
        ]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    def as_latex(self) -> str:
        """Return the tables as LaTeX, with users' names escaped. It needs no package."""
        # statsmodels' own writer leaves most special characters as they are.
        lines = [r"\begin{center}", rf"\textbf{{{latex(self.title)}}}\par\nopagebreak\smallskip"]
        for header, rows in self._blocks:
            columns = "ll" if header is None else "l" + "r" * (len(header) - 1)
            lines += [rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
            if header is None:
                lines += [" & ".join(map(latex, row)) + r" \\" for row in rows]
            else:
                lines.append(" & ".join(map(latex, header)) + r" \\ \hline")
                for label, *figures in rows:
                    cells = [latex(label), *(latex(figure).replace("-", "$-$") for figure in figures)]
                    lines.append(" & ".join(cells) + r" \\")
            lines += [r"\hline", r"\end{tabular}\par\smallskip"]
        return "\n".join([*lines, r"\end{center}", *(rf"{{\footnotesize {latex(note)}\par}}" for note in self.notes)])

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()
