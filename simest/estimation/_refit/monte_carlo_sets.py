"""The values of one parameter that the Monte Carlo test does not reject."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simest._utils.validation import check_number, warn
from simest.estimation._refit.monte_carlo_tests import MonteCarloTest
from simest.estimation._replication.emulated import EmulatedModel
from simest.estimation._replication.engine import CHECKED_QUANTILES, agreement
from simest.exceptions import SimulationWarning
from simest.inference.confidence import ConfidenceSet, invert_test


@dataclass
class _PValues:
    """The test's p-value at each value. Its emulator serves within `reach`.

    Values beyond are tested live if the set reaches that far, and are else `skipped`.
    """

    test: MonteCarloTest
    name: str
    alpha: float
    reach: tuple[float, float] = (-math.inf, math.inf)
    untestable: list[float] = field(default_factory=list)
    skipped: list[float] = field(default_factory=list)
    known: dict[float, float] = field(default_factory=dict)

    def __call__(self, value: float) -> float:
        if value not in self.known:
            self.known[value] = self._pvalue(value)
        return self.known[value]

    def _pvalue(self, value: float) -> float:
        test = self.test
        nearest = float(np.clip(value, *self.reach))
        if value != nearest:
            if self(nearest) <= self.alpha:
                self.skipped.append(value)
                return 0.0
            test = replace(test, emulate=False, model=None)
        try:
            return test.checked({self.name: value}, ())[0].pvalue
        except ValueError:
            # The test ran at the estimate, so the cause is this value: the model has no finite data there.
            self.untestable.append(value)
            return 0.0


def confidence_set(test: MonteCarloTest, name: str, scale: float, alpha: float, grid: Any) -> ConfidenceSet:
    """Invert the test for one parameter."""
    base = test.base
    index = base.names.index(name)
    centre = float(base.theta[index])
    if (test.reps + 1) * check_number(alpha, "alpha", 0, 1) < 1:
        raise ValueError(
            f"With reps={test.reps} no p-value is as low as alpha={alpha:g}, so nothing is rejected. Raise reps."
        )
    pvalues = _PValues(test, name, alpha)
    has_refits = len(base.holding({name: centre}).free) or base.options.calibrated is not None
    if test.emulate and has_refits and (model := EmulatedModel.around(base, test.seed)):
        offsets = model.points[:, index] - centre
        # Each null is solved live, so the emulator gives only slopes, and serves twice as far as its points go.
        reach = (centre + 2 * float(offsets.min()), centre + 2 * float(offsets.max()))
        pvalues = _PValues(replace(test, model=model), name, alpha, reach)
    first, _ = pvalues.test.checked({name: centre}, ())
    pvalues.known[centre] = first.pvalue
    bounds = base.problem.model.bounds[name]
    found = invert_test(
        pvalues, centre, scale, alpha=alpha, bounds=bounds, grid=grid, name=name, note=first.note, seed=test.seed
    )
    if pvalues.untestable:
        shown = ", ".join(f"{value:.4g}" for value in sorted(pvalues.untestable))
        warn(
            f"The model cannot be simulated or fitted at {name} = {shown}; the set leaves these out.", SimulationWarning
        )
    return found if pvalues.test.model is None else _checked_live(found, pvalues, centre)


def _checked_live(found: ConfidenceSet, pvalues: _PValues, centre: float) -> ConfidenceSet:
    """Check the emulator at the rejected values next to the set, since its errors would make the set too small."""
    lower, upper = pvalues.reach
    tried = found.pvalues.drop(pvalues.skipped)
    rejected = [value for value in tried.index[tried <= found.alpha] if value not in pvalues.untestable]
    ends = [end for interval in found.intervals for end in interval if rejected and lower < end < upper]
    nearest = {rejected[np.abs(np.subtract(rejected, end)).argmin()] for end in ends} or {centre}
    checks = (pvalues.test.checked({found.name: value}, CHECKED_QUANTILES[1:2]) for value in sorted(nearest))
    notes = [found.note, agreement(pvalues.test.base.fit, tuple(gap for _, gaps in checks for gap in gaps))]
    if pvalues.skipped:
        notes.append(f"A piece of the set beyond the emulator's reach, {lower:.4g} to {upper:.4g}, would be missed.")
    return replace(found, pvalues=tried, note=" ".join(notes))
