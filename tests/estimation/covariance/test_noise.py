"""The noise of the simulations, and of statistics that are resampled in blocks."""

import numpy as np
import pytest
from scipy.signal import lfilter

import simest
from simest.inference import CircularBlock, Cluster


@pytest.mark.parametrize("cov_type", ["robust", "bootstrap"])
@pytest.mark.parametrize("noise", [0.2, 3.0])
def test_the_simulations_noise_is_their_own(cov_type, noise):
    y = np.random.default_rng(0).standard_normal(3000)
    model = simest.Model(lambda p, e: p["mu"] + noise * e, {"mu": 0.0})
    fit = simest.SMM(y, model, lambda y: y, n_sim=1, seed=1).fit(cov_type=cov_type)
    tolerance = 3.5 * np.sqrt(2 / (3000 if cov_type == "robust" else 350))
    assert fit.bse["mu"] ** 2 * fit.simulation_share["mu"] == pytest.approx(noise**2 / 3000, rel=tolerance)
    assert fit.bse["mu"] ** 2 == pytest.approx((1 + noise**2) / 3000, rel=tolerance)


def test_given_the_regressors_each_side_keeps_its_own_noise():
    rng = np.random.default_rng(0)
    x = 5 * rng.standard_normal(4000)
    model = simest.Model(lambda p, e, x: p["mu"] + x + 2 * e, {"mu": 0.0})
    fit = simest.SMM(x + rng.standard_normal(4000), model, lambda y, x: y, exog=x, n_sim=2, seed=1).fit()
    assert fit.bse["mu"] ** 2 == pytest.approx((1 + 4 / 2) / 4000, rel=0.12)
    assert fit.simulation_share["mu"] == pytest.approx(2 / 3, rel=0.12)


@pytest.fixture
def volatile():
    """Returns that are uncorrelated, and whose sizes are not."""

    def simulate(params, shocks):
        return params["s"] * np.exp(lfilter([0.1], [1, -0.97], shocks[:, 0])) * shocks[:, 1]

    model = simest.Model(simulate, {"s": 1.0}, bounds={"s": (0, None)}, shocks=simest.Normal(2), dynamic=True, burn=200)
    return simest.SMM(model.generate({"s": 1.0}, 5000, seed=0), model, lambda y: {"size": np.abs(y).mean()}, seed=1)


@pytest.mark.parametrize("cov_type", ["bootstrap", CircularBlock(200)], ids=str)
def test_blocks_outlast_the_dependence_of_the_statistics(volatile, cov_type):
    """Blocks that suit the returns themselves give a third of the standard error."""
    assert volatile.fit(cov_type=cov_type).bse["s"] == pytest.approx(
        volatile.fit(cov_type="simulated").bse["s"], rel=0.35
    )


def test_a_scheme_as_cov_type_is_named_and_checked(volatile):
    assert "circular blocks of length 77" in str(volatile.fit(cov_type=CircularBlock(77), cov_reps=50))
    with pytest.raises(ValueError, match="needs a fit with groups"):
        volatile.fit(cov_type=Cluster())
