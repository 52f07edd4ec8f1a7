"""The compiled parts of the HAC covariance against matrix formulas, on series that span several blocks."""

import numpy as np
import pytest
from statsmodels.stats.sandwich_covariance import S_hac_simple

from simest.estimation._covariance import hac_kernels as kernels

COLUMNS = np.random.default_rng(0).standard_normal((3, 2500)).cumsum(axis=0)


@pytest.mark.parametrize("width", [1, 7, 1024, 1500, 2500])
def test_moving_sums_give_bartletts_estimate(width):
    np.testing.assert_allclose(
        kernels.bartlett(COLUMNS, 2500, width), S_hac_simple(COLUMNS.T, width - 1) / 2500, atol=1e-11
    )


def test_the_stacked_covariance_and_the_residuals_are_those_of_the_lag_matrix():
    lagged = np.vstack([np.pad(COLUMNS, ((0, 0), (lag, 2 - lag))) for lag in range(3)])
    np.testing.assert_allclose(kernels.stacked_covariance(COLUMNS, 2), lagged @ lagged.T / 2500, atol=1e-13)
    coefficients = np.random.default_rng(1).standard_normal((3, 6))
    expected = (lagged[:3] - coefficients @ lagged[3:])[:, 2:-2]
    columns = COLUMNS.copy()
    np.testing.assert_allclose(columns[:, : kernels.prewhiten(columns, coefficients)], expected, atol=1e-12)


@pytest.mark.parametrize("radius", [0.3, 0.9, 0.99])
def test_the_bias_correction_is_popes_formula(radius):
    slope, unit, n = np.random.default_rng(2).standard_normal((4, 4)), np.eye(4), 100
    slope *= radius / np.abs(np.linalg.eigvals(slope)).max()
    turned = slope.T * min(1, 0.97 / radius)
    terms = np.linalg.inv(unit - turned) + turned @ np.linalg.inv(unit - turned @ turned)
    terms += sum(root * np.linalg.inv(unit - root * turned) for root in np.linalg.eigvals(slope)).real
    expected = slope + ((unit - slope @ slope.T) @ terms + slope) / n
    expected *= min(1, 0.97 / np.abs(np.linalg.eigvals(expected)).max())
    np.testing.assert_allclose(kernels.unbiased(slope, n), expected, atol=1e-8)
