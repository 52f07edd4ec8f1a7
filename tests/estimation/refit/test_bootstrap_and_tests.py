import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import simest
from simest import auxiliary, models


def two_moments(y):
    return np.column_stack([y, y * y])


class TestBootstrap:
    @pytest.mark.parametrize("options", [{}, {"scheme": "parametric"}, {"scheme": "stationary"}, {"steps": 1}], ids=str)
    def test_fresh_draws_put_simulation_noise_into_the_errors(self, y, normal, powers, options):
        fit = simest.SMM(y, normal, powers, n_sim=1, seed=1).fit()
        boot = fit.bootstrap(300, seed=2, **options)
        # The SD of 300 draws is off by 4%, and the data's own standard error by about as much.
        np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.2)
        assert (np.abs(boot.bias) < 0.45 * fit.bse).all()
        np.testing.assert_array_equal(boot.replay(5), boot.draws.loc[5])
        for method in ("percentile", "basic", "studentized", "bca"):
            assert (np.abs(boot.conf_int(method=method) - fit.conf_int()).max(axis=1) < 1.2 * fit.bse).all()

    @pytest.mark.parametrize("options", [{"refine": 30}, {"control_variate": True}], ids=str)
    def test_adjustments_are_repeated(self, y, normal, options):
        fit = simest.IndirectInference(y, normal, auxiliary.OLS(), n_sim=1, seed=1).fit(**options)
        assert fit.bootstrap(200, seed=2).bse["mu"] == pytest.approx(y.std() / np.sqrt(500), rel=3.5 / np.sqrt(400))

    @pytest.mark.parametrize("scheme", [None, "moving", "stationary", "parametric"])
    def test_time_series(self, scheme):
        model = models.ARMA(1, 0)
        y = model.generate({"const": 1.0, "ar.L1": 0.8, "sigma2": 1.0}, 1000, seed=0)
        fit = simest.IndirectInference(y, model, seed=1).fit()
        np.testing.assert_allclose(fit.bootstrap(200, seed=2, scheme=scheme).bse, fit.bse, rtol=0.25)

    @pytest.mark.parametrize("hidden", [False, True])
    def test_regressors(self, regression, hidden):
        y, x, model = regression
        own = simest.Model(lambda p, e: model._function(p, e, x), model.start, bounds=model.bounds)
        moments = lambda y, x=x: np.column_stack([x * y[:, None], y * y])  # noqa: E731
        fit = simest.SMM(y, own if hidden else model, moments, exog=None if hidden else x, n_sim=3, seed=1).fit()
        boot = fit.bootstrap(200, seed=2)
        np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.25)
        assert boot.conf_int(method="bca").notna().all(axis=None)

    def test_statistics_without_contributions_and_rough_models(self, y, normal, regression):
        x = regression[1]
        probit = simest.IndirectInference(
            models.Probit().generate({"const": 0.2, "x1": 0.7}, exog=x, seed=0),
            models.Probit(),
            exog=x,
            n_sim=2,
            seed=1,
        )
        for fit in (
            probit.fit(),
            simest.SMM(y, normal, lambda y: np.quantile(y, [0.2, 0.5, 0.8]), n_sim=2, seed=1).fit(),
        ):
            boot = fit.bootstrap(100, seed=2)
            np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.3)
            assert boot.conf_int(0.2, method="bca").notna().all(axis=None)

    def test_recentring_lets_the_j_test_reject_a_wrong_model(self, normal, powers):
        fit = simest.SMM(np.random.default_rng(0).gamma(4, size=1000), normal, powers, n_sim=2, seed=1).fit()
        test = fit.bootstrap(199, seed=2).j_test()
        assert test.pvalue == 1 / 200
        assert np.median(test.null_distribution) == pytest.approx(stats.chi2.median(1), abs=0.3)

    def test_the_null_is_imposed(self, smm):
        fit = smm.fit()
        for scheme in (None, "iid"):
            test = fit.bootstrap_test({"mu": 0.3}, reps=199, seed=2, scheme=scheme)
            assert test.pvalue == 1 / 200
            assert stats.kstest(test.null_distribution, stats.chi2(1).cdf).pvalue > 0.001
        assert fit.bootstrap_test({"mu": 0.3}, reps=19, alternative="less", seed=2).pvalue == 1


