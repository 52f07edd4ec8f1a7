import numpy as np
import pytest
from scipy import stats

import simest
from simest.exceptions import MomentWarning


@pytest.mark.slow
def test_a_sound_fit_passes_with_nominal_rates(normal, powers):
    fit = simest.SMM(np.random.default_rng(0).normal(1, 2, 1000), normal, powers, seed=1).fit()
    check = fit.check(reps=400, seed=2)
    error_of_rate = np.sqrt(0.05 * 0.95 / 400)
    assert check.passed
    np.testing.assert_allclose([*check.coverage, 1 - check.j_size], 0.95, atol=3.5 * error_of_rate)
    np.testing.assert_allclose(check.std, 2 * np.sqrt(1.1 / np.array([1000, 2000])), rtol=0.15)
    assert "passed" in str(check)
    assert str(fit.check(reps=400, seed=2)) == str(check)


def test_the_bias_of_optimal_weights_is_that_of_repeating_gmm_by_hand():
    rng = np.random.default_rng(0)

    def gmm(squares):
        loadings = np.linalg.solve(np.cov(squares.T), np.ones(20))
        return loadings @ squares.mean(axis=0) / loadings.sum()

    by_hand = np.mean([gmm(rng.standard_normal((100, 20)) ** 2) for _ in range(1000)]) - 1
    model = simest.Model(
        lambda p, e: np.sqrt(p["v"]) * e, {"v": 1.0}, bounds={"v": (0, None)}, shocks=simest.Normal(20)
    )
    with pytest.warns(MomentWarning, match="unsound"):
        fit = simest.SMM(rng.standard_normal((100, 20)), model, lambda y: y * y, seed=1).fit(weights="optimal")
    check = fit.check(seed=2)
    assert check.bias["v"] == pytest.approx(
        by_hand * fit.params["v"], abs=3.5 * check.std["v"] * np.sqrt(1 / 200 + 1 / 1000)
    )
    assert not check.passed
    assert 'weights="model"' in str(check)


def test_fixed_parameters_are_left_out_and_no_test_has_no_size(y, normal):
    check = simest.SMM(y, normal, lambda y: y, seed=1).fit(fixed={"sigma": 2.0}).check(reps=50, seed=2)
    assert list(check.coverage.index) == ["mu"]
    assert np.isnan(check.j_size)


def test_too_few_replications_are_refused(smm):
    with pytest.raises(ValueError, match="reps"):
        smm.fit().check(reps=5)


@pytest.mark.filterwarnings("ignore::simest.SimestWarning")
@pytest.mark.slow
def test_the_check_sees_the_coverage_of_a_nonlinear_estimate():
    """The mean is 1 / b, so the estimate and its interval have closed forms."""
    model = simest.Model(lambda p, e: 1 / p["b"] + e, {"b": 5.0}, bounds={"b": (0, None)})
    y = np.random.default_rng(0).standard_normal(200)
    fit = simest.SMM(y - y.mean() + 0.1, model, lambda y: y, seed=1).fit()
    error = np.sqrt(1.1 / 200)
    means = np.random.default_rng(1).normal(1 / fit.params["b"], error, 100_000)
    # Without a root, the estimate runs off and has no interval.
    right = np.mean((means > 0) & (np.abs(1 / means - fit.params["b"]) < 1.96 * error / means**2))
    check = fit.check(200, seed=2)
    assert check.coverage["b"] == pytest.approx(right, abs=3.5 * np.sqrt(right * (1 - right) / 200))
    assert not check.passed


@pytest.mark.slow
def test_the_check_and_a_study_count_samples_without_a_root(assert_rate):
    model = simest.Model(lambda p, e: p["a"] + e, {"a": 0.3}, bounds={"a": (0, None)})
    y = np.random.default_rng(0).standard_normal(200)
    fit = simest.SMM(y - y.mean() + 0.02, model, lambda y: y, n_sim=100, seed=1).fit()
    assert "found no root" in " ".join(str(fit.check(60, seed=2)).split())
    # A root is missed if the mean lies more than a tenth of a standard error below the bound.
    draws = fit.study({"a": [0.02]}).run(100, seed=2).draws
    assert_rate(draws["converged"], stats.norm.cdf(0.02 / np.sqrt(1.01 / 200) + 0.1))


def test_a_study_gives_the_intervals_that_a_fit_reports():
    model = simest.Model(lambda p, e: p["a"] + e, {"a": 0.3}, bounds={"a": (0, None)})
    y = np.random.default_rng(0).standard_normal(200)
    fit = simest.SMM(y - y.mean() + 0.1, model, lambda y: y, n_sim=100, seed=1).fit()
    draws = fit.study(intervals=True).run(12, seed=2).draws
    inside = draws[draws["estimate[a]"] > 0.02]
    wald = inside[["estimate[a]"]].to_numpy() + np.outer(inside["se[a]"], [-1.96, 1.96])
    assert (wald[:, 0] < 0).any()
    # The moment is linear, so only the bound parts the two intervals.
    assert inside[["lower[a]", "upper[a]"]].to_numpy() == pytest.approx(wald.clip(min=0), abs=0.2 / np.sqrt(200))
    assert "lower[a]" not in fit.study().run(2, seed=2).draws


def test_the_check_does_not_vouch_for_a_rejected_model():
    model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.1}, shocks=simest.Normal(2))
    fit = simest.SMM(np.random.default_rng(0).normal([-1, 1], 1, (300, 2)), model, lambda y: y, seed=1).fit()
    assert "rejects the model" in " ".join(fit.check(20, seed=2).problems)
