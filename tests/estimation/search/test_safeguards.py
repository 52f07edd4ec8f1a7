"""Problems that mislead a plain search, and whose minimum is known."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import simest


def fit(residuals, start, steps_seed=None):
    """Fit residuals that are in standard errors. With a seed, they are rounded to a random grid of half of one."""

    def moments(params, rng):
        values = residuals(np.array(list(params.values())))
        if steps_seed is None:
            return values
        offsets = rng.random(len(values))
        return (np.round(2 * values + offsets) - offsets) / 2

    size = len(residuals(np.array(start, dtype=float)))
    start = {f"x{j}": value for j, value in enumerate(start)}
    estimator = simest.SMM.from_moments(np.zeros(size), moments, start, cov=np.eye(size), seed=steps_seed or 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", simest.SimestWarning)
        return estimator.fit(misspecified=False)


def squares(residuals, x):
    return np.sum(residuals(np.asarray(x)) ** 2)


def least(residuals, start):
    return 2 * optimize.least_squares(residuals, start, x_scale="jac").cost


def test_the_last_step_does_not_leave_a_curved_valley():
    """Meyer's function (Moré and Wild 2009), with exact data."""

    def curve(x):
        return x[0] * np.exp(x[1] / (np.arange(50, 130, 5) + x[2])) / 1300

    def residuals(x):
        return curve(x) - curve([0.0056, 6181, 345])

    for scale in (0.02, 0.015, 0.01, 0.03):
        assert squares(residuals, fit(residuals, [scale, 4000, 250]).params) < 0.01


def test_a_weak_direction_is_followed_although_it_gains_little():
    def residuals(x):
        return np.array([10 * (x[0] + x[1] - 3), 0.01 * (np.log(x[0]) - np.log(x[1]) - np.log(2)), 0.5])

    for start in ([1.0, 2.0], [2.7, 0.3]):
        np.testing.assert_allclose(fit(residuals, start).params, [2, 1], atol=0.02)


def test_a_steep_wall_does_not_mislead_the_search():
    for slope in np.random.default_rng(0).normal(size=(20, 5, 3)):

        def residuals(x, slope=slope):
            return 50 * np.expm1(2 * slope @ (x - 1))

        results = fit(residuals, [3.0, -1.0, 2.0])
        assert squares(residuals, results.params) < least(residuals, [3.0, -1.0, 2.0]) + 0.01


@pytest.mark.parametrize("seed", range(6))
def test_a_minimum_on_a_kink_that_passes_for_smooth_has_converged(seed):
    slopes = np.random.default_rng(seed).normal(size=(6, 3))

    def residuals(x):
        return np.append(10 * slopes @ (x - 1), 20 + 3 * abs(x @ [1, 1, -2]))

    results = fit(residuals, [0.5, 1.6, 1.3])
    assert results.converged
    # The least sum of squares is 400. At a kink the search accepts 3% more.
    assert squares(residuals, results.params) < 1.03 * 400


@pytest.mark.slow
def test_steps_and_a_large_misfit_leave_the_estimate_near_the_minimum():
    """BDQRTIC (Moré and Wild 2009), whose Jacobian is singular at the minimum."""

    def residuals(x):
        sums = np.convolve(x[:-1] ** 2, [4, 3, 2, 1], mode="valid") + 5 * x[-1] ** 2
        return 0.8 * np.concatenate([3 - 4 * x[:-4], sums])

    best = least(residuals, np.ones(11))
    excess = [squares(residuals, fit(residuals, np.ones(11), seed).params) - best for seed in range(1, 9)]
    assert np.mean(excess) < 0.5


@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_the_model_never_gets_parameters_that_are_not_finite(wild):
    seen = []

    def moments(params):
        seen.append(params["a"])
        return [params["a"]]

    def erratic(fun, x0):
        fun(np.full_like(x0, wild))
        return optimize.minimize(fun, x0, method="Nelder-Mead")

    results = simest.SMM.from_moments([2.0], moments, {"a": 1.0}, cov=1.0, seed=1).fit(optimizer=erratic)
    assert np.isfinite(seen).all()
    assert results.params["a"] == pytest.approx(2, abs=0.05)


def test_a_direction_without_any_effect_leaves_the_other_right():
    results = fit(lambda x: np.array([10 * x[0], 5 * x[0], 0 * x[1]]), [1.0, 1.0], steps_seed=1)
    assert results.params["x0"] == pytest.approx(0, abs=0.05)
    assert list(results.bse.isna()) == [False, True]


@pytest.mark.parametrize("optimizer", ["Nelder-Mead", "SLSQP"])
def test_an_outside_optimiser_that_ends_at_an_overflow_has_not_converged(optimizer):
    def moments(params):
        return [1e200, 1e200] if params["a"] >= 1 else [params["a"], params["a"] ** 2]

    estimator = simest.SMM.from_moments([1.2, 1.44], moments, {"a": 0.3}, cov=1e-4 * np.eye(2), seed=1)
    with pytest.warns(simest.SimestWarning):
        assert not estimator.fit(optimizer=optimizer).converged


def test_a_start_that_a_constraint_moves_is_completed_anew():
    """The variance that suits the data's elasticity is far too large for the constraint's."""
    model = simest.models.CKLS(dt=1 / 12, substeps=4)
    y = model.generate({"mu": 0.05, "kappa": 0.4, "gamma": 0.7, "sigma2": 0.15}, 400, seed=0)
    estimator = simest.IndirectInference(y, model, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", simest.SimestWarning)
        limited = estimator.fit(constraints="gamma <= 0.3")
        held = estimator.fit(fixed={"gamma": 0.3})
    assert limited.criterion == pytest.approx(held.criterion, abs=0.05)
    assert limited.converged


def test_the_models_own_start_rescues_a_search_from_a_far_one():
    def peak(params):
        return np.exp(-((np.arange(6.0) - params["centre"]) ** 2))

    estimator = simest.SMM.from_moments(peak({"centre": 3.0}), peak, {"centre": 2.5}, cov=0.01 * np.eye(6), seed=1)
    assert estimator.fit({"centre": 1e4}).params["centre"] == pytest.approx(3, abs=1e-3)


def test_a_step_that_a_bound_turns_aside_does_not_fly_off():
    """The bound on the first parameter turns the step into the second, which is weak and soon has no effect."""

    def residuals(x):
        return np.array([100 * x[0] + np.tanh(x[1]) - 40, 0.1 * x[1], 0.0])

    def moments(params):
        return residuals([params["a"], params["b"]])

    start = {"a": 0.0, "b": 0.0}
    estimator = simest.SMM.from_moments(np.zeros(3), moments, start, cov=np.eye(3), bounds={"a": (None, 0.01)}, seed=1)
    with pytest.warns(simest.SimestWarning):
        results = estimator.fit(misspecified=False)
    exact = optimize.least_squares(residuals, [0.0, 1.0], bounds=(-np.inf, [0.01, np.inf]))
    assert squares(residuals, results.params) == pytest.approx(2 * exact.cost, abs=0.1)
