"""Weights from the model, the automatic choice, and moments whose covariance is singular."""

import numpy as np
import pytest
from scipy.signal import lfilter

import simest
from simest.exceptions import MomentWarning

POSITIVE = {"s": (0, None)}


def variances(seed):
    """Thirty variances of 100 rows. The efficient estimate of s has the standard error 1 / √6000."""
    y = np.random.default_rng(seed).standard_normal((100, 30))
    model = simest.Model(lambda p, e: p["s"] * e, {"s": 1.0}, bounds=POSITIVE, shocks=simest.Normal(30))
    return y, simest.SMM(y, model, lambda y: y * y, seed=seed + 1000)


def test_with_many_moments_the_default_is_as_good_as_maximum_likelihood():
    """Optimal weights are four standard errors too low here."""
    error = 1 / np.sqrt(6000)
    for seed in range(4):
        y, estimator = variances(seed)
        fit = estimator.fit()
        # What remains is the noise of ten simulations, and that of the weights.
        assert abs(fit.params["s"] - np.sqrt(np.mean(y * y))) < 3.5 * error * np.sqrt(0.1 + 0.02)
        assert fit.bse["s"] == pytest.approx(error * np.sqrt(1.1), rel=0.25)
    assert "model (auto: 30 moments are many for 100 observations)" in str(fit)


def test_the_models_weights_invert_the_models_covariance():
    """The data's second column is noisier than the model's, which these weights do not heed."""
    y = np.random.default_rng(0).standard_normal((2000, 2)) * [1, 2]
    model = simest.Model(lambda p, e: p["mu"] + e * [1, 0.5], {"mu": 0.0}, shocks=simest.Normal(2))
    fit = simest.SMM(y, model, lambda y: y, seed=1).fit(weights="model", misspecified=False)
    pooled = (50 * np.array([1, 0.25]) + y.var(axis=0)) / 51
    np.testing.assert_allclose(np.diag(fit.weight_matrix), 2000 / (1.1 * pooled), rtol=3.5 * np.sqrt(2 / 100_000))
    loadings = fit.sensitivity().loc["mu"].to_numpy()
    assert fit.bse["mu"] ** 2 == pytest.approx(loadings**2 @ np.array([1.1, 4.025]) / 2000, rel=3.5 * np.sqrt(2 / 2000))


def test_the_default_is_optimal_where_that_is_sound(smm):
    auto, optimal = smm.fit(), smm.fit(weights="optimal")
    np.testing.assert_array_equal(auto.to_frame(), optimal.to_frame())
    assert "optimal (auto: no sign of bias)" in str(auto)


def test_heavy_tails_lead_to_the_models_weights():
    model = simest.Model(lambda p, e: np.exp(p["mu"] + p["s"] * e), {"mu": 1.0, "s": 1.0}, bounds=POSITIVE)
    y = np.random.default_rng(0).lognormal(1, 1, 500)
    fit = simest.SMM(y, model, lambda y: np.column_stack([y, y * y, y * y * y]), seed=1).fit()
    assert "model (auto: optimal weights have a bias" in " ".join(str(fit).split())
    assert (np.abs(fit.params - 1) < 3.5 * fit.bse).all()


def test_an_equal_matrix_gives_equal_results(smm):
    matrix = smm.fit().weight_matrix
    np.testing.assert_allclose(smm.fit(weights=matrix).bse, smm.fit(weights=matrix.to_numpy().copy()).bse, rtol=1e-10)


@pytest.mark.parametrize("rho", [0.4, 0.8])
def test_impulse_responses_count_as_the_coefficients_behind_them(rho):
    def coefficients(y):
        slopes, squares = np.linalg.lstsq(np.column_stack([y[1:-1], y[:-2]]), y[2:], rcond=None)[:2]
        return np.r_[slopes, np.sqrt(squares[0] / len(y))]

    def responses(y):
        first, second, scale = coefficients(y)
        return lfilter([scale], [1, -first, -second], np.eye(12)[0])

    bounds = POSITIVE | {"rho": (-1, 1)}
    model = simest.Model(
        lambda p, e: lfilter([p["s"]], [1, -p["rho"]], e), {"rho": 0.5, "s": 1.0}, bounds=bounds, dynamic=True, burn=50
    )
    y = model.generate({"rho": rho, "s": 1.0}, 300, seed=0)
    twelve, three = (simest.SMM(y, model, moments, seed=1).fit() for moments in (responses, coefficients))
    assert twelve.j_test().df == 1
    np.testing.assert_allclose(twelve.bse, three.bse, rtol=0.15)
    assert (np.abs(twelve.params - three.params) < 0.5 * three.bse).all()


