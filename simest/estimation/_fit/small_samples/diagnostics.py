"""Cheap signs that optimal weights, or the formulas for large samples, will not do.

They look at the influences of the units in the data and in a few simulated data sets. A sample that happens to lack
large values looks well behaved, and is just the one in which the formulas fail. Each sign has a strength from 0 to 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from simest._utils.blending import ramp
from simest._utils.linalg import norm, pseudo_inverse, quadratic_forms, svd, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._covariance.jackknife import centred_influences
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.weights import many_moments
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.persistence import independent_periods, slow_part_pvalue
from simest.estimation._fit.small_samples.samples import SimulatedSet, jackknifed, with_covariances
from simest.estimation._store.evaluator import Evaluator
from simest.estimation._store.logged_results import resumed

_REASONS = ("many moments", "few effective observations", "heavy tails", "empty moments", "persistence")
# In the middle of each range, formulas miss the level of a 95% interval or a 5% test by about two points.
_MOMENTS_PER_DF = (0.08, 0.12)
_EFFECTIVE_UNITS = (30, 20)
_SKEWNESS = (0.24, 0.36)
_BIAS = (0.28, 0.42)
_SKEWNESS_OF_J = (0.36, 0.54)
_INDEPENDENT_PERIODS = (17, 11)
_SLOW_PART_PVALUE = (0.01, 0.003)
# Optimal weights give way to the model's as they bias an estimate by this many standard errors.
_BIAS_OF_WEIGHTS = (0.35, 0.7)
# They also do so as their noise adds this share to a variance, by the kurtosis of the model's simulations.
_NOISE_OF_WEIGHTS = (0.12, 0.22)
# The model's tails cease to count as J, under its own covariance, is this many times the critical value at 0.1%.
_REJECTION = (4.0, 12.0)
# A first look at few data sets may miss a tail, so what it finds counts this many times: in size, and then in strength.
_SCREENING = (1.5, 4.0)
# A sign is read again on a fifth of the confirming data sets, and then on all. These limit their number.
_CONFIRMING_SETS = 50
_CONFIRMING_ROWS = 150_000
_CONFIRMING_VALUES = 7_500_000
_CONFIRMING_PARTS = 5000


@dataclass(frozen=True)
class Diagnostics:
    """What speaks against the formulas, by its name and strength.

    `effective_units` counts the equal units that would be as informative as the unequal ones. `unsoundness` is how far
    optimal weights should give way, because of `fault`, and `severity` leaves out mere noise. The weights are not
    `checked` if the statistics have no influences.
    """

    strengths: dict[str, float] = field(default_factory=dict)
    effective_units: float = math.inf
    unsoundness: float = 0.0
    fault: str = ""
    severity: float = 0.0
    persistence: float = 0.0
    checked: bool = False

    @classmethod
    def of(cls, reading: Array) -> Diagnostics:
        """Name the numbers of a reading, which begin with the strength of each of the `_REASONS`."""
        *strengths, effective_units, unsoundness, bias, persistence = reading.tolist()
        named = dict(zip(_REASONS, strengths, strict=True))
        severity = min(unsoundness, ramp(bias, _BIAS_OF_WEIGHTS))
        return cls(named, effective_units, unsoundness, f"{_biased(bias)}, and much noise", severity, persistence)

    @property
    def doubt(self) -> float:
        """The share with which replications replace the formulas."""
        return max(self.strengths.values(), default=0.0)

    @property
    def reasons(self) -> list[str]:
        return [reason for reason, strength in self.strengths.items() if strength]

    def with_fault(self, unsoundness: float, fault: str) -> Diagnostics:
        diagnostics = replace(self, severity=max(self.severity, unsoundness))
        return (
            replace(diagnostics, unsoundness=unsoundness, fault=fault)
            if unsoundness > self.unsoundness
            else diagnostics
        )

    def at_most(self, limit: float) -> Diagnostics:
        strengths = {reason: min(strength, limit) for reason, strength in self.strengths.items()}
        return replace(self, strengths=strengths, unsoundness=min(self.unsoundness, limit))


def diagnose(
    evaluator: Evaluator, noise: Noise, sandwich: Sandwich, theta: Array, own: list[SimulatedSet]
) -> Diagnostics:
    """Examine the data, and the fit's `own` data sets at `theta`."""
    problem = evaluator.problem
    is_overidentified = len(sandwich.criterion.metric) > sandwich.rank
    diagnostics = Diagnostics(checked=not is_overidentified)
    observed = noise.data.influences if noise.data.rows is None else _unit_errors(evaluator, noise, noise.data.rows)
    if sandwich.rank and observed is not None:
        rest = noise.data.beyond_influences(noise.filled(noise.data.matrix))
        if problem.known_covariance is None:
            diagnostics = _Reader(evaluator, noise, sandwich, theta, observed, rest).confirmed(own)
        else:
            rest = rest + sandwich.moment_cov.simulation
        bias = _leverage_terms(_Pool.of(observed[None], observed @ observed.T + rest, sandwich), sandwich)[0]
        diagnostics = diagnostics.with_fault(ramp(bias, _BIAS_OF_WEIGHTS), _biased(bias))
        diagnostics = replace(diagnostics, checked=True)
    if not is_overidentified:
        return diagnostics
    if diagnostics.unsoundness > diagnostics.doubt and problem.known_covariance is None:
        diagnostics = replace(diagnostics, strengths=diagnostics.strengths | {"heavy tails": diagnostics.unsoundness})
    diagnostics = diagnostics.with_fault(*many_moments(problem, noise, sandwich.rank))
    is_sparse = float(noise.constants.empty.any())
    return diagnostics.with_fault(is_sparse, "optimal weights favour moments that are nearly empty in the data")


