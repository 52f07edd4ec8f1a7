"""Means, variances, tail areas and quantiles of draws, with control and antithetic variates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from simest._utils.frames import convert, is_default_index
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_choice, check_finite, check_number, warn
from simest.exceptions import ReplicationWarning
from simest.montecarlo._statistics import influence, tails
from simest.montecarlo._statistics import normal_control as from_normal
from simest.montecarlo._statistics.precision import replications_for, with_error
from simest.montecarlo._statistics.reduction import check_centred, reduce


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

    def reps_needed(self, tolerance: float, *, relative: bool = False) -> int:
        """Return the replications at which three standard errors equal `tolerance` (Kiviet 2012, section 2.4).

        With `relative`, the tolerance is a share of the estimate, and an estimate of zero raises a ValueError.
        """
        needed = replications_for(tolerance, relative, self.value, self.se, self.reps + self.failed)
        if not np.isfinite(needed):
            raise ValueError("The estimate is zero, so no number of replications meets a relative tolerance.")
        return int(needed)

    def __repr__(self) -> str:
        notes = [f"{self.reps} replications"]
        if self.failed:
            notes.append(f"{self.failed} failed")
        if len(self.coefficients):
            notes.append(f"gain {self.gain:.3g}")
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
        kept = _complete_rows(parts, missing)
        if any(not index.equals(indexes[0]) for index in indexes):
            raise ValueError("The draws and their controls have different indexes. Take them from the same rows.")
        if kept.sum() < 2:
            raise ValueError(f"A standard error needs at least 2 replications, and there are {kept.sum()}.")
        self.failed = int(np.sum(~kept))
        self.values = parts["values"][0][kept]
        self.controls = [column[kept] for column in parts["controls"]]
        self.partners = [column[kept] for column in parts["antithetic"]]
        self.normal = None if normal_control is None else parts["normal_control"][0][kept]
        for number, control in enumerate(self.controls):
            check_centred(control, f"Control {number}", "Subtract its known expectation.")
        if self.normal is not None:
            from_normal.check_standard(self.normal)

    def estimate(
        self,
        name: str,
        statistic: Callable[[Array], influence.Statistic],
        normal_terms: list[Array],
        problem: str = "",
        limits: tuple[float, float] = (-np.inf, np.inf),
        unit: bool = False,
    ) -> Estimate:
        """Apply a statistic to the draws and their partners, and run the regression."""
        if problem:
            warn(f"In these draws {problem}.", ReplicationWarning)
        partners = [statistic(partner) for partner in self.partners]
        fit = reduce(statistic(self.values), self.controls + normal_terms, partners, unit)
        return Estimate(
            name,
            value=float(np.clip(fit.value, *limits)),
            se=float(fit.se),
            gain=fit.gain,
            gain_se=float(fit.gain_se),
            reps=len(self.values),
            failed=self.failed,
            coefficients=fit.coefficients,
            _limits=limits,
        )

    def moment_terms(self, order: int) -> list[Array]:
        return [] if self.normal is None else from_normal.for_moment(self.normal, order)

    def check_control_type(self, control_type: str | None) -> None:
        check_choice(control_type, "control_type", (None, "optimal", "binary"))
        if control_type is not None and self.normal is None:
            raise ValueError("control_type applies to normal_control, and there is none. Give it, or leave both out.")


def _complete_rows(parts: dict[str, list[Array]], missing: str) -> Array:
    reps = len(parts["values"][0])
    kept = np.ones(reps, dtype=bool)
    for name, columns in parts.items():
        for column in columns:
            if len(column) != reps:
                raise ValueError(f"values has {reps} rows and {name} has {len(column)}. Give a row per replication.")
            if missing == "raise":
                check_finite(column, name, remedy="Pass missing='drop' to count them as failed.")
            kept &= np.isfinite(column)
    return kept


def _columns(data: Any, name: str, indexes: list[pd.Index]) -> list[Array]:
    if data is None:
        return []
    if isinstance(data, list | tuple) and data and np.ndim(data[0]) == 1:
        return [column for part in data for column in _columns(part, name, indexes)]
    table, origin = convert(data)
    # A library without row labels gets made-up ones from pandas, which say nothing.
    if isinstance(table, pd.Series | pd.DataFrame) and (origin is None or not is_default_index(table.index)):
        indexes.append(table.index)
    values = as_floats(table, name)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have a row per replication, but its shape is {values.shape}.")
    return [values] if values.ndim == 1 else list(values.T)


def mean(
    values: ArrayLike,
    controls: ArrayLike | None = None,
    antithetic: ArrayLike | None = None,
    *,
    normal_control: ArrayLike | None = None,
    coefficient: Literal["estimated", "unit"] = "estimated",
    missing: Literal["raise", "drop"] = "raise",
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

    Raises
    ------
    ValueError
        If the columns differ in length or index, hold NaN, or have fewer than two rows.

    Notes
    -----
    The estimate is the constant θ in the least-squares regression t = θ + λ'τ + Σ γ_i (t − t_i) + residual of the
    draws t on the controls τ and on their differences from the partners t_i (Davidson and MacKinnon 1990). One
    control with correlation ρ gains 1 / (1 − ρ²).

    References
    ----------
    Davidson, R. and MacKinnon, J. G. (1990). Regression-based methods for using control and antithetic variates in
    Monte Carlo experiments. Queen's University working paper.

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
    terms = sample.moment_terms(1)
    if coefficient == "unit" and not (terms or sample.controls or sample.partners):
        raise ValueError("coefficient applies to controls and antithetic partners, and there are none.")
    problem = tails.moment_problem(sample.values, 1)
    return sample.estimate("mean", influence.mean, terms, problem, unit=coefficient == "unit")


def variance(
    values: ArrayLike,
    controls: ArrayLike | None = None,
    antithetic: ArrayLike | None = None,
    *,
    normal_control: ArrayLike | None = None,
    missing: Literal["raise", "drop"] = "raise",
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

    Raises
    ------
    ValueError
        As `mean` does.

    Notes
    -----
    The regression of `mean` is run on the squared deviations. For normal draws the gain is 1 / (1 − ρ⁴).
    """
    sample = _Sample(values, controls, antithetic, normal_control, missing)
    problem = tails.moment_problem(sample.values, 2)
    return sample.estimate("variance", influence.variance, sample.moment_terms(2), problem, limits=(0, np.inf))


