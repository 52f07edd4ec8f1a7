"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from simest._utils.validation import check_choice
from simest.estimation._report.estimates import Estimates
from simest.estimation._report.tables import Summary, number

_STAR_LEVELS = (0.1, 0.05, 0.01)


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
    if not named or not all(isinstance(fit, Estimates) for fit in named.values()):
        raise TypeError("compare needs one or more results of fit(), in a list or a dict.")
    columns = list(named.values())
    rows = []
    for name in dict.fromkeys(name for fit in columns for name in fit.params.index):
        rows.append([name, *(_estimate(fit, name, stars) for fit in columns)])
        rows.append(["", *(_standard_error(fit, name) for fit in columns)])
    rows.append(["Observations", *(str(fit.nobs or "") for fit in columns)])
    tests = [fit.j_test() for fit in columns]
    if any(np.isfinite(j.pvalue) for j in tests):
        rows.append(["J (df)", *(f"{j.statistic:.2f} ({j.df})" if np.isfinite(j.pvalue) else "" for j in tests)])
        rows.append(["J p-value", *(f"{j.pvalue:.3f}" if np.isfinite(j.pvalue) else "" for j in tests)])
    rows.append(["Covariance", *(fit.cov_type for fit in columns)])
    rows.append(["Converged", *("yes" if fit.converged else "NO" for fit in columns)])
    notes = ["Standard errors, in parentheses, include simulation noise."]
    if stars:
        notes.append("* p<0.1, ** p<0.05, *** p<0.01")
    notes += [f"{label}: {note}" for label, fit in named.items() for note in fit._record.notes]
    return Summary("Comparison of fits", [(["", *map(str, named)], rows)], notes)


def _estimate(fit: Estimates, name: str, stars: bool) -> str:
    if name not in fit.params:
        return ""
    text = number(fit.params[name])
    if stars and fit.converged:
        text += "".join("*" for level in _STAR_LEVELS if fit.pvalues[name] < level)
    return text


def _standard_error(fit: Estimates, name: str) -> str:
    if name not in fit.params:
        return ""
    if name in fit._record.fixed:
        return "(fixed)"
    return f"({number(fit.bse[name])})"
