"""Antithetic and control variates for least squares in an AR(1) (Abadir and Paruolo 2008)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_choice, check_finite, check_number
from simest.draws.transforms import AlternateSigns, ReflectPairs, Reverse, RotatePairs

# At a unit root, the correlations in a long series between the estimate and each of these. They have no closed form,
# and are those that Abadir and Paruolo simulate (remarks 5 and 6). The first is for shocks whose partial sums have
# the correlation √½.
_UNIT_ROOT_AV1 = 0.24
_UNIT_ROOT_AV2 = 0.74


def _check_alpha(alpha: float) -> float:
    if abs(check_number(alpha, "alpha")) > 1:
        raise ValueError(f"alpha must lie between -1 and 1, not {alpha!r}.")
    return float(alpha)


def _pair_transform(angle: float, reflect: bool) -> RotatePairs:
    check_choice(reflect, "reflect", (False, True))
    return ReflectPairs(angle) if reflect else RotatePairs(angle)


def _fit(shocks: Array, alpha: float) -> tuple[Array, Array]:
    """Return the least-squares estimate and the score Σ ε_t y_{t−1}."""
    from scipy.signal import lfilter

    lagged = lfilter([1.0], [1.0, -alpha], shocks[:-1], axis=0)
    score = np.einsum("t...,t...->...", lagged, shocks[1:])
    return alpha + score / np.einsum("t...,t...->...", lagged, lagged), score


def ar1_variates(
    shocks: ArrayLike, alpha: float, *, angle: float = math.pi / 4, reflect: bool = False
) -> dict[str, Array]:
    """Estimate an AR(1) by least squares, with four antithetic partners and two controls.

    Parameters
    ----------
    shocks : array_like
        Independent standard normal shocks, ``(nobs,)`` or ``(nobs, replications)``.
    alpha : float
        The coefficient of y_t = α y_{t−1} + ε_t, which starts at y_0 = 0.
    angle, reflect
        AV1 is `simest.draws.RotatePairs` at this angle, or with `reflect` `simest.draws.ReflectPairs`.

    Returns
    -------
    dict
        ``"estimate"``, the partners ``"AV1"`` to ``"AV4"`` and the controls ``"CV1"`` and ``"CV2"``. An experiment
        can return it as it is.

    Raises
    ------
    ValueError
        If `alpha` lies outside [−1, 1], or `shocks` has fewer than three rows or is not finite.

    Notes
    -----
    AV1 rotates pairs of shocks, AV2 reverses them and AV3 alternates their signs. AV4 keeps the shocks and mirrors
    the parameter: it is minus the estimate at −α. Both controls are Σ ε_t y_{t−1} / h. For CV1, h = T / (1 − α²), so
    it vanishes at a unit root. For CV2, h is the expectation of Σ y²_{t−1}. The paper subtracts CV1 and CV2 as they
    are, which is ``coefficient="unit"`` in `mean`. Its CV3 is CV2 with the coefficient estimated.

    References
    ----------
    Abadir, K. M. and Paruolo, P. (2008). On efficient simulation in dynamic models. University of Insubria working
    paper.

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
    alpha = _check_alpha(alpha)
    shocks = as_floats(shocks, "shocks")
    if shocks.ndim not in (1, 2) or len(shocks) < 3:
        raise ValueError(f"shocks must be (nobs,) or (nobs, replications) with nobs ≥ 3, not {shocks.shape}.")
    check_finite(shocks, "shocks")
    nobs = len(shocks)
    estimate, score = _fit(shocks, alpha)
    # Summing the variances avoids the closed form's cancellation near a unit root.
    expected_squares = np.cumsum(alpha ** (2.0 * np.arange(nobs - 1))).sum()
    return {
        "estimate": estimate,
        "AV1": _fit(_pair_transform(angle, reflect)(shocks), alpha)[0],
        "AV2": _fit(Reverse()(shocks), alpha)[0],
        "AV3": _fit(AlternateSigns()(shocks), alpha)[0],
        "AV4": -_fit(shocks, -alpha)[0],
        "CV1": score * (1 - alpha**2) / nobs,
        "CV2": score / expected_squares,
    }


