"""Whether the model's simulations vary as much as the data, where the covariance is a simulated one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from simest._utils.blending import ramp
from simest._utils.linalg import quadratic_forms
from simest._utils.typing import Array
from simest.estimation._covariance.series import SeriesCovariance
from simest.estimation._fit.assessment import sandwich_of
from simest.estimation._fit.fit import Assessment
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.steps import Estimate
from simest.estimation._store.evaluator import Evaluator

# A series' own covariance replaces the simulated one as it gives an estimate this many times the variance.
VARIANCE_RATIO = (1.8, 3.6)


def checked_against_data(
    evaluator: Evaluator, options: Options, found: Estimate, assessment: Assessment
) -> tuple[Estimate, Assessment]:
    """Compare a simulated covariance with the data's. Unless it was asked for, it gives way where it is too small."""
    noise = found.noise
    if noise.method.name != "simulated":
        return found, assessment
    sandwich = assessment.sandwich
    theta = found.best.anchor
    if not evaluator.data_problem.is_one_series:
        is_comparable = not noise.method.conditional and math.isfinite(noise.first.df)
        ratio = _variance_ratio(sandwich, noise.first.matrix) if is_comparable else math.nan
        return found, replace(assessment, variance_ratio=ratio)
    series = SeriesCovariance.pilot(evaluator, theta, noise.method.conditional)
    ratio = _variance_ratio(sandwich, series.in_place_of(sandwich.moment_cov.data))
    assessment = replace(assessment, variance_ratio=ratio)
    if options.cov_type != "auto":
        return found, assessment
    noise = replace(noise, series=series).with_series_share(evaluator, theta, ramp(ratio, VARIANCE_RATIO))
    found = replace(found, noise=noise)
    return found, replace(assessment, sandwich=sandwich_of(evaluator, found, sandwich.moment_cov.simulation))


def _variance_ratio(sandwich: Sandwich, of_data: Array) -> float:
    """Return the largest ratio of an estimate's variance under the data's covariance to that under the model's."""
    simulated = quadratic_forms(sandwich.sensitivity, sandwich.moment_cov.data)
    return float(np.max(quadratic_forms(sandwich.sensitivity, of_data) / np.where(simulated > 0, simulated, np.inf)))
