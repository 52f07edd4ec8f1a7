"""Serving data that have holes or sampling weights with a plug-in, or saying why it cannot."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np

from simest._data.sample import Sample
from simest._utils.hooks import returned_by_prepare
from simest._utils.typing import Array, Data
from simest.auxiliary.base import Auxiliary


def suited_to(plug_in: Auxiliary, sample: Sample) -> Auxiliary:
    """Return the plug-in, confined to the complete rows if it knows no holes. Refuse one that cannot serve."""
    if not plug_in.takes_labels:
        sample.refuse_labels(repr(plug_in))
    if sample.weights is not None and not plug_in.takes_weights:
        raise ValueError(
            f"{plug_in!r} cannot use sample_weights. Match Regression, OLS, Logit, Within, a moments function, "
            "or Statsmodels with a factory that has a parameter named weights."
        )
    if not sample.allows_nan or plug_in.takes_holes(sample):
        return plug_in
    # Leaving out a row would close a gap in time, or discard the row's other outcomes.
    if sample.dynamic or sample.endog.size > sample.nobs:
        raise ValueError(
            f'{plug_in!r} needs complete data, so it cannot serve missing="{sample.missing}". Pass as auxiliary= one '
            "that allows for missing values: Regression, AR, VAR, Within or a moments function."
        )
    return CompleteRows(plug_in)


class CompleteRows(Auxiliary):
    """Another plug-in, fitted to the rows of each data set that have an outcome."""

    def __init__(self, plug_in: Auxiliary) -> None:
        self.plug_in = plug_in
        self.match = plug_in.match
        self.self_contained = plug_in.self_contained
        self.takes_weights = plug_in.takes_weights
        self.has_identities = plug_in.has_identities

    def takes_holes(self, sample: Sample) -> bool:
        return True

    def prepare(self, sample: Sample) -> Self:
        prepared = returned_by_prepare(self.plug_in.prepare(sample.complete_rows()), self.plug_in)
        return self.copy_with(plug_in=prepared, statistic_names=prepared.statistic_names, notes=prepared.notes)

    def statistics(self, sample: Sample) -> Data:
        return self.plug_in.statistics(_complete_rows(sample))

    def contributions(self, sample: Sample) -> Array | None:
        rows = self.plug_in.contributions(_complete_rows(sample))
        if rows is None or len(rows) != np.count_nonzero(sample.is_complete):
            return None
        return _on_all_rows(rows, sample)

    def score(self, sample: Sample, estimate: Array) -> Array:
        return _on_all_rows(self.plug_in.score(_complete_rows(sample), estimate), sample)

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        return self.plug_in.simulate(estimate, innovations, replace(sample, missing="raise", holes=None))

    def offers(self, method: str) -> bool:
        return self.plug_in.offers(method)

    def __repr__(self) -> str:
        return repr(self.plug_in)


def _complete_rows(sample: Sample) -> Sample:
    if not sample.is_complete.any():
        raise ZeroDivisionError(f"No row of {sample.description} has an outcome.")
    return sample.complete_rows()


def _on_all_rows(rows: Array, sample: Sample) -> Array:
    """Return the influence rows of a mean over the complete rows. Each of the others holds that mean."""
    values = np.asarray(rows, dtype=float).reshape(len(rows), -1)
    means = values.mean(axis=0)
    spread = np.tile(means, (sample.nobs, 1))
    spread[sample.is_complete] += (values - means) * (sample.nobs / len(values))
    return spread
