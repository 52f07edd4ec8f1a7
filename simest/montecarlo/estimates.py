"""Means, variances, tail areas and quantiles of draws, with control and antithetic variates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_choice, check_finite, check_number, warn
from simest.exceptions import ReplicationWarning
from simest.montecarlo import influence
from simest.montecarlo.regression import check_centred, reduce
from simest.montecarlo.table import replications_for, with_error

# With fewer draws beyond a quantile, Davidson and MacKinnon (1990) advise the binary control.
_FEW_IN_TAIL = 20


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A figure estimated by simulation.

    Attributes
    ----------
    name : str
        What was estimated.
    value, se : float
        The estimate and its Monte Carlo standard error.
    gain, gain_se : float
        The variance of the plain estimate over that of this one, for as many replications, and its standard
        error. An antithetic partner also costs time, which the gain does not count.
    reps, failed : int
        The replications behind the estimate, and those dropped as missing.
    coefficients : ndarray
        The coefficients on the controls, then on the terms made from `normal_control`, then on the differences
        between the draws and each antithetic partner.
    """

    name: str
    value: float
    se: float
    gain: float
    gain_se: float
    reps: int
    failed: int
    coefficients: Array
    _limits: tuple[float, float] = field(default=(-np.inf, np.inf))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the normal interval with confidence 1 - `alpha`, cut to the values that are possible."""
        half = -special.ndtri(check_number(alpha, "alpha", 0, 1) / 2) * self.se
        lower, upper = np.clip([self.value - half, self.value + half], *self._limits)
        return float(lower), float(upper)

    def reps_needed(self, tolerance: float) -> int:
        """Return the replications at which three standard errors equal `tolerance` (Kiviet 2012, section 2.4)."""
        return int(replications_for(tolerance, self.se, self.reps + self.failed))

    def __repr__(self) -> str:
        notes = [f"{self.reps} replications"] + [f"{self.failed} failed"] * (self.failed > 0)
        notes += [f"gain {self.gain:.3g}"] * (len(self.coefficients) > 0)
        return f"{self.name} {with_error(self.value, self.se)}, {', '.join(notes)}"


class _Sample:
    """The checked draws with their controls and partners, a row per replication."""

    def __init__(self, values: Any, controls: Any, antithetic: Any, normal_control: Any, missing: str) -> None:
        check_choice(missing, "missing", ("raise", "drop"))
        given = {"values": values, "controls": controls, "antithetic": antithetic, "normal_control": normal_control}
        indexes: list[pd.Index] = []
        parts = {name: _columns(data, name, indexes) for name, data in given.items()}
        if len(parts["values"]) != 1 or len(parts["normal_control"]) > 1:
            raise ValueError("values and normal_control must each be one column, with a row per replication.")
        n = len(parts["values"][0])
        kept = np.ones(n, dtype=bool)
        for name, columns in parts.items():
            for column in columns:
                if len(column) != n:
                    raise ValueError(f"values has {n} rows and {name} has {len(column)}. Give a row per replication.")
                if missing == "raise":
                    check_finite(column, name, remedy="Pass missing='drop' to count them as failed.")
                kept &= np.isfinite(column)
        if any(not index.equals(indexes[0]) for index in indexes):
            raise ValueError("The draws and their controls have different indexes. Take them from the same rows.")
        if kept.sum() < 2:
            raise ValueError(f"A standard error needs at least 2 replications, and there are {kept.sum()}.")
        self.failed = n - int(kept.sum())
        [self.values], self.controls, self.partners, normal = ([c[kept] for c in part] for part in parts.values())
        self.normal = normal[0] if normal else None
        for number, control in enumerate(self.controls):
            check_centred(control, f"Control {number}", "Subtract its known expectation.")
        if self.normal is not None:
            remedy = "Standardise it with its known mean and standard deviation."
            check_centred(self.normal, "normal_control", remedy)
            check_centred(self.normal**2 - 1, "The square of normal_control, less one,", remedy)

    def estimate(
        self,
        name: str,
        statistic: Callable[[Array], influence.Linear],
        normal_terms: list[Array],
        problem: str = "",
        limits: tuple[float, float] = (-np.inf, np.inf),
        unit: bool = False,
    ) -> Estimate:
        """Apply a statistic to the draws and their partners, and run the regression."""
        if problem:
            warn(f"In these draws {problem}.", ReplicationWarning)
        base, partners = statistic(self.values), [statistic(partner) for partner in self.partners]
        fit = reduce(base, self.controls + normal_terms, partners, unit)
        value = float(np.clip(fit.value, *limits))
        counts = len(self.values), self.failed
        return Estimate(name, value, float(fit.se), fit.gain, float(fit.gain_se), *counts, fit.coefficients, limits)

    def tail_control(self, threshold: float, control_type: str) -> Array:
        """Return a control with mean zero for the event that a draw is below `threshold`."""
        x, y = self.normal, self.values
        assert x is not None
        slope = np.mean((x - x.mean()) * (y - y.mean())) / x.var() if x.var() > 0 else 0.0
        intercept = y.mean() - slope * x.mean()
        spread = np.std(y - intercept - slope * x)
        if control_type == "binary" or spread == 0:
            rate = np.mean(y <= threshold)
            return (np.copysign(1, slope) * x <= special.ndtri(rate)) - rate
        # The second term is the exact mean of the first, whatever the distribution of the draws.
        distance = threshold - intercept
        return special.ndtr((distance - slope * x) / spread) - special.ndtr(distance / np.hypot(slope, spread))

    def control_type(self, chosen: str | None, default: str) -> str:
        """Check the kind of tail control."""
        check_choice(chosen, "control_type", (None, "optimal", "binary"))
        if chosen is not None and self.normal is None:
            raise ValueError("control_type applies to normal_control, and there is none. Give it, or leave both out.")
        return chosen or default


def _columns(data: Any, name: str, indexes: list[pd.Index]) -> list[Array]:
    if data is None:
        return []
    if isinstance(data, list | tuple) and data and np.ndim(data[0]) == 1:
        return [column for part in data for column in _columns(part, name, indexes)]
    if isinstance(data, pd.Series | pd.DataFrame):
        indexes.append(data.index)
    values = as_floats(data, name)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have a row per replication, but its shape is {values.shape}.")
    return [values] if values.ndim == 1 else list(values.T)


def mean(
    values: Any,
    controls: Any = None,
    antithetic: Any = None,
    *,
    normal_control: Any = None,
    coefficient: str = "estimated",
    missing: str = "raise",
) -> Estimate:
    """Estimate the mean of the draws.

    Parameters
    ----------
    values : array_like
        One independent draw per replication.
    controls : array_like or list of array_like, optional
        Variables with expectation zero from the same replications, a column or list entry for each.
    antithetic : array_like or list of array_like, optional
        Antithetic partners of `values`, with the same distribution.
    normal_control : array_like, optional
        A variable that is exactly standard normal and close to a linear function of `values`.
    coefficient : {"estimated", "unit"}
        With ``"unit"`` there is no regression: the controls are subtracted from the average of the draws and
        their partners.
    missing : {"raise", "drop"}
        Whether NaN and infinity are refused, or counted as failed replications.

    Returns
    -------
    Estimate

    Notes
    -----
    The estimate is the constant θ in the least-squares regression t = θ + λ'τ + Σ γ_i (t − t_i) + residual of the
    draws t on the controls τ and on their differences from the partners t_i (Davidson and MacKinnon 1990). One
    control with correlation ρ gains 1 / (1 − ρ²).

    Examples
    --------
    >>> import numpy as np
    >>> from simest import montecarlo as mc
    >>> u = np.random.default_rng(0).uniform(size=1000)
    >>> mc.mean(np.exp(u))
    mean 1.745 (0.015), 1000 replications
    >>> estimate = mc.mean(np.exp(u), controls=u - 0.5)
    >>> round(estimate.value, 2), estimate.gain > 50
    (1.72, True)
    """
    check_choice(coefficient, "coefficient", ("estimated", "unit"))
    sample = _Sample(values, controls, antithetic, normal_control, missing)
    terms = [] if sample.normal is None else [sample.normal]
    if coefficient == "unit" and not (terms or sample.controls or sample.partners):
        raise ValueError("coefficient applies to controls and antithetic partners, and there are none.")
    problem = influence.tail_problem(sample.values, 1)
    return sample.estimate("mean", influence.mean, terms, problem, unit=coefficient == "unit")


def variance(
    values: Any, controls: Any = None, antithetic: Any = None, *, normal_control: Any = None, missing: str = "raise"
) -> Estimate:
    """Estimate the variance of the draws.

    Parameters
    ----------
    values, controls, antithetic, missing
        As in `mean`. A useful control is correlated with the squared deviations, such as x² − 1.
    normal_control : array_like, optional
        A standard normal x. It adds the controls x and x² − 1.

    Returns
    -------
    Estimate

    Notes
    -----
    The regression of `mean` is run on the squared deviations. For normal draws the gain is 1 / (1 − ρ⁴).
    """
    sample = _Sample(values, controls, antithetic, normal_control, missing)
    terms = [] if sample.normal is None else [sample.normal, sample.normal**2 - 1]
    return sample.estimate("variance", influence.variance, terms, influence.tail_problem(sample.values, 2), (0, np.inf))


def probability(
    values: Any,
    controls: Any = None,
    antithetic: Any = None,
    *,
    above: float | None = None,
    below: float | None = None,
    normal_control: Any = None,
    control_type: str | None = None,
    missing: str = "raise",
) -> Estimate:
    """Estimate a tail area, such as the size or the power of a test.

    Parameters
    ----------
    values, controls, antithetic, missing
        As in `mean`.
    above, below : float, optional
        The event is a draw strictly above or below the threshold, and with both it is either tail. With neither,
        `values` are the events themselves: booleans, or 0 and 1.
    normal_control : array_like, optional
        A standard normal x, from which a control for each tail is made.
    control_type : {"optimal", "binary"}, optional
        By default the optimal one.

    Returns
    -------
    Estimate

    Notes
    -----
    With a + bx the regression of the draws on x and ω its standard error, the optimal control for a threshold c is
    Φ((c − a − bx) / ω) − Φ((c − a) / √(b² + ω²)). The binary control marks the tail of x that has the observed
    frequency. The standard error is at least 1 / reps, even if the event occurs never or always.

    Examples
    --------
    >>> import numpy as np
    >>> from simest import montecarlo as mc
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=20_000)
    >>> t = x / np.sqrt(rng.chisquare(30, size=20_000) / 30)
    >>> size = mc.probability(t, above=1.96, normal_control=x)
    >>> round(size.value, 2), round(size.gain)
    (0.03, 3)
    """
    sample = _Sample(values, controls, antithetic, normal_control, missing)
    kind = sample.control_type(control_type, "optimal")
    thresholds = influence.check_thresholds(above, below)
    if sample.normal is not None and not thresholds:
        raise ValueError("normal_control needs the statistic itself as values, and a threshold in above or below.")
    terms = [] if sample.normal is None else [sample.tail_control(threshold, kind) for threshold in thresholds]
    return sample.estimate("probability", lambda draws: influence.tail_area(draws, above, below), terms, limits=(0, 1))


def quantile(
    values: Any,
    q: float,
    controls: Any = None,
    antithetic: Any = None,
    *,
    normal_control: Any = None,
    control_type: str | None = None,
    missing: str = "raise",
) -> Estimate:
    """Estimate a quantile, such as a critical value.

    Parameters
    ----------
    values, controls, antithetic, missing
        As in `mean`.
    q : float
        The probability, between 0 and 1.
    normal_control : array_like, optional
        A standard normal x, from which the control of `probability` is made.
    control_type : {"optimal", "binary"}, optional
        By default the optimal one, and the binary one if fewer than 20 draws lie beyond the quantile.

    Returns
    -------
    Estimate

    Notes
    -----
    The regression of `mean` is run on Q − (1[y ≤ Q] − q) / f, where Q is the sample quantile by NumPy's
    ``"hazen"`` method. The density f at Q comes from two order statistics, at Hall and Sheather's bandwidth.

    Examples
    --------
    >>> import numpy as np
    >>> from simest import montecarlo as mc
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=20_000)
    >>> t = x / np.sqrt(rng.chisquare(30, size=20_000) / 30)
    >>> round(mc.quantile(t, 0.05, normal_control=x).value, 1)
    -1.7
    """
    q = check_number(q, "q", 0, 1)
    sample = _Sample(values, controls, antithetic, normal_control, missing)
    n = len(sample.values)
    kind = sample.control_type(control_type, "binary" if n * min(q, 1 - q) < _FEW_IN_TAIL else "optimal")
    terms = []
    if sample.normal is not None:
        terms.append(sample.tail_control(float(np.quantile(sample.values, q, method="hazen")), kind))
    problem = influence.quantile_problem(n, q)
    return sample.estimate(f"{q:g} quantile", lambda draws: influence.quantile(draws, q), terms, problem)
