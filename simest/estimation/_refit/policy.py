"""Outcomes over a grid of a policy parameter, and the value at which one of them is best."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from simest._utils.aliases import resolve
from simest._utils.memory import check_memory
from simest._utils.plotting import axes, literal
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_choice, check_count, check_finite, check_names, warn
from simest.estimation._refit import counterfactual
from simest.estimation._refit.counterfactual import N_SETS, Simulated
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report.function_intervals import PROBE
from simest.estimation._report.gradients import Neighbourhood
from simest.estimation._report.intervals import Intervals
from simest.estimation._store.evaluator import Evaluator, numerics
from simest.exceptions import BoundaryWarning
from simest.inference.result import Printout
from simest.models.base import check_region
from simest.models.parameters import check_within

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A peak is that of a polynomial of this degree, through the nearest values of the grid.
_DEGREE = 4
# It takes more of them for as long as its squared residuals are at most this many times the simulation's noise.
_LACK_OF_FIT = 2.0
_NEGLIGIBLE = 1e-9


@dataclass
class _Grid:
    """The statistics at each value of one parameter, in a column for each pair of a statistic and a value."""

    evaluator: Evaluator
    position: int
    values: Array
    has_failed: bool = False

    def statistics(self, theta: Array, n_sets: int, strict: bool) -> Array:
        thetas = np.tile(theta, (len(self.values), 1))
        thetas[:, self.position] = self.values
        found = counterfactual.sets_at(self.evaluator, thetas, n_sets, strict)
        has_value = np.isfinite(found).all(axis=(1, 2))
        self.has_failed |= bool(has_value.any() and not has_value.all())
        return found.transpose(1, 2, 0).reshape(n_sets, -1)

    def is_solved(self, theta: Array) -> tuple[bool, bool]:
        """Tell whether some values have a solution, and whether all have."""
        has_value = np.isfinite(self.statistics(theta, 1, False)).reshape(-1, len(self.values)).all(axis=0)
        return bool(has_value.any()), bool(has_value.all())


class PolicyCurve(Printout):
    """Outcomes over a grid of a policy parameter, as `Results.policy_curve` returns them."""

    def __init__(
        self, base: Refitter, intervals: Intervals, grid: _Grid, simulated: Simulated, table: pd.DataFrame, alpha: float
    ) -> None:
        super().__init__(table[["estimate", "std_err", "lower", "upper"]].to_string(float_format="{:.4g}".format))
        self._base = base
        self._intervals = intervals
        self._grid = grid
        self._simulated = simulated
        self._table = table
        self._alpha = alpha

    @property
    def _names(self) -> list[str]:
        return self._grid.evaluator.problem.moment_names

    def to_frame(self) -> pd.DataFrame:
        """Return the columns of `Results.to_frame`, with a row for each statistic and value of the parameter."""
        return self._table.copy()

    def best(self, name: str | None = None, minimize: bool = False) -> pd.Series:
        """Return the value of the parameter at which a statistic is highest.

        Parameters
        ----------
        name : str, optional
            The statistic. It is needed if there are several.
        minimize : bool
            Look for the lowest point.

        Returns
        -------
        Series
            A row like those of `Results.to_frame`, whose ``estimate`` is the best value. It lies between those of the
            grid, at the peak of a polynomial through the nearest. Its interval is made like a counterfactual's.

        Warns
        -----
        BoundaryWarning
            If the best value or its interval reaches an end of the grid. On an end there is no standard error.
        """
        check_choice(minimize, "minimize", (True, False))
        name = self._names[0] if name is None and len(self._names) == 1 else name
        check_names([name], self._names, "best")
        values = self._grid.values
        first = self._names.index(str(name)) * len(values)
        with numerics():
            peak = _Peak.of(values, slice(first, first + len(values)), -1 if minimize else 1, self._simulated)
            simulated = peak.simulated(self._simulated, self._intervals)
            index = pd.Index([self._table.index.names[1]])
            table, _ = counterfactual.tabulate(self._intervals, self._base, simulated, index, self._alpha)
        row = table.iloc[0].copy()
        is_on_end = row["estimate"] in values[[0, -1]]
        if is_on_end:
            row.iloc[1:] = np.nan
        row[["lower", "upper"]] = row[["lower", "upper"]].clip(values[0], values[-1])
        has_room = min(row["lower"] - values[0], values[-1] - row["upper"]) > 0.01 * (row["upper"] - row["lower"])
        if is_on_end or (self._intervals.record.has_errors and not has_room):
            warn(
                f"The best value for {name!r}, or its interval, reaches an end of the grid. Widen it.", BoundaryWarning
            )
        return row

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot each statistic with its pointwise intervals, and return the figure.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, one for each statistic. By default a new figure is made.
        """
        figure, panels = axes(ax, len(self._names), size=(4.2, 3.2))
        for panel, name in zip(panels, self._names, strict=True):
            curve = self._table.loc[name]
            label = f"{100 * (1 - self._alpha):g}% intervals"
            panel.fill_between(curve.index, curve["lower"], curve["upper"], color="0.85", label=label)
            panel.plot(curve.index, curve["estimate"], color="black", marker=".", label="estimate")
            panel.set(xlabel=literal(curve.index.name), ylabel=literal(name))
        panels[0].legend(fontsize="small")
        return figure


