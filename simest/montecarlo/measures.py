"""The measures of an estimator or a test, and their evaluation in one cell."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from simest._utils.typing import Array
from simest.montecarlo import influence as inf
from simest.montecarlo.influence import Linear
from simest.montecarlo.regression import check_centred, reduce


@dataclass(frozen=True)
class Options:
    """The numbers that measures depend on."""

    alpha: float
    q: float
    above: float | None
    below: float | None


@dataclass(frozen=True)
class Definition:
    """A measure. `statistic` takes the columns by role: "x", and those of "true", "se", "lower" and "upper"."""

    statistic: Callable[[dict[str, Array], Options], Linear]
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()
    moment: int = 0
    limits: tuple[float, float] = (-np.inf, np.inf)


def _mse(c: dict[str, Array], _: Options) -> Linear:
    return inf.mean((c["x"] - c["true"]) ** 2)


def _coverage(c: dict[str, Array], options: Options) -> Linear:
    if "lower" in c:
        return inf.share((c["lower"] <= c["true"]) & (c["true"] <= c["upper"]))
    return inf.share(np.abs(c["x"] - c["true"]) <= -special.ndtri(options.alpha / 2) * c["se"])


def _rejection_rate(c: dict[str, Array], options: Options) -> Linear:
    # A Monte Carlo p-value that equals the level but for rounding rejects.
    return inf.share(c["x"] <= options.alpha * (1 + 1e-12))


_POSITIVE, _UNIT = (0, np.inf), (0, 1)
MEASURES = {
    "mean": Definition(lambda c, o: inf.mean(c["x"]), moment=1),
    "bias": Definition(lambda c, o: inf.mean(c["x"] - c["true"]), ("true",), moment=1),
    "variance": Definition(lambda c, o: inf.variance(c["x"]), moment=2, limits=_POSITIVE),
    "sd": Definition(lambda c, o: inf.variance(c["x"]).root(), moment=2, limits=_POSITIVE),
    "mse": Definition(_mse, ("true",), moment=2, limits=_POSITIVE),
    "rmse": Definition(lambda c, o: _mse(c, o).root(), ("true",), moment=2, limits=_POSITIVE),
    "median": Definition(lambda c, o: inf.quantile(c["x"], 0.5)),
    "median_bias": Definition(lambda c, o: inf.quantile(c["x"] - c["true"], 0.5), ("true",)),
    "quantile": Definition(lambda c, o: inf.quantile(c["x"], o.q), ("q",)),
    "iqr": Definition(lambda c, o: inf.quantile(c["x"], 0.75) - inf.quantile(c["x"], 0.25), limits=_POSITIVE),
    "coverage": Definition(_coverage, ("true",), ("se", "interval", "alpha"), limits=_UNIT),
    "se_ratio": Definition(
        lambda c, o: inf.mean(c["se"] ** 2).root().over(inf.variance(c["x"]).root()), ("se",), moment=2
    ),
    "probability": Definition(lambda c, o: inf.tail_area(c["x"], o.above, o.below), (), ("above", "below"), 0, _UNIT),
    "size": Definition(_rejection_rate, (), ("alpha", "null"), limits=_UNIT),
    "power": Definition(_rejection_rate, (), ("alpha", "null"), limits=_UNIT),
    # Given the draws of the null, `evaluate` takes the critical value from them.
    "corrected_power": Definition(_rejection_rate, ("null",), ("alpha",), limits=_UNIT),
}
TESTS = ("size", "power", "corrected_power")


@dataclass
class Figure:
    """A measure in one cell.

    `terms` holds each replication's share of the Monte Carlo error, summed over the cells that draw from the same
    stream. Different streams are independent, so the variance is the sum of all squared terms.
    """

    value: float
    reps: int
    failed: int
    cells: tuple[int, ...]
    terms: dict[Any, Array] = field(default_factory=dict)
    floor: float = 0.0
    gain: float = 1.0
    problem: str = ""

    def add(self, stream: Any, terms: Array) -> None:
        """Add error terms that come from a stream."""
        short, long = sorted([self.terms.get(stream, terms[:0]), terms], key=len)
        self.terms[stream] = long + np.pad(short, (0, len(long) - len(short)))

    def covariance(self, other: Figure) -> float:
        """Return the Monte Carlo covariance with another figure."""
        pairs = ((terms, other.terms[stream]) for stream, terms in self.terms.items() if stream in other.terms)
        return sum(float(a[: len(b)] @ b[: len(a)]) for a, b in pairs)

    @property
    def se(self) -> float:
        """The Monte Carlo standard error."""
        return np.nan if np.isnan(self.value) else max(float(np.sqrt(self.covariance(self))), self.floor)

    def __sub__(self, other: Figure) -> Figure:
        result = Figure(self.value - other.value, self.reps, self.failed, self.cells + other.cells, dict(self.terms))
        for stream, terms in other.terms.items():
            result.add(stream, -terms)
        result.floor, result.problem = max(self.floor, other.floor), self.problem or other.problem
        return result


@dataclass(frozen=True)
class Draws:
    """The columns of one cell that a measure reads, and the replications in which all of them are finite."""

    cell: int
    stream: Any
    columns: dict[str, Array]
    kept: Array

    def terms(self, influence: Array) -> Array:
        """Spread influence values over all replications, scaled so that their squares sum to the variance."""
        terms = np.zeros(len(self.kept))
        terms[self.kept] = influence / np.sqrt(len(influence) * (len(influence) - 1))
        return terms


def evaluate(
    name: str,
    draws: Draws,
    options: Options,
    null: Draws | None = None,
    controls: Sequence[str] = (),
    partners: Sequence[str] = (),
) -> Figure:
    """Evaluate a measure. `controls` and `partners` are roles among the columns of `draws`."""
    definition, n = MEASURES[name], int(draws.kept.sum())
    figure = Figure(np.nan, n, len(draws.kept) - n, (draws.cell,) if null is None else (draws.cell, null.cell))
    if min(n, n if null is None else null.kept.sum()) < 2:
        figure.problem = "fewer than 2 replications gave a finite value, so there is no estimate"
        return figure
    columns = {role: values[draws.kept] for role, values in draws.columns.items()}
    if null is not None:
        base, critical = inf.corrected_power(columns["x"], null.columns["x"][null.kept], options.alpha)
        figure.add(null.stream, null.terms(critical))
        figure.problem = inf.quantile_problem(len(critical), options.alpha)
    else:
        base = definition.statistic(columns, options)
    if definition.moment:
        figure.problem = inf.tail_problem(columns["x"] - columns.get("true", 0), definition.moment)
    elif name == "quantile":
        figure.problem = inf.quantile_problem(n, options.q)
    if np.isnan(base.value):
        figure.problem = "the draws do not vary, so there is no estimate"
        return figure
    for role in controls:
        check_centred(columns[role], f"The {role}", "Subtract its known expectation.")
    others = [definition.statistic(columns | {"x": columns[role]}, options) for role in partners]
    fit = reduce(base, [columns[role] for role in controls], others)
    figure.value, figure.gain, figure.floor = float(np.clip(fit.value, *definition.limits)), fit.gain, base.floor
    figure.add(draws.stream, draws.terms(fit.influence))
    return figure
