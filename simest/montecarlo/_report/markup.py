"""A table of text, written as plain text, HTML or LaTeX."""

from __future__ import annotations

import html
import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

from simest._utils.text import latex

_GAP = "  "
_NEGATIVE_NUMBER = re.compile(r"-(\d|inf)")


class _Rules(NamedTuple):
    """The LaTeX commands that rule a table."""

    top: str
    middle: str
    bottom: str
    partial: str
    gap: str


_BOOKTABS = _Rules(r"\toprule", r"\midrule", r"\bottomrule", r"\cmidrule(lr)", r"\addlinespace")
_PLAIN = _Rules(r"\hline", r"\hline", r"\hline", r"\cline", r"\noalign{\smallskip}")


class Heading(NamedTuple):
    """A heading over `span` columns."""

    text: str
    span: int = 1


@dataclass(frozen=True)
class Markup:
    """Rows of headings, rows of entries, and notes. The first `n_stubs` columns name the rows, and are flush left.

    `breaks` are the rows that begin a new group. A `typeset` table has true minus signs and its notes in LaTeX too.
    """

    header: list[list[Heading]]
    body: list[list[str]]
    notes: list[str]
    n_stubs: int = 0
    breaks: frozenset[int] = frozenset()
    typeset: bool = False

    @property
    def n_columns(self) -> int:
        return len(self.body[0])

    def to_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.body, strict=True)]
        for row in reversed(self.header):
            for heading, columns in _spans(row):
                widths[columns[-1]] += max(len(heading.text) - _width(widths, columns), 0)
        lines = []
        for row in self.header:
            texts = []
            for heading, columns in _spans(row):
                width = _width(widths, columns)
                if heading.span == 1 or not heading.text:
                    texts.append(self._aligned(heading.text, columns[0], width))
                elif len(heading.text) + 2 > width:
                    texts.append(heading.text.center(width))
                else:
                    texts.append(f" {heading.text} ".center(width, "-"))
            lines.append(_GAP.join(texts))
        for entries in self.body:
            lines.append(_GAP.join(self._aligned(text, column, widths[column]) for column, text in enumerate(entries)))
        return "\n".join([line.rstrip() for line in lines] + self.notes)

    def _aligned(self, text: str, column: int, width: int) -> str:
        return text.ljust(width) if column < self.n_stubs else text.rjust(width)

    def to_html(self) -> str:
        def cell(tag: str, text: str, column: int, span: int = 1) -> str:
            if span > 1:
                return f'<{tag} colspan="{span}" style="text-align: center">{html.escape(text)}</{tag}>'
            side = "left" if column < self.n_stubs else "right"
            return f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'

        header = [[cell("th", h.text, columns[0], h.span) for h, columns in _spans(row)] for row in self.header]
        body = [[cell("td", text, column) for column, text in enumerate(row)] for row in self.body]
        head, rest = ("".join(f"<tr>{''.join(row)}</tr>" for row in rows) for rows in (header, body))
        caption = f'<caption style="caption-side: bottom">{html.escape(" ".join(self.notes))}</caption>'
        return (
            f'<table class="tex2jax_ignore mathjax_ignore">{caption}<thead>{head}</thead><tbody>{rest}</tbody></table>'
        )

    def to_latex(self, booktabs: bool = False) -> str:
        """Return a ``tabular``. Without `booktabs` it needs no package."""
        rules = _BOOKTABS if booktabs else _PLAIN
        lines = [r"\begin{tabular}{" + "l" * self.n_stubs + "r" * (self.n_columns - self.n_stubs) + "}", rules.top]
        for row in self.header:
            lines.append(_latex_row([_latex_heading(heading) for heading in row]))
            spanning = [columns for heading, columns in _spans(row) if heading.span > 1 and heading.text]
            if spanning:
                lines.append(" ".join(f"{rules.partial}{{{span[0] + 1}-{span[-1] + 1}}}" for span in spanning))
        lines.append(rules.middle)
        for number, entries in enumerate(self.body):
            if number in self.breaks:
                lines.append(rules.gap)
            lines.append(_latex_row([_latex_entry(text) if self.typeset else latex(text) for text in entries]))
        lines.append(rules.bottom)
        if self.typeset:
            lines += [
                rf"\multicolumn{{{self.n_columns}}}{{l}}{{\footnotesize {latex(note)}}} \\" for note in self.notes
            ]
        return "\n".join([*lines, r"\end{tabular}", ""])


def _spans(row: list[Heading]) -> list[tuple[Heading, range]]:
    stops = itertools.accumulate(heading.span for heading in row)
    return [(heading, range(stop - heading.span, stop)) for heading, stop in zip(row, stops, strict=True)]


def _width(widths: list[int], columns: range) -> int:
    return sum(widths[column] for column in columns) + len(_GAP) * (len(columns) - 1)


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_heading(heading: Heading) -> str:
    if heading.span == 1:
        return _latex_entry(heading.text)
    return rf"\multicolumn{{{heading.span}}}{{c}}{{{_latex_entry(heading.text)}}}"


def _latex_entry(text: str) -> str:
    if _NEGATIVE_NUMBER.match(text):
        return "$-$" + latex(text[1:])
    return latex(text)
