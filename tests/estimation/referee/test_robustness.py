"""Fits without some moments, with other weights or with held values, alone and side by side."""

import numpy as np
import pandas as pd
import pytest

import simest

DESIGN = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0], [1.0, 4.0]])
NAMES = ["a", "b", "c", "d"]
OBSERVED = pd.Series([1.0, 1.6, 1.9, 3.1], NAMES)
COV = 0.01 * (0.7 * np.eye(4) + 0.3)


def line(solved=None):
    def solve(params):
        if solved is not None:
            solved.append(params)
        return DESIGN @ [params["level"], params["slope"]]

    start = {"level": 5.0, "slope": -3.0}
    return simest.SMM.from_moments(OBSERVED, lambda moments: moments, start, cov=COV, solve=solve, seed=1)


def least_squares(weights):
    to_estimate = np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights)
    return to_estimate @ OBSERVED.to_numpy(), np.sqrt((to_estimate @ COV @ to_estimate.T).diagonal())


def test_a_dropped_moment_leaves_the_criterion_and_stays_in_the_table(tmp_path):
    results = line().fit(drop=["b"], misspecified=False)
    kept = np.ix_([0, 2, 3], [0, 2, 3])
    weights = np.zeros((4, 4))
    weights[kept] = np.linalg.inv(COV[kept])
    np.testing.assert_allclose([results.params, results.bse], least_squares(weights), rtol=1e-5)
    assert results.j_test().df == 1
    assert results.moment_fit().loc["b", "simulated"] == pytest.approx(results.params.sum())
    results.save(tmp_path / "fit.json")
    assert str(simest.load(tmp_path / "fit.json").summary()) == str(results.summary())


@pytest.mark.parametrize("form", [dict, pd.Series, lambda given: [given[name] for name in NAMES]])
def test_one_weight_for_each_moment_is_the_diagonal(form):
    results = line().fit(weights=form({"d": 1.0, "c": 2.0, "b": 3.0, "a": 4.0}), misspecified=False)
    np.testing.assert_allclose([results.params, results.bse], least_squares(np.diag([4.0, 3, 2, 1])), rtol=1e-5)


@pytest.mark.parametrize("weights", ["auto", "optimal", "diagonal", "identity", "iterated", "model"])
def test_dropping_a_moment_is_never_having_had_it(y, normal, powers, weights):
    def four(y):
        return np.column_stack([powers(y), np.cos(y)])

    dropped = simest.SMM(y, normal, four, seed=1).fit(drop="m4", weights=weights)
    plain = simest.SMM(y, normal, powers, seed=1).fit(weights=weights)
    np.testing.assert_allclose(dropped.params, plain.params, atol=0.02 * plain.bse.min())
    np.testing.assert_allclose(dropped.bse, plain.bse, rtol=0.02)
    assert dropped.j_test().df == plain.j_test().df
    assert dropped.j_test().statistic == pytest.approx(plain.j_test().statistic, rel=0.05, abs=0.02)
    both = [results.bootstrap(19, seed=2).params for results in (dropped, plain)]
    np.testing.assert_allclose(*both, atol=0.05 * plain.bse.min())
    both = [results.pmc_test({"mu": 1.0}, reps=19, seed=2).pvalue for results in (dropped, plain)]
    assert both[0] == pytest.approx(both[1], abs=0.051)


def test_each_column_is_the_fit_of_its_variant_for_fewer_solutions():
    solved = []
    results = line(solved).fit()
    solved.clear()
    table = results.robustness({"no b": "b"}, ["identity"], {"slope": [0.4, 0.6]})
    n_warm = len(solved)
    assert list(table.fits) == ["baseline", "no b", "identity", "slope = 0.4", "slope = 0.6"]
    solved.clear()
    variants = [{"drop": "b"}, {"weights": "identity"}, {"fixed": {"slope": 0.4}}, {"fixed": {"slope": 0.6}}]
    for warm, variant in zip(list(table.fits.values())[1:], variants, strict=True):
        cold = line(solved).fit(**variant)
        np.testing.assert_allclose([warm.params, warm.bse], [cold.params, cold.bse], rtol=1e-3)
    assert n_warm < len(solved)


def test_an_outcome_adds_rows_for_every_column(smm):
    def tail(results):
        return results.counterfactual(lambda y: {"top": y > 3}, {"sigma": 1.0})

    table = smm.fit().robustness(weights=["identity"], outcome=tail)
    for results in table.fits.values():
        assert f"{tail(results).loc[('top', 'difference'), 'estimate']:.4f}" in str(table)


def test_workers_and_a_log_change_no_column(smm, tmp_path):
    variants = {"drop": ["m3"], "fixed": {"mu": [1.2]}}
    here = smm.fit().robustness(**variants)
    assert str(smm.fit(log=tmp_path / "log").robustness(**variants, n_jobs=2)) == str(here)


def test_a_fit_can_calibrate_some_parameters_while_others_are_fixed():
    first = line().fit()
    results = line().fit(calibrated=first, fixed={"level": 0.9})
    assert results.params.to_dict() == {"level": 0.9, "slope": first.params["slope"]}


@pytest.mark.parametrize(
    ("variants", "message"),
    [
        ({"drop": ["e"]}, "'e'"),
        ({"drop": [["a", "b", "c"]]}, "fewer moments than free parameters"),
        ({"fixed": {"slop": [1.0]}}, "slop"),
        ({"weights": ["best"]}, "weights"),
        ({}, "at least one variant"),
    ],
)
def test_a_wrong_variant_is_refused(variants, message):
    with pytest.raises(ValueError, match=message):
        line().fit().robustness(**variants)
