"""What a fit knows of the noise in its statistics, before the search and at an estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from simest._utils.blending import blend
from simest._utils.linalg import Whitening, whiten
from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.estimation._covariance import singular
from simest.estimation._covariance.methods import Method, with_more_simulations
from simest.estimation._covariance.model_covariance import model_covariance
from simest.estimation._covariance.parts import CalibrationEffects, Covariance, CovarianceEstimate
from simest.estimation._covariance.series import SeriesCovariance
from simest.estimation._covariance.simulation_noise import DETERMINISTIC, noise_over_fresh_batches
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._store.evaluator import Evaluator

# A standard deviation is rounding error below this share of the moment's size,
_ROUNDING = 1e-13
# or, given the regressors, below this share of its unconditional one.
_CONDITIONAL_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class ConstantMoments:
    """The variances that stand in for those of moments which are constant in the data.

    An `empty` moment varies in the model, and an `exact` one only moves with the parameters. Any other says nothing.
    Where some are empty, weights invert the covariance plus a `ridge`, so that no single row counts for more than a
    standard error, and the model cannot put its mass where the weights do not look.
    """

    empty: Array
    exact: Array
    ridge: Array | float = 0.0
    is_provisional: bool = False

    @property
    def variances(self) -> Array:
        return self.empty + self.exact


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance of the data's statistics, and what the search needs beside it.

    Attributes
    ----------
    first, data
        The data's covariance as it was known before the search, and as it is now.
    model, model_share
        The covariance in simulated data, once it is measured for the weights, and its share in what they invert.
    series, series_share
        A series' own covariance, where `data` is a simulated one, and its share in the standard errors.
    scheme_noise
        The covariance of the simulated mean under draws that are not plain, once it is measured.
    calibration
        The effects of the calibrated parameters' errors, once they are measured.
    floor
        A moment whose standard deviation is at most this counts as constant.
    is_dropped
        Which moments the user left out.
    n_identities
        The number of statistics that are smooth functions of the others.
    data_is_settled, is_inherited
        Whether the data's covariance, or all that is expensive, needs no measurement at an estimate.
    """

    method: Method
    first: CovarianceEstimate
    data: CovarianceEstimate
    n_sim: int
    has_plain_draws: bool
    floor: Array
    is_dropped: Array
    n_identities: int
    constants: ConstantMoments
    data_is_settled: bool
    is_inherited: bool = False
    model: CovarianceEstimate | None = None
    model_share: float = 1.0
    series: SeriesCovariance = field(default_factory=SeriesCovariance)
    series_share: float = 0.0
    scheme_noise: Array | None = None
    calibration: CalibrationEffects | None = None

    @classmethod
    def before_search(cls, evaluator: Evaluator, method: Method) -> Noise:
        """Return what the data alone say."""
        problem = evaluator.problem
        data = _finite(method.from_data(evaluator))
        floor = _ROUNDING * np.abs(problem.observed)
        variances = data.matrix.diagonal()
        is_dropped = problem.is_dropped
        is_constant = (variances <= floor**2) & ~is_dropped
        constants = ConstantMoments(np.zeros(len(floor)), np.zeros(len(floor)))
        if is_constant.any():
            provisional = is_constant * singular.provisional_variances(problem.observed, variances)
            constants = replace(constants, exact=provisional, is_provisional=True)
        n_identities = 0
        if isinstance(problem, DataProblem):
            n_identities = singular.count_identities(problem, data, floor, method.is_expensive)
        is_settled = not method.needs_estimate(problem)
        n_sim, is_plain = problem.n_sim, problem.has_plain_draws
        return cls(method, data, data, n_sim, is_plain, floor, is_dropped, n_identities, constants, is_settled)

    def inherited_by(self, evaluator: Evaluator) -> Noise:
        """Return the noise of a replication, which measures again only what is cheap."""
        if self.method.is_expensive:
            return replace(self, first=self.data, data_is_settled=True, is_inherited=True)
        data = _finite(self.method.from_data(evaluator))
        is_settled = not self.method.needs_estimate(evaluator.problem)
        return replace(self, first=data, data=data, data_is_settled=is_settled, is_inherited=True)

    @property
    def needs_estimate(self) -> bool:
        """Whether something that the weights depend on must be measured at an estimate."""
        draws_are_settled = self.has_plain_draws or self.is_inherited
        return not self.data_is_settled or not draws_are_settled or self.constants.is_provisional

    def filled(self, matrix: Array) -> Array:
        """Return a covariance in which the constant moments have their stand-in variances."""
        return matrix + np.diag(self.constants.variances * (matrix.diagonal() <= self.floor**2))

    @property
    def for_weights(self) -> Covariance:
        """The covariance that weights invert. Under plain draws the simulations count as replicas of the data."""
        data = self.filled(blend(self.data.matrix, (self.model or self.data).matrix, self.model_share))
        if self.scheme_noise is None:
            return Covariance(data, data / self.n_sim)
        return Covariance(data, self.scheme_noise)

    @property
    def weights_per_data_covariance(self) -> float:
        """By how much `for_weights` changes in all when the data's covariance changes."""
        return 1 + 1 / self.n_sim if self.scheme_noise is None else 1.0

    def whiten(self, matrix: Array) -> Whitening:
        """Whiten a covariance of the statistics, without the combinations that carry no information."""
        return whiten(matrix, self.floor_if_matched, self.n_identities)

    @property
    def floor_if_matched(self) -> Array:
        """The floor under which a dropped moment counts for as little as a constant one."""
        return np.where(self.is_dropped, np.inf, self.floor)

    @property
    def is_constant(self) -> Array:
        """Which of the matched moments do not vary in the data."""
        return (self.data.matrix.diagonal() <= self.floor**2) & ~self.is_dropped

    @property
    def n_matched(self) -> int:
        return int(np.count_nonzero(~self.is_dropped))

    def with_series_share(self, evaluator: Evaluator, theta: Array, share: float) -> Noise:
        """Give the series' own covariance at least this share."""
        if share <= self.series_share or not self.series.share:
            return self
        series = self.series.measured(evaluator, theta if self.method.conditional else None)
        return replace(self, series=series, series_share=share)

    def for_errors(self, measured: Array) -> Array:
        """Return the data's covariance that standard errors use, where the method has `measured` this one."""
        if self.series_share:
            measured = blend(measured, self.series.in_place_of(measured), self.series_share)
        return self.filled(measured)

    @property
    def share_from_model(self) -> float:
        """The share of the data's covariance that rests on the model's variance."""
        return 1 - self.series_share * self.series.share if self.method.name == "simulated" else 0.0

    @property
    def description(self) -> str:
        text = str(self.data)
        if self.series_share:
            resampled = f"bootstrap ({self.series.scheme}, {self.series.reps} replications)"
            share = self.share_from_model
            if share > 1 / 2:
                text = f"{text} with {1 - share:.0%} of {resampled}"
            else:
                text = f"{resampled} with {share:.0%} of {text}" if share else resampled
        return f"{text}, conditional on regressors" if self.method.conditional else text

    def notes(self, moment_names: list[str]) -> list[str]:
        """Return what the summary should say of how the noise was measured."""
        notes = [self.method.note] if self.method.note else []
        if self.scheme_noise is not None and not self.scheme_noise.any():
            notes.append(DETERMINISTIC)
        if self.n_identities:
            notes.append(
                f"The {self.n_matched} statistics are functions of {self.n_matched - self.n_identities} "
                "numbers, so optimal weights and J use only that many combinations of them."
            )
        if self.constants.exact.any():
            names = listing(moment_names[i] for i in np.flatnonzero(self.constants.exact))
            notes.append(f"The moments {names} have no sampling error, and count as exact.")
        return notes

    def made_conditional(self) -> Noise:
        """Return the noise of a simulator that proved to hold regressors of its own."""
        return replace(self, method=replace(self.method, conditional=True), data_is_settled=False)

    def at(self, evaluator: Evaluator, theta: Array, keep_expensive: bool = False) -> Noise:
        """Return the noise at an estimate. With `keep_expensive`, only what is cheap is measured again."""
        keep_expensive = keep_expensive or self.is_inherited
        noise = self
        if not self.data_is_settled and not (keep_expensive and self.method.is_expensive):
            noise = replace(noise, data=self.method.at(evaluator, theta, self.first))
        if not self.has_plain_draws and not keep_expensive:
            noise = replace(noise, scheme_noise=noise_over_fresh_batches(evaluator, theta, self.method.noise_reps))
        if self.method.conditional:
            # A moment of the regressors alone keeps no variance but rounding error.
            floor = np.maximum(self.floor, _CONDITIONAL_ROUNDING * np.sqrt(self.first.matrix.diagonal()))
            noise = replace(noise, floor=floor)
        return noise

    def with_model_covariance(self, evaluator: Evaluator, theta: Array, share: float) -> Noise:
        if self.is_inherited or self.method.name == "simulated":
            return self
        return replace(self, model=model_covariance(evaluator, self.method, theta, self.data), model_share=share)

    def extended(self, evaluator: Evaluator, theta: Array, reps: int) -> Noise:
        """Return the noise with `reps` replications behind each covariance that has fewer."""
        noise = self
        if self.model is None or self.model_share < 1:
            noise = replace(noise, data=self.method.extended(evaluator, theta, self.data, reps))
        if self.model is not None and self.method.is_expensive and not self.method.reps:
            noise = replace(noise, model=with_more_simulations(evaluator, theta, self.model, reps))
        return noise

    def with_constant_moments(self, evaluator: Evaluator, theta: Array, changes: Array) -> Noise:
        """Sort the constant moments. `changes` say how far each moves with the parameters."""
        if self.is_inherited:
            return self
        variances = self.data.matrix.diagonal()
        is_constant = self.is_constant
        if not is_constant.any():
            return replace(self, constants=ConstantMoments(np.zeros(len(variances)), np.zeros(len(variances))))
        observed = evaluator.problem.observed
        values = singular.simulated_values(evaluator, theta)
        empty = is_constant * singular.simulated_variances(values, self.floor)
        exact = singular.exact_variances(observed, variances, changes) * (is_constant & (empty == 0))
        constants = ConstantMoments(empty, exact)
        if empty.any():
            resolutions = singular.resolutions(values, observed, self.floor, empty > 0)
            constants = replace(constants, ridge=np.diag(np.where(exact > 0, 0.0, resolutions**2)))
        return replace(self, constants=constants)

    def without_rows(self) -> Noise:
        """Return the noise without the contributions behind it, which are as large as the data."""
        return replace(self, first=replace(self.first, rows=None), data=replace(self.data, rows=None))


def _finite(estimate: CovarianceEstimate) -> CovarianceEstimate:
    if not np.isfinite(estimate.matrix).all():
        raise ValueError("The covariance of the moments overflows. Rescale the data.")
    return estimate