def _biased(bias: float) -> str:
    return f"optimal weights have a bias of about {bias:.1f} standard errors"


def _unit_errors(evaluator: Evaluator, noise: Noise, rows: Array) -> Array:
    return noise.method.dependence_in(evaluator).unit_errors(evaluator.data_problem, rows, noise.data.block_length)


@dataclass(frozen=True, eq=False)
class _Reader:
    """Reads the signs of a fit whose units have the `observed` errors. The covariance `rest` belongs to no unit."""

    evaluator: Evaluator
    noise: Noise
    sandwich: Sandwich
    theta: Array
    observed: Array
    rest: Array

    def confirmed(self, own: list[SimulatedSet]) -> Diagnostics:
        """Read the signs, and again on more data sets if there are any: a false alarm costs all the replications."""
        size, strength = _SCREENING
        nobs = self.evaluator.data_problem.nobs
        most = min(_CONFIRMING_SETS, _CONFIRMING_ROWS / nobs, _CONFIRMING_VALUES / (nobs * len(self.observed)))
        if self.noise.data.jackknife is not None:
            most = min(most, _CONFIRMING_PARTS / self.observed.shape[1])
        diagnostics = Diagnostics.of(self._read(own, [one.endog for one in own], size))
        stages = [(max(math.ceil(most / 5), 3), math.sqrt(size)), (max(math.ceil(most), 3), 1.0)]
        readings = resumed(self.evaluator.log, lambda stage: [self._read_afresh(*stage)], stages, self.theta)
        while diagnostics.doubt and (reading := next(readings, None)) is not None:
            diagnostics = Diagnostics.of(reading).at_most(strength * diagnostics.doubt)
        return diagnostics

    def _read_afresh(self, n_sets: int, factor: float) -> Array:
        datasets = list(self.evaluator.fresh_datasets(self.theta, Stream.DIAGNOSTICS, n_sets))
        if self.noise.data.rows is None:
            return self._read([], datasets, factor)
        return self._read(with_covariances(self.evaluator, self.noise, self.theta, datasets), datasets, factor)

    def _simulated(self, sets: list[SimulatedSet], datasets: list[Array]) -> list[Array]:
        data = self.noise.data
        if data.jackknife is not None:
            pool = jackknifed(self.evaluator, self.noise, data.jackknife, datasets)
            return list(centred_influences(pool, data.jackknife.shares))
        assert data.rows is not None
        all_rows = (one.estimate.rows for one in sets)
        alike = [rows for rows in all_rows if rows is not None and rows.shape == data.rows.shape]
        return [_unit_errors(self.evaluator, self.noise, rows) for rows in alike]

    def _read(self, sets: list[SimulatedSet], datasets: list[Array], factor: float) -> Array:
        """Return what `Diagnostics.of` takes. The signs of heavy tails and of a slow component grow by `factor`."""
        sandwich = self.sandwich
        problem = self.evaluator.data_problem
        data = self.noise.data
        errors = np.array([self.observed, *self._simulated(sets, datasets)])
        covs = errors @ errors.transpose(0, 2, 1)
        # Pooled with simulations that vary less, the data would pass for a heavy tail.
        variances = np.einsum("sij,ij->s", covs, sandwich.criterion.metric.T @ sandwich.criterion.metric)
        if len(errors) > 1 and variances[0] > variances[1:].mean() > 0:
            shrinkage = variances[1:].mean() / variances[0]
            errors[0] *= math.sqrt(shrinkage)
            covs[0] *= shrinkage
        sensitivity = sandwich.sensitivity[sandwich.space.free]
        influences = _standardised(sensitivity @ errors, quadratic_forms(sensitivity, self.rest))
        is_series = self.noise.method.name == "hac"
        effective_units = math.inf if is_series else _effective_units(influences, data.grouping)
        effective_df = float(np.median([data.effective_df, *(one.estimate.effective_df for one in sets)]))
        pool = _Pool.of(errors, covs.mean(axis=0) + self.rest, sandwich)
        bias, skewness_of_j = _leverage_terms(pool, sandwich)
        # NumPy's third power is a hundred times as slow as two products.
        skewness = float(np.abs(np.sum(influences * influences * influences, axis=2).mean(axis=0)).max(initial=0))
        persistence = slow_part = 0.0
        if problem.is_one_series:
            persistence = ramp(independent_periods(problem.sample.endog, sets), _INDEPENDENT_PERIODS)
        if is_series:
            pvalue = slow_part_pvalue(problem, sensitivity, data, sets)
            slow_part = ramp(pvalue / factor**4, _SLOW_PART_PVALUE)
        n_overidentifying = len(sandwich.criterion.metric) - sandwich.rank
        kurtosis = _kurtosis(pool)
        tails = [
            ramp(factor * skewness, _SKEWNESS),
            ramp(factor * bias, _BIAS),
            ramp(factor * skewness_of_j, _SKEWNESS_OF_J),
            ramp(factor * n_overidentifying * (kurtosis - 1 / errors.shape[2]), _NOISE_OF_WEIGHTS),
        ]
        many = ramp(n_overidentifying / effective_df, _MOMENTS_PER_DF)
        few = ramp(min(effective_units, effective_df), _EFFECTIVE_UNITS)
        strengths = [many, few, max(tails), float(self.noise.constants.empty.any()), max(persistence, slow_part)]
        noise_of_weights = n_overidentifying * (kurtosis - data.grouping)
        unsoundness = min(ramp(noise_of_weights, _NOISE_OF_WEIGHTS), _SCREENING[1] * max(strengths))
        if unsoundness and len(errors) > 1:
            unsoundness *= 1 - self._rejection(covs[1:].mean(axis=0), n_overidentifying)
        return np.array([*strengths, effective_units, unsoundness, bias, persistence])

    def _rejection(self, simulated_cov: Array, df: int) -> float:
        """Tell how plainly the data are not the model's, whose simulations then say little of them."""
        whitener = self.noise.whiten((simulated_cov + self.rest) * self.noise.weights_per_data_covariance).matrix
        j_statistic = self.sandwich.made_stationary().linear_step(whitener).criterion
        return ramp(j_statistic / special.chdtri(df, 1e-3), _REJECTION)


