"""Sampling weights, and moments that group by an id."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import simest
from simest.auxiliary import GARCH, OLS, LinearProbability, Logit, Sample, Statsmodels, Within

LOCATION = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0})


def survey(nobs=600):
    """Large outcomes are oversampled, and have small weights."""
    rng = np.random.default_rng(0)
    y = 1.5 + rng.standard_normal(nobs)
    return y, np.exp(-0.5 * y)


def weighted_median(y, weights):
    order = np.argsort(y)
    cumulative = np.cumsum(weights[order])
    return [y[order][np.searchsorted(cumulative, cumulative[-1] / 2)]]


@pytest.mark.parametrize("clustered", [False, True])
def test_a_weighted_mean_has_the_error_of_weighted_least_squares(clustered):
    y, w = survey()
    groups = np.arange(600) // 4 if clustered else None
    fit = simest.SMM(y, LOCATION, lambda y: y, sample_weights=w, groups=groups, seed=1).fit()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if clustered else {"cov_type": "HC1"}
    wls = sm.WLS(y, np.ones(600), weights=w).fit(**options)
    assert fit.moment_fit()["observed"].iloc[0] == pytest.approx(wls.params[0])
    assert fit.bse["mu"] * np.sqrt(1 - fit.simulation_share["mu"]) == pytest.approx(wls.bse[0], rel=0.03)
    assert abs(fit.params["mu"] - 1) < 3.5 * fit.bse["mu"]


def test_weights_may_be_a_column_in_any_units_and_follow_their_rows():
    y, w = survey()
    plain = simest.SMM(y[1:], LOCATION, lambda y: y, sample_weights=w[1:], seed=1).fit()
    data = pd.DataFrame({"y": np.r_[np.nan, y[1:]], "w": 1e4 * w})
    named = simest.SMM(data, LOCATION, lambda y: y, sample_weights="w", missing="drop", seed=1).fit()
    np.testing.assert_allclose(named.to_frame(), plain.to_frame(), rtol=1e-6)


def test_a_weighted_median_is_resampled_with_its_weights():
    rng = np.random.default_rng(0)
    w = rng.uniform(0.2, 3, 2000)
    # The data are four times as dispersed as the model.
    fit = simest.SMM(4 * rng.standard_normal(2000), LOCATION, weighted_median, sample_weights=w, seed=1).fit()
    exact = 4 * np.sqrt(np.pi / 2 * (w @ w)) / w.sum()
    assert fit.cov_type == "bootstrap"
    assert fit.bse["mu"] == pytest.approx(exact, rel=0.3)


def test_weights_that_cannot_be_applied_are_refused():
    y, w = survey()
    with pytest.raises(ValueError, match="parameter named weights"):
        simest.SMM(y, LOCATION, lambda y: [np.median(y)], sample_weights=w)
    with pytest.raises(ValueError, match="cannot be tied"):
        simest.SMM(y, LOCATION, lambda y: y[y > 0], sample_weights=w)
    with pytest.raises(ValueError, match="GARCH cannot use sample_weights"):
        simest.IndirectInference(y, LOCATION, GARCH(), sample_weights=w)
    with pytest.raises(ValueError, match="negative"):
        simest.SMM(y, LOCATION, lambda y: y, sample_weights=y)
    with pytest.raises(ValueError, match="sample_weights has 599 rows"):
        simest.SMM(y, LOCATION, lambda y: y, sample_weights=w[1:])


def test_a_functions_own_weights_argument_is_left_alone():
    y, w = survey()
    by_default = simest.SMM(y, LOCATION, lambda y, weights=w: y * weights / w.mean(), seed=1).fit()
    model = simest.Model(lambda p, e, x: p["mu"] + e, {"mu": 0.0})
    as_exog = simest.SMM(y, model, lambda y, weights: y * weights / w.mean(), exog=w, seed=1).fit()
    for fit in (by_default, as_exog):
        assert fit.moment_fit()["observed"].iloc[0] == pytest.approx(np.average(y, weights=w))


def test_contributions_by_group_get_their_groups_weights():
    y, _ = survey()
    ids = np.repeat(np.random.default_rng(1).permutation(150), 4)
    w = 1.0 + ids

    def person_means(y, groups):
        return np.bincount(groups, y) / 4

    fit = simest.SMM(y, LOCATION, person_means, groups=ids, sample_weights=w, seed=1).fit()
    assert fit.moment_fit()["observed"].iloc[0] == pytest.approx(np.average(y, weights=w))
    with pytest.raises(ValueError, match="named groups"):
        simest.SMM(y, LOCATION, lambda y: np.bincount(ids, y) / 4, groups=ids, sample_weights=w)


@pytest.mark.parametrize(
    "plug_in", [OLS(), Logit(), LinearProbability(), Logit(True), LinearProbability(True), Within()], ids=repr
)
def test_a_plug_in_counts_a_weight_of_two_as_a_copy_of_the_group(plug_in):
    rng = np.random.default_rng(0)
    groups = np.arange(400) // 4
    x = np.column_stack([np.ones(400), rng.standard_normal(400)])
    y = x[:, 1] + rng.standard_normal(100)[groups] + rng.standard_normal(400)
    if not isinstance(plug_in, OLS | Within):
        y = (y > 0) * 1.0
    twice = np.flatnonzero(groups < 40)
    weighted = Sample(y, x, groups, weights=1.0 + (groups < 40))
    copied = Sample(y, x, groups).take(np.r_[np.arange(400), twice], np.r_[groups, 100 + groups[twice]])
    one = plug_in.prepare(weighted)
    other = plug_in.prepare(copied)
    np.testing.assert_allclose(one.statistics(weighted), other.statistics(copied), rtol=1e-5)

    def influence_of_groups(prepared, sample):
        rows = prepared.contributions(sample)
        return pd.DataFrame(rows - rows.mean(axis=0)).groupby(sample.groups % 100).sum() / len(rows)

    np.testing.assert_allclose(influence_of_groups(one, weighted), influence_of_groups(other, copied), atol=1e-6)


@pytest.mark.parametrize("plug_in", [OLS(), Statsmodels(sm.WLS)], ids=repr)
def test_a_weighted_regression_agrees_with_statsmodels(plug_in, regression):
    y, x, model = regression
    w = np.random.default_rng(1).uniform(0.1, 4, 400)
    fit = simest.IndirectInference(y, model, plug_in, exog=x, sample_weights=w, n_sim=20, seed=1).fit()
    wls = sm.WLS(y, x, weights=w).fit(cov_type="HC1")
    np.testing.assert_allclose(fit.moment_fit()["observed"][:2], wls.params)
    np.testing.assert_allclose(fit.bse[:2], wls.bse, rtol=0.1)


def by_column(y, x):
    return y.groupby(x["id"]).sum()


def by_index(y, x):
    return y.groupby(level="id").sum()


def by_array(y, x):
    return pd.Series(np.bincount(x["id"].astype(int), y)[1:])


@pytest.mark.parametrize("totals", [by_column, by_index, by_array])
def test_a_person_drawn_twice_is_two_people(totals):
    sizes = np.tile([2, 6], 150)
    ids = np.repeat(np.arange(1, 301), sizes)
    index = pd.MultiIndex.from_arrays([ids, pd.Series(ids).groupby(ids).cumcount()], names=["id", "t"])
    x = pd.DataFrame({"id": ids}, index=index)
    y = pd.Series(np.random.default_rng(0).normal(10, 1, len(ids)), index=index)
    model = simest.Model(lambda p, e, x: p["mu"] + e, {"mu": 5.0})

    def moments(y, x):
        return [totals(y, x).mean()]

    fit = simest.SMM(y, model, moments, exog=x, groups=ids, n_sim=2, seed=1).fit(cov_reps=100)
    assert fit.cov_type == "bootstrap"
    assert fit.bse["mu"] == pytest.approx(np.sqrt(1.5 / len(ids)), rel=3.5 / np.sqrt(200))


def test_whole_numbers_that_are_all_distinct_are_no_ids():
    y = np.random.default_rng(0).choice(10**6, 400, replace=False)
    model = simest.Model(lambda p, e: p["mu"] + 3e5 * e, {"mu": 4e5})
    fit = simest.SMM(y, model, lambda y: [y.mean()], groups=np.arange(400) // 2, seed=1).fit()
    assert fit.bse["mu"] == pytest.approx(y.std() / 20 * np.sqrt(1.1), rel=0.2)


def test_weights_that_a_function_holds_itself_get_a_warning():
    y, weights = np.random.default_rng(0).uniform(size=(2, 200))
    estimator = simest.SMM(
        y, simest.Model(lambda p, e: p["m"] + e, {"m": 0.0}), lambda y: [np.average(y, weights=weights)], seed=1
    )
    with pytest.warns(simest.exceptions.MomentWarning, match="sample_weights="):
        estimator.fit()
