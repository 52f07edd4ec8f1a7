"""What the built-in models share."""

from __future__ import annotations

from typing import Self

from simest._data.sample import Sample
from simest.draws.layout import ShockSpecification
from simest.models.base import Model
from simest.models.parameters import Bounds


class BuiltIn(Model):
    """A model whose parameters and start values come from the data, and which simulates in batches."""

    self_contained = True
    _uses_exog = False

    def __init__(self, bounds: Bounds, shocks: ShockSpecification, dynamic: bool = False, burn: int = 0) -> None:
        super().__init__(None, None, bounds=bounds, shocks=shocks, dynamic=dynamic, burn=burn)
        if dynamic:
            self.structure = "series"

    def for_design(self, sample: Sample) -> Self:
        """Refuse regressors and groups that the model has no use for."""
        if sample.exog is not None and not self._uses_exog:
            raise ValueError(f"{self!r} has no regressors, so exog does not apply.")
        if self.dynamic and sample.groups is not None:
            raise ValueError(f"{self!r} describes one time series, so groups does not apply.")
        return self
