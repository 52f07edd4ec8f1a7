"""Antithetic and control variates for least squares in an AR(1) (Abadir and Paruolo 2008)."""

from __future__ import annotations

from typing import Any

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite, check_number
from simest.draws.transforms import AlternateSigns, Reverse, RotatePairs


def _check_alpha(alpha: float) -> float:
    if abs(check_number(alpha, "alpha")) > 1:
        raise ValueError(f"alpha must lie between -1 and 1, not {alpha!r}.")
    return float(alpha)


def _fit(shocks: Array, alpha: float) -> tuple[Array, Array]:
    """Return the least-squares estimate and the score Σ ε_t y_{t−1}."""
    from scipy.signal import lfilter

    lagged = lfilter([1.0], [1.0, -alpha], shocks[:-1], axis=0)
    score = np.einsum("t...,t...->...", lagged, shocks[1:])
    return alpha + score / np.einsum("t...,t...->...", lagged, lagged), score


def ar1_variates(shocks: Any, alpha: float) -> dict[str, Array]:
    """Estimate an AR(1) by least squares, with four antithetic partners and two controls.

    Parameters
    ----------
    shocks : array_like
        Independent standard normal shocks, ``(nobs,)`` or ``(nobs, replications)``.
    alpha : float
        The coefficient of y_t = α y_{t−1} + ε_t, which starts at y_0 = 0.

    Returns
    -------
    dict
        ``"estimate"``, the partners ``"AV1"`` to ``"AV4"`` and the controls ``"CV1"`` and ``"CV2"``. An experiment
        can return it as it is.

    Notes
    -----
    AV1 rotates pairs of shocks, AV2 reverses them and AV3 alternates their signs. AV4 keeps the shocks and mirrors
    the parameter: it is minus the estimate at −α. Both controls are Σ ε_t y_{t−1} / h. For CV1, h = T / (1 − α²), so
    it vanishes at a unit root. For CV2, h is the expectation of Σ y²_{t−1}. The paper subtracts CV1 and CV2 as they
    are, which is ``coefficient="unit"`` in `mean`. Its CV3 is CV2 with the coefficient estimated.

    Examples
    --------
    >>> import numpy as np
    >>> from simest import montecarlo as mc
    >>> draws = mc.ar1_variates(np.random.default_rng(0).normal(size=(400, 5000)), 0.5)
    >>> round(mc.mean(draws["estimate"], antithetic=draws["AV4"]).gain)
    5
    >>> mc.ar1_gain_limits(0.5)["AV4"]
    5.0
    """
    alpha, shocks = _check_alpha(alpha), as_floats(shocks, "shocks")
    if shocks.ndim not in (1, 2) or len(shocks) < 3:
        raise ValueError(f"shocks must be (nobs,) or (nobs, replications) with nobs ≥ 3, not {shocks.shape}.")
    check_finite(shocks, "shocks")
    nobs = len(shocks)
    estimate, score = _fit(shocks, alpha)
    # Summing the variances avoids the closed form's cancellation near a unit root.
    expected_squares = np.cumsum(alpha ** (2.0 * np.arange(nobs - 1))).sum()
    return {
        "estimate": estimate,
        "AV1": _fit(RotatePairs()(shocks), alpha)[0],
        "AV2": _fit(Reverse()(shocks), alpha)[0],
        "AV3": _fit(AlternateSigns()(shocks), alpha)[0],
        "AV4": -_fit(shocks, -alpha)[0],
        "CV1": score * (1 - alpha**2) / nobs,
        "CV2": score / expected_squares,
    }


def ar1_gain_limits(alpha: float) -> dict[str, float]:
    """Return the efficiency gains of `ar1_variates` in the limit of a long series.

    Parameters
    ----------
    alpha : float
        The autoregressive coefficient.

    Returns
    -------
    dict
        The gains of ``"AV1"`` to ``"AV4"`` and ``"CV1"`` to ``"CV3"``. At a unit root the limits of AV1, AV2, CV2
        and CV3 have no closed form, and are NaN.

    Notes
    -----
    For a stable α, AV1 gains 8 / (5 + α²), AV2 gains 1, and AV3 and AV4 gain 1 + 1 / α² (Lemma 2 of Abadir and Paruolo
    2008). The gains of the controls grow without bound.
    """
    square = _check_alpha(alpha) ** 2
    signs = 1 + 1 / square if square else np.inf
    if square == 1:
        return {"AV1": np.nan, "AV2": np.nan, "AV3": signs, "AV4": signs, "CV1": 1.0, "CV2": np.nan, "CV3": np.nan}
    controls = dict.fromkeys(("CV1", "CV2", "CV3"), np.inf)
    return {"AV1": 8 / (5 + square), "AV2": 1.0, "AV3": signs, "AV4": signs, **controls}
