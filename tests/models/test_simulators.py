import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.arima_process import arma_acovf

import simest
from simest import models
from simest._data.prepare import prepare
from simest.draws import PseudoRandom
from simest.draws.layout import Layout


def paths(model, params, nobs, count):
    sample = prepare(np.zeros(nobs), dynamic=True)
    shocks = Layout(model.shocks, sample, model.burn).draw(PseudoRandom(), np.random.default_rng(0), count)
    return model.simulate_batch(np.array([params], dtype=float), shocks, sample)[0]


@pytest.mark.parametrize(("ar", "ma"), [([0.9], []), ([], [0.5, -0.3]), ([1.2, -0.5, 0.1], [0.4])])
def test_arma_is_stationary_from_its_first_value(ar, ma):
    y = paths(models.ARMA(len(ar), len(ma)), [2.0, *ar, *ma, 3.0], 5, 40_000)
    covariances = arma_acovf(np.r_[1, -np.array(ar)], np.r_[1, ma], 5, 3.0)
    expected = covariances[np.abs(np.subtract.outer(range(5), range(5)))]
    np.testing.assert_allclose(np.cov(y, rowvar=False), expected, atol=4 * covariances[0] * np.sqrt(2 / 40_000))
    np.testing.assert_allclose(y.mean(axis=0), 2, atol=4 * np.sqrt(covariances[0] / 40_000))


@pytest.mark.parametrize(("model", "power"), [(models.OrnsteinUhlenbeck(0.5), 0), (models.CIR(0.5), 1)])
def test_diffusions_have_their_stationary_moments_even_where_feller_fails(model, power):
    y = paths(model, [1.0, 1.0, 3.0], 20, 20_000)[:, -1]
    # Euler steps inflate the variance by 1 / (1 - kappa h / 2).
    variance = 3.0 / (2 - 0.025)
    assert abs(y.mean() - 1) < 4 * np.sqrt(variance / len(y))
    assert abs(y.var() - variance) < 4 * np.std((y - 1) ** 2) / np.sqrt(len(y))
    assert (y.min() > 0) == bool(power)


def test_ckls_paths_stay_positive_and_finite_for_a_large_elasticity():
    y = paths(models.CKLS(), [5.0, 0.2, 1.8, 0.5], 500, 50)
    assert np.isfinite(y).all()
    assert y.min() > 0


@pytest.mark.parametrize("limits", [(0.0, None), (None, 0.5), (-1.0, 1.0)])
def test_tobit_is_censored_on_either_side_and_recovered(limits):
    model, truth = models.DynamicTobit(*limits), {"intercept": 0.1, "phi": 0.6, "sigma2": 1.0}
    y = model.generate(truth, 3000, seed=0)
    assert all(np.mean(y == limit) > 0.1 for limit in limits if limit is not None)
    fit = simest.IndirectInference(y, model, seed=1).fit()
    assert (np.abs(fit.params - pd.Series(truth)) < 3.5 * fit.bse).all()


def test_arma_search_stays_stationary_and_invertible_with_a_fixed_coefficient():
    y = np.cumsum(np.random.default_rng(0).standard_normal(300) + 1.0)
    with pytest.warns(simest.SimestWarning) as caught:
        fit = simest.IndirectInference(y, models.ARMA(2, 0, constant=False), seed=1).fit(fixed={"ar.L2": -0.3})
    assert any("stationary" in str(w.message) for w in caught)
    assert all(np.abs(np.roots([1, -a, -b])).max() < 1 for a, b, *_ in fit._record.path)
    with pytest.raises(ValueError, match="stationary"):
        models.ARMA(2, 0).generate({"const": 0, "ar.L1": 0.9, "ar.L2": 0.5, "sigma2": 1}, 10)


def test_a_higher_order_arma_agrees_with_the_truth():
    truth = {"const": 5.0, "ar.L1": 1.1, "ar.L2": -0.5, "ma.L1": 0.3, "ma.L2": 0.2, "sigma2": 2.0}
    fit = simest.IndirectInference(models.ARMA(2, 2).generate(truth, 3000, seed=0), models.ARMA(2, 2), seed=1).fit()
    assert (np.abs(fit.params - pd.Series(truth)) < 3.5 * fit.bse).all()


