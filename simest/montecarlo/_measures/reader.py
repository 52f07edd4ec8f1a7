"""The columns that a measure reads in one cell."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_number
from simest.montecarlo._measures.definitions import Definition, Sample
from simest.montecarlo._measures.figure import Terms
from simest.montecarlo._measures.groups import Names, by_position, counterpart, entry, names
from simest.montecarlo._measures.request import Request
from simest.montecarlo._replications.table import Replications

# A p-value that was computed as a difference can miss 0 or 1 by this much.
_PVALUE_ROUNDING = 1e-9


@dataclass(frozen=True)
class Draws:
    """The usable replications of a cell, their `numbers`, and how many were `tried`.

    `controls` and `partners` are by name, and `normal` is the standard normal control, if there is one.
    """

    cell: int
    stream: tuple[int, ...]
    tried: int
    numbers: Array
    sample: Sample
    controls: dict[str, Array]
    partners: dict[str, Array]
    normal: Array | None

    def take(self, kept: Array) -> Draws:
        """Return the replications for which `kept` is true."""
        columns: dict[str, Any] = {
            name: column[kept]
            for name, column in vars(self.sample).items()
            if isinstance(column, np.ndarray) and len(column)
        }
        return replace(
            self,
            numbers=self.numbers[kept],
            sample=replace(self.sample, **columns),
            controls={name: column[kept] for name, column in self.controls.items()},
            partners={name: column[kept] for name, column in self.partners.items()},
            normal=None if self.normal is None else self.normal[kept],
        )

    def terms(self, influence: Array) -> dict[tuple[int, ...], Terms]:
        """Return each replication's share of the error of a statistic with these influence values."""
        return {self.stream: Terms.of(self.numbers, influence)}


class Reader:
    """Finds the columns that the arguments of a request name."""

    def __init__(self, replications: Replications, request: Request) -> None:
        self.replications = replications
        self.request = request

    @functools.cached_property
    def _available(self) -> set[str]:
        return {*self.replications.columns(), *(name for cell in self.replications.cells for name in cell.values)}

    def check_distinct(self, outputs: Sequence[str]) -> None:
        """Refuse one column of standard errors, or one interval, for two estimates."""
        for argument in ("se", "interval"):
            given = getattr(self.request, argument)
            if given is None or isinstance(given, Mapping):
                continue
            columns = {counterpart(names(given, argument)[0], output, self._available) for output in outputs}
            if len(columns) < len(outputs):
                raise ValueError(
                    f"With several outputs, {argument} must be a dict with an entry for each, or name a group of "
                    "outputs that is labelled like them."
                )

    def draws(self, definition: Definition, output: str, cell: int) -> Draws:
        """Return the replications in which all that the measure reads is finite."""
        request = self.request
        values = self.replications.column(output, cell, "of")
        sample = Sample(values, request.level, request.q or 0.5, request.above, request.below)
        if definition.accepts("true") and request.true is not None:
            sample = replace(sample, true=self._numbers(request.true, output, cell, "true"))
        if definition.accepts("interval") and request.interval is not None:
            sample = self._with_stated_interval(sample, output, cell)
        elif definition.accepts("se"):
            sample = replace(sample, se=self._standard_errors(output, cell))
            if definition.accepts("interval"):
                half_length = self._critical_values(output, cell) * sample.se
                with np.errstate(invalid="ignore"):  # infinite draws are dropped below
                    sample = replace(sample, lower=values - half_length, upper=values + half_length)
        controls = self._columns(request.controls, output, cell, "controls")
        partners = self._columns(request.antithetic, output, cell, "antithetic")
        normal = None
        if request.normal_control is not None:
            normal = self._column(
                entry(request.normal_control, output, "normal_control"), output, cell, "normal_control"
            )

        usable = np.isfinite(values)
        for column in (sample.true, sample.se, normal, *controls.values(), *partners.values()):
            if column is not None and len(column):
                usable &= np.isfinite(column)
        # An interval may be open at one end.
        if len(sample.lower):
            usable &= ~np.isnan(sample.lower) & ~np.isnan(sample.upper)
        stream = self.replications.cells[cell].stream(self.replications.plan.common)
        numbers = self.replications.numbers(cell)
        return Draws(cell, stream, len(values), numbers, sample, controls, partners, normal).take(usable)

    def _column(self, name: object, output: str, cell: int, argument: str) -> Array:
        if not isinstance(name, str):
            raise TypeError(f"{argument} must name a column of the draws, not {name!r:.80}.")
        return self.replications.column(counterpart(name, output, self._available), cell, argument)

    def _columns(self, given: Names | None, output: str, cell: int, argument: str) -> dict[str, Array]:
        if given is None:
            return {}
        return {name: self._column(name, output, cell, argument) for name in names(given, argument)}

    def _numbers(self, given: object, output: str, cell: int, argument: str) -> Array:
        """Read an argument that is a number, a vector for a group, or the name of a factor or an output."""
        given = entry(given, output, argument)
        if isinstance(given, list | tuple | np.ndarray) and np.ndim(given) > 0:
            given = by_position(given, output, self.replications.columns(), argument)
        if isinstance(given, str):
            return self._column(given, output, cell, argument)
        return np.full(self.replications.reps[cell], check_number(given, argument))

    def _standard_errors(self, output: str, cell: int) -> Array:
        name = entry(self.request.se, output, "se")
        se = self._column(name, output, cell, "se")
        if (se < 0).any():
            raise ValueError(f"se names {name!r}, which has negative values.")
        return se

    def _critical_values(self, output: str, cell: int) -> Array | float:
        probability = 1 - self.request.level / 2
        if self.request.df is None:
            return special.ndtri(probability)
        df = self._numbers(self.request.df, output, cell, "df")
        if (df <= 0).any():
            raise ValueError(f"df must be positive, but it is {np.nanmin(df):g} in {self.replications.cells[cell]}.")
        distinct, positions = np.unique(df, return_inverse=True)
        return special.stdtrit(distinct, probability)[positions]

    def _with_stated_interval(self, sample: Sample, output: str, cell: int) -> Sample:
        limits = names(entry(self.request.interval, output, "interval"), "interval")
        if len(limits) != 2:
            raise ValueError(f"interval must name two outputs, the lower and the upper limit, not {limits}.")
        lower = self._column(limits[0], output, cell, "interval")
        upper = self._column(limits[1], output, cell, "interval")
        if (lower > upper).any():
            raise ValueError(f"{limits[0]!r} exceeds {limits[1]!r}. Give the lower limit first in interval.")
        return replace(sample, lower=lower, upper=upper)


def check_pvalues(replications: Replications, output: str) -> None:
    """Refuse an output that holds statistics or rejections, and not p-values."""
    values = as_floats(replications.frame[output], "draws")
    values = values[np.isfinite(values)]
    outside = np.any(values < -_PVALUE_ROUNDING) or np.any(values > 1 + _PVALUE_ROUNDING)
    if outside or (len(values) and np.isin(values, (0, 1)).all()):
        raise ValueError(
            f"{output!r} does not hold p-values. For rejections given as 0 and 1, or for a statistic and its critical "
            "value, use the measure 'probability'. For the size-corrected power of a statistic, give tail."
        )