class TestMonteCarlo:
    @pytest.mark.filterwarnings("ignore::simest.SimestWarning")
    @pytest.mark.parametrize("score", [False, True])
    @pytest.mark.slow
    def test_a_complete_null_is_tested_exactly(self, normal, powers, score, assert_rate):
        model, truth = (
            (models.ARMA(0, 1, False), {"ma.L1": 0.5, "sigma2": 1.0}) if score else (normal, {"mu": 1.0, "sigma": 2.0})
        )
        pvalues = []
        for rep in range(300):
            rng = np.random.default_rng([3, rep])
            y, statistics = model.generate(truth, 20, seed=rng), auxiliary.AR(2, False) if score else powers
            fit = simest.IndirectInference(
                y, model, statistics, match="score" if score else None, n_sim=1, seed=rng
            ).fit(cov_type="bootstrap", cov_reps=30)
            pvalues.append(fit.pmc_test(truth, reps=19, seed=rng).pvalue)
        for level in (0.05, 0.25, 0.5):
            assert_rate(np.array(pvalues) <= level + 1e-9, level)

    def test_the_printout_names_the_guarantee(self, smm):
        fit = smm.fit()
        exact, local = fit.pmc_test({"mu": 3, "sigma": 2}, reps=19, seed=1), fit.pmc_test({"mu": 1}, reps=19, seed=1)
        maximised = fit.pmc_test({"mu": 1}, reps=19, seed=1, nuisance={"sigma": [1.5, 2.5]})
        assert exact.pvalue == 1 / 20
        assert "Exact:" in str(exact)
        assert "Local:" in str(local)
        assert "Maximised over 3" in str(maximised)
        assert maximised.pvalue >= local.pvalue
        for null, options, cause in (
            ({"m": 1}, {}, "'mu', 'sigma'"),
            ({"sigma": -1}, {}, "bounds"),
            ({}, {}, "at least one"),
            ({"mu": 1}, {"nuisance": {"mu": [1]}}, "'sigma'"),
        ):
            with pytest.raises(ValueError, match=cause):
                fit.pmc_test(null, **options)

    def test_the_local_test_of_a_mean_is_the_t_test(self, normal):
        y = np.random.default_rng(0).normal(0.3, 1, 40)
        test = simest.SMM(y, normal, two_moments, n_sim=1, seed=1).fit(refine=40).pmc_test({"mu": 0}, reps=399, seed=2)
        # The refinement leaves noise of 1 / sqrt(41) in the t ratio, which moves the p-value by at most 0.8 times that.
        assert test.pvalue == pytest.approx(stats.ttest_1samp(y, 0).pvalue, abs=0.15)

    def test_sets_are_near_wald_intervals_when_identification_is_strong(self, y, normal):
        fit = simest.SMM(y, normal, lambda y: y, n_sim=100, seed=1).fit(fixed={"sigma": 2})
        ((lower, upper),) = fit.pmc_conf_set("mu", reps=399, seed=2).intervals
        np.testing.assert_allclose([lower, upper], fit.conf_int().loc["mu"], atol=0.6 * fit.bse["mu"])

    def test_sets_can_be_unbounded_or_empty(self, y, normal, powers):
        weak = simest.Model(lambda p, e: 0.1 * np.tanh(p["a"]) + e, {"a": 0.0})
        data = np.random.default_rng(0).standard_normal(100)
        assert (
            not simest.SMM(data - data.mean(), weak, lambda y: y, n_sim=50, seed=1)
            .fit()
            .pmc_conf_set("a", reps=39, seed=2)
            .is_bounded
        )
        wrong = simest.SMM(y, normal, powers, seed=1).fit(fixed={"sigma": 1})
        assert wrong.pmc_conf_set("mu", reps=39, seed=2).is_empty

    def test_a_series_with_a_nuisance_parameter(self):
        y = lfilter([1, 0.5], [1], np.random.default_rng(0).standard_normal(300))
        fit = simest.IndirectInference(y, models.ARMA(0, 1, False), auxiliary.AR(2, False), seed=1).fit()
        found = fit.pmc_conf_set("ma.L1", reps=39, seed=2, grid=[0.0, fit.params["ma.L1"], -0.5])
        assert fit.params["ma.L1"] in found
        assert 0.0 not in found


def test_the_default_bootstrap_follows_a_hac_fit_and_pickles():
    y = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal(2000))
    fit = simest.SMM(y, simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0}), lambda y: y, seed=1).fit(cov_type="hac")
    boot = pickle.loads(pickle.dumps(fit.bootstrap(200, seed=2)))
    assert boot.bse["mu"] == pytest.approx(fit.bse["mu"], rel=0.25)
    np.testing.assert_array_equal(boot.replay(3), boot.draws.loc[3])


def test_blocks_that_break_the_statistics_are_warned_of(y):
    model = simest.Model(lambda p, e: np.cumsum(1 + p["s"] * e), {"s": 1.0}, dynamic=True)
    fit = simest.SMM(np.cumsum(y), model, lambda y: np.diff(y).std(), seed=1).fit()
    with pytest.warns(simest.SimestWarning, match="joins"):
        fit.bootstrap(5, scheme="stationary", seed=2)


def test_a_constraint_can_complete_a_null_or_exclude_it(smm):
    fit = smm.fit(constraints="sigma = 2 * mu")
    assert "Exact:" in str(fit.pmc_test({"mu": 1}, reps=19, seed=1))
    with pytest.raises(ValueError, match="No parameter values"):
        fit.pmc_test({"mu": 1, "sigma": 1})
    assert smm.fit(constraints="sigma = 2 * mu", fixed={"mu": 1}).params["sigma"] == pytest.approx(2)
