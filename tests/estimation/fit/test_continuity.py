"""Neither a threshold, the seed nor the form of the moments chooses the answer."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import simest

POSITIVE = {"s": (0, None)}
LARGEST_STEP = 0.1
FORMS = {"rows": lambda moments: moments, "statistics": lambda moments: lambda y: moments(y).mean(axis=0)}


@pytest.fixture(params=FORMS)
def form(request):
    return FORMS[request.param]


def lognormal():
    start = {"mu": 0.0, "s": 0.5}
    return simest.Model(lambda p, e: np.exp(p["mu"] + p["s"] * e), start, bounds=POSITIVE, vectorized=True)


def powers(y):
    return np.column_stack([y, y * y, y * y * y])


def largest_step(fits):
    return np.abs(np.diff(np.log([fit.bse for fit in fits]), axis=0)).max()


def test_the_allowance_for_a_misfit_grows_with_j(form):
    model = simest.Model(lambda p, e: e + np.array([p["a"], p["a"] ** 2]), {"a": 0.3}, shocks=simest.Normal(2))
    z = np.random.default_rng(0).normal(size=(100, 2))
    estimators = [
        simest.SMM(z - z.mean(axis=0) + [0.05, miss], model, form(lambda y: y), seed=1)
        for miss in np.linspace(0.18, 0.36, 37)
    ]
    fits = [estimator.fit() for estimator in estimators]
    assert fits[0].j_test().pvalue > 0.05 > 0.005 > fits[-1].j_test().pvalue
    assert largest_step(fits) < LARGEST_STEP
    assert fits[0].bse["a"] == estimators[0].fit(misspecified=False).bse["a"]
    assert fits[-1].bse["a"] == pytest.approx(estimators[-1].fit(misspecified=True).bse["a"])


def test_one_row_does_not_pick_the_weights():
    model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0}, shocks=simest.Normal(6))
    y = np.random.default_rng(0).normal(size=(80, 6)) * np.linspace(0.3, 2, 6)
    estimators = [simest.SMM(y[:rows], model, lambda y: y, seed=1) for rows in range(34, 76)]
    fits = [estimator.fit(misspecified=False) for estimator in estimators]
    assert largest_step(fits) < LARGEST_STEP
    for index, weights in ((0, "model"), (-1, "optimal")):
        explicit = estimators[index].fit(weights=weights, misspecified=False)
        np.testing.assert_allclose(fits[index].weight_matrix, explicit.weight_matrix)


def test_heavier_tails_change_the_weights_and_the_critical_values_gradually():
    z = np.random.default_rng(0).normal(size=400)
    spreads = np.geomspace(0.15, 0.5, 30)
    fits = [simest.SMM(np.exp(spread * z), lognormal(), powers, seed=1).fit() for spread in spreads]
    assert "optimal (auto: no sign" in str(fits[0])
    assert "model (auto" in str(fits[-1])
    assert np.abs(np.diff(np.log([fit.bse for fit in fits] / spreads[:, None]), axis=0)).max() < LARGEST_STEP


def test_a_series_own_variance_takes_over_gradually():
    shocks = np.random.default_rng(0).normal(size=400)
    bounds = POSITIVE | {"rho": (-1, 1)}
    model = simest.Model(
        lambda p, e: lfilter([p["s"]], [1, -p["rho"]], e), {"rho": 0.3, "s": 1.0}, bounds=bounds, dynamic=True, burn=50
    )

    def fit(kurtosis):
        y = lfilter([1], [1, -0.5], np.sinh(kurtosis * shocks) / np.sinh(kurtosis * shocks).std())
        return simest.SMM(y, model, lambda y: [y.std(), np.corrcoef(y[1:], y[:-1])[0, 1]], seed=1).fit()

    fits = [fit(kurtosis) for kurtosis in np.linspace(0.3, 0.75, 31)]
    assert (fits[0].cov_type, fits[-1].cov_type) == ("simulated", "bootstrap")
    assert largest_step(fits) < LARGEST_STEP


@pytest.mark.filterwarnings("ignore:The series is so persistent")
def test_more_persistence_does_not_make_smooth_moments_rough():
    shocks = np.random.default_rng(0).normal(size=400)

    def simulate(params, shocks):
        return params["mu"] + lfilter([params["s"]], [1, -params["rho"]], shocks)

    bounds = POSITIVE | {"rho": (-1, 1)}
    model = simest.Model(simulate, {"mu": 0.0, "rho": 0.5, "s": 1.0}, bounds=bounds, dynamic=True, burn=200)
    for rho in np.linspace(0.95, 0.966, 5):
        y = lfilter([1], [1, -rho], shocks)
        fit = simest.SMM(y, model, lambda y: np.column_stack([y[1:], y[1:] ** 2, y[1:] * y[:-1]]), seed=1).fit()
        assert fit.bse["s"] == pytest.approx(np.sqrt(1.1 / 800), rel=0.25)


def test_the_seed_does_not_pick_the_method():
    """Household incomes have a heavier tail than the model, and J is near its critical value."""
    income = sm.datasets.engel.load_pandas().data["income"].to_numpy()

    def moments(y):
        return np.column_stack([y, y * y, np.log(y), np.log(y) ** 2])

    errors = [simest.SMM(income / np.median(income), lognormal(), moments, seed=seed).fit().bse for seed in range(8)]
    assert (np.max(errors, axis=0) < 1.5 * np.min(errors, axis=0)).all()


def test_a_bound_on_another_parameter_does_not_skip_the_check_of_the_weights():
    def simulate(params, shocks):
        return np.column_stack([params["mu"] + shocks[:, 0], params["s"] * np.sinh(shocks[:, 1:])])

    def fit(lower):
        bounds = POSITIVE | {"mu": (lower, None)}
        model = simest.Model(simulate, {"mu": 0.5, "s": 1.0}, bounds=bounds, shocks=simest.Normal(11))
        y = model.generate({"mu": 0.5, "s": 1.0}, 300, seed=0)
        y[:, 0] -= y[:, 0].mean() + 0.05
        return simest.SMM(y, model, lambda y: np.column_stack([y[:, 0], y[:, 1:] ** 2]), seed=1).fit()

    free = fit(None)
    with pytest.warns(simest.exceptions.BoundaryWarning):
        bounded = fit(0)
    assert bounded.params["s"] == pytest.approx(free.params["s"], abs=0.1 * free.bse["s"])
    assert "no sign of bias" not in str(bounded)


def test_weights_that_could_not_be_checked_say_so(y, normal):
    fit = simest.SMM(y, normal, lambda y: np.quantile(y, [0.2, 0.5, 0.8]), seed=1).fit()
    assert "optimal (auto: not checked for bias)" in str(fit)