def probability(
    values: ArrayLike,
    controls: ArrayLike | None = None,
    antithetic: ArrayLike | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
    normal_control: ArrayLike | None = None,
    control_type: Literal["optimal", "binary"] | None = None,
    missing: Literal["raise", "drop"] = "raise",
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

    Raises
    ------
    ValueError
        As `mean` does, and if there is no threshold though the draws are not events.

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
    sample.check_control_type(control_type)
    thresholds = influence.check_thresholds(above, below)
    terms = []
    if sample.normal is not None:
        terms = from_normal.for_tails(sample.normal, sample.values, thresholds, control_type)
    return sample.estimate("probability", lambda draws: influence.tail_area(draws, above, below), terms, limits=(0, 1))


def quantile(
    values: ArrayLike,
    q: float,
    controls: ArrayLike | None = None,
    antithetic: ArrayLike | None = None,
    *,
    normal_control: ArrayLike | None = None,
    control_type: Literal["optimal", "binary"] | None = None,
    missing: Literal["raise", "drop"] = "raise",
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

    Raises
    ------
    ValueError
        As `mean` does.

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
    sample.check_control_type(control_type)
    terms = []
    if sample.normal is not None:
        terms.append(from_normal.for_quantile(sample.normal, sample.values, q, control_type))
    problem = tails.quantile_problem(len(sample.values), q)
    return sample.estimate(f"{q:g} quantile", lambda draws: influence.quantile(draws, q), terms, problem)
