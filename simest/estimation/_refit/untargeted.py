"""The fit of moments that were not matched.

Their misfit has the error of the observed moment, less that of the estimates carried through the model. Both come
from the same data, so they are measured together with the matched moments.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simest._data.sample import Sample
from simest._utils.linalg import quadratic_forms
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.moments import Moments
from simest.estimation._covariance.choice import choose_method
from simest.estimation._covariance.contributions import SANDWICHES
from simest.estimation._covariance.influence_check import has_influence_functions
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.statistics import Statistics
from simest.estimation._refit.counterfactual import N_SETS, each_set, simulate_around
from simest.estimation._replication.refitter import Refitter
from simest.estimation._report import contrasts
from simest.estimation._report.diagnostics import fit_table
from simest.estimation._report.record import Record
from simest.estimation._store.evaluator import Evaluator, numerics


@dataclass(frozen=True)
class _Joined(Statistics):
    """The matched statistics, and then the others."""

    parts: tuple[Statistics, Statistics]

    def of(self, sample: Sample) -> Array:
        return np.concatenate([part.of(sample) for part in self.parts])

    def of_many(self, endogs: Array, sample: Sample) -> Array:
        return np.hstack([part.of_many(endogs, sample) for part in self.parts])

    def contributions(self, sample: Sample) -> Array | None:
        first, second = (part.contributions(sample) for part in self.parts)
        if first is None or second is None or (len(first) != len(second) and not sample.is_series):
            return None
        # The two may lose different numbers of leading rows to lags.
        n_rows = min(len(first), len(second))
        return np.hstack([first[-n_rows:], second[-n_rows:]])


def moment_fit(base: Refitter, record: Record, moments: Callable[..., Any] | Auxiliary) -> pd.DataFrame:
    """Compare other moments of the data with the model's."""
    if base.problem.known_covariance is not None:
        raise ValueError(
            "Other moments need the data and a simulator of them, and from_moments has only moments. Use "
            "counterfactual(statistic) for the model's values, and simest.Targets.from_data for those of the data."
        )
    with numerics():
        problem = base.confirmed().data("moment_fit")
        plug_in = moments if isinstance(moments, Auxiliary) else Moments(moments)
        statistics = Statistics.observe(plug_in, problem.sample)
        other = _matching(problem, statistics, statistics.estimate)
        simulated = simulate_around(
            record, functools.partial(each_set, other.simulated_design), N_SETS, other.moment_names
        )
        cov = _joint_covariance(base, problem, statistics)
        gradients = np.nan_to_num(simulated.gradients)
        response = gradients @ record.response
        of_data = quadratic_forms(np.hstack([-response, np.eye(len(response))]), cov)
        # The estimates also carry errors that the data do not share: from the simulation, the calibration, the weights.
        of_estimates = quadratic_forms(gradients, record.cov) - quadratic_forms(response, record.cov_data)
        of_estimates = np.maximum(of_estimates, quadratic_forms(gradients, record.cov_noise))
        remaining = of_data + of_estimates + simulated.noise
        remaining[contrasts.open_functions(record, gradients) | np.isnan(simulated.gradients).any(axis=1)] = np.nan
        variances = cov.diagonal()[len(problem.observed) :] + simulated.noise
        return fit_table(other.moment_names, other.observed, simulated.values, variances, remaining)


def _matching(problem: DataProblem, statistics: Statistics, observed: Array) -> DataProblem:
    return replace(problem, statistics=statistics, observed=observed, moment_names=statistics.names)


def _joint_covariance(base: Refitter, problem: DataProblem, other: Statistics) -> Array:
    """Return the covariance of the matched and the other moments in the data, by the fit's own method if it serves."""
    parts = (problem.statistics, other)
    # A user's function must pass the checks that built-in plug-ins skip.
    plug_in = min((part.plug_in for part in parts), key=lambda plug_in: plug_in.self_contained)
    observed = np.concatenate([problem.observed, other.estimate])
    joint = _matching(problem, _Joined(plug_in, problem.moment_names + other.names, observed, parts), observed)
    cov_type = base.options.cov_type
    if base.fit.noise.method.name in SANDWICHES and not has_influence_functions(joint):
        cov_type = "auto"
    method = choose_method(joint, cov_type, None, adjusted=True, needs_inverse=False)
    method = replace(method, conditional=base.fit.noise.method.conditional)
    evaluator = Evaluator(joint)
    estimate = method.from_data(evaluator)
    if method.needs_estimate(joint):
        estimate = method.at(evaluator, base.theta, estimate)
    return estimate.matrix
