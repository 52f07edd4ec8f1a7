"""A shift of the data moves the mean, and nothing else."""

import numpy as np
import pytest

import simest
from simest import auxiliary, models

SERIES = models.ARMA(1, 1).generate({"const": 0.0, "ar.L1": 0.6, "ma.L1": 0.3, "sigma2": 1.0}, 400, seed=0)


@pytest.mark.parametrize("level", [1e3, -1e6, 1e8])
@pytest.mark.parametrize(
    ("estimator", "model", "options"),
    [
        (simest.IndirectInference, models.ARMA(1, 1), {}),
        (simest.IndirectInference, models.ARMA(2, 0), {"match": "score"}),
        (simest.IndirectInference, models.ARMA(1, 0), {"auxiliary": auxiliary.VAR(2)}),
        (simest.IndirectInference, models.OrnsteinUhlenbeck(substeps=4), {}),
        (simest.QMCMD, models.ARMA(1, 0), {}),
    ],
    ids=["ARMA", "score", "VAR", "Ornstein-Uhlenbeck", "QMCMD"],
)
def test_a_series(estimator, model, options, level):
    plain, shifted = (estimator(SERIES + shift, model, seed=1, **options).fit() for shift in (0.0, level))
    moved = shifted.params - plain.params
    moved.iloc[0] -= level
    np.testing.assert_allclose(moved / plain.bse, 0, atol=0.1)
    np.testing.assert_allclose(shifted.bse, plain.bse, rtol=0.05)


@pytest.mark.parametrize("level", [1e3, -1e6])
def test_a_panel_and_a_censored_series(level):
    def fits(shift):
        panel = simest.IndirectInference(SERIES.reshape(50, 8) + shift, models.DynamicPanel(), seed=1).fit()
        censored = simest.IndirectInference(np.maximum(SERIES, -1) + shift, models.DynamicTobit(shift - 1), seed=1)
        return panel, censored.fit()

    for plain, shifted in zip(fits(0.0), fits(level), strict=True):
        names = ["phi", "sigma2"]
        np.testing.assert_allclose(((shifted.params - plain.params) / plain.bse)[names], 0, atol=0.1)
        np.testing.assert_allclose(shifted.bse[names], plain.bse[names], rtol=0.05)
