"""P-values from simulated statistics."""

from __future__ import annotations

import math

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count

ALTERNATIVES = ("greater", "less", "two-sided")

# Statistics that agree to this many digits differ only by the order of their arithmetic.
_ROUNDING = 1e-11


def tie_tolerance(observed: float, simulated: Array) -> float:
    """Return the distance from `observed` within which a draw is a tie.

    The draws set the scale too, since a statistic that is zero up to rounding has none of its own.
    """
    sizes = np.abs(np.append(simulated, observed))
    sizes = sizes[np.isfinite(sizes)]
    if not math.isfinite(observed):
        return 0.0
    upper_quartile = 3 * len(sizes) // 4
    return _ROUNDING * max(abs(observed), float(np.partition(sizes, upper_quartile)[upper_quartile]))


def monte_carlo_pvalue(
    observed: float,
    simulated: Array,
    alternative: str = "greater",
    *,
    n_failed: int = 0,
    rng: np.random.Generator | None = None,
) -> float:
    """Return (1 + count) / (1 + B), where count of the B draws are at least as extreme as `observed`.

    Ties count as extreme, or are ranked at random if `rng` is given. The `n_failed` draws that are not in
    `simulated`, and any NaN in it, count as extreme: whatever they would have been, the level holds.
    The two-sided p-value is twice the smaller one-sided one.
    """
    check_choice(alternative, "alternative", ALTERNATIVES)
    simulated = np.asarray(simulated, dtype=float)
    if simulated.ndim != 1:
        raise ValueError(f"simulated must hold one statistic per draw, but it has shape {simulated.shape}.")
    if math.isnan(observed):
        raise ValueError("The observed statistic is NaN, so it cannot be ranked among the draws.")
    reps = len(simulated) + check_count(n_failed, "n_failed", 0)
    if reps == 0:
        raise ValueError("A p-value needs at least one draw.")

    tolerance = tie_tolerance(observed, simulated)
    above = int(np.count_nonzero(simulated > observed + tolerance))
    below = int(np.count_nonzero(simulated < observed - tolerance))
    if rng is not None:
        ties = int(np.count_nonzero(~np.isnan(simulated))) - above - below
        ranked_above = int(rng.integers(ties + 1))
        above += ranked_above
        below += ties - ranked_above
    greater = (1 + reps - below) / (1 + reps)
    less = (1 + reps - above) / (1 + reps)
    return {"greater": greater, "less": less, "two-sided": min(1.0, 2 * min(greater, less))}[alternative]
