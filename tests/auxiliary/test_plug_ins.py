import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import simest
from simest import auxiliary as aux
from simest import models
from simest._data.prepare import prepare
from simest.estimation._covariance.contributions import cluster_covariance
from simest.estimation._covariance.hac import hac_covariance
from simest.estimation._problem.statistics import Statistics

RATE = {"mu": 0.1, "kappa": 0.5, "sigma2": 0.01}
VOLATILITY = {"intercept": 0.0, "phi": 0.9, "sigma2": 0.2}
X = np.column_stack([np.ones(1500), np.random.default_rng(0).standard_normal(1500)])
GROUPS = np.arange(1500) // 5


def observe(plug_in, sample):
    statistics = Statistics.observe(plug_in, sample)
    return statistics.plug_in, statistics.estimate


def arma(seed):
    return prepare(
        models.ARMA(1, 1).generate({"const": 3.0, "ar.L1": 0.5, "ma.L1": 0.3, "sigma2": 1.0}, 1500, seed=seed),
        dynamic=True,
    )


def pair(seed):
    first, second = arma(seed).endog, arma(seed + 10_000).endog
    return prepare(np.column_stack([first, second + np.roll(first, 1)]), dynamic=True)


def rates(seed):
    return prepare(models.CIR(substeps=2).generate(RATE, 1500, seed=seed), dynamic=True)


def returns(seed):
    return prepare(models.StochasticVolatility().generate(VOLATILITY, 1500, seed=seed), dynamic=True)


def choices(seed):
    truth = {"const": 0.3, "x1": 0.6, "sigma2": 1.0}
    return prepare(models.RandomEffectsLogit().generate(truth, exog=X, groups=GROUPS, seed=seed), X, GROUPS)


def panel(seed):
    return prepare(models.DynamicPanel().generate({"phi": 0.5, "sigma2": 1.0}, (300, 5), seed=seed))


CASES = [
    (aux.AR(2), arma),
    (aux.VAR(1), pair),
    (aux.OLS(), choices),
    (aux.Euler(0.0), rates),
    (aux.Euler(0.5), rates),
    (aux.Euler(None), rates),
    (aux.GARCH(), returns),
    (aux.VolatilityFilter(), returns),
    (aux.DistributedLag(), returns),
    (aux.DistributedLag(variance="residual"), returns),
    (aux.Logit(), choices),
    (aux.Logit(random_effect=True), choices),
    (aux.LinearProbability(random_effect=True), choices),
    (aux.Within(), panel),
]


@pytest.mark.parametrize(("plug_in", "data"), CASES, ids=lambda case: getattr(case, "__name__", repr(case)))
def test_contributions_give_the_sampling_spread_and_the_score_vanishes(plug_in, data):
    plug_in, estimate = observe(plug_in, data(0))
    samples = [data(seed) for seed in range(1, 61)]
    values, spreads = np.array([plug_in.statistics(sample) for sample in samples]), []
    for sample in samples[:10]:
        rows = plug_in.contributions(sample)
        cov = hac_covariance(rows, simest.HAC()).matrix if sample.dynamic else cluster_covariance(rows, sample.groups)
        spreads.append(np.sqrt(cov.diagonal()))
    # The SD of 60 draws has a relative error of 9%, and more where the estimates are skewed.
    np.testing.assert_allclose(np.median(spreads, axis=0), values.std(axis=0), rtol=0.4)
    if plug_in.offers("score"):
        scores = plug_in.score(data(0), estimate)
        assert np.abs(scores.mean(axis=0) / scores.std(axis=0)).max() < 1e-6


