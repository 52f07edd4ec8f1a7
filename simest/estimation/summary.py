"""Tables of one fit or of several, as text, HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simest._utils.text import latex
from simest._utils.validation import check_choice

if TYPE_CHECKING:
    from simest.estimation.estimates import Estimates


def number(value: float) -> str:
    """Show about four significant digits in any units."""
    if not np.isfinite(value):
        return "nan" if np.isnan(value) else str(value)
    size = abs(value)
    if size and not 1e-3 <= size < 1e7:
        return f"{value:.3e}"
    return f"{value:.{5 if 0 < size < 0.01 else 4 if size < 100 else 1}f}"


class Summary:
    """Tables that print as text, display as HTML in a notebook, and export to LaTeX.

    Attributes
    ----------
    title : str
    tables : list of statsmodels.iolib.table.SimpleTable
    notes : list of str
    """

    def __init__(self, title: str, blocks: list[tuple[list[str] | None, list[list[str]]]], notes: list[str]) -> None:
        self.title, self._blocks, self.notes = title, blocks, notes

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
            lines += [] if header is None else [" & ".join(map(latex, header)) + r" \\ \hline"]
            lines += [
                " & ".join(
                    latex(c) if i == 0 or header is None else latex(c).replace("-", "$-$") for i, c in enumerate(row)
                )
                + r" \\"
                for row in rows
            ]
            lines += [r"\hline", r"\end{tabular}\par\smallskip"]
        return "\n".join([*lines, r"\end{center}", *(rf"{{\footnotesize {latex(note)}\par}}" for note in self.notes)])

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def summarise(results: Estimates, alpha: float) -> Summary:
    record, table, j = results._record, results.to_frame(alpha), results.j_test()
    groups = "" if record.n_groups is None else f" in {record.n_groups} groups"
    failed = f", {record.n_failed} evaluations failed" if record.n_failed else ""
    identification = results.identification()
    facts = {
        "Model": record.model,
        "Matched": f"{record.statistics}, {len(record.observed)} statistics",
        "Observations": "" if record.nobs is None else f"{record.nobs}{groups}",
        "Draws": f"{record.draws}, n_sim = {record.n_sim}",
        "Adjustment": "" if record.adjustment == "none" else record.adjustment,
        "Weights": record.weights,
        "Covariance": record.covariance,
        "Seed": str(record.seed),
        "Converged": f"{'yes' if record.converged else 'NO'} ({record.n_simulations} simulations{failed})",
        "Derivatives": "" if record.smooth else "wide differences (non-smooth simulator)",
        "Condition no.": f"{identification.condition_number:.3g}" if record.free else "",
        "J test": f"{j.statistic:.3f}, df = {j.df}, p = {j.pvalue:.3f}"
        if np.isfinite(j.pvalue)
        else "none" + " (just identified)" * (record.j_df < 1),
    }
    header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "sim. share"]
    rows = []
    for name, (value, bse, z, pvalue, lower, upper, share) in zip(record.names, table.to_numpy(), strict=True):
        figures = [number(bse), f"{z:.3f}", f"{pvalue:.3f}", number(lower), number(upper), f"{share:.1%}"]
        blank = ["fixed" if name in record.fixed else "nan"] + [""] * 5
        rows.append([name, number(value), *(figures if np.isfinite(bse) else blank)])
    notes = ["sim. share: the part of each variance that is simulation noise.", *record.notes]
    if identification.weak and identification.rank == len(record.free):
        notes += [f"Weakly identified together: {', '.join(names)}." for names in identification.weak]
    if j.pvalue < 0.001:
        local = ", or the search found only a local minimum (try n_starts=)" * bool(record.minima[:, -2].sum() == 1)
        notes.append(f"J rejects: the model misses some moments (see moment_fit()){local}.")
    if len(record.minima) > 1:
        notes.append(f"The searches ended at {len(record.minima)} distinct points; see results.minima.")
    return Summary(record.estimator, [(None, [[f"{k}:", v] for k, v in facts.items() if v]), (header, rows)], notes)


def compare(fits: Mapping[str, Estimates] | Sequence[Estimates], *, stars: bool = False) -> Summary:
    """Put several fits side by side, with standard errors in parentheses.

    Parameters
    ----------
    fits : mapping or list of Results
        A mapping's keys head the columns.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.

    Returns
    -------
    Summary

    Examples
    --------
    >>> import simest
    >>> from simest.models import ARMA
    >>> y = ARMA(1, 0).generate({"const": 0.0, "ar.L1": 0.5, "sigma2": 1.0}, nobs=300, seed=0)
    >>> fits = {f"AR({p})": simest.IndirectInference(y, ARMA(p, 0), seed=1).fit() for p in (1, 2)}
    >>> "ar.L2" in simest.compare(fits).as_latex()
    True
    """
    check_choice(stars, "stars", (True, False))
    named = dict(fits) if isinstance(fits, Mapping) else {f"({i + 1})": fit for i, fit in enumerate(fits)}
    if not named or not all(hasattr(fit, "_record") for fit in named.values()):
        raise TypeError("compare needs one or more results of fit(), in a list or a dict.")
    rows = []
    for name in dict.fromkeys(name for fit in named.values() for name in fit.params.index):
        cells = [_cell(fit, name, stars) for fit in named.values()]
        rows += [[name, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
    tests = [fit.j_test() for fit in named.values()]
    rows.append(["Observations", *(str(fit.nobs or "") for fit in named.values())])
    if any(np.isfinite(j.pvalue) for j in tests):
        rows.append(["J (df)", *(f"{j.statistic:.2f} ({j.df})" if np.isfinite(j.pvalue) else "" for j in tests)])
        rows.append(["J p-value", *(f"{j.pvalue:.3f}" if np.isfinite(j.pvalue) else "" for j in tests)])
    rows.append(["Covariance", *(fit.cov_type for fit in named.values())])
    rows.append(["Converged", *("yes" if fit.converged else "NO" for fit in named.values())])
    notes = ["Standard errors, in parentheses, include simulation noise."] + ["* p<0.1, ** p<0.05, *** p<0.01"] * stars
    notes += [f"{label}: {note}" for label, fit in named.items() for note in fit._record.notes]
    return Summary("Comparison of fits", [(["", *map(str, named)], rows)], notes)


def _cell(fit: Estimates, name: str, stars: bool) -> tuple[str, str]:
    if name not in fit.params:
        return "", ""
    marks = "*" * sum(fit.pvalues[name] < level for level in (0.1, 0.05, 0.01)) if stars and fit.converged else ""
    return number(fit.params[name]) + marks, "(fixed)" if name in fit._record.fixed else f"({number(fit.bse[name])})"
