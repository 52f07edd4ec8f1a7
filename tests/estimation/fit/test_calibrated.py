"""Parameters from other studies, and the sensitivity to values that are held."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import simest

RNG = np.random.default_rng(0)
Y = RNG.normal(2.0, 1.0, size=500)
SUM = simest.Model(lambda p, e: p["a"] + 2 * p["c"] + e, {"a": 0.0, "c": 1.0})
ESTIMATOR = simest.SMM(Y, SUM, lambda y: y, seed=1)


@pytest.fixture(scope="module")
def fit():
    return ESTIMATOR.fit(calibrated={"c": (0.5, 0.1)})


def test_the_error_of_a_calibrated_value_enters_every_result(fit, tmp_path):
    fixed = ESTIMATOR.fit(fixed={"c": 0.5})
    fit.save(tmp_path / "fit.json")
    for results in (fit, simest.load(tmp_path / "fit.json")):
        np.testing.assert_allclose(results.params, fixed.params)
        expected = [[fixed.bse["a"] ** 2 + 0.04, -0.02], [-0.02, 0.01]]
        np.testing.assert_allclose(results.cov_params(), expected, rtol=1e-5)
        # The data pin this sum, whatever c is.
        assert results.t_test("a + 2 * c").sd[0] == pytest.approx(fixed.bse["a"], rel=1e-4)
        assert results.sensitivity(to="fixed").loc["a", "c"] == pytest.approx(-2, rel=1e-5)
        assert results.moment_cov.iloc[0, 0] == pytest.approx(results.bse["a"] ** 2, rel=1e-5)
        assert "calibrated" in str(results.summary())


def test_replications_draw_calibrated_values_of_their_own(fit):
    # 150 replications give a standard deviation to 6%.
    np.testing.assert_allclose(fit.bootstrap(150, seed=1, steps=1).bse, fit.bse, rtol=0.18)
    check = fit.check(200, seed=1)
    assert check.passed
    np.testing.assert_allclose(check.std, fit.bse[["a"]], rtol=0.15)
    # One standard error off, which is four and a half without the calibration.
    assert fit.pmc_test({"a": fit.params["a"] + fit.bse["a"]}, reps=39, seed=1).pvalue > 0.1


def test_j_is_that_of_stacking_the_outside_estimate_as_a_moment():
    def moments(p):
        return np.array([p["a"] + p["c"], p["a"] - 2 * p["c"], p["a"]])

    observed = [1.7, 0.1, 1.0]
    cov = 0.01 * np.eye(3)
    start = {"a": 0.0, "c": 0.0}
    fit = simest.SMM.from_moments(observed, moments, start, cov=cov).fit(calibrated={"c": (0.4, 0.2)})
    design = np.array([[1, 1], [1, -2], [1, 0], [0, 1]])
    gls = sm.GLS([*observed, 0.4], design, sigma=np.diag([0.01, 0.01, 0.01, 0.04])).fit()
    # The estimate is the mean of the moments less c times (1 − 2 + 0) / 3.
    assert fit.params["a"] == pytest.approx(np.mean(observed) + 0.4 / 3)
    assert fit.bse["a"] == pytest.approx(np.sqrt(0.01 / 3 + 0.04 / 9))
    assert fit.j_test().statistic == pytest.approx(gls.ssr)
    np.testing.assert_allclose(fit.weight_matrix @ cov, np.eye(3), atol=1e-6)
    np.testing.assert_allclose(fit.moment_cov, cov + 0.04 * np.outer([1, -2, 0], [1, -2, 0]), atol=1e-8)
    np.testing.assert_allclose(fit.jacobian, design[:3, :1], rtol=1e-6)


@pytest.mark.parametrize("as_array", [False, True])
def test_an_earlier_fit_brings_its_whole_covariance(as_array):
    rng = np.random.default_rng(1)
    x = pd.DataFrame({"const": 1.0, "x1": rng.normal(3, 1, 100), "x2": rng.normal(size=100)})
    first = sm.OLS(Y[:100], x.to_numpy() if as_array else x).fit()
    start = {"a": 0.0, "x1": 0.0, "const": 0.0}
    estimator = simest.SMM.from_moments([1.0], lambda p: [p["a"] + p["const"] + 3 * p["x1"]], start, cov=1e-4)
    variance = first.t_test([1, 3, 0]).sd.item() ** 2
    assert estimator.fit(calibrated=first).bse["a"] == pytest.approx(np.sqrt(1e-4 + variance), rel=1e-5)


def test_a_fit_of_simest_and_a_vector_can_be_calibrated(fit):
    start = {"b": 0.0, "a": 0.0, "c": 0.0, "v": [0.0, 0.0]}
    estimator = simest.SMM.from_moments([1.0], lambda p: [p["b"] + p["a"] + 2 * p["c"] + p["v"].sum()], start, cov=0.01)
    second = estimator.fit(calibrated=[fit, {"v": ([1.0, 2.0], [0.3, 0.4])}])
    assert second.bse["b"] ** 2 == pytest.approx(0.01 + fit.t_test("a + 2 * c").sd[0] ** 2 + 0.25, rel=1e-5)


def test_a_constraint_passes_the_error_on():
    estimator = simest.SMM.from_moments([1.0], lambda p: [p["a"] + p["b"]], dict.fromkeys("abc", 0.0), cov=0.01)
    fit = estimator.fit(calibrated={"c": (0.5, 0.1)}, constraints="b = 3 * c")
    np.testing.assert_allclose(fit.bse, [np.sqrt(0.1), 0.3, 0.1], rtol=1e-4)


def test_the_sensitivity_to_a_threshold_is_found_through_discrete_choices():
    model = simest.Model(lambda p, e: p["a"] + e > 2 * p["cost"], {"a": 0.0, "cost": 0.0})
    fit = simest.SMM(Y > 1.5, model, lambda y: y, n_sim=20, seed=1).fit(fixed={"cost": 0.25})
    assert fit.sensitivity(to="fixed").loc["a", "cost"] == pytest.approx(2, rel=0.15)
    elasticity = fit.sensitivity(True, to="fixed").loc["a", "cost"]
    assert elasticity == pytest.approx(fit.sensitivity(to="fixed").loc["a", "cost"] * 0.25 / fit.params["a"])


def test_under_a_misfit_the_sensitivity_is_that_of_refitting():
    def moments(p):
        return np.array([p["a"], p["c"] * p["a"] ** 2])

    observed = np.array([1.0, 0.3])

    def refit(c):
        return optimize.least_squares(lambda a: moments({"a": a[0], "c": c}) - observed, [1.0], xtol=1e-14).x[0]

    slope = (refit(1.01) - refit(0.99)) / 0.02
    estimator = simest.SMM.from_moments(observed, moments, {"a": 1.0, "c": 1.0}, cov=1e-4 * np.eye(2))
    fixed = estimator.fit(fixed={"c": 1.0}, weights="identity")
    assert fixed.sensitivity(to="fixed").loc["a", "c"] == pytest.approx(slope, rel=0.02)
    calibrated = estimator.fit(calibrated={"c": (1.0, 0.03)}, weights="identity")
    assert calibrated.bse["a"] == pytest.approx(np.hypot(fixed.bse["a"], 0.03 * slope), rel=0.02)


@pytest.mark.parametrize("options", [{"weights": "model"}, {"misspecified": True}, {"refine": 10}])
def test_other_options_keep_the_calibration(options):
    estimator = simest.SMM(Y[:60], SUM, lambda y: np.column_stack([y, y > 2]), seed=1)
    fit = estimator.fit(calibrated={"c": (0.5, 0.5)}, **options)
    assert fit.bse["a"] == pytest.approx(np.hypot(1.0, stats.sem(Y[:60])), rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"c": (1.0, 0.1)}}, "calibrated="),
        ({"calibrated": {"c": 1.0}}, "fixed="),
        ({"calibrated": {"k": (1.0, 0.1)}}, "valid names"),
        ({"calibrated": {"c": (1.0, -0.1)}}, "negative"),
        ({"calibrated": {"c": (1.0, 0.1)}, "fixed": {"c": 1.0}}, "both fixed and calibrated"),
        ({"calibrated": sm.OLS(Y, np.ones(500)).fit()}, "none of them"),
    ],
)
def test_bad_calibrations_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ESTIMATOR.fit(**options)


def test_a_budget_keeps_back_what_the_calibration_needs():
    curved = simest.SMM.from_moments([50.0], lambda p: [np.exp(p["a"] + p["c"])], {"a": 0.0, "c": 0.0}, cov=1.0)
    with pytest.warns(simest.exceptions.ConvergenceWarning):
        fit = curved.fit(calibrated={"c": (0.0, 0.1)}, max_evaluations=5)
    assert fit.n_evaluations <= 5
    assert fit.bse["c"] == pytest.approx(0.1)