@pytest.mark.parametrize(
    ("plug_in", "data"), [c for c in CASES if c[0].offers("simulate")], ids=lambda c: getattr(c, "__name__", repr(c))
)
def test_the_control_has_mean_zero(plug_in, data):
    sample, rng = data(0), np.random.default_rng(1)
    plug_in, estimate = observe(plug_in, sample)
    two = data in (pair, returns) or getattr(plug_in, "random_effect", False)
    means = []
    for _ in range(100):
        shocks = rng.standard_normal((1500, 2) if two else 1500)
        if two and data is choices:
            shocks[:, 0] = shocks[GROUPS, 0]
        means.append(
            plug_in.score(sample.with_endog(plug_in.simulate(estimate, shocks, sample)), estimate).mean(axis=0)
        )
    assert np.abs(np.mean(means, axis=0) / np.std(means, axis=0)).max() < 3.5 / np.sqrt(100)


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("p", [0, 1, 4])
def test_ar_agrees_with_statsmodels(p, constant):
    sample = arma(0)
    fit = sm.tsa.AutoReg(sample.endog, p, trend="c" if constant else "n").fit() if p or constant else None
    expected = [np.mean(sample.endog**2)] if fit is None else [*fit.params, fit.sigma2]
    np.testing.assert_allclose(aux.AR(p, constant).statistics(sample), expected, rtol=1e-9)


def test_var_agrees_with_statsmodels():
    fit = sm.tsa.VAR(pair(0).endog).fit(2)
    expected = np.append(fit.params.T, fit.sigma_u_mle[np.tril_indices(2)])
    np.testing.assert_allclose(aux.VAR(2).statistics(pair(0)), expected, rtol=1e-8)


def test_euler_is_weighted_least_squares_and_gaussian_quasi_likelihood():
    y = rates(0).endog + 0.1
    sample, x, level = prepare(y, dynamic=True), sm.add_constant(y[:-1]), y[:-1] / np.exp(np.log(y).mean())
    fit = sm.WLS(np.diff(y), x, weights=1 / level).fit()
    np.testing.assert_allclose(observe(aux.Euler(0.5), sample)[1], [*fit.params, fit.ssr / fit.nobs], rtol=1e-9)

    def loss(gamma):
        return -sm.WLS(np.diff(y), x, weights=level ** (-2 * gamma)).fit().llf

    assert observe(aux.Euler(None), sample)[1][2] == pytest.approx(optimize.minimize_scalar(loss).x, abs=1e-5)


def test_garch_maximises_its_likelihood():
    sample = returns(0)
    squares = sample.endog**2 / np.mean(sample.endog**2)

    def loss(values):
        variance, total = 1.0, 0.0
        for square in squares.tolist():
            total += np.log(variance) + square / variance
            variance = values[0] + values[1] * square + values[2] * variance
        return total

    best = optimize.minimize(loss, [0.1, 0.15, 0.75], method="Nelder-Mead", bounds=[(1e-4, 1)] * 3).x
    np.testing.assert_allclose(observe(aux.GARCH(), sample)[1], best, atol=1e-3)


def test_logit_and_wrapped_models_agree_with_statsmodels_sandwiches():
    sample = prepare(choices(0).endog, X)
    for plug_in, model in [
        (aux.Logit(), sm.Logit),
        (aux.Statsmodels(sm.Logit), sm.Logit),
        (aux.Statsmodels(sm.OLS), sm.OLS),
    ]:
        fit = model(sample.endog, X).fit(cov_type="HC0", **({"disp": 0} if model is sm.Logit else {}))
        plug_in, estimate = observe(plug_in, sample)
        np.testing.assert_allclose(estimate[:2], fit.params, rtol=1e-6)
        np.testing.assert_allclose(plug_in.contributions(sample).std(axis=0)[:2] / np.sqrt(1500), fit.bse, rtol=1e-4)


@pytest.mark.parametrize("match", ["params", "score"])
def test_wrapped_arima_estimates_like_the_built_in_autoregression(match):
    y, model = arma(0).endog[:300], models.ARMA(1, 1)
    wrapped = aux.Statsmodels(lambda y: sm.tsa.ARIMA(y, order=(2, 0, 0)))
    theirs = simest.IndirectInference(y, model, wrapped, match=match, n_sim=1, seed=1).fit()
    ours = simest.IndirectInference(y, model, aux.AR(2), n_sim=1, seed=1).fit()
    assert (np.abs(theirs.params - ours.params) < 0.5 * ours.bse).all()
    np.testing.assert_allclose(theirs.bse, ours.bse, rtol=0.3)


