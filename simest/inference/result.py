"""The one kind of object that every test returns."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass, field

from simest._typing import Array


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The test's name.
    statistic, pvalue : float
        The p-value is NaN where no valid test exists, and `note` then says why.
    null : str
        The null hypothesis in words.
    distribution : str
        The reference distribution, such as ``"chi2(2)"``.
    df : int or None
        The degrees of freedom of a chi-squared test.
    alternative : str or None
        The side on which the test rejects.
    note : str
        The guarantee that holds, or the reason why there is no test.
    null_distribution : ndarray or None
        The simulated statistics of a Monte Carlo or bootstrap test.
    n_failed : int
        The number of replications that failed.
    seed : int or None
        The seed that repeats a simulated test.
    """

    name: str
    statistic: float
    pvalue: float
    null: str = ""
    distribution: str = ""
    df: int | None = None
    alternative: str | None = None
    note: str = ""
    null_distribution: Array | None = field(default=None)
    n_failed: int = 0
    seed: int | None = None

    def __str__(self) -> str:
        rows = {
            "Null": self.null,
            "Alternative": self.alternative,
            "Statistic": "" if math.isnan(self.statistic) else f"{self.statistic:.4f}",
            "P-value": "not available" if math.isnan(self.pvalue) else f"{self.pvalue:.4g}",
            "Distribution": self.distribution,
            "Failed": f"{self.n_failed} replications" if self.n_failed else "",
            "Seed": "" if self.seed is None else str(self.seed),
        }
        lines = [self.name] + [f"  {label + ':':<14}{value}" for label, value in rows.items() if value]
        return "\n".join(lines + textwrap.wrap(self.note, 78))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
