"""The regression on control and antithetic variates (Davidson and MacKinnon 1990)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import warn
from simest.exceptions import SimulationWarning
from simest.montecarlo._statistics.influence import Statistic

# A mean is plainly not zero beyond this many standard errors, plus this many times the range over the number of
# draws. The second term allows for skewed draws, as in Bernstein's inequality.
_PLAIN_IN_SE = 5
_PLAIN_IN_RANGES = 10
# Variation below this share of a variable's size is rounding error.
_ROUNDING = 1e-12
# Controls of unit length that are this close to collinear repeat each other.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Reduced:
    """An estimate after variance reduction. Its Monte Carlo variance is that of the mean of `influence`."""

    value: float
    se: float
    influence: Array
    gain: float
    gain_se: float
    coefficients: Array


@dataclass(frozen=True)
class _Slopes:
    """Coefficients on the controls, how many were estimated, and the leverage of the point where all are zero."""

    coefficients: Array
    rank: int
    leverage: float


def check_centred(values: Array, name: str, remedy: str) -> None:
    """Warn of a control whose mean is plainly not zero, since it would shift the estimate."""
    reps = len(values)
    span = np.ptp(values)
    limit = _PLAIN_IN_SE * values.std() / np.sqrt(reps) + _PLAIN_IN_RANGES * span / reps
    # A constant control is left out anyway.
    if span > 0 and abs(values.mean()) > limit:
        warn(
            f"{name} must have mean zero, but its {reps} draws average {values.mean():.4g}, so the estimate is "
            f"biased. {remedy}",
            SimulationWarning,
        )


def reduce(base: Statistic, controls: Sequence[Array], partners: Sequence[Statistic], unit: bool = False) -> Reduced:
    """Regress `base` on a constant, the controls and its differences from the antithetic partners.

    With `unit` nothing is estimated: the controls are subtracted from the plain average of `base` and its partners.
    """
    reps = len(base.influence)
    crude_variance = float(base.influence @ base.influence) / (reps - 1) / reps
    if not controls and not partners:
        se = max(np.sqrt(crude_variance), base.least_se)
        return Reduced(base.value, se, base.influence, gain=1.0, gain_se=0.0, coefficients=np.empty(0))
    count = len(controls) + len(partners)
    if reps < count + 3:
        raise ValueError(f"{reps} replications are too few for {count} controls. Run more.")
    differences = [_difference(base, partner, number) for number, partner in enumerate(partners)]
    regressors = np.column_stack([*controls, *differences])
    slopes = _unit_slopes(regressors, len(controls)) if unit else _least_squares(base, regressors, len(controls))

    centre = regressors.mean(axis=0)
    residuals = base.influence - (regressors - centre) @ slopes.coefficients
    # Estimating the coefficients costs degrees of freedom, and adds their error to that of the constant.
    inflation = slopes.leverage * reps * (reps - 1) / (reps - 1 - slopes.rank)
    variance = inflation * float(residuals @ residuals) / (reps - 1) / reps
    gain_se = 0.0
    if crude_variance == 0:
        gain = 1.0
    elif variance == 0:
        gain = np.inf
    else:
        gain = crude_variance / variance
        log_gain_influence = base.influence**2 / np.mean(base.influence**2) - residuals**2 / np.mean(residuals**2)
        gain_se = gain * float(log_gain_influence.std()) / np.sqrt(reps)
    value = base.value - float(centre @ slopes.coefficients)
    se = max(float(np.sqrt(variance)), base.least_se)
    return Reduced(value, se, residuals * np.sqrt(inflation), gain, gain_se, slopes.coefficients)


def _difference(base: Statistic, partner: Statistic, number: int) -> Array:
    """Return the control that an antithetic partner gives."""
    difference = base.value - partner.value + (base.influence - partner.influence)
    draws = base.value + base.influence
    if not np.allclose(draws - difference, draws, rtol=_COLLINEAR, atol=0):
        name = f"The difference from antithetic partner {number}"
        check_centred(difference, name, "Use a transform that keeps the distribution of the draws.")
    return difference


def _unit_slopes(regressors: Array, n_controls: int) -> _Slopes:
    n_partners = regressors.shape[1] - n_controls
    coefficients = np.ones(regressors.shape[1])
    coefficients[n_controls:] = 1 / (n_partners + 1)
    coefficients[np.ptp(regressors, axis=0) == 0] = 0
    return _Slopes(coefficients, rank=0, leverage=1 / len(regressors))


def _least_squares(base: Statistic, regressors: Array, n_controls: int) -> _Slopes:
    reps = len(regressors)
    centre = regressors.mean(axis=0)
    centred = regressors - centre
    scale = np.linalg.norm(centred, axis=0)
    # A constant control carries nothing, and nor does a partner that repeats the draw up to rounding.
    noise = _ROUNDING * np.sqrt(reps) * np.abs(centre)
    noise[n_controls:] += _ROUNDING * np.linalg.norm(base.value + base.influence)
    scale[scale <= noise] = np.inf
    left, singular, right = np.linalg.svd(centred / scale, full_matrices=False)
    kept = singular > _COLLINEAR
    whitening = right[kept] / singular[kept, None] / scale
    coefficients = (left[:, kept].T @ base.influence) @ whitening
    return _Slopes(coefficients, int(kept.sum()), 1 / reps + float(np.sum((whitening @ centre) ** 2)))
