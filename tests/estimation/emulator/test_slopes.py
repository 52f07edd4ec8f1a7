"""Standard errors where a derivative at one point would mislead, against closed forms and refits."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import simest
from simest.exceptions import ConvergenceWarning, IdentificationWarning

POSITIVE = (0, None)


def text_of(fit):
    return " ".join(str(fit.summary()).split())


def quietly(fit, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", simest.SimestWarning)
        return fit(**options)


def test_the_summary_says_what_the_emulator_took_and_survives_saving(smm, tmp_path):
    fit = smm.fit()
    assert "Emulator: linear," in text_of(fit)
    fit.save(tmp_path / "fit.json")
    assert text_of(simest.load(tmp_path / "fit.json")) == text_of(fit)


@pytest.mark.parametrize("seed", range(4))
def test_single_precision_gives_the_errors_of_double_precision(seed):
    se = np.array([0.001, 0.02, 0.05])
    observed = [0.03, 0.5, 1.2] + se * np.random.default_rng(seed).normal(size=3)

    def fit(number):
        def moments(params):
            beta, share = number(params["beta"]), number(params["share"])
            return [1 / beta - 1, share, 2.5 * share * beta]

        targets = simest.Targets(observed, se=se, independent=True)
        return simest.SMM.from_moments(targets, moments, {"beta": 0.9, "share": 0.4}).fit(misspecified=False)

    np.testing.assert_allclose(fit(np.float32).bse, fit(float).bse, rtol=0.01)


def test_a_smoothed_choice_gets_the_errors_of_a_probit():
    y = (np.random.default_rng(0).normal(size=400) > 0.3) * 1.0
    exact = np.sqrt(1.1 * y.var() / 400) / stats.norm.pdf(stats.norm.ppf(y.mean()))
    model = simest.Model(lambda p, e: simest.models.smooth_indicator(p["a"] + e, 0.002), {"a": 0.1})
    ratios = [simest.SMM(y, model, lambda y: y, seed=seed).fit().bse["a"] / exact for seed in range(20)]
    # One standard error spans about 100 of the 4,000 draws, so the slope across it has a relative noise of 10%.
    np.testing.assert_allclose(np.log(ratios), 0, atol=3.5 * 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_wiggles_give_the_slope_of_their_trend(seed):
    """Each data set adds a wave of its own, which is steeper than the trend and far shorter than a standard error."""

    def moments(params, rng):
        trend = np.array([params["a"], params["a"] + params["b"], params["b"]])
        return trend + 0.02 * np.sin(rng.uniform(100, 300, 3) * trend + rng.uniform(0, 2 * np.pi, 3))

    estimator = simest.SMM.from_moments(
        [1.0, 3.0, 2.0], moments, {"a": 0.5, "b": 1.5}, cov=0.04 * np.eye(3), n_sim=5, seed=seed
    )
    fit = estimator.fit()
    # Across three standard errors, the waves leave a slope an error of 2%. The check allows a further 10%.
    np.testing.assert_allclose(fit.bse, 0.2 * np.sqrt(2 / 3), rtol=0.15)


# The loadings of a, b, b² and b³. The first moment pins a curve. Along it the others have hardly any slope, and the
# misfit of the third holds b.
RIDGE = np.array([[50, 0, -1, 0], [0, 0.3, 0, 0.05], [0, 0, 0.4, 0], [0, 0.1, 0, 0]])
RIDGE_TARGETS = np.array([0.0, 0.3, -10.0, 0.0])


def rough_ridge(seed, **options):
    def moments(params, rng):
        offsets = rng.random(4)
        trend = RIDGE @ [params["a"], *params["b"] ** np.arange(1, 4)]
        return 0.02 * (np.round(trend / 0.02 + offsets) - offsets)

    return simest.SMM.from_moments(RIDGE_TARGETS, moments, {"a": 0.3, "b": 1.0}, cov=np.eye(4), seed=seed, **options)


@pytest.mark.parametrize("seed", range(5))
def test_a_misfit_holds_the_estimate_on_a_curved_ridge(seed):
    def refit(targets):
        def criterion(x):
            return np.sum((RIDGE @ [x[0], *x[1] ** np.arange(1, 4)] - targets) ** 2)

        return optimize.minimize(criterion, [0.0, 0.0], tol=1e-9).x

    spread = np.std([refit(RIDGE_TARGETS + error) for error in np.random.default_rng(0).normal(size=(200, 4))], axis=0)
    fit = rough_ridge(seed).fit()
    assert fit.converged
    assert (np.abs(fit.params - refit(RIDGE_TARGETS)) < spread).all()
    # 200 refits measure a spread to 5%, and the emulator stops at an error of 10%.
    np.testing.assert_allclose(fit.bse * np.sqrt(1 - fit.simulation_share), spread, rtol=0.3)


def test_workers_and_earlier_calls_leave_an_emulated_fit_as_it_is():
    alone = rough_ridge(1).fit()
    used = rough_ridge(1)
    used.fit(fixed={"b": 0.1}).profile("a", [0.0])
    for fit in (used.fit(), rough_ridge(1).fit(n_jobs=2)):
        np.testing.assert_array_equal(fit.to_frame(), alone.to_frame())
        assert text_of(fit) == text_of(alone)


def test_any_limit_on_the_evaluations_holds_and_gives_the_right_errors_or_a_warning():
    full = rough_ridge(1).fit()
    for limit in range(6, full.n_evaluations, 5):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = rough_ridge(1).fit(max_evaluations=limit)
        assert fit.n_evaluations <= limit
        if not any(issubclass(warning.category, ConvergenceWarning) for warning in caught):
            np.testing.assert_allclose(fit.bse, full.bse, rtol=0.25)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("miss", [0.0, 0.6])
def test_the_criterion_and_the_fitted_moments_are_those_at_the_estimate(seed, miss):
    def simulate(params, shocks):
        return np.floor(shocks + np.array([params["a"], params["a"] ** 2, 0]) + 0.5)

    y = np.random.default_rng(0).normal([0.2, 0.04 + miss, miss], 1, (400, 3))
    estimator = simest.SMM(
        y, simest.Model(simulate, {"a": 0.6}, shocks=simest.Normal(3)), lambda y: y, n_sim=3, seed=seed
    )
    fit = quietly(estimator.fit)
    there = estimator.fit(fixed=fit.params.to_dict(), weights=fit.weight_matrix, misspecified=False)
    assert fit.criterion == pytest.approx(there.criterion)
    np.testing.assert_allclose(fit.moment_fit()["simulated"], there.moment_fit()["simulated"])


def test_one_failed_solution_after_the_search_costs_one_point():
    names = list("abc")
    y = np.exp(0.4 * np.random.default_rng(0).normal(size=(500, 3)))

    def fit(fails_at):
        calls = itertools.count()

        def solve(params):
            if next(calls) == fails_at:
                raise simest.NoSolution("out of time")
            return np.array([params[name] for name in names])

        model = simest.Model(
            lambda b, e: np.exp(0.3 * (b + e)), dict.fromkeys(names, 0.1), solve=solve, shocks=simest.Normal(3)
        )
        return simest.SMM(y, model, lambda y: np.hstack([y, y * y]), n_sim=2, seed=1).fit()

    whole = fit(None)
    for fails_at in range(whole.n_evaluations - 12, whole.n_evaluations):
        holed = fit(fails_at)
        assert (holed.misspecified, holed.n_failed) == (True, 1)
        np.testing.assert_allclose(holed.bse, whole.bse, rtol=0.05)


@pytest.mark.parametrize("variance", [0.01, 1.0])
@pytest.mark.parametrize("is_calibrated", [False, True])
def test_the_sensitivity_is_that_of_a_refit_whether_or_not_j_rejects(variance, is_calibrated):
    observed = np.array([1.0, -0.4])

    def moments(params):
        return np.array([params["a"] + params["c"], params["c"] * params["a"] ** 2])

    def refit(c):
        return optimize.least_squares(lambda a: moments({"a": a[0], "c": c}) - observed, [0.3], xtol=1e-14).x[0]

    estimator = simest.SMM.from_moments(observed, moments, {"a": 0.5, "c": 1.0}, cov=variance * np.eye(2))
    held = {"calibrated": {"c": (0.6, 0.01)}} if is_calibrated else {"fixed": {"c": 0.6}}
    found = estimator.fit(weights="identity", **held).sensitivity(to="fixed").loc["a", "c"]
    assert found == pytest.approx((refit(0.601) - refit(0.599)) / 0.002, rel=0.03)


def test_a_weak_parameter_is_named_and_the_others_keep_their_errors():
    def moments(params, rng):
        offsets = rng.random(3)
        trend = np.array([10 * params["level"], params["weak"] ** 2, 0.1 * params["weak"]])
        return 0.02 * (np.round(trend / 0.02 + offsets) - offsets)

    start = {"level": 0.8, "weak": 0.5}
    estimator = simest.SMM.from_moments(
        [10.0, 0.1, 0.03], moments, start, cov=np.eye(3), bounds={"weak": (-2, 2)}, seed=1
    )
    with pytest.warns(IdentificationWarning, match="parameters 'weak' are weakly identified"):
        fit = estimator.fit()
    assert fit.bse["level"] == pytest.approx(0.1, rel=0.15)
    assert 0.3 < fit.bse["weak"] < 2


def test_a_plateau_far_from_the_bound_is_called_flat():
    estimator = simest.SMM.from_moments(
        [-0.05, 1.0, 1.0],
        lambda p: [np.exp(p["floor"]), p["mean"], p["mean"]],
        {"floor": 0.0, "mean": 0.5},
        cov=0.01 * np.eye(3),
        bounds={"floor": (-500, 3)},
    )
    with pytest.warns(IdentificationWarning, match="'floor'"):
        assert "on the bound" not in text_of(estimator.fit())
