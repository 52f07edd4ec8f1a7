"""The arguments of `StudyResults.measure`, and which of them go together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

import pandas as pd

from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_names, check_number, listing
from simest.montecarlo._design.cells import Levels
from simest.montecarlo._measures.definitions import MEASURES, TESTS
from simest.montecarlo._measures.groups import Names
from simest.montecarlo._statistics.influence import check_thresholds

Numbers: TypeAlias = float | str | Sequence[float] | Array | pd.Series | Mapping[str, float | str]
StandardErrors: TypeAlias = str | Mapping[str, str]
Intervals: TypeAlias = tuple[str, str] | Mapping[str, tuple[str, str]]

_USUAL_LEVEL = 0.05
_VARIANCE_REDUCTION = frozenset({"controls", "antithetic", "normal_control"})


@dataclass(frozen=True)
class Request:
    """The measures, and the options that the user gave. The others are None."""

    measures: list[str]
    true: Numbers | None = None
    se: StandardErrors | None = None
    interval: Intervals | None = None
    df: Numbers | None = None
    alpha: float | None = None
    q: float | None = None
    above: float | None = None
    below: float | None = None
    null: Levels | None = None
    nuisance: Names | None = None
    tail: str | None = None
    versus: str | Levels | None = None
    controls: Names | None = None
    antithetic: Names | None = None
    normal_control: str | None = None

    def __post_init__(self) -> None:
        check_names(self.measures, MEASURES, "measures")
        self._check_applicable()
        self._check_intervals()
        self._check_tests()
        self._check_variance_reduction()
        check_thresholds(self.above, self.below)
        for name in self.given & {"alpha", "q"}:
            check_number(getattr(self, name), name, 0, 1)

    @property
    def given(self) -> set[str]:
        """The names of the options that were given."""
        return {option.name for option in fields(self) if getattr(self, option.name) is not None} - {"measures"}

    @property
    def level(self) -> float:
        """The level of tests, and one less the confidence of intervals."""
        return _USUAL_LEVEL if self.alpha is None else self.alpha

    @property
    def reduces_variance(self) -> bool:
        return bool(self.given & _VARIANCE_REDUCTION)

    def _check_applicable(self) -> None:
        unused = self.given - {"versus"} - _VARIANCE_REDUCTION
        for name in self.measures:
            definition = MEASURES[name]
            absent = [option for option in definition.needs if option not in self.given]
            if absent:
                raise ValueError(f"The measure {name!r} needs the argument {listing(absent)}.")
            unused = {option for option in unused if not definition.accepts(option)}
        if unused:
            raise ValueError(f"{listing(sorted(unused))} does not apply to {listing(self.measures)}. Leave it out.")

    def _check_intervals(self) -> None:
        for name in self.measures:
            if MEASURES[name].accepts("interval") and self.interval is None and self.se is None:
                raise ValueError(f"The measure {name!r} needs the argument 'se' or 'interval'.")
        if self.interval is None:
            return
        if self.se is not None and not any("se" in MEASURES[name].needs for name in self.measures):
            raise ValueError("'se' does not apply to 'coverage' when an interval is given. Leave one out.")
        if self.alpha is not None and not set(self.measures) & set(TESTS):
            raise ValueError("'alpha' does not apply to an interval that the experiment computed. Leave it out.")
        if self.df is not None:
            raise ValueError("'df' does not apply to an interval that the experiment computed. Leave it out.")

    def _check_tests(self) -> None:
        check_choice(self.tail, "tail", (None, "upper", "lower", "absolute"))
        if self.tail is not None and {"size", "power"} & set(self.measures):
            raise ValueError(
                "With tail, the output is a statistic, and 'size' and 'power' need a p-value. Use 'probability' "
                "with the critical value in above or below."
            )
        if self.nuisance is not None and self.versus is not None:
            raise ValueError("nuisance does not apply with versus. Leave one out.")

    def _check_variance_reduction(self) -> None:
        if self.reduces_variance and (self.versus is not None or "corrected_power" in self.measures):
            raise ValueError(
                "controls, antithetic and normal_control do not apply with versus or to 'corrected_power'."
            )
        if self.antithetic is not None and self.given & {"se", "interval"}:
            raise ValueError("antithetic names partners of one output, and does not apply with se or interval.")
        if self.normal_control is not None:
            unsuited = [name for name in self.measures if MEASURES[name].controls is None]
            if unsuited:
                raise ValueError(f"normal_control does not apply to {listing(unsuited)}. Use controls.")