def _standardised(influences: Array, other_variances: Array) -> Array:
    """Put ``(n_sets, k, n_units)`` influences in units of the standard error in the average data set."""
    scale = np.sqrt(np.mean(np.sum(influences * influences, axis=2), axis=0) + other_variances)
    return influences / np.where(scale > 0, scale, np.inf)[:, None]


def _effective_units(influences: Array, grouping: float) -> float:
    """Return 1 / Σ share², with each unit's share of an estimate's variance (Carter, Schnepel and Steigerwald 2017).

    A product of two data sets' shares keeps what the design gives a unit, and not what chance does.
    """
    n_sets, _, n_units = influences.shape
    concentration = 1 / n_units
    if n_sets > 1:
        shares = influences * influences
        products = shares.sum(axis=0) ** 2 - np.sum(shares * shares, axis=0)
        concentration = max(concentration, products.sum(axis=1).max(initial=0) / (n_sets * (n_sets - 1)))
    return 1 / (concentration - grouping) if concentration > grouping else math.inf


class _Pool(NamedTuple):
    """The ``(n_sets, m, n_units)`` errors of units, whitened by one set's covariance, and their squared lengths."""

    errors: Array
    squares: Array
    whitener: Array

    @classmethod
    def of(cls, errors: Array, cov: Array, sandwich: Sandwich) -> _Pool:
        metric = sandwich.criterion.metric
        whitener = whiten(metric @ cov @ metric.T).matrix @ metric
        whitened = whitener @ errors
        return cls(whitened, np.einsum("smn,smn->sn", whitened, whitened), whitener)


def _kurtosis(pool: _Pool) -> float:
    """Return the units' multivariate kurtosis, scaled so that it is 1 / n for n normal ones."""
    n_moments = max(len(pool.whitener), 1)
    return float(np.sum(pool.squares**2)) / len(pool.errors) / (n_moments * (n_moments + 2))


def _leverage_terms(pool: _Pool, sandwich: Sandwich) -> tuple[float, float]:
    """Return the bias of optimal weights in standard errors, and the skewness of the combinations that J tests.

    Both are covariances with a unit's leverage among the over-identifying combinations (Newey and Smith 2004).
    """
    errors, squares, whitener = pool
    if len(whitener) <= sandwich.rank:
        return 0.0, 0.0
    jacobian = whitener @ sandwich.point.jacobian @ sandwich.directions.identified
    fitted = svd(jacobian)[0]
    leverage = squares - np.sum((fitted.T @ errors) ** 2, axis=1)
    covariances = np.mean(errors @ leverage[..., None], axis=0)[:, 0]
    sensitivity = sandwich.directions.identified @ pseudo_inverse(jacobian)
    standard_errors = np.linalg.norm(sensitivity, axis=1)
    bias = sensitivity @ covariances / np.where(standard_errors > 0, standard_errors, 1)
    over_identifying = covariances - fitted @ (covariances @ fitted)
    return float(np.abs(bias).max()), norm(over_identifying) / math.sqrt(len(whitener) - sandwich.rank)
