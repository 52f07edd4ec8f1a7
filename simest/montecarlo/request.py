"""A request for measures: its checks, and the columns that it reads in each cell."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from simest._utils.typing import Array
from simest._utils.validation import check_names, check_number, listing, warn
from simest.exceptions import ReplicationWarning
from simest.montecarlo.design import counterparts, describe, stream_key
from simest.montecarlo.influence import check_thresholds
from simest.montecarlo.measures import MEASURES, TESTS, Draws, Figure, Options, evaluate
from simest.montecarlo.table import MeasureTable

if TYPE_CHECKING:
    from simest.montecarlo.results import StudyResults


def names(given: Any, argument: str) -> list[str]:
    """Return one name, or several, as a list."""
    listed = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{argument} must be a name or a list of names, not {given!r:.80}.")
    return list(dict.fromkeys(listed))


def _where_both_succeeded(draws: Draws, other: Draws) -> Draws:
    kept = draws.kept.copy()
    kept[: len(other.kept)] &= other.kept[: len(kept)]
    return dataclasses.replace(draws, kept=kept)


class Request:
    """The arguments of `StudyResults.measure`, checked. `given` holds the options that are not None."""

    def __init__(self, results: StudyResults, measures: Any, of: Any, given: dict[str, Any]) -> None:
        self.results, self.labels, self.given = results, results._labels, given
        self.measures, self.outputs = names(measures, "measures"), results._chosen(of)
        check_names(self.measures, MEASURES, "measures")
        self._check_options()
        check_thresholds(given.get("above"), given.get("below"))
        alpha, q = (check_number(given.get(name, usual), name, 0, 1) for name, usual in [("alpha", 0.05), ("q", 0.5)])
        self.options = Options(alpha, q, given.get("above"), given.get("below"))
        self.controls, self.partners = (
            {f"{noun} {name!r}": name for name in names(given[option], option)} if option in given else {}
            for option, noun in [("controls", "control"), ("antithetic", "partner")]
        )
        self.nulls = counterparts(self.labels, given["null"], "null") if "null" in given else None
        self.versus = versus = given.get("versus")
        self.rivals = None if versus is None or isinstance(versus, str) else counterparts(self.labels, versus, "versus")
        if isinstance(versus, str):
            results._chosen(versus)
            self.outputs = [output for output in self.outputs if output != versus]
        if set(self.measures) & set(TESTS):
            for output in [*self.outputs, *self.partners.values(), *([versus] if isinstance(versus, str) else [])]:
                results._check_pvalues(output)

    def _check_options(self) -> None:
        given, usable = self.given, {"versus", "controls", "antithetic"}
        for name in self.measures:
            usable |= {*MEASURES[name].needs, *MEASURES[name].takes}
            if absent := [option for option in MEASURES[name].needs if option not in given]:
                raise ValueError(f"The measure {name!r} needs the argument {listing(absent)}.")
        if unused := [option for option in given if option not in usable]:
            raise ValueError(f"{listing(unused)} does not apply to {listing(self.measures)}. Leave it out.")
        if "coverage" in self.measures and "interval" not in given and "se" not in given:
            raise ValueError("The measure 'coverage' needs the argument 'se' or 'interval'.")
        if "interval" in given:
            if "se" in given and "se_ratio" not in self.measures:
                raise ValueError("'se' does not apply to 'coverage' when an interval is given. Leave one out.")
            if "alpha" in given and not set(self.measures) & set(TESTS):
                raise ValueError("'alpha' does not apply to an interval that the experiment computed. Leave it out.")
        if given.keys() & {"controls", "antithetic"} and ("versus" in given or "corrected_power" in self.measures):
            raise ValueError("controls and antithetic do not apply with versus or to 'corrected_power'.")
        if "antithetic" in given and (len(self.outputs) > 1 or given.keys() & {"se", "interval"}):
            raise ValueError("antithetic names partners of one output, and does not apply with se or interval.")
        # One column of standard errors cannot belong to two estimates.
        versus = given.get("versus")
        several = len(self.outputs) > 1 or isinstance(versus, str)
        for option in ("se", "interval"):
            if several and option in given and not isinstance(given[option], Mapping):
                raise ValueError(f"With several outputs, {option} must be a dict with an entry for each.")

    def _option(self, option: str, output: str) -> Any:
        value = self.given[option]
        if isinstance(value, Mapping | pd.Series):
            if output not in value:
                raise ValueError(f"{option} has no entry for {output!r}, only for {listing(value.keys())}.")
            return value[output]
        return value

    def _draws(self, measure: str, output: str, cell: int) -> Draws:
        definition, read = MEASURES[measure], self.results._column
        columns: dict[str, Array] = {"x": read(output, cell, "of")}
        if "true" in definition.needs:
            true = self._option("true", output)
            if isinstance(true, str):
                columns["true"] = read(true, cell, "true")
            else:
                columns["true"] = np.full(len(columns["x"]), check_number(true, "true"))
        if measure == "coverage" and "interval" in self.given:
            limits = names(self._option("interval", output), "interval")
            if len(limits) != 2:
                raise ValueError(f"interval must name two outputs, the lower and the upper limit, not {limits}.")
            columns["lower"], columns["upper"] = (read(limit, cell, "interval") for limit in limits)
            if (columns["lower"] > columns["upper"]).any():
                raise ValueError(f"{limits[0]!r} exceeds {limits[1]!r}. Give the lower limit first in interval.")
        elif "se" in definition.needs + definition.takes:
            columns["se"] = read(self._option("se", output), cell, "se")
            if (columns["se"] < 0).any():
                raise ValueError(f"se names {self._option('se', output)!r}, which has negative values.")
        columns |= {role: read(name, cell, "controls") for role, name in self.controls.items()}
        columns |= {role: read(name, cell, "antithetic") for role, name in self.partners.items()}
        # An interval may be open at one end.
        usable = [~np.isnan(v) if role in ("lower", "upper") else np.isfinite(v) for role, v in columns.items()]
        stream = stream_key(self.labels[cell], self.results._common)
        return Draws(cell, stream, columns, np.logical_and.reduce(usable))

    def _evaluate(self, measure: str, output: str, draws: Draws) -> Figure:
        null = None
        if measure == "corrected_power" and self.nulls is not None:
            null = self._draws(measure, output, self.nulls[draws.cell])
        return evaluate(measure, draws, self.options, null, list(self.controls), list(self.partners))

    def _figure(self, measure: str, output: str, cell: int) -> Figure:
        ours = self._draws(measure, output, cell)
        if self.versus is None:
            return self._evaluate(measure, output, ours)
        other, rival = (self.versus, cell) if self.rivals is None else (output, self.rivals[cell])
        theirs = self._draws(measure, other, rival)
        if ours.stream == theirs.stream:
            ours, theirs = _where_both_succeeded(ours, theirs), _where_both_succeeded(theirs, ours)
        first, second = self._evaluate(measure, output, ours), self._evaluate(measure, other, theirs)
        difference = first - second
        difference.reps, difference.failed = min(first.reps, second.reps), max(first.failed, second.failed)
        return difference

    def _rows(self) -> Iterator[tuple[int, str, str]]:
        for cell in range(len(self.labels)):
            if self.rivals is not None and self.rivals[cell] == cell:
                continue
            for output in self.outputs:
                for measure in self.measures:
                    at_null = self.nulls is not None and self.nulls[cell] == cell
                    if self.nulls is None or measure not in TESTS or at_null == (measure == "size"):
                        yield cell, output, measure

    def table(self) -> MeasureTable:
        """Evaluate every measure of every output in every cell, and warn once of each kind of problem."""
        rows = list(self._rows())
        if not rows:
            raise ValueError("Nothing is left to measure: versus or null covers every output and cell.")
        figures = [self._figure(measure, output, cell) for cell, output, measure in rows]
        problems: dict[str, list[tuple[int, str, str]]] = {}
        for row, figure in zip(rows, figures, strict=True):
            if figure.problem:
                problems.setdefault(figure.problem, []).append(row)
        for problem, found in problems.items():
            cell, output, _ = found[0]
            more = f" This concerns {len(found)} figures." * (len(found) > 1)
            warn(f"For {output!r} in {describe(self.labels[cell])}, {problem}.{more}", ReplicationWarning)
        title = "" if self.versus is None else f"Differences from {self.versus!r}"
        return MeasureTable(self.labels, rows, figures, bool(self.controls or self.partners), title)
