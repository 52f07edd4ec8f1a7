"""Controls with mean zero, made from a standard normal variable (Davidson and MacKinnon 1990)."""

from __future__ import annotations

import numpy as np
from scipy import special

from simest._utils.typing import Array
from simest.montecarlo._statistics.influence import sample_quantile
from simest.montecarlo._statistics.reduction import check_centred

# With fewer draws beyond a quantile, Davidson and MacKinnon advise the binary control.
_FEW_IN_TAIL = 20


def check_standard(normal: Array) -> None:
    """Warn of a variable whose mean is plainly not 0, or whose variance is plainly not 1."""
    remedy = "Standardise it with its known mean and standard deviation."
    check_centred(normal, "normal_control", remedy)
    check_centred(normal**2 - 1, "The square of normal_control, less one,", remedy)


def for_moment(normal: Array, order: int) -> list[Array]:
    """Return the Hermite polynomials x, x² − 1, ... up to the order of a moment."""
    return [special.eval_hermitenorm(degree, normal) for degree in range(1, order + 1)]


def for_tail(normal: Array, values: Array, threshold: float, control_type: str | None = None) -> Array:
    """Return the control for the event that a draw is below `threshold`, by default the optimal one."""
    slope = 0.0
    if normal.var() > 0:
        slope = np.mean((normal - normal.mean()) * (values - values.mean())) / normal.var()
    intercept = values.mean() - slope * normal.mean()
    spread = np.std(values - intercept - slope * normal)
    if control_type == "binary" or spread == 0:
        rate = np.mean(values <= threshold)
        return (np.copysign(1, slope) * normal <= special.ndtri(rate)) - rate
    # The second term is the exact mean of the first, whatever the distribution of the draws.
    distance = threshold - intercept
    return special.ndtr((distance - slope * normal) / spread) - special.ndtr(distance / np.hypot(slope, spread))


def for_tails(normal: Array, values: Array, thresholds: list[float], control_type: str | None = None) -> list[Array]:
    """Return a control for each threshold of a tail area."""
    if not thresholds:
        raise ValueError("normal_control needs the statistic itself as values, and a threshold in above or below.")
    return [for_tail(normal, values, threshold, control_type) for threshold in thresholds]


def for_quantile(normal: Array, values: Array, q: float, control_type: str | None = None) -> Array:
    """Return the control for a quantile, by default the one that suits the number of draws beyond it."""
    if control_type is None and len(values) * min(q, 1 - q) < _FEW_IN_TAIL:
        control_type = "binary"
    return for_tail(normal, values, sample_quantile(values, q), control_type)


def for_size(normal: Array, alpha: float) -> list[Array]:
    """Return the rejections, less their rates, of the exact one-sided and two-sided tests on the normal variable."""
    return [(sign * normal <= special.ndtri(rate)) - rate for rate in (alpha, alpha / 2) for sign in (1, -1)]
