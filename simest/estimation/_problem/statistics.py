"""The statistics that are matched: a plug-in, tied to the observed data and to the order of its names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from simest._data.labels import aligned
from simest._data.sample import Sample
from simest._utils.linalg import column_means
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.joint import contributions_in_order, observed_by, statistics_in_order

# What a user's function raises when it holds arrays or labels of its own, and is given other rows than theirs.
MISMATCH_ERRORS = (ValueError, LookupError, ArithmeticError, AssertionError)


@dataclass(frozen=True)
class Statistics:
    """A plug-in's own statistics. `estimate` is their value in the observed data."""

    plug_in: Auxiliary
    names: list[str]
    estimate: Array

    @classmethod
    def observe(cls, plug_in: Auxiliary, sample: Sample) -> Self:
        """Tie a plug-in to the observed data."""
        prepared, values = observed_by(plug_in, sample)
        return cls(prepared, prepared.statistic_names or [], values)

    @property
    def description(self) -> str:
        return repr(self.plug_in)

    def observed(self, sample: Sample) -> Array:
        """Return the statistics of the data that were observed."""
        return self.estimate

    def of(self, sample: Sample) -> Array:
        """Return the statistics of one data set."""
        return self.refit(sample)

    def of_many(self, endogs: Array, sample: Sample) -> Array:
        """Return the ``(n_sets, m)`` statistics of a stack of outcomes, with NaN where there are none."""
        values = self._batch(endogs, sample) if sample.is_plain else None
        if values is None:
            return stack(lambda endog: self.of(sample.with_endog(endog)), endogs, self.names)
        if np.shape(values) != (len(endogs), len(self.names)):
            raise ValueError(
                f"For a batch of {len(endogs)} data sets, {self.plug_in!r} returned shape {np.shape(values)}. It must "
                f"return a row of {len(self.names)} statistics for each."
            )
        return values

    def _batch(self, endogs: Array, sample: Sample) -> Array | None:
        return self.plug_in.statistics_batch(endogs, sample)

    def contributions(self, sample: Sample) -> Array | None:
        """Return the rows whose mean is the statistics' error up to a constant, if the plug-in has any."""
        return contributions_in_order(self.plug_in, sample)

    def refit(self, sample: Sample) -> Array:
        """Return the plug-in's estimate on another data set."""
        return statistics_in_order(self.plug_in, sample)

    def score(self, sample: Sample) -> Array:
        """Return the rows of the plug-in's score, at its estimate from the observed data."""
        return aligned(self.plug_in.score(sample, self.estimate), self.names)


@dataclass(frozen=True)
class MeanScore(Statistics):
    """A plug-in's mean score at its estimate from the observed data (Gallant and Tauchen 1996)."""

    @classmethod
    def observe(cls, plug_in: Auxiliary, sample: Sample) -> Self:
        statistics = super().observe(plug_in.copy_with(anchors_score=True), sample)
        if not statistics.plug_in.offers("score"):
            raise ValueError(
                f'match="score" needs a plug-in with a score, and {statistics.plug_in!r} has none. Use match="params".'
            )
        return statistics

    @property
    def description(self) -> str:
        return f"score of {self.plug_in!r}"

    def observed(self, sample: Sample) -> Array:
        return self.of(sample)

    def of(self, sample: Sample) -> Array:
        return column_means(self.score(sample))

    def _batch(self, endogs: Array, sample: Sample) -> Array | None:
        return self.plug_in.mean_score_batch(endogs, self.estimate)

    def contributions(self, sample: Sample) -> Array:
        return self.score(sample)