def test_dynamic_panel_removes_the_within_bias(assert_calibrated):
    def fit(rng):
        y = models.DynamicPanel().generate({"phi": 0.6, "sigma2": 1.0}, (300, 5), seed=rng) + rng.normal(0, 3, (300, 1))
        return simest.IndirectInference(y, models.DynamicPanel(), n_sim=2, seed=rng).fit()

    errors = assert_calibrated(fit, [0.6, 1.0], 200)[:, 0]
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(200)


@pytest.mark.parametrize("estimator", [simest.IndirectInference, simest.QMCMD])
def test_a_long_unbalanced_panel_in_any_interleaving(estimator):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat([f"unit {i}" for i in range(400)], rng.integers(1, 8, 400)))
    y = models.DynamicPanel().generate({"phi": 0.5, "sigma2": 1.0}, groups=groups, seed=1)
    fit = estimator(y, models.DynamicPanel(), groups=groups, seed=2).fit()
    assert (np.abs(fit.params - [0.5, 1.0]) < 3.5 * fit.bse).all()
    assert fit.cov_type == "cluster"


def test_shocks_reach_the_simulator_as_declared():
    seen = []

    def simulate(params, shocks, x):
        seen.append((params, shocks, x))
        return pd.DataFrame({"b": shocks["u"][:, 0], "a": params["m"] + shocks["e"]})

    data = pd.DataFrame({"a": np.random.default_rng(0).normal(3, 1, 50), "b": np.linspace(0, 1, 50)})
    model = simest.Model(
        simulate, {"m": 0.0}, shocks={"e": simest.Normal(), "u": simest.Uniform(2)}, dynamic=True, burn=7
    )
    fit = simest.SMM(data, model, lambda d, x: d[["a"]], exog=pd.DataFrame({"z": np.arange(50)}), seed=1).fit()
    params, shocks, x = seen[0]
    assert type(params["m"]) is float
    assert (shocks["e"].shape, shocks["u"].shape, x.shape, list(x)) == ((57,), (57, 2), (57, 1), ["z"])
    assert abs(fit.params["m"] - data["a"].mean()) < 3.5 / np.sqrt(500)
    assert list(fit.simulate(seed=1)) == ["a", "b"]


def test_own_generator_and_vectorised_simulators(y, normal, powers):
    own = simest.Model(
        lambda p, rng: rng.normal(p["mu"], p["sigma"], 500), normal.start, bounds={"sigma": (0, None)}, shocks="rng"
    )
    batched = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, normal.start, vectorized=True)
    plain, by_rng, by_batch = (simest.SMM(y, model, powers, seed=1).fit() for model in (normal, own, batched))
    np.testing.assert_allclose(by_batch.params, plain.params, rtol=1e-9)
    assert (np.abs(by_rng.params - plain.params) < 3.5 * plain.bse * np.sqrt(2 / 11)).all()


def test_smoothing_gives_a_smooth_simulator_with_the_same_estimate(regression):
    _, x, _ = regression
    y = models.Probit().generate({"const": 0.2, "x1": 0.7}, exog=x, seed=0)
    fits = []
    for choose in (
        lambda v: v > 0,
        lambda v: models.smooth_indicator(v, 0.05),
        lambda v: models.smooth_choice(np.c_[v, 0 * v], 0.05)[:, 0],
    ):
        model = simest.Model(lambda p, e, x, choose=choose: choose(x @ [p["a"], p["b"]] + e), {"a": 0.0, "b": 0.0})
        fits.append(simest.SMM(y, model, lambda y, x: x * y[:, None], exog=x, seed=1).fit())
    assert ["non-smooth" in str(fit) for fit in fits] == [True, False, False]
    assert all((np.abs(fit.params - fits[0].params) < 0.3 * fit.bse).all() for fit in fits)
