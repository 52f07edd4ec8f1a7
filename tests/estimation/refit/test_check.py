import numpy as np
import pytest

import simest
from simest.exceptions import MomentWarning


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