@dataclass(frozen=True, eq=False)
class _Peak:
    """The highest point of the curve in these `columns`, times the `sign`, from `width` values of the grid."""

    values: Array
    columns: slice
    sign: int
    width: int

    @classmethod
    def of(cls, values: Array, columns: slice, sign: int, simulated: Simulated) -> _Peak:
        """Smooth over as many values as the simulation's noise explains the residuals of."""
        curves = sign * simulated.sets[:, columns]
        peak = cls(values, columns, sign, min(_DEGREE + 1, len(values)))
        for width in range(_DEGREE + 2, len(values) + 1):
            wider = cls(values, columns, sign, width)
            rows = wider._window(curves.mean(axis=0))
            powers = np.vander((values[rows] - values[rows].mean()) / np.ptp(values[rows]), _DEGREE + 1)
            residuals = curves[:, rows] - curves[:, rows] @ (powers @ np.linalg.pinv(powers))
            if np.sum(residuals.mean(axis=0) ** 2) < _LACK_OF_FIT * residuals.var(axis=0).sum() / len(curves):
                peak = wider
        return peak

    def _window(self, curve: Array) -> slice:
        first = int(np.clip(curve.argmax() - self.width // 2, 0, len(curve) - self.width))
        return slice(first, first + self.width)

    def __call__(self, statistics: Array) -> Array:
        curve = self.sign * statistics[self.columns]
        is_known = np.isfinite(curve)
        rows = self._window(np.where(is_known, curve, -np.inf))
        if not is_known[rows].all():
            return np.array([np.nan])
        values = self.values[rows]
        fitted = Polynomial.fit(values, curve[rows], min(_DEGREE, self.width - 1))
        # A leading coefficient that is only rounding, as for an exact parabola, would spoil the roots.
        fitted = fitted.trim(_NEGLIGIBLE * np.ptp(curve[rows]))
        candidates = np.r_[values[[0, -1]], fitted.deriv().roots().real.clip(values[0], values[-1])]
        return candidates[[fitted(candidates).argmax()]]

    def simulated(self, curves: Simulated, intervals: Intervals) -> Simulated:
        """Return the peak as a simulated quantity, with its noise from a jackknife over the data sets."""
        record = intervals.record
        level = curves.values - curves.mean(record.params)

        def mean(theta: Array) -> Array:
            return self(level + curves.mean(theta))

        count = len(curves.sets)
        without_each = np.array([self((curves.sets.sum(axis=0) - one) / (count - 1)) for one in curves.sets])
        noise = (count - 1) * without_each.var(axis=0) * count / curves.n_sim
        gradients = Neighbourhood(record).wide_gradients(mean, mean(record.params), PROBE)
        return Simulated(mean(record.params), noise, without_each, curves.n_sim, gradients, mean, ["the best value"])


def policy_curve(
    base: Refitter,
    intervals: Intervals,
    statistic: Any,
    grid: Any,
    seed: int,
    n_sim: int | None,
    alpha: float,
    **run: Any,
) -> PolicyCurve:
    """Simulate the statistic at every value of the grid, with the same draws."""
    name, values = _read_grid(base, grid)
    n_sim = N_SETS if n_sim is None else check_count(n_sim, "n_sim")
    with base.running(**run) as base:
        base = base.confirmed(at=base.with_values(base.theta, {name: values[0]}))
        problem = counterfactual.measuring(base, statistic, seed)
        index = pd.MultiIndex.from_product([problem.moment_names, values], names=["statistic", name])
        check_memory(max(n_sim, N_SETS) * len(index), f"The statistics of {len(values):,} values", "Ask for fewer.")
        on_grid = _Grid(base.work.evaluator(problem), base.names.index(name), values)
        labels = [f"{label} ({name} = {value:g})" for label, value in index]
        simulated = counterfactual.simulate_around(base, intervals.record, on_grid.statistics, n_sim, labels)
        table, found = counterfactual.tabulate(intervals, base, simulated, index, alpha)
        counterfactual.add_share_without_solution(table, found, on_grid.is_solved if on_grid.has_failed else None)
    on_grid.evaluator = Evaluator(problem)
    return PolicyCurve(base, intervals, on_grid, simulated, table, alpha)


def _read_grid(base: Refitter, grid: Any) -> tuple[str, Array]:
    if not isinstance(grid, Mapping) or len(grid) != 1:
        raise ValueError("The grid must map one parameter to its values, such as {'tax': [0.1, 0.2, 0.3]}.")
    ((name, given),) = grid.items()
    name = resolve(name, base.names)
    check_names([name], base.names, "The grid")
    values = as_floats(given, "The grid")
    check_finite(values, "The grid")
    values = np.unique(values)
    if len(values) < 3:
        raise ValueError(f"The grid needs at least three values of {name!r}. For fewer, use counterfactual.")
    for value in values:
        check_within({name: value}, base.problem.model.bounds, "The grid")
        check_region(base.problem.model, base.with_values(base.theta, {name: value}), "The grid")
    return name, values