def ar1_gain_limits(alpha: float, *, angle: float = math.pi / 4, reflect: bool = False) -> dict[str, float]:
    """Return the efficiency gains of `ar1_variates` in the limit of a long series.

    Parameters
    ----------
    alpha : float
        The autoregressive coefficient.
    angle, reflect
        AV1 is `simest.draws.RotatePairs` at this angle, or with `reflect` `simest.draws.ReflectPairs`.

    Returns
    -------
    dict
        The gains of ``"AV1"`` to ``"AV4"`` and ``"CV1"`` to ``"CV3"``. At a unit root, that of AV1 is known only
        for multiples of π/4, and is NaN at other angles.

    Raises
    ------
    ValueError
        If `alpha` lies outside [−1, 1].

    Notes
    -----
    A partner with correlation ρ gains 2 / (1 + ρ). For a stable α, a rotation by ω has
    ρ = ½(1 + α²) cos²ω + ½(1 − α²) cos 2ω, and gains 8 / (5 + α²) at π/4. Lemma 2 of Abadir and Paruolo (2008) lacks
    the second term, and so holds only where cos 2ω = 0. AV2 gains 1, and AV3 and AV4 gain 1 + 1 / α². The gains of
    the controls grow without bound.

    At a unit root the gains of AV1 and AV2 rest on the paper's simulated correlations, which have two digits. Those
    of the controls are integrals over the Dickey-Fuller distribution.
    """
    alpha = _check_alpha(alpha)
    rotation = _pair_transform(angle, reflect)
    if abs(alpha) == 1:
        return {
            "AV1": _gain(_unit_root_correlation(rotation, alpha)),
            "AV2": _gain(_UNIT_ROOT_AV2),
            "AV3": 2.0,
            "AV4": 2.0,
            "CV1": 1.0,
            **_unit_root_control_gains(),
        }
    signs = 1 + 1 / alpha**2 if alpha else np.inf
    controls = dict.fromkeys(("CV1", "CV2", "CV3"), np.inf)
    return {"AV1": _gain(_stable_correlation(rotation, alpha)), "AV2": 1.0, "AV3": signs, "AV4": signs, **controls}


def _gain(correlation: float) -> float:
    return np.inf if math.isclose(correlation, -1) else 2 / (1 + correlation)


def _stable_correlation(rotation: RotatePairs, alpha: float) -> float:
    """Return the correlation of the scores Σ α^(t − s − 1) ε_t ε_s before and after each pair is multiplied by Q."""
    q = rotation(np.eye(2))
    within_pairs = q[0, 0] * q[1, 1] + q[0, 1] * q[1, 0]
    # Between two pairs, the weights are the outer product of these for the later pair and for the earlier one.
    later = np.array([1, alpha])
    earlier = np.array([alpha, 1])
    between_pairs = (later @ q @ later) * (earlier @ q @ earlier) / (1 - alpha**4)
    return float((within_pairs + between_pairs) * (1 - alpha**2) / 2)


def _unit_root_correlation(rotation: RotatePairs, alpha: float) -> float:
    """Return the estimates' correlation, which depends only on the square of that between the two random walks."""
    weights = np.array([1, alpha])
    walks = (weights @ rotation(np.eye(2)) @ weights / 2) ** 2
    for square, correlation in [(0, 0.0), (0.5, _UNIT_ROOT_AV1), (1, 1.0)]:
        if math.isclose(walks, square, abs_tol=1e-9):
            return correlation
    return np.nan


def _unit_root_control_gains() -> dict[str, float]:
    """Return the gains of CV2 and CV3, where T(α̂ − 1) tends to N / D and T × CV2 to 2N.

    For a Brownian motion B, N = (B(1)² − 1) / 2 and D = ∫B². Weighting by exp(−λ²D / 2), whose mean is
    1 / √cosh λ, leaves B(1) normal with variance tanh(λ) / λ. Powers of 1 / D are integrals of that weight over λ.
    """
    from scipy.integrate import quad

    def moment(power_of_n: int, power_of_d: int) -> float:
        def integrand(rate: float) -> float:
            variance = math.tanh(rate) / rate
            n_moment = (variance - 1) / 2 if power_of_n == 1 else (3 * variance**2 - 2 * variance + 1) / 4
            weight = math.exp(-rate / 2) * math.sqrt(2 / (1 + math.exp(-2 * rate)))
            return n_moment * weight * rate * (rate**2 / 2) ** (power_of_d - 1)

        return quad(integrand, 0, np.inf)[0]

    variance = moment(2, 2) - moment(1, 1) ** 2
    covariance = 2 * moment(2, 1)
    control_variance = 2
    return {
        "CV2": variance / (variance - 2 * covariance + control_variance),
        "CV3": variance / (variance - covariance**2 / control_variance),
    }
