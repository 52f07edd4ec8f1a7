"""The measures of an estimator or a test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from simest._utils.typing import Array
from simest.montecarlo._measures.figure import Figure, difference, precision_gain
from simest.montecarlo._statistics import influence, normal_control, tails
from simest.montecarlo._statistics.influence import Statistic

# A Monte Carlo p-value that equals the level but for rounding rejects.
LEVEL_ROUNDING = 1e-12
# Stands in for the length of an unbounded interval, since a quantile cannot be interpolated towards infinity.
_UNBOUNDED = 1e150


def _absent() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Sample:
    """The replications of one output in one cell, and the numbers that measures depend on.

    Columns that the measure does not read are empty. `lower` and `upper` are the limits of confidence intervals.
    """

    values: Array
    alpha: float
    q: float
    above: float | None
    below: float | None
    true: Array = field(default_factory=_absent)
    se: Array = field(default_factory=_absent)
    lower: Array = field(default_factory=_absent)
    upper: Array = field(default_factory=_absent)

    @property
    def errors(self) -> Array:
        """The draws less their true values, if those were given. They may differ by replication."""
        return self.values - self.true if len(self.true) else self.values

    @property
    def lengths(self) -> Array:
        return self.upper - self.lower


Statistics = Callable[[Sample], Statistic]
Controls = Callable[[Array, Sample], list[Array]]
Problem = Callable[[Sample], str]


@dataclass(frozen=True)
class Definition:
    """A measure.

    Attributes
    ----------
    title : str
        Its heading in a table or a plot.
    statistic : callable
        Its value and influence values.
    needs, takes : tuple of str
        The arguments of `StudyResults.measure` that it must have, and that it may have.
    problem : callable
        Says why these draws cannot support it, if so.
    controls : callable, optional
        Makes the controls that suit it from a standard normal variable.
    limits : (float, float)
        The values that it can take.
    ideal : float, optional
        The value at which a plot draws a line.
    compare : callable
        Sets it against the same measure of a rival.
    """

    title: str
    statistic: Statistics
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()
    problem: Problem = lambda sample: ""
    controls: Controls | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)
    ideal: float | None = None
    compare: Callable[[Figure, Figure], Figure] = difference

    @property
    def heading(self) -> str:
        """The title in lower case, but for an abbreviation."""
        if self.title[:2].isupper():
            return self.title
        return self.title[0].lower() + self.title[1:]

    def accepts(self, argument: str) -> bool:
        return argument in self.needs or argument in self.takes


def _mse(sample: Sample) -> Statistic:
    return influence.mean(sample.errors**2)


def _sd(sample: Sample) -> Statistic:
    return influence.variance(sample.errors).root()


def _model_se(sample: Sample) -> Statistic:
    return influence.mean(sample.se**2).root()


def _relative_bias(sample: Sample) -> Statistic:
    if not sample.true.all():
        return influence.undefined(len(sample.values))
    return influence.mean(sample.errors / sample.true)


def _relative_bias_problem(sample: Sample) -> str:
    if not sample.true.all():
        return "the true value is zero, so there is no relative bias"
    return tails.moment_problem(sample.errors / sample.true, 1)


def _coverage(sample: Sample) -> Statistic:
    return influence.share((sample.lower <= sample.true) & (sample.true <= sample.upper))


def _coverage_controls(normal: Array, sample: Sample) -> list[Array]:
    """An interval misses if a limit lies on the wrong side of the true value. An open end cannot."""
    distances = [limit - sample.true for limit in (sample.lower, sample.upper) if np.isfinite(limit).all()]
    return [normal_control.for_tail(normal, distance, 0.0) for distance in distances]


def _mean_length(sample: Sample) -> Statistic:
    if np.isinf(sample.lengths).any():
        return Statistic(np.inf, np.zeros(len(sample.values)))
    return influence.mean(sample.lengths)


def _mean_length_problem(sample: Sample) -> str:
    if np.isinf(sample.lengths).any():
        return "some intervals are unbounded, so their mean length is infinite. Use 'median_interval_length'"
    return tails.moment_problem(sample.lengths, 1)


def _median_length(sample: Sample) -> Statistic:
    if np.isinf(sample.lengths).mean() >= 0.5:
        return Statistic(np.inf, np.zeros(len(sample.values)))
    return influence.quantile(np.minimum(sample.lengths, _UNBOUNDED), 0.5)


def _rejection_rate(sample: Sample) -> Statistic:
    return influence.share(sample.values <= sample.alpha * (1 + LEVEL_ROUNDING))


def _tail_controls(normal: Array, sample: Sample) -> list[Array]:
    return normal_control.for_tails(normal, sample.values, influence.check_thresholds(sample.above, sample.below))


def _moment(
    title: str,
    statistic: Statistics,
    order: int,
    needs: tuple[str, ...] = (),
    ideal: float | None = None,
    compare: Callable[[Figure, Figure], Figure] = difference,
    takes: tuple[str, ...] = (),
) -> Definition:
    """Define a measure that rests on a moment of the draws, or of their errors if it gets the true value."""
    return Definition(
        title,
        statistic,
        needs,
        takes,
        problem=lambda sample: tails.moment_problem(sample.errors, order),
        controls=lambda normal, sample: normal_control.for_moment(normal, order),
        limits=_POSITIVE if order % 2 == 0 else (-np.inf, np.inf),
        ideal=ideal,
        compare=compare,
    )


_POSITIVE = (0, np.inf)
_SHARE = (0, 1)
_TRUE = ("true",)
_INTERVAL = ("se", "interval", "alpha", "df")

MEASURES = {
    "mean": _moment("Mean", lambda sample: influence.mean(sample.values), 1),
    "bias": _moment("Bias", lambda sample: influence.mean(sample.errors), 1, ("true",), ideal=0),
    "relative_bias": Definition(
        "Relative bias",
        _relative_bias,
        needs=("true",),
        problem=_relative_bias_problem,
        controls=lambda normal, sample: [normal],
        ideal=0,
    ),
    "variance": _moment("Variance", lambda sample: influence.variance(sample.errors), 2, takes=_TRUE),
    "sd": _moment("SD", _sd, 2, takes=_TRUE),
    "mse": _moment("MSE", _mse, 2, ("true",)),
    "rmse": _moment("RMSE", lambda sample: _mse(sample).root(), 2, ("true",)),
    "relative_precision": _moment(
        "Relative precision",
        lambda sample: influence.variance(sample.errors),
        2,
        ("versus",),
        compare=precision_gain,
        takes=_TRUE,
    ),
    "skewness": _moment("Skewness", lambda sample: influence.standardized_moment(sample.values, 3), 3, ideal=0),
    "kurtosis": _moment("Kurtosis", lambda sample: influence.standardized_moment(sample.values, 4), 4, ideal=3),
    "median": Definition(
        "Median",
        lambda sample: influence.quantile(sample.values, 0.5),
        controls=lambda normal, sample: [normal_control.for_quantile(normal, sample.values, 0.5)],
    ),
    "median_bias": Definition(
        "Median bias",
        lambda sample: influence.quantile(sample.errors, 0.5),
        needs=("true",),
        controls=lambda normal, sample: [normal_control.for_quantile(normal, sample.errors, 0.5)],
        ideal=0,
    ),
    "quantile": Definition(
        "Quantile",
        lambda sample: influence.quantile(sample.values, sample.q),
        needs=("q",),
        problem=lambda sample: tails.quantile_problem(len(sample.values), sample.q),
        controls=lambda normal, sample: [normal_control.for_quantile(normal, sample.values, sample.q)],
    ),
    "iqr": Definition(
        "IQR",
        lambda sample: influence.quantile(sample.errors, 0.75) - influence.quantile(sample.errors, 0.25),
        takes=_TRUE,
        controls=lambda normal, sample: [normal_control.for_quantile(normal, sample.errors, q) for q in (0.25, 0.75)],
        limits=_POSITIVE,
    ),
    "probability": Definition(
        "Probability",
        lambda sample: influence.tail_area(sample.values, sample.above, sample.below),
        takes=("above", "below"),
        controls=_tail_controls,
        limits=_SHARE,
    ),
    "model_se": Definition(
        "Model SE",
        _model_se,
        needs=("se",),
        problem=lambda sample: tails.moment_problem(sample.se, 2),
        limits=_POSITIVE,
    ),
    "se_ratio": _moment(
        "SE / SD", lambda sample: _model_se(sample).over(_sd(sample)), 2, ("se",), ideal=1, takes=_TRUE
    ),
    "coverage": Definition("Coverage", _coverage, ("true",), _INTERVAL, controls=_coverage_controls, limits=_SHARE),
    "bias_eliminated_coverage": Definition(
        "Bias-eliminated coverage",
        lambda sample: influence.coverage_of_mean(sample.values, sample.lower, sample.upper),
        takes=_INTERVAL,
        problem=lambda sample: tails.moment_problem(sample.values, 1),
        limits=_SHARE,
    ),
    "interval_length": Definition(
        "Interval length", _mean_length, takes=_INTERVAL, problem=_mean_length_problem, limits=_POSITIVE
    ),
    "median_interval_length": Definition("Median length", _median_length, takes=_INTERVAL, limits=_POSITIVE),
    "size": Definition(
        "Size",
        _rejection_rate,
        takes=("alpha", "null", "nuisance"),
        controls=lambda normal, sample: normal_control.for_size(normal, sample.alpha),
        limits=_SHARE,
    ),
    "power": Definition("Power", _rejection_rate, takes=("alpha", "null"), limits=_SHARE),
    # Its critical value comes from the draws under the null, which take the place of the level.
    "corrected_power": Definition(
        "Size-corrected power", _rejection_rate, needs=("null",), takes=("alpha", "nuisance", "tail"), limits=_SHARE
    ),
}
TESTS = ("size", "power", "corrected_power")
COVERAGES = ("coverage", "bias_eliminated_coverage")
