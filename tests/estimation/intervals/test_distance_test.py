"""The rise of the criterion under restrictions."""

import numpy as np
import pytest
from scipy import stats

import simest

pytestmark = pytest.mark.filterwarnings("ignore::simest.exceptions.BoundaryWarning")
SLOPES = np.array([[1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 2.0], [1.0, 0.0, 1.0]])
COV = np.diag([0.1, 0.2, 0.9, 0.4, 0.05])
START = {"a": 0.5, "b": 0.5, "c": 0.5}


def linear(seed=0, misfit=0.0, **options):
    observed = np.random.default_rng([3, seed]).multivariate_normal(SLOPES @ [1.0, 1.0, 2.0] + misfit, COV)
    return simest.SMM.from_moments(
        observed, lambda p: SLOPES @ [p["a"], p["b"], p["c"]], START, cov=COV, seed=1, **options
    )


@pytest.mark.parametrize("restrictions", ["a = b", "a = 1, b = 1", {"c": 1.5}, "a = 1, b = 1, c = 2"])
def test_with_linear_moments_and_optimal_weights_it_is_walds_test(restrictions):
    results = linear().fit()
    test, wald = results.distance_test(restrictions), results.wald_test(restrictions)
    assert (test.statistic, test.pvalue, test.df) == pytest.approx((wald.statistic, wald.pvalue, wald.df), rel=1e-3)


@pytest.mark.parametrize("options", [{"weights": "identity"}, {"calibrated": {"c": (2.0, 0.3)}}])
def test_one_restriction_has_walds_pvalue_under_any_weights_or_calibration(options):
    results = linear().fit(**options)
    assert results.distance_test("a = b").pvalue == pytest.approx(results.wald_test("a = b").pvalue, rel=1e-2)


@pytest.mark.slow
def test_it_has_its_size_under_weights_that_are_not_optimal(assert_rate):
    pvalues = np.array(
        [linear(seed).fit(weights="identity").distance_test("a = 1, b = 1").pvalue for seed in range(300)]
    )
    assert_rate(pvalues < 0.1, 0.1)
    assert_rate(pvalues < 0.5, 0.5)


def test_it_does_not_depend_on_how_a_restriction_is_written():
    results = linear().fit()
    forms = ["c = 3 * b", lambda p: p["c"] / p["b"] - 3, lambda p: np.exp(p["c"]) - np.exp(3 * p["b"])]
    first, *others = (results.distance_test(form).pvalue for form in forms)
    np.testing.assert_allclose(others, first, rtol=0.02)


def test_a_value_on_a_bound_can_be_tested():
    estimator = simest.SMM.from_moments(
        [1.5], lambda p: [p["v"]], {"v": 1.0}, cov=[[1.0]], bounds={"v": (0, None)}, seed=1
    )
    test = estimator.fit().distance_test("v = 0")
    assert test.statistic == pytest.approx(1.5**2, rel=0.01)
    assert stats.norm.sf(1.5) <= test.pvalue <= 2.05 * stats.norm.sf(1.5)


def test_it_agrees_with_the_interval_under_weak_identification():
    def decay(params):
        return params["b"] * params["rho"] ** np.arange(10)

    observed = decay({"b": 2.0, "rho": 0.5}) + np.random.default_rng(0).standard_normal(10)
    results = simest.SMM.from_moments(
        observed, decay, {"b": 1, "rho": 0.3}, cov=np.eye(10), bounds={"rho": (0, 1)}, seed=1
    ).fit()
    for end in results.conf_int().loc["b"]:
        assert results.distance_test({"b": end}).pvalue == pytest.approx(0.05, abs=0.02)


def test_a_rejected_model_is_tested_at_its_best_fit():
    estimator = simest.SMM.from_moments(
        [0.0, -3.0], lambda p: [p["a"], p["a"] ** 2], {"a": 0.5}, cov=0.01 * np.eye(2), seed=1
    )
    assert estimator.fit().distance_test({"a": 0.2 / 7}).pvalue == pytest.approx(2 * stats.norm.sf(2), abs=0.015)


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [("c = 1", "no estimated parameter"), ("a = -1", "bounds"), ("a + b = -1", "No parameters meet"), ("d = 1", "d")],
)
def test_bad_restrictions_are_refused(restrictions, message):
    results = linear(bounds={"a": (0, None), "b": (0, None)}).fit(fixed={"c": 2.0})
    with pytest.raises(ValueError, match=message):
        results.distance_test(restrictions)


@pytest.mark.parametrize("weights", ["optimal", "identity"])
def test_the_plotted_cutoff_meets_the_profile_at_the_ends_of_the_interval(weights):
    results = linear(bounds={"b": (0, None)}).fit(weights=weights)
    lines = results.plot_profiles("b").axes[0].lines
    (cutoff,) = [line for line in lines if line.get_linestyle() == "--"]
    upper = results.conf_int().loc["b", "upper"]
    height = results.profile("b", [upper])["criterion"].iloc[0] - results.criterion
    assert np.interp(upper, *cutoff.get_data()) - results.criterion == pytest.approx(height, rel=0.05)
