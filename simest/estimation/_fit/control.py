"""The control variate: the auxiliary model's own estimation error, when it is simulated with the model's shocks.

With a unit coefficient the control is the error of the matched statistics (Calzolari et al. 1999, equation 4.29).
With an estimated coefficient it is the mean score where there is one: that has mean zero in any sample size, so the
auxiliary estimator's small-sample bias does not come back.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simest._data.sample import Sample
from simest._utils.linalg import column_means, sample_covariance, whiten
from simest._utils.typing import Array
from simest.draws.layout import each
from simest.draws.seeding import Stream
from simest.estimation._covariance.methods import Method
from simest.estimation._problem.problem import Batch
from simest.estimation._store.evaluator import Evaluator, batch_means, usable

# Without contributions, the coefficient comes from this many fresh batches, or this many for each moment.
_REPS = 60
_REPS_PER_MOMENT = 10


@dataclass(frozen=True)
class Control:
    """Simulates the auxiliary model, and computes the control of each data set."""

    evaluator: Evaluator
    by_score: bool

    def values(self, batch: Batch) -> Array:
        """Return the ``(n_sets, m)`` controls of a batch."""
        return np.array([self._value(sample) for sample in self._samples(batch)])

    def with_contributions(self, batch: Batch) -> Iterator[tuple[Array, Array | None]]:
        """Yield each data set's control and its contributions."""
        problem = self.evaluator.data_problem
        for sample in self._samples(batch):
            if self.by_score:
                rows = problem.statistics.score(sample)
                yield column_means(rows), rows
            else:
                yield self._value(sample), problem.contributions(sample.endog)

    def _value(self, sample: Sample) -> Array:
        statistics = self.evaluator.data_problem.statistics
        if self.by_score:
            return column_means(statistics.score(sample))
        return statistics.refit(sample) - statistics.estimate

    def _samples(self, batch: Batch) -> Iterator[Sample]:
        problem = self.evaluator.data_problem
        plug_in = problem.statistics.plug_in
        shape = problem.sample.endog.shape
        shocks = self.evaluator.shocks(batch)
        for index in range(batch.size):
            innovations = problem.model.control_innovations(each(lambda values: values[index], shocks))  # noqa: B023
            endog = plug_in.simulate(problem.statistics.estimate.copy(), innovations, problem.sample)
            endog = np.asarray(endog, dtype=float)
            if endog.size != problem.sample.endog.size:
                raise ValueError(f"{plug_in!r} simulated shape {endog.shape}, not {shape}.")
            yield problem.sample.with_endog(endog.reshape(shape))


class _Joint(NamedTuple):
    """The joint covariance of the simulated statistics and the controls, and the controls' mean in the fit's draws."""

    cov: Array
    mean: Array


@dataclass(frozen=True, eq=False)
class FittedControl:
    """The part of the simulation error that the control explains, and the covariance of what `remains`.

    `replicated_cov` is the joint covariance, if it took replications to measure.
    """

    control: Control
    coefficient: Array
    own_error: Array
    remains: Array
    replicated_cov: Array | None

    def errors(self, batch: Batch) -> Array:
        """Return the explained error of each data set of a batch."""
        return self.control.values(batch) @ self.coefficient.T


def fit_control(
    evaluator: Evaluator, method: Method, theta: Array, unit: bool, inherited_cov: Array | None
) -> FittedControl:
    """Find the coefficient on the control, unless it is fixed at one."""
    problem = evaluator.data_problem
    plug_in = problem.statistics.plug_in
    control = Control(evaluator, by_score=problem.matches_score or (not unit and plug_in.offers("score")))
    joint = None
    if problem.has_plain_draws and (problem.matches_score or plug_in.offers("contributions")):
        joint = _from_contributions(control, method, theta)
    replicated_cov = None
    if joint is None:
        replicated_cov = _from_replications(control, theta) if inherited_cov is None else inherited_cov
        joint = _Joint(replicated_cov, control.values(evaluator.fixed).mean(axis=0))
    if not np.isfinite(joint.cov).all():
        raise ValueError(f"{plug_in!r} is not finite when simulated, so it is no control. Use refine=.")
    m = len(problem.observed)
    coefficient = np.eye(m)
    if not unit:
        root = whiten(joint.cov[m:, m:]).matrix
        coefficient = joint.cov[:m, m:] @ root.T @ root
    contrast = np.hstack([np.eye(m), -coefficient])
    remains = contrast @ joint.cov @ contrast.T
    return FittedControl(control, coefficient, coefficient @ joint.mean, remains, replicated_cov)


def _from_contributions(control: Control, method: Method, theta: Array) -> _Joint | None:
    evaluator = control.evaluator
    problem = evaluator.data_problem
    batches = [evaluator.fixed]
    weights: Array = np.ones(problem.n_sim)
    if method.conditional:
        # A contrast of data sets removes the contributions' means given the regressors, and needs two of them.
        if problem.n_sim == 1:
            batches.append(Batch((Stream.CONDITIONAL,), 1))
        weights = np.arange(max(problem.n_sim, 2)) % 2.0
        weights -= weights.mean()
    weights /= np.sqrt(problem.n_sim * (weights @ weights))
    pairs = (
        pair
        for batch in batches
        for pair in zip(evaluator.datasets(theta, batch), control.with_contributions(batch), strict=True)
    )
    total = np.zeros(1)
    controls = []
    for weight, (endog, (value, control_rows)) in zip(weights, pairs, strict=True):
        rows = problem.contributions(endog)
        if rows is None or control_rows is None or len(rows) != len(control_rows):
            return None
        total = total + weight * np.concatenate([rows.T, control_rows.T])
        controls.append(value)
    dependence = method.dependence_in(evaluator)
    # The controls nearly repeat the contributions, which a prewhitening VAR would fit badly.
    dependence = replace(dependence, hac=replace(dependence.hac, prewhiten=False))
    return _Joint(dependence.covariance(problem, total.T).matrix, np.mean(controls[: problem.n_sim], axis=0))


def _from_replications(control: Control, theta: Array) -> Array:
    evaluator = control.evaluator
    problem = evaluator.problem
    scheme = problem.scheme.randomized()
    count = max(_REPS, _REPS_PER_MOMENT * len(problem.observed))
    values = [
        np.hstack([evaluator.each(theta[None], batch)[0], control.values(batch)])
        for batch in evaluator.batches(Stream.NOISE, count * scheme.batch, scheme)
    ]
    means = usable(batch_means(np.concatenate(values), scheme), "the control variate")
    return sample_covariance(means) * scheme.batch / problem.n_sim
