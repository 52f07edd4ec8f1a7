"""The regression on control and antithetic variates (Davidson and MacKinnon 1990)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import warn
from simest.exceptions import SimulationWarning
from simest.montecarlo.influence import Linear


@dataclass(frozen=True)
class Reduced:
    """An estimate after variance reduction. Its Monte Carlo variance is that of the mean of `influence`."""

    value: float
    se: float
    influence: Array
    gain: float
    gain_se: float
    coefficients: Array


def check_centred(values: Array, name: str, remedy: str) -> None:
    """Warn of a control whose mean is plainly not zero, since it would shift the estimate."""
    n, span = len(values), np.ptp(values)
    # The second term allows for skewed draws, as in Bernstein's inequality. A constant control is left out anyway.
    if span > 0 and abs(values.mean()) > 5 * values.std() / np.sqrt(n) + 10 * span / n:
        warn(
            f"{name} must have mean zero, but its {n} draws average {values.mean():.4g}, so the estimate is biased. "
            f"{remedy}",
            SimulationWarning,
        )


def reduce(base: Linear, controls: Sequence[Array], partners: Sequence[Linear], unit: bool = False) -> Reduced:
    """Regress `base` on a constant, the controls and its differences from the antithetic partners.

    With `unit` nothing is estimated: the controls are subtracted from the plain average of `base` and its partners.
    """
    n = len(base.influence)
    crude = float(base.influence @ base.influence) / (n - 1) / n
    differences = [base.value - other.value + (base.influence - other.influence) for other in partners]
    if not controls and not differences:
        return Reduced(base.value, max(np.sqrt(crude), base.floor), base.influence, 1.0, 0.0, np.empty(0))
    regressors = np.column_stack([*controls, *differences])
    if n < regressors.shape[1] + 3:
        raise ValueError(f"{n} replications are too few for {regressors.shape[1]} controls. Run more.")
    for number, difference in enumerate(differences):
        if not np.allclose(base.value + base.influence - difference, base.value + base.influence, 1e-9, 0):
            name = f"The difference from antithetic partner {number}"
            check_centred(difference, name, "Use a transform that keeps the distribution of the draws.")
    centre = regressors.mean(axis=0)
    centred = regressors - centre
    if unit:
        coefficients = np.array([1.0] * len(controls) + [1 / (len(partners) + 1)] * len(partners))
        coefficients[np.ptp(regressors, axis=0) == 0] = 0
        rank, factor = 0, 1 / n
    else:
        scale = np.linalg.norm(centred, axis=0)
        # A partner that repeats the draw, up to rounding, carries nothing.
        noise = 1e-12 * np.sqrt(n) * np.abs(centre)
        noise[len(controls) :] += 1e-12 * np.linalg.norm(base.value + base.influence)
        scale[scale <= noise] = np.inf
        left, singular, right = np.linalg.svd(centred / scale, full_matrices=False)
        kept = singular > 1e-9
        whiten = right[kept] / singular[kept, None] / scale
        coefficients = (left[:, kept].T @ base.influence) @ whiten
        rank, factor = int(kept.sum()), 1 / n + float(np.sum((whiten @ centre) ** 2))
    residuals = base.influence - centred @ coefficients
    inflation = factor * n * (n - 1) / (n - 1 - rank)
    variance = inflation * float(residuals @ residuals) / (n - 1) / n
    if crude > 0 and variance > 0:
        gain = crude / variance
        log_gain = base.influence**2 / np.mean(base.influence**2) - residuals**2 / np.mean(residuals**2)
        gain_se = gain * float(log_gain.std()) / np.sqrt(n)
    else:
        gain, gain_se = (np.inf if crude > 0 else 1.0), 0.0
    value = base.value - float(centre @ coefficients)
    se = max(float(np.sqrt(variance)), base.floor)
    return Reduced(value, se, residuals * np.sqrt(inflation), gain, gain_se, coefficients)