def test_wrapped_logit_estimates_a_probit():
    y = models.Probit().generate({"const": 0.3, "x1": 0.6}, exog=X, seed=0)
    fit = simest.IndirectInference(y, models.Probit(), aux.Statsmodels(sm.Logit), exog=X, n_sim=4, seed=1).fit()
    ml = sm.Probit(y, X).fit(disp=0)
    assert (np.abs(fit.params - ml.params) < 3.5 * ml.bse / 2).all()
    np.testing.assert_allclose(fit.bse, ml.bse * np.sqrt(1.25), rtol=0.15)


def test_a_plug_in_needs_one_method_and_a_simulator_unlocks_the_control_variate(y, normal):
    class Spread(aux.Auxiliary):
        def statistics(self, sample):
            return {"mean": sample.endog.mean(), "sd": sample.endog.std()}

    class Simulated(Spread):
        def simulate(self, estimate, innovations, sample):
            return estimate[0] + estimate[1] * innovations

    estimator = simest.IndirectInference(y, normal, Spread(), n_sim=1, seed=1)
    assert list(estimator.fit().moment_fit().index) == ["mean", "sd"]
    with pytest.raises(ValueError, match="simulate"):
        estimator.fit(control_variate=True)
    with pytest.raises(ValueError, match="score"):
        simest.IndirectInference(y, normal, Spread(), match="score")
    fit = simest.IndirectInference(y, normal, Simulated(), n_sim=1, seed=1).fit(control_variate=True)
    assert (np.abs(fit.params - [y.mean(), y.std()]) < 0.15 * fit.bse).all()
    assert fit.simulation_share.max() < 0.01


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("p", [0, 1, 5])
def test_the_compiled_autoregression_is_the_general_regression(p, constant):
    sample, compiled, general = arma(0), aux.AR(p, constant), aux.VAR(p, constant)
    estimate = compiled.statistics(sample) * 1.1
    np.testing.assert_allclose(compiled.score(sample, estimate), general.score(sample, estimate), atol=1e-11)
    np.testing.assert_allclose(compiled.contributions(sample), general.contributions(sample), atol=1e-9)
    with pytest.raises(ValueError, match="statistics, but the estimate"):
        compiled.score(sample, np.append(estimate, 1.0))


@pytest.mark.parametrize(
    ("base", "argument", "method"),
    [(aux.AR, 1, "statistics"), (aux.Euler, 0.0, "statistics"), (aux.Euler, 0.0, "score")],
)
def test_a_subclass_is_heard_for_simulated_data_too(base, argument, method):
    """Adding a constant to what is matched changes no estimate, if the data and the simulations both get it."""
    shifted = type("Shifted", (base,), {method: lambda self, *given: getattr(base, method)(self, *given) + 0.01})
    match = "score" if method == "score" else "params"
    fits = [
        simest.IndirectInference(rates(0).endog, models.OrnsteinUhlenbeck(), kind(argument), match=match, seed=1).fit()
        for kind in (base, shifted)
    ]
    assert (np.abs(fits[0].params - fits[1].params) < 1e-3 * fits[0].bse).all()


def test_a_samples_arguments_keep_integers_and_booleans_if_typed():
    exog = pd.DataFrame({"b": [True, False, True], "n": [1, 2, 4], "x": [0.5, 1.0, 3.0]})
    sample = prepare(pd.Series([0, 1, 1]), exog, None)

    def kinds(*args, **options):
        y, x = sample.arguments(sample.endog, *args, **options)
        return "".join(dtype.kind for dtype in (y.dtype, *x.dtypes))

    assert kinds() == kinds(typed=False) == kinds(False) == "ffff"
    assert kinds(typed=True) == kinds(True) == "ibif"
