import numpy as np
import pytest
import statsmodels.api as sm

import simest
from simest import auxiliary, models
from simest.exceptions import SimulationWarning

TRUTH = {"phi": 0.6, "sigma": 2.0}


def markov(stationary):
    return simest.MarkovModel(
        lambda p, state, e: p["phi"] * state + p["sigma"] * e,
        {"phi": 0.2, "sigma": 1.0},
        bounds={"phi": (-1, 1), "sigma": (0, None)},
        burn=30,
        stationary=(lambda p, e: p["sigma"] / np.sqrt(1 - p["phi"] ** 2) * e) if stationary else None,
    )


def lag_moments(y):
    return np.column_stack([y[2:] ** 2, y[2:] * y[1:-1], y[2:] * y[:-2]])


@pytest.mark.slow
def test_one_scrambled_simulation_is_as_good_as_none(normal, assert_calibrated):
    def fit(rng):
        return simest.QMCMD(rng.standard_normal(300), normal, lambda y: np.column_stack([y, y * y]), seed=rng).fit()

    errors = assert_calibrated(fit, [0, 1], 150)
    np.testing.assert_allclose(300 * errors.var(axis=0), [1, 0.5], rtol=3.5 * np.sqrt(2 / 150))


def test_probit_with_sorted_covariates_matches_maximum_likelihood():
    x = sm.add_constant(np.sort(np.random.default_rng(0).standard_normal(1500)))
    y = models.Probit().generate({"const": 0.3, "x1": 0.8}, exog=x, seed=1)
    fit, ml = simest.QMCMD(y, models.Probit(), exog=x, seed=2).fit(), sm.Probit(y, x).fit(disp=0)
    assert fit.simulation_share.max() < 0.15
    assert (np.abs(fit.params - ml.params) < ml.bse).all()
    np.testing.assert_allclose(fit.bse, ml.bse, rtol=0.2)


@pytest.mark.slow
def test_short_paths_from_the_stationary_distribution(assert_calibrated):
    data = models.ARMA(1, 0, constant=False)

    def fit(rng):
        return simest.QMCMD(
            data.generate({"ar.L1": 0.6, "sigma2": 4.0}, 1000, seed=rng), markov(True), lag_moments, seed=rng
        ).fit()

    assert_calibrated(fit, [0.6, 2.0], 120)


@pytest.mark.parametrize("estimator", [simest.QMCMD, simest.SMM, simest.IndirectInference])
@pytest.mark.parametrize("statistics", [lag_moments, auxiliary.AR(2, False)], ids=["moments", "AR"])
def test_a_transition_serves_every_estimator(estimator, statistics):
    fit = estimator(markov(False).generate(TRUTH, 600, seed=0), markov(False), statistics, n_sim=2, seed=1).fit()
    assert (np.abs(fit.params - [0.6, 2.0]) < 3.5 * fit.bse).all()
    assert (fit.simulation_share.max() < 0.25) == (estimator is simest.QMCMD)


def test_a_latent_vector_state_with_named_shocks():
    def transition(params, state, shocks):
        level = params["phi"] * state[:, 0] + shocks["level"]
        return np.column_stack([level, level + params["noise"] * shocks["noise"]])

    model = simest.MarkovModel(
        transition,
        {"phi": 0.3, "noise": 0.5},
        bounds={"phi": (-1, 1), "noise": (0, None)},
        shocks={"level": simest.Normal(), "noise": simest.Normal()},
        observe=lambda params, state: state[:, 1],
        initial=[0, 0],
    )
    fit = simest.QMCMD(model.generate({"phi": 0.7, "noise": 1.0}, 800, seed=0), model, lag_moments, seed=1).fit()
    assert (np.abs(fit.params - [0.7, 1.0]) < 3.5 * fit.bse).all()


@pytest.mark.parametrize(
    ("model", "truth", "nobs"),
    [
        (models.ARMA(1, 1), [1.0, 0.5, 0.5, 1.0], 1000),
        (models.OrnsteinUhlenbeck(), [0.1, 0.5, 0.01], 1000),
        (models.CIR(), [0.1, 0.5, 0.01], 1000),
        (models.CKLS(), [0.1, 0.5, 0.5, 0.01], 1000),
        (models.DynamicTobit(), [0.0, 0.5, 1.0], 1000),
        (models.StochasticVolatility(), [0.0, 0.9, 0.3], 8000),
    ],
    ids=repr,
)
def test_every_built_in_series_works(model, truth, nobs):
    fit = simest.QMCMD(model.generate(dict(zip(model.bounds, truth, strict=True)), nobs, seed=0), model, seed=1).fit()
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()
    assert fit.simulation_share.min() < 0.3


def test_what_cannot_work_is_refused(y):
    black_box = simest.Model(lambda p, e: p["a"] * np.convolve(e, [1, 0.5], "same"), {"a": 1.0}, dynamic=True)
    with pytest.raises(ValueError, match="QMCMD"):
        simest.IndirectInference(y, models.ARMA(1, 0), draws="sobol")
    with pytest.raises(ValueError, match="MarkovModel"):
        simest.QMCMD(y, black_box, lag_moments)
    with pytest.raises(ValueError, match="dynamic=True"):
        simest.QMCMD(y, simest.Model(black_box._function, {"a": 1.0}), lambda y: y * y, seed=1).fit()
    for padded in (lambda y: np.column_stack([y * y, y * np.roll(y, 1)]), lambda y: [y.var(), y.mean()]):
        with pytest.raises(ValueError, match="L lags"):
            simest.QMCMD(y, markov(True), padded)
    with pytest.raises(ValueError, match="fixed number of lags"):
        simest.QMCMD(y - y.mean(), models.StochasticVolatility(), auxiliary.GARCH())


def test_warnings_near_a_unit_root_and_in_high_dimensions(y):
    with pytest.warns(SimulationWarning, match="unit root"):
        simest.QMCMD(np.cumsum(y - y.mean()), models.ARMA(1, 0))
    wide = simest.Model(lambda p, e: p["mu"] + e.sum(axis=1), {"mu": 0.0}, shocks=simest.Normal(100))
    with pytest.warns(SimulationWarning, match="dimension 100"):
        simest.QMCMD(y, wide, lambda y: y)