@pytest.mark.parametrize("weights", ["auto", "diagonal"])
def test_a_moment_without_sampling_error_pins_its_parameter(weights):
    def simulate(params, shocks):
        income = np.exp(params["mu"] + 0.2 * shocks)
        return np.column_stack([income, params["tax"] * income])

    model = simest.Model(simulate, {"mu": 0.0, "tax": 0.5})
    y = model.generate({"mu": 1.0, "tax": 0.3}, nobs=300, seed=0)
    fit = simest.SMM(y, model, lambda y: np.c_[y[:, 0], y[:, 0] ** 2, y[:, 1] / y[:, 0]], seed=1).fit(weights=weights)
    assert fit.params["tax"] == pytest.approx(0.3, rel=1e-6)
    assert fit.bse["tax"] < 1e-4
    assert fit.bse["mu"] == pytest.approx(0.2 * np.sqrt(1.1 / 300), rel=0.2)


def test_no_row_of_a_sparse_bin_counts_for_more_than_a_standard_error():
    cuts = np.linspace(-5, 5, 26)
    model = simest.Model(lambda p, e: p["s"] * e, {"s": 1.0}, bounds=POSITIVE)
    y = np.random.default_rng(0).standard_normal(300)
    with pytest.warns(MomentWarning, match="empty in the data.*Merge the bins"):
        fit = simest.SMM(y, model, lambda y: (y[:, None] > cuts[:-1]) & (y[:, None] <= cuts[1:]), seed=1).fit()
    weights_of_one_row = np.linalg.eigvalsh(fit.weight_matrix) / 300**2
    assert 0 < weights_of_one_row[0] <= weights_of_one_row[-1] < 1 + 1e-6
    assert abs(fit.params["s"] - y.std()) < 2 * fit.bse["s"]
    assert fit.bse["s"] == pytest.approx(np.sqrt(1.1 / 600), rel=0.3)


def test_exploding_paths_do_not_carry_the_models_weights():
    def simulate(params, shocks):
        scale = 1e4 if shocks[0, 0] > 1.5 else 1.0
        return params["mu"] + shocks * [1, scale]

    y = np.random.default_rng(0).standard_normal((500, 2))
    model = simest.Model(simulate, {"mu": 0.0}, shocks=simest.Normal(2), dynamic=True)
    fit = simest.SMM(y, model, lambda y: y, n_sim=1, seed=1).fit(weights="model")
    np.testing.assert_allclose(fit.sensitivity().loc["mu"], 0.5, atol=3.5 * np.sqrt(2 / 5_000))


@pytest.mark.parametrize("hidden_in", ["a step", "a column of whole numbers"])
def test_statistics_that_differ_by_a_share_are_no_identity(hidden_in):
    """Both respond alike to a tiny change of the wages."""

    def simulate(params, shocks):
        wage = params["mu"] + shocks[:, 0]
        other = params["b"] + shocks[:, 1]
        return np.column_stack([wage, other if hidden_in == "a step" else other > 0])

    model = simest.Model(simulate, {"mu": 1.0, "b": 0.0}, shocks=simest.Normal(2))
    y = model.generate({"mu": 1.0, "b": 0.3}, 1000, seed=0)
    fit = simest.SMM(y, model, lambda y: [y[:, 0].mean(), y[:, 0].mean() / np.mean(y[:, 1] > 0)], seed=1).fit()
    assert (np.abs(fit.params - [1.0, 0.3]) < 3.5 * fit.bse).all()


def test_a_sample_that_lacks_its_tail_does_not_pass_for_a_rejected_model():
    """In this sample optimal weights give s = 0.85 with a standard error of 0.03, and J rejects."""
    rng = np.random.default_rng([14, 67])
    model = simest.Model(lambda p, e: np.exp(p["mu"] + p["s"] * e), {"mu": 1.0, "s": 1.0}, bounds=POSITIVE)
    fit = simest.SMM(rng.lognormal(1, 1, 1000), model, lambda y: np.c_[y, y * y, y * y * y], seed=rng).fit()
    assert (np.abs(fit.params - 1) < 3.5 * fit.bse).all()
