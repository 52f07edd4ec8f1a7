"""Measures over a design, as a table, as text and as a plot."""

from __future__ import annotations

import html
import math
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.text import latex
from simest._utils.typing import Array
from simest._utils.validation import check_number
from simest.montecarlo import plots
from simest.montecarlo.design import label_frame
from simest.montecarlo.measures import Figure

# Kiviet (2012) calls three standard errors the tolerance of a Monte Carlo estimate.
_TOLERANCE_IN_SE = 3


def replications_for(tolerance: float, se: Any, reps: Any) -> Any:
    """Return the replications at which a standard error `se`, measured with `reps`, meets the tolerance."""
    return np.maximum(np.ceil(reps * (_TOLERANCE_IN_SE * se / check_number(tolerance, "tolerance", above=0)) ** 2), 2)


def with_error(value: float, se: float) -> str:
    """Write a value with its standard error, both to the second digit of the standard error."""
    if not (math.isfinite(value) and 0 < se < math.inf):
        return f"{value:.6g} ({se:g})"
    decimals = 1 - math.floor(math.log10(se))
    if -4 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f} ({se:.{max(decimals, 0)}f})"
    digits = math.floor(math.log10(abs(value))) + decimals if value else 0
    return f"{value:.{min(max(digits, 0), 8)}e} ({se:.1e})"


class MeasureTable:
    """Measures with their Monte Carlo standard errors, as `StudyResults.measure` returns them.

    It prints with a row per cell and output, and a column per measure.
    """

    def __init__(
        self,
        labels: list[dict[str, Any]],
        rows: list[tuple[int, str, str]],
        figures: list[Figure],
        reduced: bool,
        title: str,
    ) -> None:
        self._labels, self._rows, self._figures, self._title = labels, rows, figures, title
        self._design = label_frame(labels).iloc[[cell for cell, _, _ in rows]].reset_index(drop=True)
        self._names = pd.DataFrame([row[1:] for row in rows], columns=["output", "measure"])
        fields = ["value", "se", "reps", "failed"] + ["gain"] * reduced
        self._values = pd.DataFrame({name: [getattr(figure, name) for figure in figures] for name in fields})

    def to_frame(self) -> pd.DataFrame:
        """Return a row per figure, indexed by the factors, ``output`` and ``measure``.

        The columns are ``value``, its Monte Carlo standard error ``se``, the replications behind it ``reps``, the
        number ``failed``, and after variance reduction the ``gain``.
        """
        keys = [column for frame in (self._design, self._names) for _, column in frame.items()]
        return self._values.set_axis(pd.MultiIndex.from_arrays(keys))

    def reps_needed(self, tolerance: float) -> pd.Series:
        """Return the replications at which three standard errors equal `tolerance` (Kiviet 2012, section 2.4)."""
        frame = self.to_frame()
        needed = replications_for(tolerance, frame["se"], frame["reps"] + frame["failed"])
        return needed.astype("Int64").rename("reps_needed")

    def plot(self, x: str | None = None, *, ax: Any = None) -> Any:
        """Plot each measure over a factor, with pointwise 95% Monte Carlo bands.

        Parameters
        ----------
        x : str, optional
            The factor on the horizontal axis, by default the first. The others and the outputs make the lines.
        ax : Axes or array of Axes, optional
            One for each measure.

        Returns
        -------
        Figure
        """
        return plots.measures(self._labels, self._rows, self._values, x, self._title, ax)

    def to_latex(self) -> str:
        """Return the printed table as a LaTeX ``tabular``."""
        rows = self._text()
        header, *body = [" & ".join(map(latex, row)) + r" \\" for row in rows]
        begin = r"\begin{tabular}{" + "r" * len(rows[0]) + "}"
        return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])

    def _needed_by_cell(self, tolerance: float, n_cells: int) -> Array:
        needed = np.zeros(n_cells)
        for figure in self._figures:
            reps = replications_for(tolerance, figure.se, figure.reps + figure.failed)
            if np.isnan(reps):
                raise ValueError("A measure has no estimate, so its tolerance cannot be reached. Raise min_reps.")
            np.maximum.at(needed, list(figure.cells), reps)
        return needed

    def _covariance(self) -> Array:
        covariance = np.array([[a.covariance(b) for b in self._figures] for a in self._figures], dtype=float)
        np.fill_diagonal(covariance, self._values["se"] ** 2)
        return covariance

    def _text(self) -> list[list[str]]:
        measures = list(dict.fromkeys(self._names["measure"]))
        lines: dict[tuple[int, str], dict[str, Figure]] = {}
        for (cell, output, measure), figure in zip(self._rows, self._figures, strict=True):
            lines.setdefault((cell, output), {})[measure] = figure
        reduced = "gain" in self._values
        text = [[*self._design, "output", *measures, "reps", "failed"] + ["gain"] * reduced]
        for (cell, output), figures in lines.items():
            levels = [self._labels[cell].get(factor, "") for factor in self._design]
            line = [f"{level:.12g}" if isinstance(level, float) else str(level) for level in levels] + [output]
            line += [with_error(figures[m].value, figures[m].se) if m in figures else "" for m in measures]
            for name, style in [("reps", "d"), ("failed", "d")] + [("gain", ".3g")] * reduced:
                # Measures that read different columns can rest on different replications.
                values = [format(getattr(figure, name), style) for figure in figures.values()]
                line.append(values[0] if len(set(values)) == 1 else "/".join(values))
            text.append(line)
        return text

    def _footer(self) -> str:
        return f"{self._title}{self._title and '. '}Monte Carlo standard errors in parentheses."

    def __repr__(self) -> str:
        text = self._text()
        widths = [max(map(len, column)) for column in zip(*text, strict=True)]
        lines = ["  ".join(entry.rjust(width) for entry, width in zip(row, widths, strict=True)) for row in text]
        return "\n".join([*lines, self._footer()])

    def _repr_html_(self) -> str:
        rows = [
            "<tr>" + "".join(f"<{tag}>{html.escape(entry)}</{tag}>" for entry in row) + "</tr>"
            for number, row in enumerate(self._text())
            for tag in ["td" if number else "th"]
        ]
        caption = f'<caption style="caption-side: bottom">{html.escape(self._footer())}</caption>'
        return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{"".join(rows)}</table>'
